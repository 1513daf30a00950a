"""Recommendations and similar vertices: for one query from a `Snapshot`, and for every vertex."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import duckdb
import numpy as np

from bicore_db.distributed.shared import map_with_shared
from bicore_db.engine import queries, trends
from bicore_db.engine.engine import Engine
from bicore_db.engine.from_tables import TableView
from bicore_db.engine.snapshot import Snapshot
from bicore_db.errors import Message, Option, TooLargeError, UnknownVertexError, translate_errors
from bicore_db.index.id_map import positions_in
from bicore_db.index.lists import NeighborLists, gather
from bicore_db.results import (
    Subgraph,
    empty_subgraph,
    end_positions,
    member_ids,
    member_position,
    rank_by_score,
)
from bicore_db.search import nearby, recommend, similar, subgraphs
from bicore_db.search.matrix import Matrix, Ranker, Rankings, rank_rows
from bicore_db.search.nearby import GraphView, Scored
from bicore_db.storage import read
from bicore_db.types import Executor, Ranking
from bicore_db.util import memory, progress, workers
from bicore_db.util.arguments import Pair
from bicore_db.util.arrow import TableStream, take
from bicore_db.util.rows import SIDES, Edges, Vertex, is_text, upper_first

log = logging.getLogger("bicore_db")

_MAX_CLUSTER_TASKS = 2048
_MAX_BLOCK_ENTRIES = 2**20
_SAMPLE_ROWS = 128
_BYTES_PER_ENTRY = 48  # An entry of a ranking is held in its block, in the whole, and with its IDs.
_SHORTER = Message("lower {}", Option("top"))
_NO_IDS = np.zeros(0, np.int64)


class RankOptions(NamedTuple):
    """The options of `analysis.recommend`. Their IDs may be unknown to the graph."""

    top: slice
    among: np.ndarray | None = None
    exclude: np.ndarray = _NO_IDS
    dislike_below: float | None = None
    trend: bool = False
    min_shared: int = 1
    # For many users at once: the upper and the lower IDs of pairs to leave out.
    excluded_pairs: tuple[np.ndarray, np.ndarray] = (_NO_IDS, _NO_IDS)

    def allows(self, ids: np.ndarray) -> np.ndarray:
        """Return a mask of these distinct IDs."""
        allowed = np.ones(len(ids), np.bool_) if self.among is None else _isin(ids, self.among)
        return allowed & ~_isin(ids, self.exclude)

    def check_among(self, view: GraphView, side: int) -> None:
        """Raise if `among` has IDs and none is known. It is slow, so call it only in doubt."""
        if self.among is not None:
            _known_keys(view, side, self.among, "among")


class Recommended(NamedTuple):
    items: Ranking
    peers: Ranking
    community: Subgraph
    explain: Callable[[], dict[Any, list[Any]]]


def _isin(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    mask = np.zeros(len(ids) + 1, np.bool_)  # The last entry takes the positions that are -1.
    mask[positions_in(ids, wanted)] = True
    return mask[:-1]


def _known_keys(view: GraphView, side: int, ids: np.ndarray, name: str) -> np.ndarray:
    """Return each ID's key or -1, and raise if there are some and the graph has none of them."""
    keys = view.keys(side, ids)
    if len(ids) and not (keys >= 0).any():
        raise _none_known(ids, name, side, view.ids(side, np.zeros(0, np.uint32)))
    return keys


def _none_known(ids: np.ndarray, name: str, side: int, known: np.ndarray) -> UnknownVertexError:
    cause = "the graph has no {} vertex of those in {}, such as {!r}"
    return UnknownVertexError(
        Message(cause, SIDES[side], Option(name), ids.item(0)),
        remedy=f"its {SIDES[side]} IDs are {'text' if is_text(known) else 'integers'}, so look for "
        "a mix-up of text and integer IDs (as with '007' for 7), or of the two sides",
    )


@contextmanager
def _advising_on_new_users(user: Vertex) -> Iterator[None]:
    try:
        yield
    except UnknownVertexError as error:
        if user.side:
            raise
        advice = "{} (for a new user, give {} or read the view trending)"
        remedy = Message(advice, error.remedy, Option("basket", []))
        raise UnknownVertexError(error.cause, remedy=remedy) from None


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
    snapshot: Snapshot, query: Vertex | tuple[int, np.ndarray], options: RankOptions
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
        scored = similar.mean_cosines(view, side, keys.astype(np.uint32), options.min_shared)
        return _best_allowed(view, scored, options)


def _best_allowed(view: GraphView, scored: Scored, options: RankOptions) -> Ranking:
    if options.among is not None or len(options.exclude):
        scored = scored.take(options.allows(view.ids(scored.side, scored.keys)))
    if not len(scored.keys):
        options.check_among(view, scored.side)
    best = nearby.top_scores(view, scored, options.top.stop or len(scored.keys))
    best, ids = nearby.sort_by_score(view, best)
    return list(zip(ids.tolist(), best.scores.tolist(), strict=True))


