"""Refuse a table that is about to be read as edges, if it looks like a matrix, lists or baskets.

In those layouts each vertex has one row, and the column that would give the lower IDs is one of
several of its kind. In a table of edges the vertices come again, and the columns differ in kind.
"""

import re
from typing import TypeAlias

from bicore_db.io.roles import (
    ID_ENDING,
    INDEX_NAME,
    LIST_NAME,
    LONG_USER_NAMES,
    ColumnGuess,
    name_key,
)
from bicore_db.io.table import COLLECTIONS, NULL_WORDS, is_missing
from bicore_db.io.weights import is_number
from bicore_db.util.rows import SIDES

AS_MATRIX = "layout='matrix' reads it as rows × columns"
AS_BASKETS = "layout='baskets' takes every ID in a row for an item, and numbers the rows"
AS_LISTS = (
    "layout='lists' takes a row's first ID for a vertex and the rest for its neighbours, "
    + AS_BASKETS
)
AS_EDGES = "layout='edges' reads each row as one edge"
FLATTEN_JSON = "pandas.read_json or json_normalize makes a table of other JSON"
# Any table may number its columns with these, as in `col2`.
_GENERIC_STEM = re.compile(r"|[cvx]|col|column|var|field|node|vertex|id|unnamed")

_Column: TypeAlias = list[float | str]  # what `comparable` gives for each sampled cell


def check_layout(guess: ColumnGuess) -> None:
    options, table = guess.options, guess.table
    if options.layout is not None or options.lower is not None or "op" in guess.roles:
        return
    if _holds_lists(guess):
        other = FLATTEN_JSON if table.is_json else AS_EDGES
        raise table.doubt("it seems to hold lists of IDs", f"{AS_LISTS}, and {other}")
    if not options.weight and _looks_like_matrix(guess):
        raise table.doubt(
            "its columns are all of one kind, as a matrix has them",
            f"{AS_MATRIX}, {AS_LISTS}, and {AS_EDGES}",
        )
    if not options.named_columns and _looks_like_baskets(guess):
        raise table.doubt("each row seems to be a list of IDs", f"{AS_LISTS}, and {AS_EDGES}")


def comparable(cell: object) -> float | str:
    """Return a cell as a number, as 0.0 if it is empty, or else as text."""
    if is_missing(cell) or (text := str(cell).strip()) in (*NULL_WORDS, "False", "FALSE"):
        return 0.0
    try:
        return 1.0 if text in ("True", "TRUE") else float(text.replace(",", "."))
    except ValueError:
        return text


def _holds_lists(guess: ColumnGuess) -> bool:
    """Return whether each lower cell holds several IDs."""
    upper, lower = (guess.values[guess.roles[side]] for side in SIDES)
    suspects = lower + upper if guess.sides_by_order else lower
    if any(isinstance(cell, COLLECTIONS) for cell in suspects):
        return True
    if len(set(map(str, upper))) < len(upper):
        return False
    texts = [cell.strip() for cell in lower if isinstance(cell, str)]
    if LIST_NAME.fullmatch(guess.keys[guess.roles["lower"]]):
        return any(re.search(r"[ ,;|\[]", text) for text in texts)
    if any(re.fullmatch(r"\[[^\[\]]+,[^\[\]]+\]", text) for text in texts):
        return True
    splits = [re.split(r"[,;|]|(?<=\d) (?=\w*\d)", text) for text in texts if not is_number(text)]
    lists = [ids for ids in splits if len(ids) > 1 and not any(" " in one for one in ids)]
    members = [member for ids in lists for member in ids]
    return 2 * len(lists) >= len(lower) and len(set(members)) < len(members)


def _looks_like_matrix(guess: ColumnGuess) -> bool:
    """Return whether the columns after the first are all of one kind."""
    # In a wide table, a name of one letter, such as `u` or `w`, may be any column's.
    has_sure_role = any(
        role not in guess.sides_by_order
        and position not in guess.weight_candidates
        and (guess.width < 7 or len(guess.keys[position]) != 1)
        for role, position in guess.roles.items()
    )
    if guess.width < (5 if has_sure_role else 3):
        return False
    columns = [list(map(comparable, cells)) for cells in guess.table.sample[: min(guess.width, 50)]]
    labels, *cells = columns
    labels_are_distinct = len(set(labels)) == len(labels)
    if has_sure_role:
        return labels_are_distinct and len(labels) > 2 and _values_in(cells) <= {0, 1}
    if not guess.has_names:
        return (
            _first_row_names_columns(guess, columns)
            or _is_labelled_matrix(columns, has_names=False)
            or _is_bare_matrix(columns)
        )
    if labels_are_distinct and _names_form_a_series(guess):
        return True
    if all(ID_ENDING.search(words) for words in guess.words[:2]):
        return False
    if not INDEX_NAME.fullmatch(guess.keys[0]):
        return _is_labelled_matrix(columns, has_names=True) or _is_bare_matrix(columns)
    if _all_numbers([labels]):
        return _is_bare_matrix(cells) or _has_gaps(cells[0], cells[-1:])
    return _all_numbers(cells) and (
        not guess.keys[0] or _is_labelled_matrix(columns, has_names=True)
    )


