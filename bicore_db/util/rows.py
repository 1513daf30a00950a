"""The arrays in which edges travel from a source to the graph."""

from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

SIDES = ("upper", "lower")
OPS = ("insert", "add", "remove")
INSERT, ADD, REMOVE = range(3)
# The most edges, and the most vertices, in a graph. The adjacency lists hold each edge twice and
# have spare capacity, and a position in them must fit 32 bits.
MAX_EDGES = 2**30
NO_TIME = -(2**63)  # NaT as an int64


class IdColumn(NamedTuple):
    """One side's vertex in every row. Row `i` has the ID `ids[codes[i]]`."""

    codes: np.ndarray  # uint32, one per row
    ids: np.ndarray  # distinct, each used by some row: int64, or object holding str


class Rows(NamedTuple):
    """Checked rows in the source's order. A pair may repeat."""

    upper: IdColumn
    lower: IdColumn
    weight: np.ndarray  # float64, finite; 1.0 where the source has no weights, and on a removal
    # datetime64[us] in UTC, NaT where a row has none. Edges that were stored have their moments.
    time: np.ndarray | None
    op: np.ndarray | None  # int8 indexes into OPS; None if every row is an insert
    columns: dict[str, str]  # role → the source's column that was taken for it
    skipped: int = 0  # how many rows `missing="skip"` left out
    is_quantity: bool = False  # whether the name of the weights' column counts things
    min_weight: float | None = None  # It is applied when the rows are merged.


class Edges(NamedTuple):
    """Edge `i` joins `upper[i]` and `lower[i]`. These are IDs in a result, else vertex numbers."""

    upper: np.ndarray
    lower: np.ndarray
    weight: np.ndarray  # float64

    def take(self, which: np.ndarray | slice) -> "Edges":
        """Return the edges that a mask, a slice or some positions select."""
        return Edges(self.upper[which], self.lower[which], self.weight[which])


class Vertex(NamedTuple):
    side: int  # 0 for upper, 1 for lower
    id: int | str

    def __str__(self) -> str:
        return f"{SIDES[self.side]} {self.id!r}"


def parse_integer(text: str) -> int | None:
    """Return the int64 that prints as exactly this text, or None. `7` is one, but `007` is not."""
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
