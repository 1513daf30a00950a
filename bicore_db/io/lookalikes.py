"""Tell a matrix, or lists of neighbours, from a table of edges.

Each vertex of theirs has one row, and the column that would give the lower IDs is one of several
of its kind. In a table of edges the vertices come again, and the columns differ.
"""

import re
from typing import Any

from bicore_db.io.cells import COLLECTIONS, MARKERS, is_missing
from bicore_db.io.roles import ID_ENDING, INDEX_NAME, LIST_NAME, LONG_USERS, Guess, name_key
from bicore_db.io.weights import is_number
from bicore_db.util.rows import SIDES

AS_MATRIX = "layout='matrix' reads it as rows × columns"
AS_LISTS = "layout='lists' reads each row as a vertex and its neighbours"
AS_EDGES = "layout='edges' reads each row as one edge"
ANY_COLUMN = re.compile(r"|[cvx]|col|column|var|field|node|vertex|id|unnamed")  # as in `col2`
Columns = list[list[Any]]  # of what `compared` gives


def compared(cell: Any) -> float | str:
    """A cell as a number, 0.0 if it is empty, or else as text."""
    if is_missing(cell) or (text := str(cell).strip()) in (*MARKERS, "False", "FALSE"):
        return 0.0
    try:
        return 1.0 if text in ("True", "TRUE") else float(text.replace(",", "."))
    except ValueError:
        return text


def has_lists(guess: Guess) -> bool:
    """Whether each lower cell holds several IDs."""
    upper, lower = (guess.filled[guess.roles[side]] for side in SIDES)
    if any(isinstance(cell, COLLECTIONS) for cell in lower + upper * bool(guess.by_order)):
        return True
    if len(set(map(str, upper))) < len(upper):
        return False
    texts = [cell.strip() for cell in lower if isinstance(cell, str)]
    if LIST_NAME.fullmatch(guess.keys[guess.roles["lower"]]):
        return any(re.search(r"[ ,;|\[]", text) for text in texts)
    lists = [re.split(r"[,;|]|(?<=\d) (?=\w*\d)", text) for text in texts if not is_number(text)]
    several = [ids for ids in lists if len(ids) > 1 and not any(" " in one for one in ids)]
    pieces = [one for ids in several for one in ids]
    bracketed = any(re.fullmatch(r"\[[^\[\]]+,[^\[\]]+\]", text) for text in texts)
    return bracketed or (2 * len(several) >= len(lower) and len(set(pieces)) < len(pieces))


def is_wide(guess: Guess) -> bool:
    """Whether the columns after the first are all of one kind."""
    keys = guess.keys[: guess.own]
    # In a wide table, a name such as `u` or `w` may be any column's.
    told = [at for role, at in guess.roles.items() if role not in guess.by_order]
    told = [at for at in told if len(keys) < 7 or len(guess.keys[at]) != 1]
    told = [at for at in told if at not in guess.quantities]
    if len(keys) < (5 if told else 3):
        return False
    columns = [list(map(compared, cells)) for cells in guess.table.sample[: min(len(keys), 50)]]
    labels, *cells = columns
    distinct = len(set(labels)) == len(labels)
    if told:
        return distinct and len(labels) > 2 and _values(cells) <= {0, 1}
    if not guess.named:
        return _under_ids(guess, columns) or _labelled(columns, False) or _bare(columns)
    if distinct and _one_family(guess):
        return True
    if all(ID_ENDING.search(words) for words in guess.words[:2]):
        return False
    if not INDEX_NAME.fullmatch(keys[0]):
        return _labelled(columns, True) or _bare(columns)
    if _numeric([labels]):
        return _bare(cells) or _gaps(cells[0], cells[-1:], 0.2)
    return _numeric(cells) and (not keys[0] or _labelled(columns, True))


def _values(columns: Columns) -> set[Any]:
    return {cell for cells in columns for cell in cells}


def _numeric(columns: Columns) -> bool:
    return all(isinstance(cell, float) for cell in _values(columns))


def _gaps(first: list[Any], others: Columns, share: float) -> bool:
    """Whether IDs would often be zero or missing, and something else too."""
    return len(first) > 1 and first.count(0) >= share * len(first) and 0 in _values(others)


def _one_family(guess: Guess) -> bool:
    """Whether the names after the first are such as `m1`, `m2` or `club_a`, `club_b`, or IDs."""
    keys = guess.keys[1 : guess.own]
    if all(map(str.isdecimal, keys)):
        return keys != list(map(str, range(len(keys))))  # pandas' names for unnamed columns
    first, *stems = (re.sub(r" ?\d+$| \w$", "", words) for words in guess.words[: guess.own])
    plain = ANY_COLUMN.fullmatch(stems[0]) or stems[0] in (first, *LONG_USERS)
    return len(set(stems)) == 1 and not plain


def _under_ids(guess: Guess, columns: Columns) -> bool:
    """Whether the first row is a header whose names, but for the corner, are numbers."""
    corner, top = guess.table.sample[0][0], [cells[0] for cells in columns[1:]]
    if not _numeric([top]) or len(set(top)) < len(top) or not guess.filled[0] or is_number(corner):
        return False
    worded = len(top) > 2 and len(columns[0]) > 1 and _numeric([columns[0][1:]])
    key = name_key(str(corner))
    return worded or is_missing(corner) or (len(key) > 1 and key in LONG_USERS)


def _labelled(columns: Columns, named: bool) -> bool:
    """A column of distinct labels, and then columns that share their values."""
    labels, first, *others = columns
    if len(set(labels)) < len(labels) or len(labels) < 2:
        return False
    rest = _values(others)
    shared = sum(cell in rest for cell in first) / len(first)
    if not _numeric(columns[1:]):
        return shared >= 0.25 and not _numeric([first])
    if len(others) > 1 and len(labels) > 2 and (named or shared >= 0.25):
        return True
    return (named and shared >= 0.5 and len(labels) > 3) or _gaps(first, others, 0.2)


def _bare(columns: Columns) -> bool:
    """Numbers alone, with zeros all over or of very few values."""
    count, values, rest = len(columns[0]), _values(columns), columns[2:]
    if count < 2 or not _numeric(columns):
        return False
    repeats = len(set(zip(*columns[:2], strict=True))) < count
    if values <= {0, 1}:
        return repeats or 0 in _values(rest)
    zeros = [cells.count(0) / count for cells in columns]
    sparse = bool(rest) and zeros[1] >= 0.2 and sum(zeros[2:]) >= 0.2 * len(rest)
    if len(rest) > 1:
        return sparse or (len(values) < 7 and count > 3 and len(_values(rest)) > 2)
    return sparse and (repeats or min(zeros) > 1 / 3)
