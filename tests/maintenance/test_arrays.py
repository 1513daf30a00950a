"""Repair and search with no database."""

import re

import numpy as np
import pytest

from bicore_db import io
from bicore_db.index.build import peel_all_levels, prepare_index
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.maintenance.repeel import repeel
from bicore_db.search.cores import CoreRows, Level
from bicore_db.util.rows import Edges, Vertex
from tests import oracle

NO_EDGES = Edges(np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0))


def build_index(rows):
    index = prepare_index(io.read(rows), "last", 1)
    peel_all_levels(index.levels, index.adjacency.lists, index.adjacency.upper, 1)
    return index


def one_edge(index, upper, lower):
    ends = (np.array([index.id_map.number(*end)], np.uint32) for end in enumerate((upper, lower)))
    return Edges(*ends, np.ones(1))


@pytest.mark.parametrize("seed", range(4))
def test_a_search_after_a_removal_equals_the_oracle(seed):
    edges = oracle.random_graph(seed)
    index = build_index(oracle.as_rows(edges))
    removed = min(edges)
    Maintainer(index, 1).update(one_edge(index, *removed), NO_EDGES, "local")
    del edges[removed]
    level = Level(1, 1, CoreRows.from_index(index, 1, 1), 1)
    for vertex in oracle.vertices(oracle.core(edges, 1, 2)):
        query = Vertex(int(vertex[0] == "lower"), vertex[1])
        found = level.significant_community(query, (1, 2), "peel")
        assert oracle.as_dict(found) == oracle.significant_community(edges, vertex, 1, 2)


def test_the_manuals_worked_example_is_what_happens():
    index = build_index([("a", "x"), ("a", "y"), ("b", "x"), ("c", "y")])
    repeel(index, {0: True}, 1)

    def cells():
        ranks = {index.id_map.ids[0][x]: index.levels.rank[x] for x in range(5)}
        found = {name: index.levels.cells[rank].tolist() for name, rank in ranks.items()}
        return {name: [*divmod(key, 2**32), *counters] for name, (key, *counters) in found.items()}

    before = cells()
    Maintainer(index, 1).update(NO_EDGES, one_edge(index, "b", "y"), "local")
    rows = re.findall(r"(?m)^\| `(\w)` (.*)", (oracle.ROOT / "docs/repair.md").read_text("utf-8"))
    assert {name: before[name] + after for name, after in cells().items()} == {
        name: list(map(int, re.findall(r"\d+", row))) for name, row in rows
    }


@pytest.mark.parametrize("seed", range(4))
def test_a_peel_makes_cells_whose_counters_match_their_definitions(seed):
    index = build_index(oracle.as_rows(oracle.random_graph(seed)))
    start, stop, neighbor = index.adjacency.lists
    for slot in range(2 * index.levels.degeneracy() + 1):
        repeel(index, {slot: True}, 1)
        cells = index.levels.cells[index.levels.slot_slice(slot)].tolist()
        key_of = {x: cell[0] for x, cell in zip(index.levels.order, cells, strict=False)}
        for x, (key, later, support) in zip(key_of, cells, strict=True):
            keys = [key_of.get(y, 0) for y in neighbor[start[x] : stop[x]]]
            assert later == sum(other >= key for other in keys)
            assert support == sum(other >> 32 >= key >> 32 for other in keys)


def test_a_whole_shell_falls_without_a_new_peel():
    index = build_index([(u, v) for u in range(200) for v in range(200)])
    repeel(index, {0: True}, 1)
    maintainer, clock = Maintainer(index, 1), index.levels.clock[0]
    maintainer.update(one_edge(index, 0, 0), NO_EDGES, "local")
    assert index.levels.offsets[:400].tolist() == [199] * 400
    assert index.levels.clock[0] == clock + 400  # Each fall is a tick, and a peel starts again.


@pytest.mark.parametrize(("costly", "given_up"), [([7], []), ([7, 8], []), ([5, 7, 9], [5, 7, 9])])
def test_local_repair_is_given_up_only_where_adjacent_levels_were_costly_too(costly, given_up):
    maintainer = Maintainer(build_index([(u, v) for u in range(8) for v in range(8)]), 1)
    slots, size = np.arange(1, 17), 10
    maintainer._update_budgets()
    maintainer.index.levels.clock[np.setdiff1d(slots, costly)] = 1  # The others have given up.
    maintainer._record_costs(slots, size)
    assert np.setdiff1d(slots, maintainer._choose_local_slots(slots, size)).tolist() == given_up
