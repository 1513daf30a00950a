"""Tell which versions of the graph a query may have seen, from when each call began and ended.

Each writer changes only its own *share* of the edges, so a version is one state of each share. This
needs no lock, and no look inside the library.
"""

import math
import time
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from tests.stress.questions import Question

now = time.monotonic


@dataclass
class State:
    """A share's edges after one committed write, and the span in which they may be the latest."""

    edges: dict
    since: float  # when the write that made it began
    until: float = math.inf  # when the next one that committed was known to have done so


class Share:
    def __init__(self):
        self.states = [State({}, -math.inf)]

    @property
    def edges(self):
        return self.states[-1].edges

    def commit(self, edges, began):
        self.states[-1].until = now()
        self.states.append(State(edges, began))

    def forget_the_past(self):
        del self.states[:-1]


class Answer(NamedTuple):
    question: Question
    found: object
    began: float
    ended: float


def union(parts):
    return {edge: weight for part in parts for edge, weight in part.edges.items()}


def versions_between(shares, began, ended):
    """Yield the edges of each version that may have been the latest at some time in this span."""
    in_span = [
        [state for state in share.states if state.since <= ended and began <= state.until]
        for share in shares
    ]
    for states in product(*in_span):
        if max(state.since for state in states) <= min(state.until for state in states):
            yield union(states)


def check(answer, shares):
    def fits(began, ended):
        versions = versions_between(shares, began, ended)
        return any(answer.question.is_right(answer.found, edges) for edges in versions)

    if not fits(answer.began, answer.ended):
        fault = "is out of date" if fits(-math.inf, answer.ended) else "fits no committed version"
        raise AssertionError(f"{answer.question.text} {fault}: {answer.found}")
