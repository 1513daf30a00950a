"""Recommendations and similar vertices: for one query from a `Snapshot`, and for every vertex."""

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import duckdb
import numpy as np

from bicore_db.distributed.shared import map_with_shared
from bicore_db.engine import queries
from bicore_db.engine.engine import Engine
from bicore_db.engine.from_tables import TableView
from bicore_db.engine.snapshot import Snapshot
from bicore_db.errors import UnknownVertexError
from bicore_db.index.id_map import positions_in
from bicore_db.index.lists import NeighborLists
from bicore_db.results import Subgraph, end_positions, member_ids, member_position, rank_by_score
from bicore_db.search import nearby, recommend, similar, subgraphs
from bicore_db.search.matrix import Matrix, Ranker, Rankings, rank_rows
from bicore_db.search.nearby import GraphView
from bicore_db.storage import read
from bicore_db.types import Executor, Ranking
from bicore_db.util import arrow, progress, workers
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import SIDES, Edges, Vertex, is_text, upper_first

if TYPE_CHECKING:
    import pyarrow as pa

log = logging.getLogger("bicore_db")

_MAX_CLUSTER_TASKS = 2048


class IdFilter(NamedTuple):
    """The caller's `among` and `exclude`. They may hold IDs that the graph lacks."""

    among: np.ndarray | None
    exclude: np.ndarray

    def allows(self, ids: np.ndarray) -> np.ndarray:
        """Return a mask of these distinct IDs."""
        allowed = np.ones(len(ids), np.bool_) if self.among is None else _isin(ids, self.among)
        return allowed & ~_isin(ids, self.exclude)

    def check_known(self, view: GraphView, side: int) -> None:
        """Raise if `among` has IDs and none is known. It is slow, so call it only in doubt."""
        if self.among is not None and len(self.among):
            _known_keys(view, side, self.among, "among")


_NO_IDS = np.zeros(0, np.int64)
_NO_FILTER = IdFilter(None, _NO_IDS)


class Recommended(NamedTuple):
    items: Ranking
    peers: Ranking
    community: Subgraph
    explain: Callable[[], dict[object, list[object]]]


