"""Mark functions as *kernels*, which numba compiles on their first call.

Importing numba takes longer than many commands do, so it waits until a kernel is used. `compiler`
has everything that needs it.
"""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

from bicore_db.errors import raise_if_interrupt


def _compiler() -> ModuleType:
    return importlib.import_module("bicore_db.util.compiler")


class _Kernel:
    """Stands in for a compiled function, both in Python and inside other kernels.

    If two threads make a version at once, `setdefault` gives both the same one.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return self.compiled(*args, **kwargs)
        except SystemError as error:
            raise_if_interrupt(error)
            raise

    @functools.cached_property
    def compiled(self) -> Any:
        compiled = _compiler().for_python(self._function, self._options)
        return vars(self).setdefault("compiled", compiled)

    @functools.cached_property
    def _inner(self) -> Any:
        inner = _compiler().for_kernels(self._function, self._options)
        return vars(self).setdefault("_inner", inner)

    @property
    def _numba_type_(self) -> object:
        """numba asks for this when a kernel names an object that it does not know."""
        return _compiler().type_of(self._inner)


class _Instruction:
    """Stands in for an instruction of the processor, inside kernels."""

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def _numba_type_(self) -> object:
        return _compiler().type_of(_compiler().INTRINSICS[self.name])


class _SharedKernel(_Kernel):
    @property
    def _numba_type_(self) -> object:
        return _compiler().type_of(self.compiled)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` on its first call. It releases the GIL while it runs.

    The signature is not kept for mypy, which unlike numba would refuse an `np.int64` for an `int`.
    """
    return functools.update_wrapper(_Kernel(function, options), function)


def shared_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that both Python and other kernels call, once for both."""
    return functools.update_wrapper(_SharedKernel(function, {}), function)


def leaf_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, so that calls need not count array references."""
    return kernel(function, _nrt=False)


prefetch: Any = _Instruction("prefetch")
popcount: Any = _Instruction("popcount")
