"""Bursts against their definition, and the rings that they do and do not make."""

import math
import random
from bisect import bisect_left, bisect_right
from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import pytest

import bicore_db
from bicore_db import analysis
from bicore_db.search.ring_bursts import find_bursts
from bicore_db.util import moments

START, DAY = datetime(2023, 1, 1), 86_400


def bursts_by_definition(edges):
    """Return each burst of some (item, second) pairs, as its item and its sorted seconds."""
    times, found = sorted(second for _, second in edges), []
    count, crowd = len(times), Counter(times)

    def traffic(first, last):
        return bisect_right(times, last) - bisect_left(times, first)

    def passes(own, first, size):
        window, rate = own[first : first + size], len(own) / count
        paces = [rate]
        if first >= size:
            paces.append(size / traffic(own[first - size], window[0]))
        if first + 2 * size <= len(own):
            paces.append(size / traffic(window[-1], own[first + 2 * size - 1]))
        expected = max(paces) * traffic(window[0], window[-1])
        gap = max(sum(a < time < b for time in times) for a, b in (window[:2], window[-2:]))
        return (
            size >= 4 * expected
            and window[-1] - window[0] <= 30 * DAY
            and 4 * rate * gap <= 1
            and not window[0] == own[0] == own[1]
            and max(crowd[window[0]], crowd[window[-1]]) <= count**1.5 / len(crowd)
            and (size - 1) * (math.log((size - 1) / expected) - 1) + expected > math.log(count + 1)
        )

    for item in {item for item, _ in edges}:
        own, linked, size = sorted(second for v, second in edges if v == item), set(), 3
        while size <= len(own):
            for first in range(len(own) - size + 1):
                if passes(own, first, size):
                    linked.update(range(first + 1, first + size))
            size += 1 + size // 8
        for first in (at - 1 for at in linked if at - 1 not in linked):
            stop = next(at for at in range(first + 1, len(own) + 1) if at not in linked)
            found.append((item, own[first:stop]))
    return sorted(found)


