"""Exact community search on weighted bipartite graphs, kept up to date in DuckDB.

Names are imported on first use, so the command line and a spool's producers start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bicore_db.util import fork_safety  # noqa: F401  it must be there to see a fork

if TYPE_CHECKING:
    from bicore_db.errors import BicoreError
    from bicore_db.filtering import k_core
    from bicore_db.graph import Graph, connect
    from bicore_db.results import Subgraph, Update
    from bicore_db.scheduler.runner import add_jobs
    from bicore_db.scheduler.spool import Spool

__all__ = ["BicoreError", "Graph", "Spool", "Subgraph", "Update", "add_jobs", "connect", "k_core"]

_HOMES = {
    "BicoreError": "errors",
    "Graph": "graph",
    "Spool": "scheduler.spool",
    "Subgraph": "results",
    "Update": "results",
    "add_jobs": "scheduler.runner",
    "connect": "graph",
    "k_core": "filtering",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bicore_db' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bicore_db.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
