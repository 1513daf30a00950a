"""A `contextmanager` whose clean-up runs at once, wherever Ctrl-C comes.

With the standard one, KeyboardInterrupt can come on the way into `__exit__`, or out of `__enter__`.
The generator then stays suspended for as long as the traceback lives, which in a notebook is until
the next error. It would keep its lock, and later writes would join its doomed transaction.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Generator, Iterator
from typing import Any, Generic, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

_standard_manager = contextlib.contextmanager(lambda generator: generator)


def contextmanager(function: Callable[P, Iterator[T]]) -> Callable[P, "Manager[T]"]:
    """Use this for any generator that holds a lock or a transaction."""

    @functools.wraps(function)
    def make(*args: P.args, **kwargs: P.kwargs) -> Manager[T]:
        return Manager(functools.partial(function, *args, **kwargs))

    return make


def _exit(manager: "Manager", *failure: Any) -> bool | None:
    try:
        return manager.standard.__exit__(*failure)
    finally:
        manager.generator.close()


class _WeakExit:
    """Gives `with` an `__exit__` whose frame refers to the manager only weakly.

    No `try` can cover a function's very start. If Ctrl-C comes there, Python drops the callable and
    with it the generator, which closes that.
    """

    def __get__(self, manager: "Manager | None", _: type) -> Callable[..., bool | None]:
        if manager is None:  # `ExitStack` asks the class.
            return _exit
        call = functools.partial(_exit, cast(Manager, weakref.proxy(manager)))
        vars(call)["manager"] = manager
        return call


class Manager(Generic[T]):
    __exit__ = _WeakExit()

    def __init__(self, make_generator: Callable[[], Iterator[T]]) -> None:
        self._make_generator = make_generator
        self.generator = cast(Generator, make_generator())
        self.standard = _standard_manager(self.generator)

    def __call__(self, function: Callable[P, R]) -> Callable[P, R]:
        """Serve as a decorator, as the standard manager does."""
        return contextlib.contextmanager(self._make_generator)()(function)

    def __enter__(self) -> T:
        try:
            return self.standard.__enter__()
        except BaseException:
            self.generator.close()
            raise
