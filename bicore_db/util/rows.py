"""The arrays in which edges travel from a source to the graph."""

from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

SIDES = ("upper", "lower")
OPS = ("insert", "add", "remove")
INSERT, ADD, REMOVE = range(3)
MAX_EDGES = 2**30  # edges in a graph, and vertices: both ends' lists, and room, have 32-bit places


class IdColumn(NamedTuple):
    """One side's end of every row: row `i` names `ids[codes[i]]`."""

    codes: np.ndarray  # uint32, one per row
    ids: np.ndarray  # distinct, each used by some row: int64, or object holding str


class Skipped(NamedTuple):
    """How many of a source's rows were left out on request."""

    missing: int = 0  # by `missing="skip"`
    light: int = 0  # by `min_weight`


class Rows(NamedTuple):
    """Checked rows in the source's order. A pair may repeat."""

    upper: IdColumn
    lower: IdColumn
    weight: np.ndarray  # float64, finite; 1.0 where the source has no weights, and on a removal
    time: np.ndarray | None  # datetime64[us] in UTC, NaT where a row has none
    op: np.ndarray | None  # int8 places in OPS; None if every row is an insert
    columns: dict[str, str]  # role → the source's column that was taken for it
    skipped: Skipped = Skipped()
    # What shows that these are edges, if neither names nor options chose the sides: the "order" of
    # a table's columns, that of JSON "keys", or only that of some "words".
    guessed_from: str = ""


class Edges(NamedTuple):
    """Edge `i` joins `upper[i]` and `lower[i]`: IDs in a result, and vertex numbers inside."""

    upper: np.ndarray
    lower: np.ndarray
    weight: np.ndarray  # float64

    def upright(self, side: int) -> "Edges":
        """From edges whose first ends are on `side`."""
        return Edges(self.lower, self.upper, self.weight) if side else self


class Vertex(NamedTuple):
    side: int  # 0 for upper, 1 for lower
    id: int | str

    def __str__(self) -> str:
        return f"{SIDES[self.side]} {self.id!r}"


def parse_integer(text: str) -> int | None:
    """The int64 that prints as exactly this text, if there is one: `7`, but not `007`."""
    try:
        number = int(text)
    except ValueError:
        return None
    return number if str(number) == text and -(2**63) <= number < 2**63 else None


def parse_id(text: str) -> int | str:
    number = parse_integer(text)
    return text if number is None else number


def is_text(ids: np.ndarray) -> bool:
    return ids.dtype.kind == "O"


def as_text(ids: np.ndarray) -> np.ndarray:
    return ids if is_text(ids) else np.array(list(map(str, ids.tolist())), object)


def upper_first(side: int, on_side: T, on_other_side: T) -> tuple[T, T]:
    """Order two values as (upper, lower), given the side that the first belongs to."""
    return (on_other_side, on_side) if side else (on_side, on_other_side)
