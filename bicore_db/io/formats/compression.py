"""Unpack gzip, bzip2, xz and zstd.

A file may hold several streams, as parallel compressors and `cat` make it. Python's own file
readers for xz and bzip2 stop without an error at a later stream that they cannot read.
"""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, TypeAlias

from bicore_db.io.formats.text import MAX_LINE

_Decompressor: TypeAlias = "zlib._Decompress | bz2.BZ2Decompressor | lzma.LZMADecompressor"

# These patterns match the first bytes of a file.
_ZSTD = rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"  # The second is a frame that holds no data.
_DECOMPRESSORS: dict[bytes, Callable[[], _Decompressor]] = {
    rb"\x1f\x8b": partial(zlib.decompressobj, wbits=31),
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.BZ2Decompressor,  # The second is an empty stream.
    rb"\xfd7zXZ\0": lzma.LZMADecompressor,
}
COMPRESSED = b"|".join([_ZSTD, *_DECOMPRESSORS])
_PACKED_BYTES = 1 << 16  # how much is read at a time


def unpacked_chunks(file: IO[bytes], start: bytes) -> Iterator[bytes]:
    """Yield what a file holds, compressed or not, in chunks of `MAX_LINE` bytes."""
    for magic, new_decompressor in _DECOMPRESSORS.items():
        if re.match(magic, start):
            return _unpack_streams(file, new_decompressor)
    if re.match(_ZSTD, start):
        import pyarrow as pa

        file = pa.CompressedInputStream(file, "zstd")
    return iter(partial(file.read, MAX_LINE), b"")


def _unpack_streams(
    file: IO[bytes], new_decompressor: Callable[[], _Decompressor]
) -> Iterator[bytes]:
    """Unpack every stream. Zeros may pad them, and anything else between them is an error."""
    pieces: list[bytes] = []
    size, packed = 0, b""
    while packed := packed or file.read(_PACKED_BYTES):
        if not (packed := packed.lstrip(b"\0")):
            continue
        stream = new_decompressor()
        while not stream.eof:
            piece = stream.decompress(packed, MAX_LINE - size)
            packed = getattr(stream, "unconsumed_tail", b"")  # Only zlib hands its input back.
            if not (piece or stream.eof or (packed := file.read(_PACKED_BYTES))):
                raise EOFError("it ends inside a compressed stream")
            pieces.append(piece)
            size += len(piece)
            if size == MAX_LINE:
                yield b"".join(pieces)
                pieces, size = [], 0
        packed = stream.unused_data
    if size:
        yield b"".join(pieces)
