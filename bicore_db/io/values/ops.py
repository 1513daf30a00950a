"""Read the op of a change, and tell an op from an ID."""

from difflib import get_close_matches
from functools import lru_cache

import numpy as np

from bicore_db.errors import InputError, Message, Option
from bicore_db.io.tables import Cells, convert_each, is_missing, quote_value
from bicore_db.util.rows import INSERT, OPS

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


def read_ops(cells: Cells, default: str | None) -> np.ndarray:
    """Return each change's index in `OPS`. A row without an op has the `default`."""

    def index(value: object) -> int:
        word = default if is_missing(value) else op_word(value)
        if word is None:
            remedy = Message("fill it in, or give such rows one, as in {}", Option("op", "insert"))
            raise InputError("the op is missing", remedy=remedy)
        if word not in OPS:
            raise InputError(f"unknown op {quote_value(value)}", remedy=KNOWN_OPS)
        return OPS.index(word)

    return convert_each(index, cells, np.int8)


def read_ops_of_edges(cells: Cells) -> np.ndarray:
    """Return the ops in a source that is to hold edges, and so no removal."""

    def index(value: object) -> int:
        if (word := op_word(value)) in _REMOVALS:
            cause = f"the op {quote_value(value)} makes this a list of changes"
            raise InputError(cause, remedy="use apply")
        return OPS.index(word) if word in OPS else INSERT

    return convert_each(index, cells, np.int8)
