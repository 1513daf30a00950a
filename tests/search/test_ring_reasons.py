import numpy as np
import pytest

from bicore_db.search.ring_bursts import find_bursts
from bicore_db.search.ring_reasons import ItemWeights, reason
from bicore_db.search.rings import RankedRings
from bicore_db.util import moments
from bicore_db.util.rows import Edges


@pytest.mark.parametrize(
    ("own", "others", "verdict"),
    [(10, 3, "pushes weights up"), (3, 10, "pushes weights down"), (0.1, 0.1, "are ordinary")],
)
def test_a_huge_weight_on_another_item_does_not_hide_a_push(own, others, verdict):
    weight = np.array([own] * 3 + [others] * 7 + [80_000], float)
    edges = Edges(np.arange(11), np.array([11] * 10 + [12]), weight)
    ranked = RankedRings(None, [1], expected=[1], extreme=[1], weak=[False])
    ring, moment = edges.take(slice(3)), np.full(3, moments.LOADED)
    bursts = find_bursts(ring.lower, moment)
    assert verdict in reason(ranked, 0, ring, ItemWeights.of(edges), bursts, moment)
