"""Find a maximal biclique around a vertex, by branch and bound.

Call the vertex's side the *rows*, and its neighbours the *columns*. A branch either takes the row
with the most edges, which drops the columns that this row lacks, or leaves that row out. Each
branch is first cut down to its core.
"""

import time

import numpy as np

from bicore_db.util.rows import Edges


def biclique_edges(
    edges: Edges, side: int, vertex: int, min_sizes: tuple[int, int], budget: float
) -> np.ndarray | None:
    """Return a mask of a biclique's edges, which is all false if there is none.

    `min_sizes` goes by side. Returns None if `budget` seconds pass first.
    """
    row, column = edges[side], edges[1 - side]
    near = np.isin(column, column[row == vertex], kind="table")
    deadline = time.monotonic() + budget
    columns = _search(row[near], column[near], min_sizes[side], min_sizes[1 - side], deadline)
    if columns is None:
        return None
    in_columns = np.isin(column, columns, kind="table")
    return in_columns & (np.bincount(row, in_columns)[row] == len(columns))


def _search(
    row: np.ndarray, column: np.ndarray, min_rows: int, min_columns: int, deadline: float
) -> np.ndarray | None:
    """Return all the columns that some `min_rows` rows share, if there are enough of them."""
    columns, column = np.unique(column, return_inverse=True)
    branches = [(np.unique(row, return_inverse=True)[1], column, min_rows)]
    while branches:
        if time.monotonic() > deadline:
            return None
        row, column, rows_needed = branches.pop()
        row_degree = np.bincount(row)
        column_degree = np.bincount(column, minlength=len(columns))
        in_core = (row_degree >= min_columns)[row] & (column_degree >= rows_needed)[column]
        if not in_core.any():
            continue
        if not in_core.all():
            branches.append((row[in_core], column[in_core], rows_needed))
            continue
        is_full = row_degree == np.count_nonzero(column_degree)  # Taking these drops no column.
        full_rows = int(is_full.sum())
        if full_rows >= rows_needed:
            return columns[column_degree > 0]
        if full_rows:
            rest = ~is_full[row]
            branches.append((row[rest], column[rest], rows_needed - full_rows))
            continue
        in_best_row = row == row_degree.argmax()
        shared = np.bincount(column[in_best_row], minlength=len(columns))[column] > 0
        branches.append((row[~in_best_row], column[~in_best_row], rows_needed))
        branches.append((row[shared], column[shared], rows_needed))
    return columns[:0]
