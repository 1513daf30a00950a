"""Who may write: one thread of a graph, and one transaction of a database."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bicore_db.errors import StorageError
from bicore_db.storage import write
from bicore_db.storage.database import ConflictError, Database
from bicore_db.storage.opening import pause


class Turn:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.lock = threading.RLock()  # held for any use of the connection or the arrays

    def check_writable(self) -> None:
        if self._database.read_only:
            raise StorageError("the graph was opened read-only; connect without read_only")

    @contextmanager
    def claimed(self) -> Iterator[bool]:
        """A transaction, once no other writes. Yields whether it is one that the user had open."""
        deadline = time.monotonic() + self._database.timeout
        while True:
            may_retry = True
            try:
                with self._database.transaction() as joined:
                    may_retry = not joined
                    write.claim(self._database)
                    may_retry = False
                    yield joined
                return
            except ConflictError:
                if not may_retry or time.monotonic() > deadline:
                    raise
            pause()
