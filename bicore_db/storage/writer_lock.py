"""Who may write: one thread of a connection, and in it one asyncio task, with those it starts."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bicore_db.errors import BusyError
from bicore_db.storage.database import Database

_inside: ContextVar[tuple[object, ...]] = ContextVar("writes", default=())
_turns: weakref.WeakKeyDictionary[Any, "Turn"] = weakref.WeakKeyDictionary()


def turn_of(database: Database) -> "Turn":
    """Graphs that borrow one connection share its transactions, and so its turn."""
    return _turns.setdefault(database.connection, Turn()) if database.borrowed else Turn()


class _Writer:
    """One for each write."""

    def __init__(self) -> None:
        self.ident = threading.get_ident()


class Turn:
    def __init__(self) -> None:
        self.lock: Any = threading.RLock()  # held for any use of the connection
        self._writer: _Writer | None = None

    def is_mine(self) -> bool:
        writer = self._writer
        return bool(writer and writer in _inside.get() and writer.ident == threading.get_ident())

    def is_anothers(self) -> bool:
        return self._writer is not None and not self.is_mine()

    def is_near(self) -> bool:
        """Whether the caller's thread has the connection, or was started by the writer."""
        return self.lock._is_owned() or self._writer in _inside.get()

    @contextmanager
    def held(self, timeout: float) -> Iterator[None]:
        """Wait for the connection, but not for ever where its holder may be waiting for us."""
        if not self.lock.acquire(timeout=min(timeout, 86_400) if self.is_near() else -1):
            raise BusyError("this thread was started inside a batch, and cannot write in it")
        try:
            if self.is_anothers():
                raise BusyError(
                    "another asyncio task is awaiting inside batch(), and could undo this with its "
                    "own changes; await nothing inside a batch, or guard it with an asyncio.Lock"
                )
            yield
        finally:
            self.lock.release()

    @contextmanager
    def taken(self, timeout: float) -> Iterator[None]:
        with self.held(timeout):
            writer = self._writer
            try:
                if writer is None:
                    self._writer = _Writer()
                    _inside.set((*_inside.get(), self._writer))
                yield
            finally:
                if writer is None:
                    _inside.set(tuple(w for w in _inside.get() if w is not self._writer))
                    self._writer = None
