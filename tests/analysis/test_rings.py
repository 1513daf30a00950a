import math
import random
from collections import Counter
from datetime import datetime, timedelta

import pytest

import bicore_db
from bicore_db import analysis
from bicore_db.errors import ArgumentError, UnknownVertexError
from tests import oracle


class Definition:
    """The rings of a graph, as the manual defines them."""

    def __init__(self, edges):
        self.edges, weights = edges, list(edges.values())
        self.degree = [Counter(edge[side] for edge in edges) for side in (0, 1)]
        self.rarity = {}
        for edge, w in edges.items():
            tail = min(sum(x <= w for x in weights), sum(x >= w for x in weights))
            self.rarity[edge] = round(max(-math.log(2 * tail / len(edges)), 0) * 2**16) / 2**16

    def candidates(self):
        """Each component of each (τ,τ)-core of the edges above each weight."""
        own, fame = self.degree
        depth = max(t for t in range(1, 20) if oracle.core(self.edges, t, t))
        for weights in (
            self.rarity,
            {(u, v): 1 / fame[v] for u, v in self.edges},
            {(u, v): 1 / (fame[v] ** 2 * own[u]) for u, v in self.edges},
        ):
            for tau in (t for t in range(3, depth + 1) if t in (3, 4, 6, 9, 13, depth)):
                for least in set(weights.values()):
                    core = oracle.core({e: w for e, w in weights.items() if w >= least}, tau, tau)
                    while core:
                        part = oracle.component(core, ("upper", min(core)[0]))
                        core = {edge: w for edge, w in core.items() if edge not in part}
                        yield part

    def expected(self, sides):
        sums = (sum(self.degree[side][x] for x in sides[side]) for side in (0, 1))
        return math.prod(sums) / len(self.edges)

    def score(self, group):
        upper, lower = sides = members(group)
        pairs = len(upper) * len(lower)
        p, q = len(group) / pairs, self.expected(sides) / pairs
        if p <= q:
            return 0
        dense = p * math.log(p / q) + ((1 - p) * math.log((1 - p) / (1 - q)) if p < 1 else 0)
        mean = max(sum(self.rarity[edge] for edge in group) / len(group), 1)
        rare = len(group) * (mean - 1 - math.log(mean))
        return (pairs * dense * (1 - q) + rare) / (len(upper) + len(lower))

    def ranked(self, groups):
        scored = [group for group in groups if self.score(group) > 0]
        return sorted(scored, key=lambda group: (-round(self.score(group), 9), min(group)[0]))

    def widened(self, group, taken):
        sides, floor = members(group), min(self.rarity[edge] for edge in group)
        rare = [edge for edge in self.edges if self.rarity[edge] >= floor]
        for side in (1, 0):
            hits = Counter(edge[side] for edge in rare if edge[1 - side] in sides[1 - side])
            mean = sum(hits[x] for x in sides[side]) / len(sides[side])
            luck = math.log(len(oracle.vertices(self.edges)) / len(sides[side]))
            for x, seen in hits.items():
                due = self.expected(({x}, sides[1]) if side == 0 else (sides[0], {x}))
                unlikely = seen > due and seen * math.log(seen / due) - seen + due > luck
                if unlikely and seen >= max(mean / 2, 3) and (side or x not in taken):
                    sides[side].add(x)
        return {(u, v): w for (u, v), w in self.edges.items() if u in sides[0] and v in sides[1]}

    def rings(self):
        chosen, taken = [], set()
        for group in self.ranked(self.candidates()):
            if not members(group)[0] & taken:
                chosen.append(self.widened(group, taken))
                taken |= members(chosen[-1])[0]
        return self.ranked(chosen)


def members(group):
    return [{edge[side] for edge in group} for side in (0, 1)]


def told(rings):
    return [(ring.score, oracle.as_dict(ring.community), ring.reason) for ring in rings]


def accounts(rings):
    return [ring.community.upper.tolist() for ring in rings]


