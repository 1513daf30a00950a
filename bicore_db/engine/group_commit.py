"""Concurrent writes from several threads are committed together.

One of the waiting threads becomes the *leader*. It opens a transaction, carries out every write
that is waiting by then, and hands each thread its result.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import NamedTuple

from bicore_db.engine.transaction import Transaction
from bicore_db.errors import StorageError
from bicore_db.results import Update

Write = Callable[[Transaction], Update]


class _Request(NamedTuple):
    write: Write
    result: Future[Update]


class GroupCommit:
    def __init__(self) -> None:
        self._waiting: deque[_Request] = deque()
        self._leader: _Request | None = None
        self._leader_done = threading.Condition()

    def commit(self, write: Write, transaction: AbstractContextManager[Transaction]) -> Update:
        """Carry out a write, in `transaction` if this thread leads, or else in the leader's."""
        request = _Request(write, Future())
        try:
            with self._leader_done:
                self._waiting.append(request)
                self._leader_done.wait_for(lambda: request.result.done() or not self._leader)
                if request.result.done():
                    return request.result.result()
                self._leader = request
            self._lead(transaction)
            return request.result.result()
        finally:
            with self._leader_done:
                if request in self._waiting:
                    self._waiting.remove(request)
                if self._leader is request:
                    self._leader = None
                    self._leader_done.notify_all()

    def _lead(self, open_transaction: AbstractContextManager[Transaction]) -> None:
        """A write with bad input fails alone, as it changes nothing. Other failures are shared."""
        requests: list[_Request] = []
        updates = {}
        try:
            with open_transaction as transaction:
                with self._leader_done:
                    requests += self._waiting
                    self._waiting.clear()
                for write, result in requests:
                    transaction.use_version_number()  # Each write counts as its own version.
                    writes_before = transaction.write_count
                    try:
                        updates[result] = write(transaction)
                    except Exception as error:
                        if transaction.write_count > writes_before:
                            raise
                        result.set_exception(error)
            for result, update in updates.items():
                result.set_result(update)
        except BaseException as error:
            interrupted = StorageError("the thread that was committing this change was interrupted")
            for _, result in requests:
                if not result.done():
                    result.set_exception(error if isinstance(error, Exception) else interrupted)
            raise
