"""The one room that knows both tables and arrays.

A `reader` sees a `version`, with its `cache` and each `follower` in that. A `session` can also take
the `turn` to make the next in a `transaction`, which threads may share (`together`). `load`,
`update`, `queries`, `tracking` and `verify` work on one, and `from_tables` and `to_tables` convert.
"""

from bicore_db.engine import load, queries, tracking
from bicore_db.engine.group_commit import Queue
from bicore_db.engine.session import Session
from bicore_db.storage.database import Database


class Engine(Session):
    """The door: all that the command, a job or an analysis may ask beyond the public API."""

    def __init__(self, database: Database, threads: int) -> None:
        super().__init__(database, threads)
        self.commit = Queue(self).commit

    around = queries.around
    forest = queries.forest
    reach = queries.reach
    read = load.read
    tracked = tracking.pairs
