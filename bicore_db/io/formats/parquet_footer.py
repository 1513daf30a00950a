"""Read the column definitions in a Parquet file's footer, and carry them into another file.

Parquet stores a column as a *physical type*, such as 12 bytes, with an annotation that gives its
meaning, such as INTERVAL. Arrow drops the annotations for which it has no type of its own, and has
no option to write them. So we put the source's definitions back into the footer that Arrow wrote.

The footer is a struct in Thrift's compact encoding, whose second field lists the definitions.
"""

import io
from collections.abc import Iterator
from typing import IO, NamedTuple, TypeAlias

# These are the numbers of a definition's fields in the format's `SchemaElement`.
_PHYSICAL_TYPE, _LENGTH, _REPETITION, _NAME, _CHILD_COUNT = range(1, 6)
# These are Thrift's codes for the types of fields. The lower ones are booleans.
_BYTE, _BINARY, _LIST, _STRUCT = 3, 8, 9, 12
_INT96 = 3  # the number of that physical type
_TRAILER_BYTES = 8  # A file ends with its footer's length and `PAR1`.


class Definition(NamedTuple):
    """A column, or a group of columns such as a list."""

    path: tuple[object, ...]  # the names of the groups above it, and its own
    storage: tuple[object, ...]  # its physical type, and all else that decoding its bytes needs
    encoded: bytes

    @property
    def is_int96(self) -> bool:
        return self.storage[0] == _INT96


_Fields: TypeAlias = dict[int, object]


def read_footer(file: IO[bytes]) -> bytes:
    file.seek(-_TRAILER_BYTES, io.SEEK_END)
    size = int.from_bytes(file.read(4), "little")
    file.seek(-_TRAILER_BYTES - size, io.SEEK_END)
    return file.read(size)


def with_trailer(footer: bytes) -> bytes:
    return footer + len(footer).to_bytes(4, "little") + b"PAR1"


def definitions(footer: bytes) -> list[Definition]:
    """Return all the definitions below the root, in order. A group comes before its members."""
    stream = io.BytesIO(footer)
    for _, kind in _field_headers(stream):
        if kind == _LIST:
            break
        _read_value(stream, kind)
    if stream.read(1)[0] >> 4 == 15:  # A long list has its length after its header.
        _read_varint(stream)

    def members(group: _Fields, path: tuple[object, ...]) -> Iterator[Definition]:
        for _ in range(group.get(_CHILD_COUNT, 0)):  # type: ignore[call-overload]
            start = stream.tell()
            fields = _read_struct(stream)
            own_path = (*path, fields[_NAME])
            storage = tuple(fields.get(number) for number in (_PHYSICAL_TYPE, _REPETITION))
            # Some writers give a length of 0 where others give none.
            storage += tuple(fields.get(number) or 0 for number in (_LENGTH, _CHILD_COUNT))
            yield Definition(own_path, storage, footer[start : stream.tell()])
            yield from members(fields, own_path)

    return list(members(_read_struct(stream), ()))


def with_definitions(footer: bytes, wanted: frozenset[Definition]) -> bytes:
    """Return a footer that has the wanted definition of each column that is stored as that says."""
    replacements = {(one.path, one.storage): one.encoded for one in wanted}
    own = definitions(footer)
    old = b"".join(one.encoded for one in own)
    new = b"".join(replacements.get((one.path, one.storage), one.encoded) for one in own)
    return footer.replace(old, new, 1)


def _field_headers(stream: IO[bytes]) -> Iterator[tuple[int, int]]:
    """Yield the number and type of each field of a struct. The caller reads its value."""
    number = 0
    while header := stream.read(1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else _read_varint(stream) // 2
        yield number, kind


def _read_struct(stream: IO[bytes]) -> _Fields:
    return {number: _read_value(stream, kind) for number, kind in _field_headers(stream)}


def _read_value(stream: IO[bytes], kind: int) -> object:
    """Read any value that a definition holds. A number's lowest bit is its sign, and is dropped."""
    if kind < _BYTE:
        return kind == 1
    if kind == _BYTE:
        return stream.read(1)
    if kind == _STRUCT:
        return _read_struct(stream)
    number = _read_varint(stream)
    return stream.read(number) if kind == _BINARY else number // 2


def _read_varint(stream: IO[bytes]) -> int:
    byte = stream.read(1)[0]
    return byte if byte < 128 else byte - 128 + 128 * _read_varint(stream)
