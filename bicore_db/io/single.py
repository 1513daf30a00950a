"""One plain change, as `insert` and `remove` give it, at a tenth of the cost of reading a table."""

import math
from typing import Any

import numpy as np

from bicore_db.util.rows import OPS, IdColumn, Rows


def read_single_change(changes: Any) -> Rows | None:
    """None for anything else, which `read` then takes or refuses."""
    if type(changes) is not list or len(changes) != 1 or type(change := changes[0]) is not tuple:
        return None
    if not 3 <= len(change) <= 5 or type(change[0]) is not str or change[0] not in OPS:
        return None
    op, upper, lower, weight, time = change + (1.0, None)[len(change) - 3 :]
    sides = _column(upper), _column(lower)
    number = isinstance(weight, float) or (type(weight) is int and abs(weight) < 2**53)
    if not (sides[0] and sides[1] and number and math.isfinite(weight) and time is None):
        return None
    ops = np.array([OPS.index(op)], np.int8)
    return Rows(sides[0], sides[1], np.array([weight], float), None, ops, {})


def _column(one: Any) -> IdColumn | None:
    if type(one) in (int, np.int64, np.int32) and -(2**63) <= one < 2**63:
        return IdColumn(np.zeros(1, np.uint32), np.array([one], np.int64))
    if type(one) is str and one and one.isascii():
        return IdColumn(np.zeros(1, np.uint32), np.array([one], object))
    return None
