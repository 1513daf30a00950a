"""The one room that knows both tables and arrays.

A `session` is made of a `turn` to write, a `transaction`, a `version` and its `cache`. `load`,
`update`, `queries`, `tracking` and `verify` work on one, and `from_tables` and `to_tables` convert.
"""

from bicore_db.engine import load, queries, tracking
from bicore_db.engine.session import Session


class Engine(Session):
    """The door: all that the command, a job or an analysis may ask beyond the public API."""

    around = queries.around
    forest = queries.forest
    reach = queries.reach
    read = load.read
    tracked = tracking.pairs