def recommend_trending(snapshot: Snapshot, options: RankOptions) -> Recommended:
    """Recommend to a visitor of whom nothing is known."""
    with queries.neighborhood_view(snapshot) as view:
        keys, scores = trends.popularity(snapshot, view, options.trend)
        scored = Scored(1, keys, np.zeros(len(keys), np.int64), scores)
        ranked = _best_allowed(view, scored.take(scores > 0), options)
        no_ids = [view.ids(side, keys[:0]) for side in (0, 1)]
    community = empty_subgraph(no_ids, "a visitor with no history has no peers")
    return Recommended(ranked, [], community, partial(_no_reasons, ranked))


def _no_reasons(ranked: Ranking) -> dict[object, list[object]]:
    return {item: [] for item, _ in ranked}


def recommend_from_peers(
    snapshot: Snapshot, query: Vertex | tuple[np.ndarray, np.ndarray], options: RankOptions
) -> Recommended:
    """Recommend to a vertex, or to an upper visitor who has a basket of IDs with weights."""
    with queries.neighborhood_view(snapshot) as view:
        if isinstance(query, Vertex):
            with _advising_on_new_users(query):
                side, user = query.side, queries.key_of(snapshot, view, query)
            items, weights = nearby.edges_of(view, side, user)
        else:
            side, user = 0, None
            keys = _known_keys(view, 1, query[0], "basket")
            items, first = np.unique(keys[keys >= 0].astype(np.uint32), return_index=True)
            weights = query[1][keys >= 0][first]
        threshold = partial(_dislike_threshold, snapshot, options.dislike_below)
        mix = recommend.mix(view, side, user, items, weights, threshold)
        offered = (mix.item_scores > 0) & options.allows(mix.item_ids)
        scores = mix.item_scores[offered]
        if not len(scores):
            options.check_among(view, 1 - side)
        elif options.trend:
            factors = trends.trends(snapshot, view, 1 - side, mix.item_keys[offered])
            scores = recommend.with_trends(scores, factors)
    row, column, weight = mix.entries
    in_graph = slice(len(items) if user is None else 0, None)
    edges = Edges(*upper_first(side, row[in_graph], column[in_graph]), weight[in_graph])
    community = subgraphs.from_edges(upper_first(side, mix.row_ids, mix.item_ids), edges)
    agreeing = np.flatnonzero(mix.peer_cosines > 0)
    agreeing = agreeing[mix.row_ids[1:][agreeing].argsort()]
    peers = rank_by_score(mix.row_ids[1:][agreeing], mix.peer_cosines[agreeing], options.top)
    ranked = rank_by_score(mix.item_ids[offered], scores, options.top)
    likes = mix.entries.take(weight >= mix.dislike_below)
    return Recommended(ranked, peers, community, partial(_explain, likes, 0, mix.item_ids, ranked))


def recommend_from_community(
    snapshot: Snapshot, user: Vertex, pair: Pair, options: RankOptions
) -> Recommended:
    """Recommend by a vote within the user's significant community, as the paper proposes."""
    side = user.side
    with _advising_on_new_users(user):
        community = queries.significant_community(snapshot, user, pair, "auto")
    if not community:
        return Recommended([], [], community, dict)
    peer_ids, item_ids = member_ids(community, side), member_ids(community, 1 - side)
    user_row, weight = member_position(community, user), community.edges.weight
    liked = weight >= _dislike_threshold(snapshot, options.dislike_below, weight)
    peer, item = end_positions(community, side)[liked], end_positions(community, 1 - side)[liked]
    likes = Edges(peer, item, weight[liked])
    similarity, scores = recommend.jaccard_vote(likes, user_row, len(peer_ids), len(item_ids))

    offered = options.allows(item_ids) & (np.bincount(item, minlength=len(item_ids)) > 0)
    with snapshot.tables() as connection:
        view = TableView(connection)
        rated, _ = nearby.edges_of(view, side, queries.key_of(snapshot, view, user))
        offered &= ~_isin(item_ids, view.ids(1 - side, rated))
        if not offered.any():
            options.check_among(view, 1 - side)
    others = np.arange(len(peer_ids)) != user_row
    ranked = rank_by_score(item_ids[offered], scores[offered], options.top)
    peers = rank_by_score(peer_ids[others], similarity[others], options.top)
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


def read_matrix(snapshot: Snapshot, side: int, trend: bool = False) -> Matrix:
    """Copy the whole graph, with one side as the rows. No writer waits for the work on the copy."""
    with snapshot.whole_index() as index:
        id_map, rank = index.ids_by_rank(), index.levels.rank
        if trend:
            (upper, lower, weight), moment = index.dated_edges()
            edges = Edges(gather(rank, upper), gather(rank, lower), weight)
        else:
            edges, moment = index.edges(), None
    return Matrix.from_edges(edges, moment, id_map, side, snapshot.threads)


def similar_all(
    engine: Engine, side: int, options: RankOptions, executor: Executor | None
) -> duckdb.DuckDBPyRelation:
    matrix = engine.query(read_matrix, side)
    table = similar_rows(matrix, np.arange(len(matrix.row_ids)), options, engine.threads, executor)
    with engine.database.user_connection() as connection:
        return connection.from_arrow(table)


