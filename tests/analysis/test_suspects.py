import random
from collections import Counter

import pytest

import bicore_db
from bicore_db.analysis import suspects
from bicore_db.errors import ArgumentError, UnknownVertexError
from tests import oracle


def by_definition(edges, seeds):
    """Map each suspect among the upper vertices to its score and its reasons."""
    shared = {v for u, v in edges if u in seeds}
    weights = [0, *(w for (_, v), w in edges.items() if v in shared)]
    low, high = min(weights), max(weights)
    middle = 0 if low < 0 < high else (low + high) / 2
    cuts = (low + middle) / 2, middle, (middle + high) / 2
    quarter = {edge: sum(w >= cut for cut in cuts) for edge, w in edges.items()}
    degree = Counter(u for u, _ in edges)

    def step(visits, items):
        flow = Counter()
        for u, v in (edge for edge in edges if edge[1] in items and visits[edge[0]]):
            for width in (1, 2):
                stance = v, quarter[u, v] // width
                alike = [edge for edge in edges if (edge[1], quarter[edge] // width) == stance]
                for edge in alike:
                    flow[edge] += 0.85**2 * visits[u] / degree[u] / len(alike) / 2
        return flow

    first = step(Counter(seeds), shared)
    peers = {u for u, _ in first} - set(seeds)
    items = shared | {v for u, v in edges if u in peers}
    visits, total = Counter(seeds), Counter()
    for _ in range(10):
        flow, visits = step(visits, items), Counter()
        for (u, _), amount in flow.items():
            visits[u] += amount
        total += visits
    ties = sorted(first, key=lambda edge: (-round(first[edge], 9), edge[1]))
    return {x: (total[x] / degree[x], [v for u, v in ties if u == x][:3]) for x in peers}


def ratings(seed):
    rng = random.Random(seed)
    scale = rng.choice([[1], range(1, 6), range(-10, 11), range(-5, 0)])
    return {(rng.randrange(40), f"v{rng.randrange(30)}"): rng.choice(scale) for _ in range(120)}


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize("seed", range(8))
def test_the_ranking_is_that_of_the_definition(loaded, seed, side):
    edges = ratings(seed)
    graph = loaded(edges)
    if side == "lower":
        edges = {(v, u): w for (u, v), w in edges.items()}
    seeds = random.Random(seed).sample(sorted({u for u, _ in edges}), 1 + seed % 4)
    found, wanted = suspects(graph, **{side: seeds}, top=None), by_definition(edges, seeds)
    assert {x: (pytest.approx(score), because) for x, score, because in found} == wanted
    assert found == sorted(found, key=lambda suspect: (-suspect[1], suspect[0]))
    assert suspects(graph, **{side: seeds * 2}, top=3) == found[:3]


def test_neither_row_order_nor_reading_from_the_tables_matters(tmp_path):
    """This graph is too large for the walk to follow every peer."""
    rng = random.Random(0)
    edges = {(rng.randrange(3000), rng.randrange(400)): rng.randint(1, 5) for _ in range(40_000)}
    rows, answers = oracle.as_rows(edges), []
    for name in "ab":
        rng.shuffle(rows)
        with bicore_db.connect(tmp_path / name) as graph:
            graph.load(rows)
        with bicore_db.connect(tmp_path / name, read_only=True) as graph:
            answers += [suspects(graph, upper=[1, 2], top=None) for _ in range(2)]
    assert len(answers[0]) > 200 and answers == answers[:1] * 4


@pytest.mark.parametrize(("good", "bad"), [(5, 1), (10, -10), (1, 0), (1e308, -1e308)])
def test_accomplices_are_listed_and_accusers_are_not(loaded, good, bad):
    stances = {"crook": good, "shill": good, "victim": bad}
    graph = loaded({(who, item): w for who, w in stances.items() for item in "abcd"})
    ((suspect, _, because),) = suspects(graph, upper="crook")
    assert (suspect, because) == ("shill", ["a", "b", "c"])
    assert suspects(graph, upper="victim") == []


def test_a_change_counts_at_once(loaded):
    graph = loaded({(1, 7): 5, (2, 7): 5, (3, 7): 1})
    graph.apply([(2, 7, 1), (3, 7, 5)])
    assert [suspect for suspect, *_ in suspects(graph, upper=1)] == [3]


def test_bad_input_is_named(loaded):
    graph = loaded({("ann", 1): 1, ("bo", 1): 1})
    for seeds in ("anne", ["bo", "anne"]):
        with pytest.raises(UnknownVertexError, match=r"no upper vertex 'anne'.*'ann'"):
            suspects(graph, upper=seeds)
    for options, message in (
        ({}, "one of"),
        ({"upper": ["ann"], "lower": [1]}, "one of"),
        ({"upper": []}, "empty"),
        ({"upper": "ann", "top": 0}, "top"),
    ):
        with pytest.raises(ArgumentError, match=message):
            suspects(graph, **options)
