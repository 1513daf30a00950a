"""The trend in `recommend`, `recommend_all` and the stored view, and the view `trending`."""

import gzip
import random
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import duckdb
import numpy as np
import pytest

import bicore_db
from bicore_db import analysis, scheduler
from bicore_db.search.trend import Trend
from bicore_db.util import moments
from bicore_db.util.rows import Edges
from tests import oracle
from tests.analysis.test_recommendations import one_by_one
from tests.engine.test_borrowed import ODD_SETTINGS

EPOCH, START = datetime(1970, 1, 1), datetime(2024, 1, 1)
TIMES = {
    "seconds": lambda rng: START + timedelta(seconds=rng.randrange(10**7)),
    "few days": lambda rng: START + timedelta(days=rng.randrange(6)),
    "microseconds": lambda rng: START + timedelta(microseconds=rng.randrange(90)),
    "before 1970": lambda rng: EPOCH - timedelta(hours=rng.randrange(10**4)),
    "some missing": lambda rng: rng.choice([None, START + timedelta(hours=rng.randrange(999))]),
}
# The item "old" has sold more, and the item "new" sells now.
SEASONS = [(u, "bread", 1, START + timedelta(days=u)) for u in range(101)]
SEASONS += [(u, "old", 1, START + timedelta(days=u)) for u in range(60)]
SEASONS += [(u, "new", 1, START + timedelta(days=u)) for u in range(80, 100)]


def trending(graph):
    return graph.sql("SELECT lower, score FROM bicore.trending ORDER BY rank ASC").fetchall()


def offered(graph, **query):
    return [item for item, _ in analysis.recommend(graph, **query).items]


def test_what_sells_now_comes_first_whatever_the_strays():
    strays = [(0, "far", 1, datetime(9999, 12, 31)), (1, "far", 1, datetime(1, 1, 1))]
    for rows in (SEASONS, SEASONS + strays):
        with bicore_db.connect() as graph:
            graph.load(rows)
            query = {"among": ["old", "new"]}
            for who in ({"upper": 100}, {"basket": ["bread"]}, {"basket": []}):
                assert offered(graph, **who, **query) == ["new", "old"]
                assert offered(graph, **who, **query, trend=False) == ["old", "new"]
            assert dict(trending(graph))["old"] < 0.01 * dict(trending(graph))["new"]


@pytest.mark.parametrize("time", [(), (START,)], ids=["none", "equal"])
def test_without_different_times_there_is_no_trend(time):
    with bicore_db.connect() as graph:
        graph.load([(*row[:3], *time) for row in SEASONS])
        graph.insert(100, "late")
        plain = analysis.recommend_all(graph, trend=False).fetchall()
        assert analysis.recommend_all(graph).fetchall() == plain == one_by_one(graph, range(101))
        by_degree = [("bread", 101), ("old", 60), ("new", 20), ("late", 1)]
        assert trending(graph) == analysis.recommend(graph, basket=[]).items == by_degree


def test_an_empty_graph_has_nothing_trending():
    with bicore_db.connect() as graph:
        assert trending(graph) == analysis.recommend(graph, basket=[]).items == []


