"""Measure how well recommendations predict rows that they were not shown."""

import logging
from typing import NamedTuple, Unpack, get_args

import duckdb
import numpy as np

from bicore_db.analysis.recommendations import recommend_all
from bicore_db.engine import holdout
from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.graph import Graph, connect, engine_of
from bicore_db.types import Duplicates, ReadOptions, Source
from bicore_db.util import progress
from bicore_db.util.arguments import require_choice, require_finite, require_top
from bicore_db.util.arrow import TableStream

log = logging.getLogger("bicore_db")

MIN_USERS = 10

# The table `wanted` has the held-out likes that could be recommended, and `users` has who has any.
_WANTED = """CREATE TEMP TABLE wanted AS
    SELECT upper, lower FROM future ANTI JOIN edges USING (upper, lower)
    WHERE lower IN (SELECT lower FROM edges) AND weight >= coalesce(
        ?::DOUBLE, (SELECT if(max(weight) > 0, 0, '-infinity'::DOUBLE) FROM edges))"""
_USERS = """CREATE TEMP TABLE users AS
    SELECT upper, wishes, coalesce(degree, 0) AS degree, degree IS NULL AS is_new
    FROM (SELECT upper, count(*) AS wishes FROM wanted GROUP BY upper)
    LEFT JOIN (SELECT upper, count(*) AS degree FROM edges GROUP BY upper) USING (upper)"""
_POPULAR = """(SELECT row_number() OVER (ORDER BY count(*) DESC, lower) AS rank, lower
    FROM edges GROUP BY lower)"""
# Each user gets the first items of one ranking that they lack.
_OFFERS_FROM = """WITH ranking AS MATERIALIZED (FROM {}), places AS (
        SELECT upper, unnest(range(least($top + degree, items))) + 1 AS rank
        FROM users, (SELECT count(*) AS items FROM ranking) WHERE is_new = $new)
    SELECT upper, row_number() OVER (PARTITION BY upper ORDER BY rank) AS place, lower
    FROM places JOIN ranking USING (rank) ANTI JOIN edges USING (upper, lower)"""
_MEASURES = """WITH listed AS MATERIALIZED (FROM ({}) t(upper, rank, lower) WHERE rank <= $top)
    SELECT coalesce(gain, 0) / list_sum([1 / log2(i + 2) FOR i IN range(least($top, wishes))]),
        coalesce(hits, 0) / wishes,
        (SELECT count(DISTINCT lower) FROM listed) / (SELECT count(DISTINCT lower) FROM edges)
    FROM users LEFT JOIN (
        SELECT upper, sum(1 / log2(rank + 1) ORDER BY rank) AS gain, count(*) AS hits
        FROM listed SEMI JOIN wanted USING (upper, lower) GROUP BY upper
    ) USING (upper)
    WHERE is_new = $new ORDER BY upper"""


class Evaluation(NamedTuple):
    columns: dict[str, np.ndarray]  # those that `evaluate` returns
    verdict: str


def evaluate(
    source: Source | Graph,
    *,
    top: int = 10,
    dislike_below: float | None = None,
    duplicates: Duplicates = "auto",
    **options: Unpack[ReadOptions],
) -> duckdb.DuckDBPyRelation:
    """Hold out a tenth of the rows, recommend from the rest, and measure what that predicts.

    It holds out the newest rows, or random edges if there are no times. A user *wants* a held-out
    item that is no dislike, is new to them, and occurs in the other rows. The logger `bicore_db`
    says at the level INFO what was held out, which method is best, and whether that could be luck.

    Parameters
    ----------
    source : Graph, or anything that `Graph.load` takes
        The rows. A graph is not changed. It knows only each edge's latest time, so that a repeated
        purchase looks like a first one. Prefer the log itself.
    top : int, default 10
        The length of each ranking.
    dislike_below : float, optional
        As for `recommend`.
    duplicates : str, default "auto"
        As for `Graph.load`. The rows are split first, and each part is merged alone.
    **options
        How to read the source, as for `Graph.load`.

    Returns
    -------
    duckdb.DuckDBPyRelation
        A row for each `method`. For returning users, those are "recommend", "recommend without
        trend", "popularity" and "recent popularity". For new users, if there are any, they are
        "popularity, new users" and "recent popularity, new users", which are what `recommend`
        gives an empty basket. `ndcg` and `recall` are means over the users who want any item, and
        `users` counts them. `coverage` is the share of all items that any of them was offered.

    Raises
    ------
    ValueError
        If the source is bad, or fewer than 10 returning users want an item.
    MemoryError
        If the rows do not fit in memory.

    Examples
    --------
    >>> from bicore_db import analysis
    >>> rows = [(user, user % 5 * 10 + item) for user in range(100) for item in range(6)]
    >>> analysis.evaluate(rows, top=3).select("method, recall").fetchall()[0]
    ('recommend', 1.0)
    """
    found = run(source, top=top, dislike_below=dislike_below, duplicates=duplicates, **options)
    log.info("%s", found.verdict)
    return duckdb.connect().from_arrow(TableStream(**found.columns))


