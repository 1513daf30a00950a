"""Streams of changes, and the jobs that keep a database in order.

A *task* is a plain function, such as `drain`. A *job* is a task with options and a schedule, and a
*run* is one call of a task.

- `tasks` has the tasks, and says how to add one. `history` records their runs.
- `jobfile` reads jobs from TOML, `triggers` reads their schedules, and `runner` runs them.
- Changes arrive in three ways. `spool` leaves them in a folder, in which `spool_files` finds those
  that `spool_drain` may apply. `inbox` takes them from a table, and `pipe` from a stream. All three
  apply them through `rounds`.
"""

from typing import TYPE_CHECKING

from bicore_db.util.lazy import lazy_names

# These are also the tasks that a job file can name.
__all__ = ["compact", "drain", "expire", "refresh", "snapshot", "sync", "verify"]

if TYPE_CHECKING:
    from bicore_db.scheduler.tasks import compact, drain, expire, refresh, snapshot, sync, verify
else:  # The tasks need DuckDB, and a spool's producers do not.
    __getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "tasks"))


def __dir__() -> list[str]:
    return __all__
