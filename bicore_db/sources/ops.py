"""Read the op of a change, and tell an op from an ID."""

from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import numpy as np

from bicore_db.rows import INSERT, OPS
from bicore_db.sources.table import BadCell, Cells, as_list, is_arrow, is_missing, shown

REMOVALS = ("remove", "removed", "delete", "deleted", "del", "rm", "drop", "-")
OP_WORDS = (*OPS, *REMOVALS, "update", "upsert", "set", "put", "ins", "replace", "reweight", "+")


def op_word(value: Any) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


@lru_cache(maxsize=1024)
def resembles_op(word: str) -> bool:
    """Whether a word is an op, another name for one, or one misspelt."""
    return word in OP_WORDS or (
        5 <= len(word) <= 8 and bool(get_close_matches(word, ("insert", "remove"), 1, 0.8))
    )


def unknown_op(value: Any) -> str:
    what = "the op is missing" if is_missing(value) else f"unknown op {shown(value)}"
    return f"{what}; a change is an insert, an add or a remove"


def checked_ops(cells: Cells, changes: bool) -> np.ndarray:
    """Each row's place in OPS. Where edges are wanted, a removal is refused."""
    places: Any = slice(None)
    if is_arrow(cells) and str(cells.type).endswith("string"):
        encoded = cells.dictionary_encode(null_encoding="encode")
        cells, places = encoded.dictionary, np.from_dlpack(encoded.indices)
    values = as_list(cells)
    words = list(map(op_word, values))
    if changes:
        ops = np.array([OPS.index(word) if word in OPS else -1 for word in words], np.int8)
    else:
        ops = np.array([-1 if word in REMOVALS else INSERT for word in words], np.int8)
    if ops.min() < 0:
        value = values[ops.argmin()]
        reason = f"the op {shown(value)} makes this a list of changes, not of edges; use apply"
        raise BadCell(int(ops[places].argmin()), unknown_op(value) if changes else reason)
    return ops[places]
