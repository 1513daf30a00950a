"""Locks that stay right wherever Ctrl-C interrupts their holder.

Python can raise KeyboardInterrupt after any call, so `acquire()` followed by `try` may leave a lock
held for good. So may `with` on a `threading.Condition`, whose methods are written in Python. Only
`with` on a plain lock is safe.
"""

import threading
from collections.abc import Iterator
from typing import Protocol

from bicore_db.util.context import contextmanager


class _Lock(Protocol):
    def acquire(self, blocking: bool, timeout: float, /) -> bool: ...

    def release(self) -> None: ...


@contextmanager
def acquired(lock: _Lock, timeout: float) -> Iterator[bool]:
    """Yield whether a lock could be had within `timeout` seconds, and if so hold it meanwhile."""
    outcome: list[bool] = []
    try:
        # No Python code runs between taking the lock and noting that we have it.
        outcome.extend(map(lock.acquire, [True], [min(timeout, threading.TIMEOUT_MAX)]))
        yield outcome[0]
    finally:
        if outcome == [True]:
            lock.release()


class SharedLock:
    """A lock that many threads may share, or one may hold exclusively.

    It is not reentrant. A thread that waits for exclusive use goes before new sharers.
    """

    def __init__(self) -> None:
        self._entry = threading.Lock()
        self._sharers: set[threading.Lock] = set()  # Each holds a lock of its own until it leaves.

    @contextmanager
    def shared(self) -> Iterator[None]:
        sharer = threading.Lock()
        with sharer:
            try:
                with self._entry:
                    self._sharers.add(sharer)
                yield
            finally:
                self._sharers.discard(sharer)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._entry:
            self.wait_for_sharers()
            yield

    def wait_for_sharers(self) -> None:
        """Wait until those who share the lock now have left. Others may come meanwhile."""
        for sharer in self._sharers.copy():
            with sharer:
                pass
