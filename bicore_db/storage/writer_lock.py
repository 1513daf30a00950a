"""Decide who may use a database's writing connection.

The *writer* is the thread that has a transaction open, and within that thread one asyncio task
together with the tasks that it starts. A context variable identifies those tasks, since a new task
inherits the context of the one that started it.
"""

import threading
from collections.abc import Iterator
from contextvars import ContextVar

from bicore_db.errors import BusyError
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import acquired


class _Writer:
    """A token that stands for one transaction."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()


_writers_in_context: ContextVar[tuple[_Writer, ...]] = ContextVar("writers", default=())


class WriterLock:
    def __init__(self) -> None:
        self.mutex = threading.RLock()  # Held for any use of the connection, not only to write.
        self._writer: _Writer | None = None

    def caller_is_writer(self) -> bool:
        writer = self._writer
        return (
            writer is not None
            and writer in _writers_in_context.get()
            and writer.thread == threading.get_ident()
        )

    def another_is_writer(self) -> bool:
        return self._writer is not None and not self.caller_is_writer()

    def holder_may_wait_for_caller(self) -> bool:
        """Whether the caller's thread holds the mutex, or was started inside the transaction."""
        held_here = self.mutex._is_owned()  # type: ignore[attr-defined]
        return held_here or self._writer in _writers_in_context.get()

    @contextmanager
    def held(self, timeout: float) -> Iterator[None]:
        """Hold the connection. The timeout applies only where waiting could be a deadlock."""
        with acquired(self.mutex, timeout if self.holder_may_wait_for_caller() else -1) as is_held:
            if not is_held:
                raise BusyError("this thread was started inside a batch, and cannot write in it")
            if self.another_is_writer():
                raise BusyError(
                    "another asyncio task is awaiting inside batch(), and could undo this with its "
                    "own changes",
                    remedy="await nothing inside a batch, or guard it with an asyncio.Lock",
                )
            yield

    @contextmanager
    def as_writer(self, timeout: float) -> Iterator[None]:
        """Hold the connection, and become its writer unless the caller is that already."""
        with self.held(timeout):
            if self._writer is not None:
                yield
                return
            writer = _Writer()
            try:
                self._writer = writer
                _writers_in_context.set((*_writers_in_context.get(), writer))
                yield
            finally:
                self._writer = None
                others = (other for other in _writers_in_context.get() if other is not writer)
                _writers_in_context.set(tuple(others))