@pytest.mark.parametrize("seed", range(8))
def test_bursts_are_those_of_the_definition(seed):
    rng, tick = random.Random(seed), DAY if seed % 2 else 1
    edges = [(rng.randrange(30), rng.randrange(400 * DAY)) for _ in range(500)]
    for _ in range(8):
        item, start, length = (
            rng.randrange(33),
            rng.randrange(400 * DAY),
            3600 * 6 ** rng.randrange(5),
        )
        edges += [(item, start + rng.randrange(length)) for _ in range(rng.randint(4, 20))]
    edges += [(rng.randrange(3), 200 * DAY)] * rng.choice([0, 70])
    edges = [(item, second // tick * tick) for item, second in edges]
    item, second = np.array(edges + [(1, 5)] * 40).T
    origin = np.where(np.arange(len(item)) < len(edges), moments.GIVEN, moments.CHANGED)
    bursts = find_bursts(item.astype(np.uint32), 4_000_000 * second + origin)
    own = [bursts.of_edge == burst for burst in range(len(bursts.size))]
    found = sorted((item[each][0], sorted(second[each].tolist())) for each in own)
    assert found == bursts_by_definition(edges) != []
    assert bursts.size.tolist() == [each.sum() for each in own]


def shop(seed=0):
    """Ratings at random times in one year."""
    rng = random.Random(seed)
    pairs = {(rng.randrange(900), int(300 * rng.random() ** 1.5)) for _ in range(14_000)}
    return {pair: (rng.randint(1, 5), day(365 * rng.random())) for pair in sorted(pairs)}


def day(number):
    return START + timedelta(days=number)


def attack(days, density=1.0, accounts=range(30), items=range(40, 55)):
    rng = random.Random(1)
    pairs = [(u, v) for u in accounts for v in items if rng.random() < density]
    return {pair: (rng.randint(1, 5), day(200 + days * rng.random())) for pair in pairs}


def retimed(edges, change):
    return {edge: (weight, change(edge, time)) for edge, (weight, time) in edges.items()}


def strong_rings(edges):
    with bicore_db.connect() as graph:
        graph.load([(*edge, *values) for edge, values in edges.items()])
        return [ring for ring in analysis.rings(graph, top=None) if not ring.weak]


def midnight(_, time):
    return datetime(*time.timetuple()[:3])


HONEST = {
    "a clock": lambda _, time: time,
    "dates": midnight,
    "the year 9999": lambda edge, time: datetime(9999, 12, 31) if edge[0] == 500 else time,
    "an import of old edges": lambda _, time: max(time, day(100)),
    "an import of some items": lambda edge, time: day(50) if edge[1] % 9 == edge[0] % 2 else time,
    "some edges with no time": lambda edge, time: (
        None if edge[0] % 3 == 0 < edge[0] // 30 else time
    ),
}


@pytest.mark.parametrize("times", HONEST)
def test_only_an_attack_makes_a_ring_whatever_the_times_are_like(times):
    assert strong_rings(retimed(shop(), HONEST[times])) == []
    (ring,) = strong_rings(retimed(shop() | attack(2), HONEST[times]))
    assert ring.community.upper.tolist() == list(range(30))


@pytest.mark.parametrize("density", [1, 0.6])
@pytest.mark.parametrize("days", [1 / 24, 2, 14])
def test_hijacked_accounts_are_found_and_keep_their_weights(days, density):
    edges = shop() | attack(days, density)
    (ring,) = strong_rings(edges)
    assert len(set(ring.community.upper.tolist()) ^ set(range(30))) <= 2
    assert all(edges[u, v][0] == weight for u, v, weight in zip(*ring.community.edges, strict=True))
    assert "It acted together: " in ring.reason and "from 2023-07-" in ring.reason


def test_a_ring_in_bursts_has_the_score_of_the_definition():
    edges = {edge: (1, time) for edge, (_, time) in (shop() | attack(2)).items()}
    (ring,) = strong_rings(edges)
    upper, lower = np.array(list(edges)).T
    times = np.array([time for _, time in edges.values()], "datetime64[us]")
    bursts = find_bursts(lower.astype(np.uint32), moments.from_times(times, moments.LOADED))
    rows, columns = np.isin(upper, ring.community.upper), np.isin(lower, ring.community.lower)
    own = bursts.of_edge[rows & columns & (bursts.of_edge >= 0)]
    a, b = map(len, ring.members)
    p = len(own) / (a * b)
    q = rows.sum() * columns.sum() / len(edges) / (a * b) * bursts.share[own].mean()
    divergence = sum(x * math.log(x / y) for x, y in ((p, q), (1 - p, 1 - q)) if x)
    together = a * b * divergence * (1 - q)
    luck = sum(k * (1 + math.log(len(set(ends)) / k)) for k, ends in ((a, upper), (b, lower)))
    bonus = min(together - luck, (bursts.surprise / bursts.size)[own].sum())
    assert ring.score == pytest.approx((together + bonus) / (a + b), rel=1e-3)


def test_with_equal_times_the_rings_are_those_with_none():
    edges = shop() | attack(2, accounts=range(1000, 1020), items=range(400, 410))
    equal, none = (strong_rings(retimed(edges, lambda *_, t=t: t)) for t in (START, None))
    assert [ring.score for ring in equal] == [ring.score for ring in none] != []


def test_one_busy_account_is_no_ring():
    assert strong_rings(shop() | attack(1 / 24, accounts=[7], items=range(300))) == []


def test_sales_that_draw_different_accounts_are_no_ring():
    rng, edges = random.Random(2), shop()
    for item in range(100, 160):
        edges |= {(u, item): (5, day(item + rng.random())) for u in rng.sample(range(900), 60)}
    assert strong_rings(edges) == []


def test_members_come_most_involved_first():
    edges = {(u, v): (1, None) for u in range(6) for v in range(6) if u + v >= 2}
    edges |= {(u, u): (1, None) for u in range(100, 900)} | {(2, 100): (1, None)}
    (ring,) = strong_rings(edges)
    assert [ids.tolist() for ids in ring.members] == [[3, 4, 5, 2, 1, 0], [2, 3, 4, 5, 1, 0]]
