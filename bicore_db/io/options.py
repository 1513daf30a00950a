"""Check the options for reading a source. `types.ReadOptions` is their public list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, get_args

from bicore_db.errors import ArgumentError
from bicore_db.types import Column, Layout, Missing
from bicore_db.util.arguments import require_choice, require_finite


@dataclass(frozen=True)
class Options:
    """`types.ReadOptions` with defaults and checked values. Whatever is None is guessed.

    A test holds the two to the same names and types.
    """

    upper: Column = None
    lower: Column = None
    weight: Column = None
    time: Column = None
    sep: str | None = None
    header: bool | None = None
    encoding: str | None = None
    skip: int | None = None
    decimal: Literal[".", ","] | None = None
    layout: Layout | None = None  # None is "edges", unless the table looks like another layout.
    sheet: str | Sequence[str] | None = None
    missing: Missing = "error"
    min_weight: float | None = None

    encoding_remedy = (
        "name the file's encoding with encoding=, such as 'cp1252', 'cp1251' or 'utf-16'"
    )

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Return the options in a caller's keywords, and refuse an unknown keyword by name."""
        for keyword in keywords:
            require_choice(keyword, [field.name for field in fields(cls)], "an option for a source")
        return cls(**keywords)

    @property
    def named_columns(self) -> list[str | int]:
        """The columns that the caller named for a role."""
        columns = (self.upper, self.lower, self.weight, self.time)
        return [column for column in columns if column is not None and column is not False]

    @property
    def unfolds(self) -> bool:
        """Whether each row holds many edges, into which it must be unfolded."""
        return self.layout not in (None, "edges")

    @property
    def has_lists(self) -> bool:
        """Whether each row holds a list of lower vertices, with or without its upper vertex."""
        return self.layout in ("lists", "baskets")

    @property
    def sheets(self) -> Sequence[str]:
        """The names of the sheets that the caller chose."""
        return [self.sheet] if isinstance(self.sheet, str) else self.sheet or ()

    def __post_init__(self) -> None:
        is_list = isinstance(self.sheets, list | tuple) and len(self.sheets) > 0
        if self.sheet is not None and not (
            is_list and all(isinstance(name, str) for name in self.sheets)
        ):
            raise ArgumentError(
                f"sheet must be a name as text, or a list of them, not {self.sheet!r}"
            )
        if self.layout is not None:
            require_choice(self.layout, get_args(Layout), "layout")
        require_choice(self.missing, get_args(Missing), "missing")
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
            raise ArgumentError(
                f"unknown encoding {self.encoding!r}", remedy="try 'cp1252'"
            ) from None


@dataclass(frozen=True)
class LookupOptions(Options):
    """How a table of labels or IDs is read. No remedy may name the options that are for edges."""

    has_labels: bool = False
    encoding_remedy: str = "save it as UTF-8"
