"""Compile kernels, and keep their machine code on disk."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

# Only these packages may hold kernels, or the constants and tuples that kernels use.
KERNEL_PACKAGES = ("baselines", "distributed", "index", "maintenance", "search", "util", "analysis")
_ROOT = Path(__file__).parents[1]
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
    files = {file}
    while unseen := set().union(*map(_imported_files, files)) - files:
        files |= unseen
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(files)))).digest()


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and release the GIL."""
    try:
        compiled: Any = numba.njit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, nogil=True, **options)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        # numba only watches a kernel's own file, so it would miss an edit to a callee. It compares
        # this version before it unpickles the cached types, which may have moved since.
        digest = _source_digest(Path(function.__code__.co_filename))
        compiled._cache._cache_file._version = numba.__version__, digest
    return compiled


def leaf_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing, so calls skip counting references to its arrays."""
    return kernel(function, _nrt=False)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the processor's cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = context.cast(builder, arguments[1], index, numba.intp)
        address = builder.bitcast(builder.gep(data, [place]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return numba.void(array, index), generate


prefetch: Callable[..., None] = intrinsic(_prefetch)
