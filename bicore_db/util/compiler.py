"""Compile kernels with numba, and keep their machine code on disk. `jit` imports this on demand.

A kernel's machine code includes the kernels that it calls and the constants that it reads, but
numba watches only the kernel's own file for edits. So the cache is also tied to a digest of the
files which that file imports, directly or not.

The cache only saves time. If it is damaged or cannot be written, the kernel is compiled again.
"""

import functools
import hashlib
import pickle
import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing import Signature
from numba.extending import intrinsic

from bicore_db.util import progress

# Only these packages may hold kernels, or the constants and tuples that kernels use.
KERNEL_PACKAGES = ("baselines", "distributed", "index", "maintenance", "search", "util")
_ROOT = Path(__file__).parents[1]
# Matches `from bicore_db.package import modules` and `from bicore_db.package.module import names`.
_IMPORT = re.compile(r"^from bicore_db\.(\w+)(?:\.(\w+))? import (\([^)]*|.*)", re.MULTILINE)


@functools.cache
def _imported_files(file: Path) -> set[Path]:
    """Return the files of the kernel packages that `file` imports at its top level."""
    candidates = (
        _ROOT / package / f"{name}.py"
        for package, module, names in _IMPORT.findall(file.read_text("utf-8"))
        if package in KERNEL_PACKAGES
        for name in ([module] if module else re.findall(r"\w+", names))
    )
    return {candidate for candidate in candidates if candidate.is_file()}


@functools.cache
def _source_digest(file: Path) -> bytes:
    """Hash a file together with all that it imports, directly or through other files."""
    files = {file, Path(__file__)}
    while unseen := set().union(*map(_imported_files, files)) - files:
        files |= unseen
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(files)))).digest()


class _CheckedFiles(IndexDataCacheFile):
    """A kernel's files: one of machine code for each signature, and an index of those.

    numba runs whatever file the index names. After a power cut that file may have holes, and after
    a failed write it may be left from older source or another signature. So each file here carries
    its key, and a checksum that also covers the source.
    """

    def __init__(self, folder: str, name: str, digest: bytes) -> None:
        super().__init__(folder, name, digest)
        # numba compares this version before it unpickles the cached types, which may have moved
        # to another module since.
        self._version = f"{numba.__version__} {digest.hex()}"

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._version.encode() + content).digest()

    def save(self, key: Hashable, data: object) -> None:
        content = self._dump((key, data))
        super().save(key, (self._checksum(content), content))

    def load(self, key: Hashable) -> object:
        checksum, content = super().load(key) or (None, b"")
        if checksum != self._checksum(content):
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None

    def _load_index(self) -> dict[Hashable, str]:
        try:
            return super()._load_index()
        except Exception:  # A damaged pickle may raise anything. The next save replaces it.
            return {}


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], suffix: str) -> None:
        super().__init__(function)
        digest = _source_digest(Path(function.__code__.co_filename))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base + suffix, digest)

    def load_overload(self, sig: object, target_context: BaseContext) -> object:
        """numba would first import its whole compiler, but machine code needs only its runtime."""
        rtsys.initialize(target_context)
        with suppress(Exception):
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(Exception):
            self._save_overload(sig, data)


class _CompileListener(event.Listener):
    depth = 0  # Compiles nest, because a kernel compiles the kernels that it calls.

    def on_start(self, started: event.Event) -> None:
        self._count(started, 1)

    def on_end(self, ended: event.Event) -> None:
        self._count(ended, -1)

    def _count(self, compile_event: event.Event, change: int) -> None:
        if compile_event.data["dispatcher"].__module__.startswith("bicore_db."):
            self.depth += change
            progress.report_compile(self.depth > 0)


event.register("numba:compile", _CompileListener())


def _dispatcher(function: Callable[..., Any], cache_suffix: str, options: dict[str, Any]) -> Any:
    """Return numba's object that compiles a function for each signature that it is called with."""
    options = options | {"no_cfunc_wrapper": True}
    compiled: Any = numba.njit(function, **options)
    with suppress(RuntimeError):  # No cache folder is writable.
        compiled._cache = _KernelCache(function, cache_suffix)
    return compiled


def for_python(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return _dispatcher(function, "", options | {"nogil": True})


def for_kernels(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Return the version that other kernels call. It needs no code to unpack Python's objects."""
    compiled = _dispatcher(function, "-inner", options | {"no_cpython_wrapper": True})
    template_for = compiled.get_call_template
    # numba would compile it again for each constant that is passed to it.
    compiled.get_call_template = lambda arguments, keywords: template_for(
        tuple(map(types.unliteral, arguments)), keywords
    )
    return compiled


def type_of(compiled: object) -> types.Type:
    return cpu_target.typing_context.resolve_value_type(compiled)


def _prefetch(
    _typing_context: object, array: types.Array, index: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Start loading `array[index]` into the processor's cache. An index out of bounds is safe."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        array_value, index_value = arguments
        data = context.make_array(array)(context, builder, array_value).data
        position = context.cast(builder, index_value, index, numba.intp)
        address = builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        hint_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = cgutils.get_or_insert_function(builder.module, hint_type, "llvm.prefetch.p0")
        # The three flags say: for a read, keep it in every cache level, and it is data.
        builder.call(hint, [address, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return numba.void(array, index), generate


def _popcount(
    _typing_context: object, bits: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Count the bits that are set in a 64-bit integer."""

    def generate(
        _context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ctpop(arguments[0])

    return numba.int64(bits), generate


INTRINSICS = {"prefetch": intrinsic(_prefetch), "popcount": intrinsic(_popcount)}