def _looks_like_baskets(guess: ColumnGuess) -> bool:
    """Return whether each row is a set, filled from the left, of any size or of shared IDs."""
    if guess.width < 3 or not guess.sides_by_order or "time" in guess.roles:
        return False
    if guess.has_names and len({key.rstrip("0123456789") for key in guess.keys[1:]}) > 1:
        return False
    rows = []
    for row in zip(*guess.table.sample[: min(guess.width, 50)], strict=True):
        cells = list(row)
        while cells and (is_missing(cells[-1]) or str(cells[-1]) in NULL_WORDS):
            cells.pop()
        if any(map(is_missing, cells)):
            return False
        rows.append(cells)
    has_many_sizes = len(set(map(len, rows))) > 2
    if not has_many_sizes and guess.weight_candidates:
        return False
    return _are_sets_of_ids([list(map(comparable, row)) for row in rows], has_many_sizes)


def _are_sets_of_ids(rows: list[list[float | str]], has_many_sizes: bool) -> bool:
    if sum(len(set(row)) < len(row) for row in rows) > len(rows) / 10:
        return False
    ids = [cell for row in rows for cell in row[1:]]
    numbers = [cell for cell in ids if isinstance(cell, float)]
    are_one_kind = len(numbers) in (0, len(ids)) and all(map(float.is_integer, numbers))
    if are_one_kind and has_many_sizes:
        return True
    first_ids = {cell for row in rows for cell in row[:2]}
    later_ids = [cell for row in rows for cell in row[2:]]
    # Small weights are also IDs, so only words count as shared.
    shared = sum(isinstance(cell, str) and cell in first_ids for cell in later_ids)
    return 4 * shared > len(later_ids)


def _values_in(columns: list[_Column]) -> set[float | str]:
    return {cell for cells in columns for cell in cells}


def _all_numbers(columns: list[_Column]) -> bool:
    return all(isinstance(cell, float) for cell in _values_in(columns))


def _has_gaps(ids: _Column, others: list[_Column]) -> bool:
    """Return whether supposed IDs are often zero or missing, and so is some other cell."""
    return len(ids) > 1 and ids.count(0) >= 0.2 * len(ids) and 0 in _values_in(others)


def _names_form_a_series(guess: ColumnGuess) -> bool:
    """Return whether the names after the first are numbers, or such as `m1`, `m2` or `club_a`."""
    keys = guess.keys[1 : guess.width]
    if all(map(str.isdecimal, keys)):
        return keys != list(map(str, range(len(keys))))  # pandas numbers unnamed columns so.
    first, *stems = (re.sub(r" ?\d+$| \w$", "", words) for words in guess.words[: guess.width])
    is_generic = _GENERIC_STEM.fullmatch(stems[0]) or stems[0] in (first, *LONG_USER_NAMES)
    return len(set(stems)) == 1 and not is_generic


def _first_row_names_columns(guess: ColumnGuess, columns: list[_Column]) -> bool:
    """Return whether the first row is a header whose names are numbers, except in the corner."""
    corner = guess.table.sample[0][0]
    top = [cells[0] for cells in columns[1:]]
    if not _all_numbers([top]) or len(set(top)) < len(top):
        return False
    if not guess.values[0] or is_number(corner):
        return False
    is_word_above_numbers = len(top) > 2 and len(columns[0]) > 1 and _all_numbers([columns[0][1:]])
    key = name_key(str(corner))
    return is_word_above_numbers or is_missing(corner) or (len(key) > 1 and key in LONG_USER_NAMES)


def _is_labelled_matrix(columns: list[_Column], has_names: bool) -> bool:
    """Return whether a column of distinct labels is followed by columns that share their values."""
    labels, first, *others = columns
    if len(set(labels)) < len(labels) or len(labels) < 2:
        return False
    other_values = _values_in(others)
    shared = sum(cell in other_values for cell in first) / len(first)
    if not _all_numbers(columns[1:]):
        return shared >= 0.25 and not _all_numbers([first])
    if len(others) > 1 and len(labels) > 2 and (has_names or shared >= 0.25):
        return True
    return (has_names and shared >= 0.5 and len(labels) > 3) or _has_gaps(first, others)


def _is_bare_matrix(columns: list[_Column]) -> bool:
    """Return whether the cells are all numbers, with zeros all over or with very few values."""
    row_count = len(columns[0])
    if row_count < 2 or not _all_numbers(columns):
        return False
    values, rest = _values_in(columns), columns[2:]
    repeats_a_pair = len(set(zip(*columns[:2], strict=True))) < row_count
    if values <= {0, 1}:
        return repeats_a_pair or 0 in _values_in(rest)
    zero_shares = [cells.count(0) / row_count for cells in columns]
    is_sparse = bool(rest) and zero_shares[1] >= 0.2 and sum(zero_shares[2:]) >= 0.2 * len(rest)
    if len(rest) > 1:
        return is_sparse or (len(values) < 7 and row_count > 3 and len(_values_in(rest)) > 2)
    return is_sparse and (repeats_a_pair or min(zero_shares) > 1 / 3)
