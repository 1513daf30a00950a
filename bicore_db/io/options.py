"""Check the options for reading a source. `types.ChangeOptions` is their public list."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self, get_args

from bicore_db.errors import ArgumentError, Message, Option, OptionName
from bicore_db.types import ChangeOptions, Column, DecimalMark, Layout, Missing, Op
from bicore_db.util.arguments import require_choice, require_finite


def one_of(name: str, values: Sequence[object]) -> Message:
    """Return a choice for a remedy, such as "header=True or header=False"."""
    return Message(" or ".join(["{}"] * len(values)), *(Option(name, value) for value in values))


def _is_encoding(value: Any) -> bool:
    try:
        "".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _are_sheets(value: object) -> bool:
    names = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(name, str) for name in names)


_COLUMN = (lambda v: isinstance(v, str | Integral) and v is not True, "a column's name or position")
# Each option has a test of its value, and what the test asks for.
_FORMS: dict[str, tuple[Callable[[Any], object], str]] = {
    **dict.fromkeys(("upper", "lower", "weight", "time"), _COLUMN),
    "sep": (lambda v: isinstance(v, str) and re.fullmatch('[^"\r\n]+', v), "text between fields"),
    "header": (lambda v: v in (True, False), "True or False"),
    "encoding": (_is_encoding, "a known encoding, such as 'cp1252'"),
    "skip": (lambda v: isinstance(v, int) and v >= 0, "a number of lines"),
    "time_format": (lambda v: isinstance(v, str) and "%" in v, "a pattern such as '%d/%m/%Y'"),
    "sheet": (_are_sheets, "a name as text, or a list of them"),
}


@dataclass(frozen=True)
class Options:
    """`types.ChangeOptions` with defaults and checked values. Whatever is None is guessed.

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
    decimal: DecimalMark | None = None
    time_format: str | None = None
    layout: Layout | None = None  # None is "edges", unless the table looks like another layout.
    sheet: str | Sequence[str] | None = None
    missing: Missing = "error"
    min_weight: float | None = None
    op: Op | None = None
    # The reader sets these for itself.
    changes: bool = False  # Rows may carry an op.
    threads: bool = True

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Return the options in a caller's keywords, and refuse an unknown keyword by name."""
        for keyword in keywords:
            require_choice(keyword, list(ChangeOptions.__annotations__), "an option for a source")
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
        require_choice(self.missing, get_args(Missing), "missing")
        for name, choices in (("layout", Layout), ("decimal", DecimalMark), ("op", Op)):
            if getattr(self, name) is not None:
                require_choice(getattr(self, name), get_args(choices), name)
        if self.min_weight is not None:
            require_finite(self.min_weight, "min_weight")
        for name, (is_valid, form) in _FORMS.items():
            value = getattr(self, name)
            if value is not None and not is_valid(value):
                raise ArgumentError(
                    Message("{} must be {}, not {!r}", OptionName(name), form, value)
                )


@dataclass(frozen=True)
class LookupOptions(Options):
    """How a table of labels or IDs is read. No remedy may name the options that are for edges."""

    encoding_remedy: str = "save it as UTF-8"
