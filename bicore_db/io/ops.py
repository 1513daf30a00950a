"""Read the op of a change, and tell an op from an ID."""

from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import numpy as np

from bicore_db.io.cells import Cells, each, is_missing, quote_value
from bicore_db.util.rows import INSERT, OPS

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
    what = "the op is missing" if is_missing(value) else f"unknown op {quote_value(value)}"
    return f"{what}; a change is an insert, an add or a remove"


def checked_ops(cells: Cells, changes: bool) -> np.ndarray:
    """Each row's place in OPS. Where edges are wanted, a removal is refused."""

    def one(value: Any) -> int:
        word = op_word(value)
        if changes and word not in OPS:
            raise ValueError(unknown_op(value))
        if not changes and word in REMOVALS:
            raise ValueError(f"the op {quote_value(value)} makes this a list of changes; use apply")
        return OPS.index(word) if changes else INSERT

    return each(one, cells, np.int8)
