"""The one form that every source takes on its way to `Rows`."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from bicore_db.errors import ArgumentError
from bicore_db.io.cells import Cells, as_list
from bicore_db.util.arguments import require_choice, require_finite

log = logging.getLogger("bicore_db")

BATCH_ROWS = 1 << 18
SAMPLE_ROWS = 200
LINES = -1  # as a position in a table that has a `form`: each row as written, less its line end

LAYOUTS = ("edges", "matrix", "lists")

Batch: TypeAlias = Sequence[Cells]


@dataclass(frozen=True)
class Options:
    """How to read a source. Whatever is None is guessed."""

    upper: str | int | None = None  # a column's name, or its position from 0
    lower: str | int | None = None
    weight: str | int | None = None  # False takes none
    time: str | int | None = None  # False takes none
    sep: str | None = None
    header: bool | None = None
    encoding: str | None = None
    skip: int | None = None
    decimal: str | None = None
    layout: str | None = None  # None is "edges", unless the table looks like one of the others
    missing: str = "error"  # or "skip"
    min_weight: float | None = None

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Options":
        """From a caller's keywords, of which an unknown one is refused by name."""
        for keyword in keywords:
            require_choice(keyword, list(cls.__dataclass_fields__), "an option for a source")
        return cls(**keywords)

    @property
    def asked(self) -> list[str | int]:
        """The columns that are named for a role."""
        columns = (self.upper, self.lower, self.weight, self.time)
        return [column for column in columns if column is not None and column is not False]

    @property
    def unfolds(self) -> bool:
        """Whether a row holds many edges."""
        return self.layout in ("matrix", "lists")

    def __post_init__(self) -> None:
        if self.layout is not None:
            require_choice(self.layout, LAYOUTS, "layout")
        require_choice(self.missing, ("error", "skip"), "missing")
        if self.min_weight is not None:
            require_finite(self.min_weight, "min_weight")
        if self.decimal not in (None, ".", ","):
            raise ArgumentError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.header not in (None, True, False):
            raise ArgumentError(f"header must be True or False, not {self.header!r}")
        if self.skip is not None and (not isinstance(self.skip, int) or self.skip < 0):
            raise ArgumentError(f"skip must be a number of lines, not {self.skip!r}")
        if self.sep is not None and (
            not isinstance(self.sep, str) or not self.sep or set(self.sep) & set('"\r\n')
        ):
            raise ArgumentError(f"sep must be the text between two fields, not {self.sep!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise ArgumentError(f"unknown encoding {self.encoding!r}; try 'cp1252'") from None


class Form(NamedTuple):
    """How a text file is written."""

    head: bytes  # the lines above its rows
    sep: str | None  # None for JSON Lines
    names: list[str] | None


class Table(NamedTuple):
    """Columns of unchecked cells, which can be read once."""

    label: str  # what messages call the source
    names: list[str] | None  # None if the columns have no names
    sample: list[list[Any]]  # the first cells of each column
    batches: Callable[[list[int]], Iterable[Batch]]  # the columns at these positions
    place: Callable[[int], str] = lambda row: f"row {row + 1}"  # rows count from 0
    untyped: bool = False  # cells are the fields of a text file, so `7` is a number
    roles: dict[str, int] | None = None  # role → position, where there is nothing to guess
    form: Form | None = None  # where a file that loses some lines is still of its kind
    schema: Any = None  # Arrow's, where a file declares one
    close: Callable[[], Any] = lambda: None  # an open result would block its connection
    keyed: bool = False  # it is JSON, whose rows each bring their own names
    folders: int = 0  # how many of the last columns come from the names of `key=value` folders
    counts: tuple[int, ...] = ()  # the line that was skipped as one of counts, and its numbers

    def name(self, position: int) -> str:
        return (self.names[position] if self.names else "") or f"column {position}"


def listed_table(label: str, columns: dict[str, Cells]) -> Table:
    """A table of one batch."""
    batch = list(columns.values())
    sample = [as_list(cells[:SAMPLE_ROWS]) for cells in batch]
    return Table(label, list(columns), sample, lambda positions: [[batch[i] for i in positions]])


def streamed(label: str, names: list[str] | None, batches: Iterator[Batch]) -> Table:
    """A table over batches that hold every column. Its sample comes from the first."""
    first = next((batch for batch in batches if len(batch) and len(batch[0])), None)
    if first is None:
        return Table(label, names, [[] for _ in names or ()], lambda _: ())

    def chosen(positions: list[int]) -> Iterator[Batch]:
        return ([batch[i] for i in positions] for batch in chain([first], batches))

    return Table(label, names, [as_list(cells[:SAMPLE_ROWS]) for cells in first], chosen)