def recommend_all(
    engine: Engine, users: np.ndarray | None, options: RankOptions, executor: Executor | None
) -> duckdb.DuckDBPyRelation:
    matrix = engine.query(read_matrix, 0, options.trend)
    for side, name, wanted, ids in (
        (0, "upper", users, matrix.row_ids),
        (1, "among", options.among, matrix.column_ids),
    ):
        if wanted is not None and len(wanted) and not _isin(ids, wanted).any():
            raise _none_known(wanted, name, side, ids)
    rows = np.arange(len(matrix.row_ids))
    if users is not None:
        rows = rows[_isin(matrix.row_ids, users)]
    table = recommend_rows(matrix, rows, options, engine.threads, executor)
    with engine.database.user_connection() as connection:
        return connection.from_arrow(table)


# A limit on the process may be lower than the free memory that `_rank` goes by.
_refusing_long_rankings = translate_errors(
    MemoryError, lambda _: TooLargeError("the rankings do not fit in memory", remedy=_SHORTER)
)


@_refusing_long_rankings
def similar_rows(
    matrix: Matrix, rows: np.ndarray, options: RankOptions, threads: int, executor: Executor | None
) -> TableStream:
    ranker = similar.SimilarRows(matrix, options.top.stop, options.min_shared)
    row, rank, other, score = _rank(ranker, rows, "Finding similar vertices", threads, executor)
    ids = matrix.row_ids
    return TableStream(vertex=take(ids, row), rank=rank, other=take(ids, other), score=score)


@_refusing_long_rankings
def recommend_rows(
    matrix: Matrix, rows: np.ndarray, options: RankOptions, threads: int, executor: Executor | None
) -> TableStream:
    dislike_below = options.dislike_below
    if dislike_below is None:
        dislike_below = 0.0 if matrix.weight.max(initial=0) > 0 else -np.inf
    allowed = options.allows(matrix.column_ids)
    excluded = _excluded_lists(matrix, *options.excluded_pairs)
    ranker = recommend.RecommendedColumns(
        matrix, options.top.stop, dislike_below, allowed, excluded
    )
    row, rank, column, score = _rank(ranker, rows, "Recommending", threads, executor)
    upper, lower = take(matrix.row_ids, row), take(matrix.column_ids, column)
    return TableStream(upper=upper, rank=rank, lower=lower, score=score)


def _excluded_lists(matrix: Matrix, row_ids: np.ndarray, column_ids: np.ndarray) -> NeighborLists:
    row, column = positions_in(matrix.row_ids, row_ids), positions_in(matrix.column_ids, column_ids)
    known = np.flatnonzero((row >= 0) & (column >= 0))
    known = known[row[known].argsort()]
    bounds = row[known].searchsorted(np.arange(len(matrix.row_ids) + 1)).astype(np.uint32)
    return NeighborLists(bounds[:-1], bounds[1:], column[known].astype(np.uint32))


def _rank(
    ranker: Ranker, rows: np.ndarray, stage: str, threads: int, executor: Executor | None
) -> Rankings:
    """Rank blocks of rows on threads or on a cluster."""
    rows, length = rows.astype(np.uint32), ranker.top
    if len(rows) * length > _MAX_BLOCK_ENTRIES:
        length = _checked_mean_length(ranker, rows)
    size = min(ranker.block_size, _MAX_BLOCK_ENTRIES // (length + 1) + 1)
    size = max(size, 0 if executor is None else len(rows) // _MAX_CLUSTER_TASKS)
    blocks = [rows[block] for block in workers.slices(len(rows), size)]
    results: dict[int, Rankings] = {}
    entries = 0

    def keep(number: int, rankings: Rankings) -> None:
        nonlocal entries
        results[number] = rankings
        entries += len(rankings.row)
        if entries % _MAX_BLOCK_ENTRIES < len(rankings.row):  # The sample may have misled.
            _check_room(entries, _BYTES_PER_ENTRY // 2)
        progress.report(stage, len(results), len(blocks))

    if executor is not None:
        map_with_shared(executor, rank_rows, ranker, blocks, keep, "blocks unranked")
    else:
        with workers.map_in_background(ranker, blocks, threads) as ranked_blocks:
            for number, rankings in enumerate(ranked_blocks):
                keep(number, rankings)
    progress.report(progress.FINISHED)
    return Rankings.concatenate([results[number] for number in range(len(blocks))])


def _checked_mean_length(ranker: Ranker, rows: np.ndarray) -> int:
    """Estimate it from a sample, and raise as soon as that shows that the rankings cannot fit."""
    sample, lengths = rows[:: len(rows) // _SAMPLE_ROWS + 1], []
    for few in np.array_split(sample, _SAMPLE_ROWS // 4):
        lengths.append(len(ranker(few).row))
        mean = (sum(lengths) - max(lengths)) // len(sample)  # The longest may be a freak.
        _check_room(len(rows) * mean, _BYTES_PER_ENTRY)
    return mean


def _check_room(entries: int, bytes_each: int) -> None:
    memory.check_available(entries * bytes_each, f"a result of {entries:,} rows or more", _SHORTER)
