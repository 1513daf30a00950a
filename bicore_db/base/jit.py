"""Compile kernels, and keep their machine code on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

# numba stamps a cached kernel with its own file alone, and would miss a change in its callees.
# So its version, which it checks before it unpickles types that may have moved, covers these rooms.
ROOMS = ("analysis", "base", "baselines", "index", "maintenance", "search")
_FILES = sorted(file for room in ROOMS for file in Path(__file__).parents[1].glob(f"{room}/*.py"))
_SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).digest()


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and release the GIL."""
    try:
        compiled: Any = numba.njit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, nogil=True, **options)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        compiled._cache._cache_file._version = numba.__version__, _SOURCE
    return compiled


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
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
