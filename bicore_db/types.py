"""The types of the public API's arguments. This module imports only the standard library.

Each `Literal` is the one list of an option's values. Checks at run time and the command's flags
read it with `typing.get_args`.
"""

import os
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import Any, Literal, Protocol, SupportsFloat, TypeAlias, TypedDict
from uuid import UUID

PathLike: TypeAlias = str | os.PathLike[str]

# A graph keeps an ID as an integer or as text. `SupportsFloat` admits NumPy's scalars.
VertexId: TypeAlias = int | str | SupportsFloat | Decimal | UUID | date | bytes
# A time is a date or datetime, its ISO text, or a number of seconds since 1970.
Time: TypeAlias = date | str | SupportsFloat
# A column goes by its name or its position from 0. None guesses it, and False takes none.
Column: TypeAlias = str | int | None
# IDs and their scores, best first, with ties by ID. An ID is an int or a str, as its side is.
Ranking: TypeAlias = list[tuple[Any, float]]

Duplicates: TypeAlias = Literal[
    "auto", "last", "first", "latest", "max", "min", "sum", "mean", "count", "error"
]
UpdateMethod: TypeAlias = Literal["auto", "local", "region", "rebuild"]
Late: TypeAlias = Literal["apply", "ignore"]
CommunityMethod: TypeAlias = Literal["auto", "index", "online", "bicore", "basic"]
SignificantMethod: TypeAlias = Literal["auto", "peel", "expand", "binary", "baseline", "forest"]
Side: TypeAlias = Literal["upper", "lower"]
ResultKind: TypeAlias = Literal["recommendations", "similar_upper", "similar_lower", "rings"]
Layout: TypeAlias = Literal["edges", "matrix", "lists", "baskets"]
DecimalMark: TypeAlias = Literal[".", ","]
Missing: TypeAlias = Literal["error", "skip"]
Op: TypeAlias = Literal["insert", "add", "remove"]


class FormatOptions(TypedDict, total=False):
    """How a source is written, and which of its rows to leave out. None means "guess it"."""

    sep: str | None
    header: bool | None
    encoding: str | None
    skip: int | None
    decimal: DecimalMark | None
    time_format: str | None
    layout: Layout | None
    sheet: str | Sequence[str] | None
    missing: Missing
    min_weight: float | None


class ReadOptions(FormatOptions, total=False):
    """Every option for reading a source: its format, and the column that plays each role."""

    upper: Column
    lower: Column
    weight: Column
    time: Column


class ChangeOptions(ReadOptions, total=False):
    """Every option for reading changes. `op` is the op of the rows that have none."""

    op: Op | None


class ArrowTable(Protocol):
    """A table that follows Arrow's PyCapsule interface, such as a DuckDB relation."""

    def __arrow_c_stream__(self, *args: Any, **kwargs: Any) -> object: ...


class LazyFrame(Protocol):
    """A Polars LazyFrame."""

    def collect(self, *args: Any, **kwargs: Any) -> object: ...


class QueryResult(Protocol):
    """A DB-API cursor or a SQLAlchemy result."""

    def fetchall(self) -> object: ...


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array."""

    def tocoo(self, *args: Any, **kwargs: Any) -> object: ...


# Frames, arrays, NetworkX graphs, open files, lists of paths and rows of tuples are all iterable.
Source: TypeAlias = PathLike | Iterable[Any] | ArrowTable | LazyFrame | QueryResult | SparseMatrix


# Many vertices' IDs: a list, a set, an array, a Series, or a table or relation with one column.
VertexIds: TypeAlias = Iterable[Any] | ArrowTable


class Executor(Protocol):
    """A `distributed.Client`."""

    def scatter(self, *args: Any, **kwargs: Any) -> object: ...
