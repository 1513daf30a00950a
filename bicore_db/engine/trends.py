"""Look up the freshness of a snapshot's vertices: in its cache, or else in its tables."""

import numpy as np

from bicore_db.engine.cache import IncrementalTrend
from bicore_db.engine.from_tables import TableView
from bicore_db.engine.snapshot import Snapshot
from bicore_db.search.nearby import GraphView, IndexView
from bicore_db.search.trend import Freshness
from bicore_db.storage import trend_queries


def trends(snapshot: Snapshot, view: GraphView, side: int, keys: np.ndarray) -> np.ndarray:
    """Return the trends of some distinct vertices of one side."""
    if isinstance(view, IndexView):
        return _in_memory(snapshot, view, keys).trends()
    assert isinstance(view, TableView)
    return Freshness(*trend_queries.freshness(view.connection, side, keys)).trends()


def popularity(snapshot: Snapshot, view: GraphView, trend: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return every lower vertex's key, and its score in the view `trending` or else its degree."""
    if isinstance(view, TableView):
        keys, scores = trend_queries.popularity(view.connection, trend)
        return keys.astype(np.uint32), scores
    assert isinstance(view, IndexView)
    keys = view.graph.id_map.vertices_on(1).astype(np.uint32)
    if not trend:
        return keys, view.degrees(1, keys).astype(np.float64)
    freshness = _in_memory(snapshot, view, keys)
    return keys, freshness.sums / freshness.unit


def _in_memory(snapshot: Snapshot, view: IndexView, keys: np.ndarray) -> Freshness:
    """A new entry enters the cache before it is built, so that it misses no commit meanwhile."""
    cache, number = snapshot.cache, snapshot.version.number
    shared = cache.get(IncrementalTrend, None) or cache.put(None, IncrementalTrend())
    return shared.freshness(view.graph, number, keys, may_expire=not snapshot.pinned_on)
