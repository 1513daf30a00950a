"""The arrays of one version of the tables. They are a cache, valid for one stamp in the header."""

import secrets

from bicore_db.engine.cache import Cache
from bicore_db.index.build import Index
from bicore_db.maintenance.choose import Maintainer
from bicore_db.storage import read, write
from bicore_db.storage.database import Database


class Commits:
    """This process's commits. While we hold a file no other can change it, so a warm query need
    not ask DuckDB for the header as long as the `mark` is the one that it saw last."""

    def __init__(self) -> None:
        self.mark: object | None = object()  # None once they cannot all be seen

    def note(self) -> None:
        self.mark = self.mark and object()

    def lose_sight(self) -> None:
        """A change joined a user's transaction, which may commit at any time."""
        self.mark = None


commits = Commits()


class Version:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.number = 0
        self.index: Index | None = None
        self.maintainer: Maintainer | None = None
        self.cache = Cache()
        self._stamp: int | None = None
        self._seen: tuple[object, int] | None = None  # a mark, and which opening of the file

    def forget(self) -> None:
        self.index = self.maintainer = None
        self.cache.clear()

    def doubt(self) -> None:
        self._seen = None

    def is_latest(self) -> bool:
        """Whether that is certain without a look at the header."""
        database = self._database
        sure = commits.mark and not database.borrowed and not database.closed
        return bool(sure) and self._seen == (commits.mark, database.openings)

    def catch_up(self, mark: object) -> None:
        """Drop the arrays if the tables have moved on. The `mark` is from before they were read."""
        self.number, stamp = read.header(self._database)
        self._seen = mark, self._database.openings
        if stamp != self._stamp:
            self.forget()
            self._stamp = stamp

    def store(self) -> None:
        self._stamp = secrets.randbits(63)
        write.header(self._database, self.number, self._stamp)
