"""Answers between changes, which come from incremental cores, and beside a writer."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import duckdb
import pytest

import bicore_db
from bicore_db import analysis
from bicore_db.engine import cache
from bicore_db.engine.cache import IncrementalCore
from bicore_db.maintenance import dynamic_core, significance
from tests import oracle

PAIRS = [(1, 1), (2, 2), (3, 2), (2, 4)]
EVENTS = {"σ rose far", "σ fell far", "merge", "split", "repaired", "over budget", "rolled back"}
BLOCK = {(u, v): 1.0 + (u * v) % 4 for u in range(4) for v in range(4)}


def random_change(rng, edges, weight, growing):
    block = rng.choice([0, 5])
    u, v = block + rng.randrange(6), block + rng.randrange(6)
    if edges and rng.random() < (0.3 if growing else 0.85):
        u, v = rng.choice(sorted(edges))
        if rng.random() < 0.7:
            del edges[u, v]
            return "remove", u, v
    op, given = rng.choice(["insert", "insert", "add"]), weight()
    edges[u, v] = given + (edges.get((u, v), 0) if op == "add" else 0)
    if op == "add" and edges[u, v] == 0:
        del edges[u, v]
    return op, u, v, given


def answers(edges, pair):
    return {x: oracle.significant_community(edges, x, *pair) for x in oracle.vertices(edges)}


def note_events(before, after, weights, seen):
    both = [x for x in before.keys() & after.keys() if before[x] and after[x]]
    for x in both:
        old, new = min(before[x].values()), min(after[x].values())
        if sum(min(old, new) < weight < max(old, new) for weight in weights) > 1:
            seen.add("σ rose far" if new > old else "σ fell far")
        for y in both:
            apart = [not found[x].keys() & found[y].keys() for found in (before, after)]
            if apart[0] != apart[1]:
                seen.add("merge" if apart[0] else "split")


def check(graph, edges, pair, right, rng):
    for x in rng.sample(sorted(right), min(len(right), 4)):
        asked = dict([x], alpha=pair[0], beta=pair[1])
        assert oracle.as_dict(graph.significant_community(**asked)) == right[x]
        assert oracle.as_dict(graph.community(**asked)) == oracle.community(edges, x, *pair)
    assert oracle.as_dict(graph.core(*pair)) == oracle.core(edges, *pair)
    if rng.random() < 0.1:
        found = {(s, v): w for s, v, w, _ in graph.significance(*pair).fetchall()}
        assert found == {x: min(edges.values()) for x, edges in right.items() if edges}


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.slow
def test_answers_follow_every_kind_of_change(tied, monkeypatch):
    rng, edges, seen, graph = random.Random(tied), {}, set(), bicore_db.connect()
    weight = (lambda: rng.randint(-1, 6)) if tied else (lambda: rng.uniform(-1, 6))
    repair, known = significance.repair, {pair: {} for pair in PAIRS}

    def watched(*arguments):
        clock = repair(*arguments)
        seen.add("repaired" if clock else "over budget")
        return clock

    def step(growing):
        changes = [random_change(rng, edges, weight, growing) for _ in range(rng.choice([1, 1, 5]))]
        graph.apply(changes)
        for pair in PAIRS:
            if rng.random() < 0.8:
                before, known[pair] = known[pair], answers(edges, pair)
                note_events(before, known[pair], set(edges.values()), seen)
                check(graph, edges, pair, known[pair], rng)

    monkeypatch.setattr(significance, "repair", watched)
    for turn in range(110):
        monkeypatch.setattr(dynamic_core, "MIN_REPAIR_BUDGET", rng.choice([0, 10**6, 10**6]))
        before, batched = dict(edges), rng.random() < 0.3
        with suppress(ZeroDivisionError), graph.batch() if batched else nullcontext():
            for _ in range(1 + batched):
                step(growing=turn % 55 < 38)
            if batched and rng.random() < 0.4:
                edges = before
                seen.add("rolled back")
                raise ZeroDivisionError
    assert seen == EVENTS


def incremental_cores(graph):
    return [
        entry
        for entry in graph._engine.state.latest.cache.entries.values()
        if isinstance(entry, IncrementalCore)
    ]


def with_incremental_core(target=":memory:"):
    graph = bicore_db.connect(target, strict_ids=False)
    graph.load(oracle.as_rows(BLOCK))
    for _ in range(2):
        graph.insert(0, 0, 1)
        graph.significant_community(upper=1, alpha=2, beta=2)
    return graph


def test_an_incremental_core_is_kept_while_it_is_asked_and_no_longer():
    graph = with_incremental_core()
    (incremental,) = incremental_cores(graph)
    core = incremental.core
    for weight in range(100):
        graph.insert(0, 0, weight)
        assert graph.community(upper=1, alpha=2, beta=2) and graph.core(2, 2)
    assert (
        list(graph._engine.state.latest.cache.entries.values()) == [incremental]
        and incremental.core is core
    )
    assert not incremental.core.cached_forest
    for _ in range(20):
        graph.significant_community(upper=1, alpha=2, beta=2)
    assert incremental.core.cached_forest
    for weight in range(100):
        graph.insert(0, 0, weight)
    assert not graph._engine.state.latest.cache.entries


def test_incremental_cores_count_towards_the_bound(monkeypatch):
    graph = with_incremental_core()
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * incremental_cores(graph)[0].nbytes)
    for pair in [*PAIRS, (1, 2), (2, 1)]:
        for _ in range(2):
            graph.insert(0, 0, 1)
            graph.core(*pair)
    entries = graph._engine.state.latest.cache.entries.values()
    assert incremental_cores(graph) and sum(entry.nbytes for entry in entries) <= cache.MAX_BYTES


def test_an_incremental_core_takes_in_new_vertices_and_a_side_that_turns_to_text():
    graph, edges = with_incremental_core(), dict(BLOCK)
    for u in [*range(10, 60), "new"]:
        graph.apply([(u, 0, 9), (u, 1, 9)])
        edges |= {(u, 0): 9, (u, 1): 9}
        if u == "new":
            edges = {(str(u), v): w for (u, v), w in edges.items()}
        found = graph.significant_community(upper=u, alpha=2, beta=2)
        assert oracle.as_dict(found) == oracle.significant_community(edges, ("upper", u), 2, 2)


def test_refresh_rewrites_only_what_changed_and_peels_no_more(tmp_path, monkeypatch):
    def refreshed():
        before = graph.sql(rows).fetchall()
        assert graph.refresh() == 1
        found = sorted(graph.sql("FROM bicore.significant_community('upper', 3, 2, 2)").fetchall())
        right = oracle.significant_community(oracle.stored_edges(graph), ("upper", 3), 2, 2)
        assert found == sorted(oracle.as_rows(right))
        return graph.sql(rows).fetchall() != before

    rows = "SELECT min(rowid) FROM _forest_edges"
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(oracle.as_rows(BLOCK | {(0, 0): 0.5}))
        graph.track(2, 2)
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.insert(0, 99)
        assert not refreshed()
        graph.insert(3, 3, 4)
        assert refreshed()
        monkeypatch.setattr(dynamic_core, "peel_order", None)
        for change in [("insert", 0, 0, 0.25), ("remove", 0, 0), ("insert", 3, 3, 4), (7, 7)]:
            graph.apply([change])
            assert not refreshed()
        for change in [("remove", 3, 3), ("insert", 1, 99, 5)]:
            graph.apply([change])
            assert refreshed()


@pytest.mark.parametrize("borrowed", [False, True])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.slow
def test_readers_answer_from_the_last_commit_while_a_batch_is_open(tmp_path, borrowed, warm):
    def ask():
        asked = {"upper": 1, "alpha": 2, "beta": 2}
        found = [graph.core(2, 2), graph.significant_community(upper=1, size=3)]
        found += [graph.community(**asked, method=m) for m in ("auto", "online", "bicore", "basic")]
        found += [graph.significant_community(**asked, method=m) for m in ("auto", "forest")]
        rest = graph.stats(), graph.version, graph.degeneracy, graph.offset(upper=1, alpha=2)
        uses = analysis.recommend(graph, upper=1).peers, len(analysis.rings(graph))
        return list(map(oracle.as_dict, found)), rest, uses, graph.verify().ok

    path = tmp_path / "g.duckdb"
    with with_incremental_core(path) as graph:
        right = ask()
    graph = bicore_db.connect(duckdb.connect(path) if borrowed else path)
    assert not warm or ask() == right
    with ThreadPoolExecutor(1) as pool:
        with graph.batch():
            graph.apply([("remove", 1, v) for v in range(3)])
            own = ask()
            assert pool.submit(ask).result(100) == right != own
            graph.rebuild()
            assert pool.submit(ask).result(100) == right
        assert pool.submit(ask).result(100) == own


@pytest.mark.parametrize("borrowed", [False, True])
@pytest.mark.slow
def test_each_answer_is_of_a_version_no_older_than_the_question(borrowed):
    """`states[n]` is in place before its commit begins, and `committed` rises after it ends."""
    graph, rng = (
        with_incremental_core(duckdb.connect() if borrowed else ":memory:"),
        random.Random(0),
    )
    states, committed, done = [dict(BLOCK)], 0, threading.Event()

    def read(seed):
        rng, heard = random.Random(seed), []
        while not done.is_set():
            call, u = rng.choice(["community", "significant_community"]), rng.randrange(4)
            pair, first, found = rng.choice(PAIRS[1:3]), committed, None
            with suppress(KeyError):
                found = oracle.as_dict(getattr(graph, call)(upper=u, alpha=pair[0], beta=pair[1]))
            heard.append((call, ("upper", u), pair, found, first, len(states)))
            done.wait(0.002)
        return heard

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read, seed) for seed in range(3)]
        try:
            for turn in range(80):
                edges = dict(states[-1])
                changes = [random_change(rng, edges, rng.random, turn < 50) for _ in range(3)]
                with suppress(ZeroDivisionError), graph.batch() if turn % 2 else nullcontext():
                    if turn % 4 == 1:
                        graph.apply(changes), graph.core(2, 2)
                        raise ZeroDivisionError
                    states.append(edges)
                    graph.apply(changes)
                committed = len(states) - 1
        finally:
            done.set()
    heard = [answer for reader in readers for answer in reader.result()]
    assert len({answer[4] for answer in heard}) > 5
    for call, x, pair, found, first, stop in heard[:: len(heard) // 1500 + 1]:
        assert any(
            found
            == (getattr(oracle, call)(edges, x, *pair) if x in oracle.vertices(edges) else None)
            for edges in states[first:stop]
        )


def test_threads_that_write_at_once_share_a_commit_and_fail_alone():
    graph = with_incremental_core()
    commits, version = "SELECT count(*) FROM _log", graph.version
    (before,) = graph.sql(commits).fetchall()[0]
    changes = [[("add", 9, 9, 1)]] * 7 + [[("add", 8, 8, 1e308)] * 2]
    with ThreadPoolExecutor(8) as pool:
        with graph.batch():
            done = [pool.submit(graph.apply, change) for change in changes]
            while len(graph._engine.group_commit._waiting) < 8:
                threading.Event().wait(0.01)
        assert sorted(one.result().inserted for one in done[:7]) == [0] * 6 + [1]
        assert "infinite" in str(done[7].exception())
    assert graph.sql(commits).fetchall()[0][0] - before <= 3
    assert (oracle.stored_edges(graph), graph.version) == (BLOCK | {(9, 9): 7}, version + 7)
