"""Random streams of changes, checked against the oracle after every step."""

import random
from collections import Counter
from typing import get_args

import pytest

import bicore_db
from bicore_db.maintenance import maintainer
from bicore_db.types import UpdateMethod
from tests import oracle

# The hard cases, each of which a stream must meet at least once.
EVENTS = {"jump", "δ up", "δ down", "merge", "split", "in and out", "emptied"}


def random_changes(rng, edges, growing):
    changes = []
    for _ in range(rng.choice([1, 1, 1, 2, 5, 25])):
        block = rng.choice([0, 0, 6])
        edge = block + rng.randrange(7), block + rng.randrange(7)
        if rng.random() < (0.85 if growing else 0.1):
            changes.append((rng.choice(["insert", "insert", "add"]), *edge, rng.randint(1, 6) / 2))
        else:
            changes.append(
                ("remove", *(rng.choice(sorted(edges)) if edges and rng.random() < 0.9 else edge))
            )
        if rng.random() < 0.05:
            changes.append(("remove", *edge))
    return changes


def replay(edges, changes, seen):
    """Return the edges after the changes, and the counts that the update should report."""
    edges, counts, inserted = dict(edges), Counter(), set()
    for op, u, v, *weight in changes:
        if op == "remove":
            counts["ignored" if edges.pop((u, v), None) is None else "removed"] += 1
            if (u, v) in inserted:
                seen.add("in and out")
        else:
            counts["reweighted" if (u, v) in edges else "inserted"] += 1
            inserted |= {(u, v)} - edges.keys()
            edges[u, v] = weight[0] + (edges.get((u, v), 0) if op == "add" else 0)
    return edges, counts


def note_events(before, after, single, seen):
    old, new = ({row[:2]: row[2:] for row in oracle.index(g)[0]} for g in (before, after))
    old_depth, new_depth = (max((row[0] for row in g.values()), default=0) for g in (old, new))
    if new_depth != old_depth:
        seen.add("δ up" if new_depth > old_depth else "δ down")
    if before and not after:
        seen.add("emptied")
    both = sorted(old.keys() & new.keys())
    if single and any(
        abs(a - b) > 1 for x in both for a, b in zip(old[x][1], new[x][1], strict=False)
    ):
        seen.add("jump")
    if both:
        was, now = (
            oracle.vertices(oracle.component(g, both[0])) & {*both} for g in (before, after)
        )
        if now - was:
            seen.add("merge")
        if was - now:
            seen.add("split")


def members(found):
    return {("upper", u) for u in found.upper.tolist()} | {
        ("lower", v) for v in found.lower.tolist()
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", ["local", "region", "rebuild", "auto", "mixed", 200, 30])
def test_a_stream_keeps_every_offset_right(method, tmp_path, monkeypatch):
    rng, edges, seen = random.Random(method), {}, set()
    if isinstance(method, int):  # With such a budget, rises or even falls give up half way.
        monkeypatch.setattr(maintainer, "MIN_BUDGET", method)
    graph = bicore_db.connect(tmp_path / "g.duckdb")
    for step in range(130):
        chosen = (
            method
            if method in get_args(UpdateMethod)
            else rng.choice([*get_args(UpdateMethod), "local"])
        )
        changes = random_changes(rng, edges, growing=step % 65 < 25)
        after, counts = replay(edges, changes, seen)
        if step % 7 == 0:
            with graph.batch():
                for change in changes:
                    graph.apply([change], method=chosen)
        else:
            update = (
                graph.sync(oracle.as_rows(after), method=chosen, allow_empty=True)
                if step % 7 == 1
                else graph.apply(changes, method=chosen)
            )
            if step % 7 != 1:
                assert {name: getattr(update, name) for name in counts} == counts
            for alpha, beta in [(1, 1), (2, 2), (3, 2), (2, 4), (5, 1)]:
                was, now = (oracle.vertices(oracle.core(g, alpha, beta)) for g in (edges, after))
                assert members(update.entered(alpha=alpha, beta=beta)) == now - was
                assert members(update.left(alpha=alpha, beta=beta)) == was - now
        note_events(edges, after, len(changes) == 1, seen)
        edges = after
        if rng.random() < 0.05:
            graph.close()
            graph = bicore_db.connect(tmp_path / "g.duckdb")
        assert oracle.stored_edges(graph) == edges
        assert oracle.stored_index(graph) == oracle.index(edges)
        for vertex in sorted(oracle.vertices(edges))[:: max(len(edges) // 2, 1)]:
            for alpha, beta in [(2, 2), (3, 2), (1, 4)]:  # the same each time, to meet stale caches
                found = graph.significant_community(**dict([vertex]), alpha=alpha, beta=beta)
                assert oracle.as_dict(found) == oracle.significant_community(
                    edges, vertex, alpha, beta
                )
    assert graph.verify().ok
    assert seen == EVENTS
    graph.close()