def run(
    source: Source | Graph,
    top: int = 10,
    dislike_below: float | None = None,
    duplicates: Duplicates = "auto",
    threads: int | None = None,
    **options: Unpack[ReadOptions],
) -> Evaluation:
    """Do the work of `evaluate`, for the command too."""
    top = require_top(top)
    require_choice(duplicates, get_args(Duplicates), "duplicates")
    if dislike_below is not None:
        dislike_below = require_finite(dislike_below, "dislike_below")
    if isinstance(source, Graph):
        if unused := [*options, *["duplicates"] * (duplicates != "auto")]:
            remedy = Message("leave out {}", Option(unused[0]))
            raise ArgumentError("a graph's edges are read already", remedy=remedy)
        threads = engine_of(source).threads
    with connect(threads=threads) as past, connect(threads=threads) as future:
        if isinstance(source, Graph):
            split = holdout.of_graph(engine_of(source))
        else:
            split = holdout.of_source(engine_of(past), source, options)
        log.info("%s", split.description)
        past.load(split.past, duplicates=duplicates)
        future.load(split.future, duplicates=duplicates)
        with duckdb.connect() as db:
            _copy(db, "edges", past.sql("SELECT upper, lower, weight FROM edges"))
            _copy(db, "future", future.sql("SELECT upper, lower, weight FROM edges"))
            _copy(db, "trending", past.sql("FROM trending"))
            db.execute(_WANTED, [dislike_below]).execute(_USERS)
            return _summary(_measure(db, past, top, dislike_below, split.description))


def _copy(db: duckdb.DuckDBPyConnection, name: str, rows: duckdb.DuckDBPyRelation) -> None:
    db.from_arrow(TableStream.from_table(rows.to_arrow_table())).create(name)


def _measure(
    db: duckdb.DuckDBPyConnection, past: Graph, top: int, dislike_below: float | None, split: str
) -> dict[str, list[np.ndarray]]:
    """Return, by method, each user's nDCG and recall, and the coverage beside each."""
    users, is_new = db.execute("SELECT upper, is_new FROM users").fetchnumpy().values()
    returning = np.asarray(users)[~np.asarray(is_new)]
    if len(returning) < MIN_USERS:
        raise InputError(
            f"too little to evaluate: it {split}, and there {len(returning)} returning and "
            f"{len(users) - len(returning):,} new users took an item that they could be offered",
            remedy=f"give more rows, so that at least {MIN_USERS} returning users do",
        )

    def measures(offers: str, new: bool) -> list[np.ndarray]:
        found = db.execute(_MEASURES.format(offers), {"top": top, "new": new})
        return list(map(np.asarray, found.fetchnumpy().values()))

    results = {}
    for method, trend in (("recommend", True), ("recommend without trend", False)):
        offers = recommend_all(
            past, top=top, upper=returning, dislike_below=dislike_below, trend=trend
        )
        _copy(db, "offers", offers)
        results[method] = measures("FROM offers", False)
        db.execute("DROP TABLE offers")
    progress.report("Measuring popularity")
    for suffix, new in (("", False), (", new users", True))[: 1 + (len(returning) < len(users))]:
        for method, ranking in (("popularity", _POPULAR), ("recent popularity", "trending")):
            results[method + suffix] = measures(_OFFERS_FROM.format(ranking), new)
    progress.report(progress.FINISHED)
    return results


def _summary(results: dict[str, list[np.ndarray]]) -> Evaluation:
    columns = {"method": np.array(list(results), object)}
    for i, name in enumerate(("ndcg", "recall", "coverage")):
        columns[name] = np.array([values[i].mean() for values in results.values()]).round(12)
    columns["users"] = np.array([len(values[0]) for values in results.values()])
    returning = {method: ndcg for method, (ndcg, *_) in results.items() if "new" not in method}
    return Evaluation(columns, _verdict(returning))


def _verdict(ndcg: dict[str, np.ndarray]) -> str:
    """Set the best method against the next that differs, by a paired t-test at the level of 5%."""
    best, *others = sorted(ndcg, key=lambda method: -ndcg[method].mean())
    rival = next((method for method in others if (ndcg[method] != ndcg[best]).any()), None)
    if rival is None:
        return (
            f"For returning users no method is best: each has an nDCG of {ndcg[best].mean():.3f}."
        )
    gaps = ndcg[best] - ndcg[rival]
    critical = 1.96 + 2.7 / (len(gaps) - 1)  # This is Student's t within 0.01, from 10 users on.
    is_clear = gaps.mean() > critical * gaps.std(ddof=1) / np.sqrt(len(gaps))
    return (
        f'For returning users "{best}" is best, with an nDCG of {ndcg[best].mean():.3f} against '
        f'{ndcg[rival].mean():.3f} for "{rival}", and over {len(gaps):,} users that gap '
        f"{'is unlikely to' if is_clear else 'could'} be luck."
    )
