"""A lock that many may share, or one may hold alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class SharedLock:
    """It is not reentrant. Whoever waits to be alone goes before new sharers."""

    def __init__(self) -> None:
        self._door, self._left = threading.Lock(), threading.Condition()
        self._sharers: set[object] = set()

    @contextmanager
    def shared(self) -> Iterator[None]:
        me = object()
        try:
            with self._door:
                self._sharers.add(me)
            yield
        finally:
            with self._left:
                self._sharers.discard(me)
                self._left.notify()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._door:
            with self._left:
                self._left.wait_for(lambda: not self._sharers)
            yield