def _isin(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    mask = np.zeros(len(ids) + 1, np.bool_)  # The last entry takes the positions that are -1.
    mask[positions_in(ids, wanted)] = True
    return mask[:-1]


def _known_keys(view: GraphView, side: int, ids: np.ndarray, name: str) -> np.ndarray:
    """Return each ID's key or -1, and raise if the graph has none of them."""
    keys = view.keys(side, ids)
    if not (keys >= 0).any():
        raise _none_known(ids, name, side, view.ids(side, np.zeros(0, np.uint32)))
    return keys


def _none_known(ids: np.ndarray, name: str, side: int, known: np.ndarray) -> UnknownVertexError:
    return UnknownVertexError(
        f"the graph has no {SIDES[side]} vertex of those in {name}, such as {ids.item(0)!r}",
        remedy=f"its {SIDES[side]} IDs are {'text' if is_text(known) else 'integers'}, so look for "
        "a mix-up of text and integer IDs (as with '007' or '7.0' for 7), or of the two sides",
    )


def _dislike_threshold(snapshot: Snapshot, chosen: float | None, weights: np.ndarray) -> float:
    """By default a negative weight is a dislike, unless the graph has no positive weight.

    The `weights` at hand nearly always settle that, so the rest of the graph is seldom read.
    """
    if chosen is not None:
        return chosen
    if weights.min(initial=0) == 0 or ((weights > 0) & np.isfinite(weights)).any():
        return 0.0
    with snapshot.tables() as connection:
        return 0.0 if read.has_positive_weight(connection) else -np.inf


# One query


def similar_to(
    snapshot: Snapshot, query: Vertex | tuple[int, np.ndarray], top: slice, id_filter: IdFilter
) -> Ranking:
    """Rank the vertices like one vertex, or like those of one side that have some IDs."""
    side, wanted = query
    with queries.neighborhood_view(snapshot) as view:
        if isinstance(wanted, np.ndarray):
            keys = _known_keys(view, side, wanted, SIDES[side])
            if unknown := np.count_nonzero(keys < 0):
                log.warning("IDs that the graph lacks, and that are ignored: %d", unknown)
            keys = np.unique(keys[keys >= 0])
        else:
            keys = np.array([queries.key_of(snapshot, view, Vertex(side, wanted))])
        scored = similar.mean_cosines(view, side, keys.astype(np.uint32))
        if id_filter.among is not None or len(id_filter.exclude):
            scored = scored.take(id_filter.allows(view.ids(side, scored.keys)))
        if not len(scored.keys):
            id_filter.check_known(view, side)
        best = nearby.top_scores(view, scored, top.stop or len(scored.keys))
        best, ids = nearby.sort_by_score(view, best)
    return list(zip(ids.tolist(), best.scores.tolist(), strict=True))


def recommend_from_peers(
    snapshot: Snapshot,
    query: Vertex | tuple[np.ndarray, np.ndarray],
    top: slice,
    id_filter: IdFilter,
    dislike_below: float | None,
) -> Recommended:
    """Recommend to a vertex, or to an upper visitor who has a basket of IDs with weights."""
    with queries.neighborhood_view(snapshot) as view:
        if isinstance(query, Vertex):
            side, user = query.side, queries.key_of(snapshot, view, query)
            items, weights = nearby.edges_of(view, side, user)
        else:
            side, user = 0, None
            keys = _known_keys(view, 1, query[0], "basket")
            items, first = np.unique(keys[keys >= 0].astype(np.uint32), return_index=True)
            weights = query[1][keys >= 0][first]
        threshold = partial(_dislike_threshold, snapshot, dislike_below)
        mix = recommend.mix(view, side, user, items, weights, threshold)
        offered = (mix.item_scores > 0) & id_filter.allows(mix.item_ids)
        if not offered.any():
            id_filter.check_known(view, 1 - side)
    row, column, weight = mix.entries
    in_graph = slice(len(items) if user is None else 0, None)
    edges = Edges(*upper_first(side, row[in_graph], column[in_graph]), weight[in_graph])
    community = subgraphs.from_edges(upper_first(side, mix.row_ids, mix.item_ids), edges)
    agreeing = np.flatnonzero(mix.peer_cosines > 0)
    agreeing = agreeing[mix.row_ids[1:][agreeing].argsort()]
    peers = rank_by_score(mix.row_ids[1:][agreeing], mix.peer_cosines[agreeing], top)
    ranked = rank_by_score(mix.item_ids[offered], mix.item_scores[offered], top)
    likes = mix.entries.take(weight >= mix.dislike_below)
    return Recommended(ranked, peers, community, partial(_explain, likes, 0, mix.item_ids, ranked))


def recommend_from_community(
    snapshot: Snapshot,
    user: Vertex,
    pair: Pair,
    top: slice,
    id_filter: IdFilter,
    dislike_below: float | None,
) -> Recommended:
    """Recommend by a vote within the user's significant community, as the paper proposes."""
    side = user.side
    community = queries.significant_community(snapshot, user, pair, "auto")
    if not community:
        return Recommended([], [], community, dict)
    peer_ids, item_ids = member_ids(community, side), member_ids(community, 1 - side)
    user_row, weight = member_position(community, user), community.edges.weight
    liked = weight >= _dislike_threshold(snapshot, dislike_below, weight)
    peer, item = end_positions(community, side)[liked], end_positions(community, 1 - side)[liked]
    likes = Edges(peer, item, weight[liked])
    similarity, scores = recommend.jaccard_vote(likes, user_row, len(peer_ids), len(item_ids))

    offered = id_filter.allows(item_ids) & (np.bincount(item, minlength=len(item_ids)) > 0)
    with snapshot.tables() as connection:
        view = TableView(connection)
        rated, _ = nearby.edges_of(view, side, queries.key_of(snapshot, view, user))
        offered &= ~_isin(item_ids, view.ids(1 - side, rated))
        if not offered.any():
            id_filter.check_known(view, 1 - side)
    others = np.arange(len(peer_ids)) != user_row
    ranked = rank_by_score(item_ids[offered], scores[offered], top)
    peers = rank_by_score(peer_ids[others], similarity[others], top)
    return Recommended(
        ranked, peers, community, partial(_explain, likes, user_row, item_ids, ranked)
    )


def _explain(
    likes: Edges, user: int, item_ids: np.ndarray, ranked: Ranking
) -> dict[object, list[object]]:
    items = [item for item, _ in ranked]
    columns = item_ids.searchsorted(np.array(items, item_ids.dtype))
    reasons = recommend.reasons(likes, user, columns, len(item_ids))
    return {item: item_ids[reason].tolist() for item, reason in zip(items, reasons, strict=True)}


# Every vertex


def read_matrix(snapshot: Snapshot, side: int) -> Matrix:
    """Copy the whole graph, with one side as the rows. No writer waits for the work on the copy."""
    with snapshot.whole_index() as index:
        edges, id_map = index.edges(), index.ids_by_rank()
    return Matrix.from_edges(edges, id_map, side, snapshot.threads)


def similar_all(
    engine: Engine, side: int, top: int, executor: Executor | None
) -> duckdb.DuckDBPyRelation:
    matrix = engine.query(read_matrix, side)
    rows = np.arange(len(matrix.row_ids))
    return _relation(engine, similar_table(matrix, rows, top, engine.threads, executor))


def recommend_all(
    engine: Engine,
    top: int,
    users: np.ndarray | None,
    id_filter: IdFilter,
    excluded_pairs: tuple[np.ndarray, np.ndarray] | None,
    dislike_below: float | None,
    executor: Executor | None,
) -> duckdb.DuckDBPyRelation:
    matrix = engine.query(read_matrix, 0)
    for side, name, wanted, ids in (
        (0, "upper", users, matrix.row_ids),
        (1, "among", id_filter.among, matrix.column_ids),
    ):
        if wanted is not None and len(wanted) and not _isin(ids, wanted).any():
            raise _none_known(wanted, name, side, ids)
    rows = np.flatnonzero(IdFilter(users, _NO_IDS).allows(matrix.row_ids))
    table = recommendation_table(
        matrix, rows, top, dislike_below, engine.threads, executor, id_filter, excluded_pairs
    )
    return _relation(engine, table)


def similar_table(
    matrix: Matrix, rows: np.ndarray, top: int, threads: int, executor: Executor | None
) -> "pa.Table":
    ranker = similar.SimilarRows(matrix, top)
    rankings = _rank(ranker, rows, "Finding similar vertices", threads, executor)
    return _table(rankings, ("vertex", matrix.row_ids), ("other", matrix.row_ids))


def recommendation_table(
    matrix: Matrix,
    rows: np.ndarray,
    top: int,
    dislike_below: float | None,
    threads: int,
    executor: Executor | None,
    id_filter: IdFilter = _NO_FILTER,
    excluded_pairs: tuple[np.ndarray, np.ndarray] | None = None,
) -> "pa.Table":
    if dislike_below is None:
        dislike_below = 0.0 if matrix.weight.max(initial=0) > 0 else -np.inf
    excluded = _excluded_lists(matrix, *(excluded_pairs or (_NO_IDS, _NO_IDS)))
    allowed = id_filter.allows(matrix.column_ids)
    ranker = recommend.RecommendedColumns(matrix, top, dislike_below, allowed, excluded)
    rankings = _rank(ranker, rows, "Recommending", threads, executor)
    return _table(rankings, ("upper", matrix.row_ids), ("lower", matrix.column_ids))


def _excluded_lists(matrix: Matrix, row_ids: np.ndarray, column_ids: np.ndarray) -> NeighborLists:
    row, column = positions_in(matrix.row_ids, row_ids), positions_in(matrix.column_ids, column_ids)
    known = np.flatnonzero((row >= 0) & (column >= 0))
    known = known[row[known].argsort()]
    bounds = np.r_[0, np.bincount(row[known], minlength=len(matrix.row_ids)).cumsum()]
    bounds = bounds.astype(np.uint32)
    return NeighborLists(bounds[:-1], bounds[1:], column[known].astype(np.uint32))


def _rank(
    ranker: Ranker, rows: np.ndarray, stage: str, threads: int, executor: Executor | None
) -> list[Rankings]:
    """Rank blocks of rows on threads or on a cluster, and return the results in order."""
    size = ranker.block_size
    if executor is not None:
        size = max(size, len(rows) // _MAX_CLUSTER_TASKS)
    rows = rows.astype(np.uint32)
    blocks = [rows[block] for block in workers.slices(len(rows), size)]
    results: dict[int, Rankings] = {}

    def keep(number: int, rankings: Rankings) -> None:
        results[number] = rankings
        progress.report(stage, len(results), len(blocks))

    if executor is not None:
        map_with_shared(executor, rank_rows, ranker, blocks, keep, "blocks unranked")
    else:
        with workers.map_in_background(ranker, blocks, threads) as ranked_blocks:
            for number, rankings in enumerate(ranked_blocks):
                keep(number, rankings)
    progress.report(progress.FINISHED)
    return [results[number] for number in range(len(blocks))]


def _table(
    blocks: list[Rankings], owner: tuple[str, np.ndarray], ranked: tuple[str, np.ndarray]
) -> "pa.Table":
    """Return rankings as a table. `owner` and `ranked` are each a column's name and its IDs."""
    rankings = Rankings.concatenate(blocks)
    columns = {
        owner[0]: arrow.take(owner[1], rankings.row),
        "rank": rankings.rank,
        ranked[0]: arrow.take(ranked[1], rankings.other),
        "score": rankings.score,
    }
    return arrow.table(**columns)


def _relation(engine: Engine, table: "pa.Table") -> duckdb.DuckDBPyRelation:
    with engine.database.user_connection() as connection:
        return connection.from_arrow(arrow.TableStream.from_table(table))
