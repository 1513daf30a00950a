"""Read the op of a change, tell an op from an ID, and read a single change quickly."""

import math
from difflib import get_close_matches
from functools import lru_cache

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.table import Cells, convert_each, is_missing, quote_value
from bicore_db.util.rows import INSERT, OPS, IdColumn, Rows

KNOWN_OPS = "a change is an insert, an add or a remove"
_REMOVALS = ("remove", "removed", "delete", "deleted", "del", "rm", "drop", "-")
_OP_WORDS = (*OPS, *_REMOVALS, "update", "upsert", "set", "put", "ins", "replace", "reweight", "+")


def op_word(value: object) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


@lru_cache(maxsize=1024)
def resembles_op(word: str) -> bool:
    """Return whether a word is an op, another name for one, or one misspelt."""
    if word in _OP_WORDS:
        return True
    return 5 <= len(word) <= 8 and bool(get_close_matches(word, ("insert", "remove"), 1, 0.8))


def describe_bad_op(value: object) -> str:
    return "the op is missing" if is_missing(value) else f"unknown op {quote_value(value)}"


def parse_ops(cells: Cells, changes: bool) -> np.ndarray:
    """Return each row's index in `OPS`. Without `changes`, a removal is refused."""

    def parse_change(value: object) -> int:
        if (word := op_word(value)) not in OPS:
            raise InputError(describe_bad_op(value), remedy=KNOWN_OPS)
        return OPS.index(word)

    def parse_edge(value: object) -> int:
        if op_word(value) in _REMOVALS:
            raise InputError(
                f"the op {quote_value(value)} makes this a list of changes", remedy="use apply"
            )
        return INSERT

    return convert_each(parse_change if changes else parse_edge, cells, np.int8)


def read_single_change(changes: object) -> Rows | None:
    """Return the rows of a list of one plain change, as `insert` and `remove` make it.

    This is many times faster than `read`. Anything else gives None, for `read` to take or refuse.
    """
    if type(changes) is not list or len(changes) != 1:
        return None
    change = changes[0]
    if type(change) is not tuple or not 3 <= len(change) <= 5:
        return None
    op = change[0]
    weight = change[3] if len(change) > 3 else 1.0
    time = change[4] if len(change) > 4 else None
    if type(op) is not str or op not in OPS or time is not None:
        return None
    upper, lower = _single_id(change[1]), _single_id(change[2])
    is_exact = isinstance(weight, float) or (type(weight) is int and abs(weight) < 2**53)
    if not (upper and lower and is_exact and math.isfinite(weight)):
        return None
    ops = np.array([OPS.index(op)], np.int8)
    return Rows(upper, lower, np.array([weight], float), None, ops, {})


def _single_id(value: int | str) -> IdColumn | None:
    """Return the column of one ID, or None if the ID needs the full checks."""
    if type(value) in (int, np.int64, np.int32) and -(2**63) <= int(value) < 2**63:
        return IdColumn(np.zeros(1, np.uint32), np.array([value], np.int64))
    if type(value) is str and value and value.isascii():
        return IdColumn(np.zeros(1, np.uint32), np.array([value], object))
    return None
