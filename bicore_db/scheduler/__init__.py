"""Streams of changes, and the jobs that keep a database in order.

Changes wait in a `spool` or the `inbox`, or come down a `pipe`. The `tasks` are plain functions,
and `history` records what they did. The `runner` calls them as a `jobfile` says.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bicore_db.scheduler.tasks import compact, drain, expire, refresh, snapshot, sync, verify

__all__ = ["compact", "drain", "expire", "refresh", "snapshot", "sync", "verify"]


def __getattr__(name: str) -> Any:
    """The tasks import DuckDB, which a spool's producers do without."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.tasks"), name)
