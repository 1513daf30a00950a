"""A maximal biclique around a vertex, by branch and bound.

Call the vertex's side the rows and its neighbours the columns. A branch takes the row with most
edges, which drops the columns that it lacks, or else leaves that row out. Each is cut to its core.
"""

import time
from typing import Any

import numpy as np

from bicore_db.analysis.numbered import component, numbered, place
from bicore_db.errors import BudgetError
from bicore_db.graph import Graph
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph
from bicore_db.search.answers import nothing
from bicore_db.util.arguments import require_int, require_seconds, require_type


def biclique(
    graph: Graph,
    *,
    upper: Any = None,
    lower: Any = None,
    min_upper: int,
    min_lower: int,
    budget: float = 10.0,
) -> Subgraph:
    """A maximal biclique that holds the vertex and has at least so many vertices on each side.

    It is empty if there is none. The search can take exponential time: after `budget` seconds it
    raises a `TimeoutError`. It gives the first that it finds, which may not be the largest.

    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([(1, "a"), (1, "b"), (2, "a"), (2, "b"), (3, "b")])
    ...     biclique(graph, upper=1, min_upper=3, min_lower=1)
    <Subgraph: 3 upper × 1 lower, 3 edges, significance 1>
    """
    vertex, budget = query_vertex(upper, lower), require_seconds(budget, "budget")
    least = require_int(min_upper, "min_upper"), require_int(min_lower, "min_lower")
    wanted = f"biclique of {least[0]} upper × {least[1]} lower vertices"
    found = require_type(graph, Graph).community(
        upper=upper, lower=lower, alpha=least[1], beta=least[0]
    )
    if found:
        edges, side = numbered(found), vertex.side
        row, column = edges[side], edges[1 - side]
        own = column[row == place(found, vertex) + side * len(found.upper)]
        near = np.isin(column, own, kind="table")
        deadline = time.monotonic() + budget
        columns = _search(row[near], column[near], least[side], least[1 - side], deadline)
        if columns is None:
            raise BudgetError(
                f"the budget of {budget:g} s ran out before a {wanted} around {vertex} was found "
                "or ruled out; raise the budget, or ask for smaller sides"
            )
        if len(columns):
            near = np.isin(column, columns, kind="table")
            full = np.bincount(row, near)[row] == len(columns)
            return component(found, edges, near & full, vertex)
    return nothing(found, f"{vertex} is in no {wanted}")


def _search(
    row: np.ndarray, column: np.ndarray, rows: int, columns: int, deadline: float
) -> np.ndarray | None:
    """All the columns that some `rows` rows share, if at least `columns`. None if time is up."""
    names, column = np.unique(column, return_inverse=True)
    branches = [(np.unique(row, return_inverse=True)[1], column, rows)]
    while branches:
        if time.monotonic() > deadline:
            return None
        row, column, rows = branches.pop()
        degree, held = np.bincount(row), np.bincount(column, minlength=len(names))
        strong = (degree >= columns)[row] & (held >= rows)[column]
        if not strong.any():
            continue
        if not strong.all():
            branches.append((row[strong], column[strong], rows))
            continue
        full = degree == np.count_nonzero(held)  # these rows cost no column
        if (free := int(full.sum())) >= rows:
            return names[held > 0]
        if free:
            branches.append((row[~full[row]], column[~full[row]], rows - free))
            continue
        best = row == degree.argmax()
        shared = np.bincount(column[best], minlength=len(names))[column] > 0
        branches += [(row[~best], column[~best], rows), (row[shared], column[shared], rows)]
    return names[:0]