def noise(rng, count, vertices):
    """Ratings of items that are the more popular the lower their number."""
    return {
        (rng.randrange(vertices), int(vertices * rng.random() ** 2)): rng.randint(1, 5)
        for _ in range(count)
    }


def block(upper, lower, weight=1):
    return {(u, v): weight for u in upper for v in lower}


def blocks_in_noise(seed):
    rng = random.Random(seed)
    edges = noise(rng, 250, 150)
    for _ in range(4):
        upper, lower = (rng.sample(range(60), rng.randint(4, 9)) for _ in range(2))
        weights = rng.choice([[-7], [9, 10], range(1, 6)])
        edges |= {edge: rng.choice(weights) for edge in block(upper, lower) if rng.random() < 0.8}
    return edges if seed % 3 else dict.fromkeys(edges, 1)


def check(graph, edges):
    definition, found = Definition(edges), analysis.rings(graph, top=None)
    wanted = definition.rings()
    assert [oracle.as_dict(ring.community) for ring in found] == wanted
    assert [ring.score for ring in found] == pytest.approx(list(map(definition.score, wanted)))
    return found


def test_small_graphs_have_the_rings_of_the_definition(loaded, edges):
    check(loaded(edges), edges)


@pytest.mark.parametrize("seed", range(9))
def test_blocks_in_noise_give_the_rings_of_the_definition(loaded, seed):
    edges = blocks_in_noise(seed)
    found = check(loaded(edges), edges)
    assert found
    assert max(Counter(u for ring in accounts(found) for u in ring).values()) == 1


def test_an_update_counts_at_once(loaded):
    edges = blocks_in_noise(1)
    graph = loaded(edges)
    before = analysis.rings(graph)
    was, gone = told(before), set(accounts(before)[0])
    fresh = block(range(900, 904), range(200, 205), 8)
    with graph.batch():
        for edge in (edge for edge in edges if edge[0] in gone):
            graph.remove(*edge)
        for row in oracle.as_rows(fresh):
            graph.insert(*row)
    check(graph, {(u, v): w for (u, v), w in edges.items() if u not in gone} | fresh)
    assert told(before) == was
    with pytest.raises(UnknownVertexError):
        analysis.rings(graph, upper=min(gone))


@pytest.mark.parametrize("weight", [3, 9, -9])
@pytest.mark.parametrize("hijacked", [False, True])
def test_planted_rings_come_first(loaded, hijacked, weight):
    rng, start = random.Random(0), 100 if hijacked else 5000
    edges = noise(rng, 12_000, 1500)
    cover, planted = list(edges), [range(start, start + 30), range(start + 30, start + 38)]
    for ring, items in zip(planted, (range(1400, 1415), range(1420, 1430)), strict=True):
        for u, v in block(ring, items):
            if rng.random() < 0.85:
                edges[u, v] = weight
                if not hijacked:
                    edges.setdefault((u, rng.choice(cover)[1]), 3)
    found = analysis.rings(loaded(edges))
    assert accounts(found[:2]) == list(map(list, planted))
    assert ["chance" in ring.reason for ring in found] == [False] * 2 + [True] * (len(found) - 2)


def test_noise_has_only_rings_that_chance_could_explain(loaded):
    found = analysis.rings(loaded(noise(random.Random(0), 20_000, 1000)), top=None)
    assert all(ring.reason.endswith(", which chance could explain.") for ring in found)


@pytest.mark.parametrize("edges", [block([1], range(9)), block(range(5), range(5))])
def test_a_star_or_a_complete_graph_has_no_ring(loaded, edges):
    assert analysis.rings(loaded(edges)) == analysis.rings(loaded(edges), upper=1) == []


def test_an_empty_graph_has_no_ring():
    with bicore_db.connect() as graph:
        assert analysis.rings(graph) == []
        graph.load([(1, 2)])
        graph.remove(1, 2)
        assert analysis.rings(graph) == []