@pytest.mark.parametrize("kind", TIMES)
def test_scores_follow_the_definition(kind):
    rng = random.Random(0)
    times = {(rng.randrange(30), rng.randrange(25)): TIMES[kind](rng) for _ in range(250)}
    micros = [time and (time - EPOCH) // timedelta(microseconds=1) for time in times.values()]
    fresh = oracle.freshness(micros, [time for time in micros if time is not None])
    dated = [(edge, value) for edge, value in zip(times, fresh, strict=True) if times[edge]]
    mean = np.mean([value for _, value in dated])
    with bicore_db.connect() as graph:
        graph.load([(*edge, 1, time) for edge, time in times.items()])
        for side, name in enumerate(("lower", "upper")):
            values = defaultdict(list)
            for edge, value in dated:
                values[edge[side]].append(value)
            plain = analysis.recommend(graph, **{name: 3}, top=None, trend=False).items
            expected = {x: s * (sum(values[x]) + 5 * mean) / (len(values[x]) + 5) for x, s in plain}
            found = analysis.recommend(graph, **{name: 3}, top=None).items
            assert dict(found) == pytest.approx(expected, abs=1e-7) and found
        assert dict(trending(graph)) == pytest.approx(
            {v: sum(values[v]) for _, v in times}, abs=1e-6
        )


@pytest.mark.parametrize("distinct_times", [1, 2, 5, 60, 10**9])
@pytest.mark.parametrize("size", [3, 600])
def test_a_clock_is_right_only_while_a_new_one_would_equal_it(distinct_times, size):
    rng, ends = np.random.default_rng(size), np.zeros(2 * size + 500, np.uint32)

    def edges(moment):
        return Edges(ends[: len(moment)], ends[: len(moment)] + 1, None), np.array(moment, np.int64)

    def draw():
        return 4000 * int(rng.integers(distinct_times)) + moments.GIVEN

    stored = [draw() for _ in range(size)]
    trend, kept = Trend(*edges(stored), 2), 0
    for _ in range(400):
        removes = stored and rng.random() < 0.5
        moment = stored.pop(rng.integers(len(stored))) if removes else draw()
        stored += [] if removes else [moment]
        trend.add(*edges([moment]), np.array([-1 if removes else 1], np.int8))
        new = Trend(*edges(stored), 2)
        if trend.is_right():
            kept += 1
            assert trend.clock == new.clock and trend.of([0]) == new.of([0])
        else:
            trend = new
    assert kept > (300 if size > 3 else 0)


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.slow
def test_every_way_of_asking_agrees_after_changes_and_after_reopening(kind, tmp_path):
    rng, path = random.Random(kind), tmp_path / "g.duckdb"

    def row(items=20):
        item = rng.randrange(items)
        return rng.randrange(25), "aA"[item % 2] + str(item), rng.randint(1, 5), TIMES[kind](rng)

    def check(graph):
        users = sorted({u for u, _ in oracle.stored_edges(graph)})
        rows = one_by_one(graph, users)
        assert analysis.recommend_all(graph).fetchall() == rows
        graph.refresh()
        assert sorted(graph.sql("SELECT * EXCLUDE version FROM recommendations").fetchall()) == rows
        assert analysis.recommend(graph, basket=[], top=None).items == trending(graph)
        return rows

    with bicore_db.connect(path) as graph:
        graph.load([row() for _ in range(200)])
        graph.materialize("recommendations")
        for step in range(8):
            edges = oracle.stored_edges(graph)
            edge = rng.choice(sorted(edges))
            if step % 4 == 0:
                graph.apply([(*edge, edges[edge], TIMES[kind](rng))], late="apply")
            elif step % 4 == 1:
                graph.remove(*edge)
            elif step % 4 == 2:
                graph.apply([row(30) for _ in range(9)], late="apply")
            else:
                with pytest.raises(ZeroDivisionError), graph.batch():
                    for _ in range(2):
                        graph.apply([row(40)], late="apply")
                        assert analysis.recommend(graph, basket=[], top=None)[0] == trending(graph)
                    raise ZeroDivisionError
            rows = check(graph)
        visitor, audience = (
            analysis.recommend(graph, **q) for q in ({"basket": []}, {"lower": "a0"})
        )
    user = rows[0][0]
    for query, expected in (
        ({"upper": user}, [row[2:] for row in rows if row[0] == user]),
        ({"basket": []}, visitor.items),
        ({"lower": "a0"}, audience.items),
    ):
        with duckdb.connect(path).execute(ODD_SETTINGS) as db, bicore_db.connect(db) as cold:
            assert analysis.recommend(cold, **query).items == expected
            assert trending(cold)[:10] == visitor.items


@pytest.mark.parametrize("distinct_times", [3, 10**9])
@pytest.mark.slow
def test_the_view_agrees_on_a_graph_so_large_that_it_sorts_only_the_newest(distinct_times):
    upper, lower, seconds = (
        np.random.default_rng(0).integers([9999, 300, distinct_times], size=(99_999, 3)).T
    )
    with bicore_db.connect() as graph:
        graph.load({"upper": upper, "lower": lower, "time": seconds.astype("datetime64[s]")})
        assert analysis.recommend(graph, basket=[], top=None).items == trending(graph)


def test_readers_beside_a_writer_see_the_trend_of_some_version():
    with bicore_db.connect() as graph, ThreadPoolExecutor(2) as pool:
        graph.load(SEASONS)
        versions = [trending(graph)]
        reads = [pool.submit(analysis.recommend, graph, basket=[]) for _ in range(5)]
        for day in range(101, 115):
            reads += [pool.submit(analysis.recommend, graph, basket=[]) for _ in range(10)]
            graph.insert(day, "old", 1, START + timedelta(days=day))
            versions.append(trending(graph))
        assert all(read.result().items in versions for read in reads)


def test_stored_rankings_remember_their_options():
    with bicore_db.connect() as graph:
        graph.load(SEASONS)
        graph.materialize("recommendations", trend=False)
        graph.materialize("similar_lower", min_shared=30)
        graph.insert(0, "new")
        graph.refresh()
        for view, fresh in (
            ("recommendations", analysis.recommend_all(graph, trend=False)),
            ("similar_lower", analysis.similar_all(graph, min_shared=30)),
        ):
            stored = graph.sql(f"SELECT * EXCLUDE version FROM {view} ORDER BY ALL")
            assert stored.fetchall() == fresh.fetchall()
        for option in ({"trend": False}, {"min_shared": 2}):
            with pytest.raises(ValueError, match="is not for rings"):
                graph.materialize("rings", **option)


def test_a_copy_of_the_graph_alone_has_the_view(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(SEASONS)
        graph.insert(7, "newer", 1, START + timedelta(days=101))
        scheduler.snapshot(graph, tmp_path / "copy.duckdb", graph_only=True)
        with duckdb.connect(tmp_path / "copy.duckdb", read_only=True) as copy:
            assert trending(copy) == trending(graph)


@pytest.mark.parametrize("number", [3, 4, 5])
def test_an_old_file_answers_alike_read_only_and_keeps_a_table_named_trending(number, tmp_path):
    path = tmp_path / "old.duckdb"
    packed = oracle.ROOT / f"tests/storage/format-{number}.duckdb.gz"
    path.write_bytes(gzip.decompress(packed.read_bytes()))
    with duckdb.connect(path) as db:
        db.execute("UPDATE bicore._edges SET time = DATE '2001-01-01' + rowid::INTEGER")
        db.execute("CREATE TABLE bicore.trending AS SELECT 'mine'")
        [(user,)] = db.sql("SELECT arg_min(upper, time) FROM bicore.edges").fetchall()

    def answers(read_only):
        found = []
        for query in ({"basket": []}, {"upper": user}):
            with bicore_db.connect(path, read_only=read_only) as graph:
                found += [analysis.recommend(graph, **query).items for _ in ("cold", "warm")]
                assert graph.sql("FROM bicore.trending").fetchall() == [("mine",)]
        assert found[0] == found[1] and found[2] == found[3]
        assert any(score % 1 for _, score in found[0])
        return found

    assert answers(read_only=True) == answers(read_only=False)
