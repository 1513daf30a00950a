import pytest

from tests.stress import history
from tests.stress.history import Answer, Share, State
from tests.stress.questions import Question

ALL_EDGES = Question("all edges", False, None, lambda found, edges: found == edges)
FIRST, SECOND = {(0, 0): 1}, {(1, 0): 1}


def check(found, began, ended):
    """One writer's call lasts from time 1 to 2, and the other's from 3 to 4."""
    shares = Share(), Share()
    shares[0].states = [State({}, 0, 2), State(FIRST, 1)]
    shares[1].states = [State({}, 0, 4), State(SECOND, 3)]
    history.check(Answer(ALL_EDGES, found, began, ended), shares)


@pytest.mark.parametrize(
    ("right", "span", "wrong", "fault"),
    [
        ({}, (0, 0.5), FIRST, "no committed version"),
        (FIRST, (2.5, 5), {}, "out of date"),
        (FIRST | SECOND, (0, 5), SECOND, "no committed version"),
    ],
)
def test_an_answer_must_fit_a_version_of_its_own_time(right, span, wrong, fault):
    check(right, *span)
    with pytest.raises(AssertionError, match=fault):
        check(wrong, *span)
