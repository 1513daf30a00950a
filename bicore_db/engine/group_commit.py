"""Threads that write at once share a commit. One of them carries out all that are waiting."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from bicore_db.engine import load
from bicore_db.engine.session import Session
from bicore_db.errors import StorageError
from bicore_db.results import Update

Request = tuple[Callable[[], Update], Future[Update]]


class Queue:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._waiting: deque[Request] = deque()
        self._leader: Request | None = None
        self._served = threading.Condition()

    def commit(self, change: Callable[[], Update]) -> Update:
        session = self._session
        session.database.check_writable()
        if session.database.borrowed or session.turn.is_near():
            with load.batch(session, changes=True):
                return change()
        request: Request = change, Future()
        try:
            with self._served:
                self._waiting.append(request)
                self._served.wait_for(lambda: request[1].done() or not self._leader)
                if request[1].done():
                    return request[1].result()
                self._leader = request
            self._serve()
            return request[1].result()
        finally:
            with self._served:
                with suppress(ValueError):
                    self._waiting.remove(request)
                if self._leader is request:
                    self._leader = None
                    self._served.notify_all()

    def _serve(self) -> None:
        """Bad input fails alone, as it changes nothing. Any other failure is everyone's."""
        taken: list[Request] = []
        updates = {}
        try:
            with load.batch(self._session, changes=True) as transaction:
                with self._served:
                    taken += self._waiting
                    self._waiting.clear()
                for change, future in taken:
                    steps, transaction.sealed = transaction.steps, True
                    try:
                        updates[future] = change()
                    except Exception as error:
                        if transaction.steps > steps:
                            raise
                        future.set_exception(error)
            for future, update in updates.items():
                future.set_result(update)
        except BaseException as error:
            stopped = StorageError("the thread that was committing this change was interrupted")
            for _, future in taken:
                if not future.done():
                    future.set_exception(error if isinstance(error, Exception) else stopped)
            raise
