"""Mark functions as *kernels*, which numba compiles on their first call and caches on disk.

Importing numba takes longer than many commands do, so a stand-in waits for that first call.
"""

import functools
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bicore_db.errors import BicoreError, raise_if_interrupt

# numba looks for SciPy's BLAS as it starts, which adds a sixth to a short command's time. No kernel
# of ours needs it, so the command turns this off. A user's own numba code may need it.
look_for_blas = True

_ROOT = Path(__file__).parents[1]
# Matches `from bicore_db.package import modules` and `from bicore_db.package.module import names`.
_IMPORT = re.compile(r"^from bicore_db\.(\w+)(?:\.(\w+))? import (\([^)]*|.*)", re.MULTILINE)
_kernels: list["_Kernel"] = []


class _Kernel:
    """Stands in for a compiled function, both in Python and inside other kernels."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        functools.update_wrapper(self, function)
        # Machine code includes the kernels that it calls and the constants that it reads, but numba
        # watches only the function's own file. It names the cache's files after the function, so
        # with this digest in the name, no edit and no upgrade can meet stale code. The digest is
        # taken now, because an upgrade may replace the source before the first call.
        function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
        self._function = function
        self._options: Any = options
        self._is_registered = False
        _kernels.append(self)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        compiled = self.compiled
        try:
            return compiled(*args, **keywords)
        except OSError:  # The cache's disk is full, but the machine code is now in memory.
            return compiled(*args, **keywords)
        except SystemError as error:
            raise_if_interrupt(error)
            raise

    @functools.cached_property
    def compiled(self) -> Any:
        _start_numba()
        for each in _kernels:
            each.register()
        return _njit(self._function, **self._options)

    def register(self) -> None:
        """Let other kernels call this one. Its code then becomes part of theirs."""
        from numba.extending import overload

        if not self._is_registered:
            overload(self, jit_options=self._options, strict=False)(lambda *_: self._function)
            self._is_registered = True


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call. It releases the GIL while it runs.

    The signature is not kept for mypy, which unlike numba would refuse an `np.int64` for an `int`.
    """
    return _Kernel(function)


def leaf_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, so that calls need not count array references."""
    return _Kernel(function, _nrt=False)


def prefetch(array: Any, index: Any) -> None:
    """In a kernel, start loading `array[index]` into the processor's cache. Any index is safe."""


def popcount(bits: Any) -> int:
    """In a kernel, count the bits that are set in a 64-bit integer, with one instruction."""
    return int(bits).bit_count()


def _njit(function: Callable[..., Any], **options: bool) -> Any:
    import numba

    njit = functools.partial(numba.njit, function, nogil=True, no_cfunc_wrapper=True, **options)
    try:
        return njit(cache=True)
    except RuntimeError:  # No folder is writable.
        return njit()


@functools.cache
def _source_digest(file: Path) -> str:
    """Hash a file together with the modules of our packages that it imports, directly or not."""
    files = {file}
    while unseen := set().union(*map(_imported_files, files)) - files:
        files |= unseen
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(files)))).hexdigest()[:16]


@functools.cache
def _imported_files(file: Path) -> set[Path]:
    candidates = (
        _ROOT / package / f"{name}.py"
        for package, module, names in _IMPORT.findall(file.read_text("utf-8"))
        for name in ([module] if module else re.findall(r"\w+", names))
    )
    return set(filter(Path.is_file, candidates))


@functools.cache
def _start_numba() -> None:
    import numba

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise BicoreError(
            "NUMBA_DISABLE_JIT is set, but the algorithms are only right when they are compiled",
            remedy="unset it for this process",
        )
    _define_instructions()
    _report_compiles()
    blas = "scipy.linalg.cython_blas"
    if not look_for_blas and blas not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]  # Importing it now fails.
        try:
            with suppress(OSError):
                _njit(_nothing)()
        finally:
            sys.modules.pop(blas, None)


def _nothing() -> None:
    """Any first call makes numba start."""


def _define_instructions() -> None:
    """Tell numba the types of `prefetch` and `popcount`, and the LLVM instruction for each."""
    from llvmlite import ir
    from numba import types
    from numba.extending import lower_builtin, type_callable

    type_callable(popcount)(lambda _: lambda bits: types.int64)
    type_callable(prefetch)(lambda _: lambda array, index: types.void)

    @lower_builtin(popcount, types.Integer)
    def emit_popcount(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    @lower_builtin(prefetch, types.Array, types.Integer)
    def emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        index = context.cast(builder, arguments[1], signature.args[1], types.intp)
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        hint_type = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=hint_type)
        address = builder.bitcast(builder.gep(data, [index]), pointer)
        # The three flags say: for a read, keep it in every cache level, and it is data.
        builder.call(hint, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()


def _report_compiles() -> None:
    from numba.core import event

    from bicore_db.util import progress

    class Listener(event.Listener):
        depth = 0  # Compiles nest, because a kernel compiles the kernels that it calls.

        def on_start(self, compiling: event.Event, change: int = 1) -> None:
            if (compiling.data["dispatcher"].__module__ or "").startswith("bicore_db."):
                self.depth += change
                progress.report_compile(self.depth > 0)

        def on_end(self, compiling: event.Event) -> None:
            self.on_start(compiling, -1)

    event.register("numba:compile", Listener())