def test_a_vertex_lists_its_rings_however_far_down(loaded):
    edges = {("loner", "x"): 1}
    for ring in range(12):
        items = [f"shared{ring // 2}", *(f"{ring}{v}" for v in "xyz")]
        edges |= block([f"{ring:02}{u}" for u in "abcdef"], items)
    graph = loaded(edges)
    everything = told(analysis.rings(graph, top=None))
    assert [min(edges)[0] for _, edges, _ in everything] == [f"{ring:02}a" for ring in range(12)]
    assert told(analysis.rings(graph)) == everything[:10]
    assert told(analysis.rings(graph, upper="11c", top=1)) == everything[11:]
    assert told(analysis.rings(graph, lower="shared2")) == everything[4:6]
    assert told(analysis.rings(graph, lower="shared2", top=1)) == everything[4:5]
    assert analysis.rings(graph, upper="loner") == []


@pytest.mark.slow
def test_neither_row_order_nor_threads_nor_reading_only_matters(tmp_path):
    rng = random.Random(0)
    edges = {edge: rng.random() for edge in noise(rng, 110_000, 20_000)}
    for first in range(30_000, 30_100, 5):  # equal rings, and an account that each could take
        edges |= block([*range(first, first + 5)], range(first, first + 5), 2)
        edges |= block([40_000], range(first, first + 3), 2)
    rows, results = oracle.as_rows(edges), []
    for threads in (1, 3):
        rng.shuffle(rows)
        with bicore_db.connect(tmp_path / f"{threads}.duckdb", threads=threads) as graph:
            graph.load(rows)
            results.append(told(analysis.rings(graph, top=None)))
    with bicore_db.connect(tmp_path / "1.duckdb", read_only=True) as graph:
        assert told(analysis.rings(graph, top=None)) == results[0] == results[1] != []


def test_bad_input_is_named(loaded):
    graph = loaded(blocks_in_noise(0))
    for options, message in (({"top": 0}, "top"), ({"upper": 1, "lower": 1}, "one of")):
        with pytest.raises(ArgumentError, match=message):
            analysis.rings(graph, **options)
    with pytest.raises(ArgumentError, match="takes a Graph"):
        analysis.rings(graph.core(1, 1))
    with pytest.raises(UnknownVertexError, match="no lower vertex 'nobody'"):
        analysis.rings(graph, lower="nobody")


def test_the_first_rings_of_bitcoin_alpha_hold_accounts_labelled_fraud(data):
    lines = (data / "bitcoin-alpha/alpha_gt.csv").read_text().split()
    label = dict(map(int, line.split(",")) for line in lines)
    with bicore_db.connect() as graph:
        graph.load(data / "bitcoin-alpha/alpha_network.csv")
        counts = Counter(label.get(u) for r in accounts(analysis.rings(graph, top=5)) for u in r)
    assert counts[-1] >= 8
    assert counts[1] <= 1


def test_the_reason_names_weights_that_stand_out(loaded):
    honest = {(u, u): 1 for u in range(5, 481)}
    (ring,) = analysis.rings(loaded(honest | {(u, v): 9 for u in range(5) for v in range(5)}))
    assert "weights are typically in the most extreme 10%" in ring.reason  # 25 of 501, either way


@pytest.mark.parametrize(
    ("weight", "hours", "sentences"),
    [
        (5, 0, ["pushes weights up: 5 on average, against 3 ", "all at once, on 2024-03-01."]),
        (1, 2, ["pushes weights down: 1 on", "within 8 hours, from 2024-03-01 00:00:00 UTC to"]),
        (3, 48, ["weights are ordinary", "within 8 days, from 2024-03-01 to 2024-03-09."]),
    ],
)
def test_the_reason_says_which_way_it_pushes_and_when(weight, hours, sentences):
    start = datetime(2024, 3, 1)
    honest = [(u, u % 300, 2 + u // 300 % 2 * 2, start) for u in range(300, 900)]
    ring = [(u, v, weight, start + timedelta(hours=hours * u)) for u in range(5) for v in range(5)]
    with bicore_db.connect() as graph:
        graph.load(honest + ring)
        (found,) = analysis.rings(graph)
    _, _, reason = found
    assert [sentence for sentence in sentences if sentence not in reason] == []
    assert not found.weak and "acted" in reason
