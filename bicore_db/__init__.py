"""Exact community search on weighted bipartite graphs, kept up to date in DuckDB.

Start with `connect`, which returns a `Graph`. Recommendations, rings and pictures are in
`bicore_db.analysis`, and maintenance tasks are in `bicore_db.scheduler`.

Names are imported on first use, so that the command and a spool's producers start quickly.
"""

from typing import TYPE_CHECKING

# Imported for its side effect: it registers the fork handlers.
from bicore_db.util import fork_safety  # noqa: F401
from bicore_db.util.lazy import lazy_names

__all__ = ["BicoreError", "Graph", "Spool", "Subgraph", "Update", "add_jobs", "connect", "k_core"]

if TYPE_CHECKING:
    from bicore_db.errors import BicoreError
    from bicore_db.filtering import k_core
    from bicore_db.graph import Graph, connect
    from bicore_db.results import Subgraph, Update
    from bicore_db.scheduler.runner import add_jobs
    from bicore_db.scheduler.spool import Spool
else:
    _MODULES = {
        "BicoreError": "errors",
        "Graph": "graph",
        "Spool": "scheduler.spool",
        "Subgraph": "results",
        "Update": "results",
        "add_jobs": "scheduler.runner",
        "connect": "graph",
        "k_core": "filtering",
    }
    __getattr__ = lazy_names(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__
