"""Read weights. Their two readings are a decimal point and a decimal comma."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from bicore_db.errors import Message, Option
from bicore_db.io.options import one_of
from bicore_db.io.tables import (
    Cells,
    distinct,
    is_arrow,
    is_arrow_number,
    is_arrow_text,
    is_null,
    quote_value,
    try_cast,
)
from bicore_db.io.values.readings import Column
from bicore_db.util import arrow

FILL_OR_SKIP = Message("fill it in, or leave such rows out with {}", Option("missing", "skip"))
_NUMBER = r"[-+]?(?=\D?\d)(\d*({0}\d*)?([eE][-+]?\d+)?|[1-9]\d?\d?([{1}' ]\d\d\d)+({0}\d*)?)"
_NUMBERS = {".": re.compile(_NUMBER.format(r"\.", ",")), ",": re.compile(_NUMBER.format(",", "."))}
_FRACTION = re.compile(r"-?\d+\.\d+")


def as_number(value: Any, mark: str = ".") -> float:
    """Return a cell's number, or NaN. Text has `mark` as its decimal mark, and may be grouped."""
    if isinstance(value, str):
        text = unicodedata.normalize("NFKC", value).replace("−", "-").strip()
        if not _NUMBERS[mark].fullmatch(text):
            return math.nan
        return float(text if text.isdecimal() else _ungrouped(text, mark))
    is_numeric = isinstance(value, Real | Decimal | np.bool) and type(value) is not np.timedelta64
    try:
        return float(value) if is_numeric else math.nan
    except (OverflowError, ValueError):
        return math.nan


def _ungrouped(text: str, mark: str) -> str:
    return re.sub(r"[,' ]" if mark == "." else r"[.' ]", "", text).replace(",", ".")


def is_number(value: object) -> bool:
    return any(not math.isnan(as_number(value, mark)) for mark in _NUMBERS)


def plain_numbers(cells: Cells, has_points: bool = True) -> np.ndarray | None:
    """Return floats at once, if the cells are numbers, or Arrow text in a program's notation."""
    if not is_arrow(cells):
        are_floats = set(map(type, cells)) <= {float}
        return np.array(cells, float) if are_floats else None
    if is_arrow_text(cells):
        numbers = try_cast(cells, "int64")
        if numbers is None and has_points:
            numbers = try_cast(cells, "float64")
        return None if numbers is None else plain_numbers(numbers)
    if is_arrow_number(cells) or str(cells.type).startswith("decimal"):
        return arrow.as_numpy(cells.cast("float64", safe=False), np.nan)
    return None


class Weights(Column):
    role = "weight"

    def __init__(self, decimal: str | None, sep: str) -> None:
        super().__init__([decimal] if decimal else list(_NUMBERS))
        self._sep = sep

    def values(self, cells: Cells) -> dict[str, np.ndarray]:
        if (numbers := plain_numbers(cells, has_points=self.fitting == ["."])) is not None:
            return dict.fromkeys(self.fitting, numbers)
        values, indices = distinct(cells)
        if "." in self.fitting and self._shows_a_decimal_point(values):
            self.fitting = ["."]
        return {
            mark: np.array([as_number(value, mark) for value in values])[indices]
            for mark in self.fitting
        }

    def _shows_a_decimal_point(self, values: list[Any]) -> bool:
        """`2.800` is a fraction beside `1.250`, but perhaps not beside `700` or semicolons.

        A sheet's own numbers are written without a final 0, and have a decimal point.
        """
        fractions = [text for text in values if isinstance(text, str) and _FRACTION.fullmatch(text)]
        is_of_a_sheet = not self._sep and any(text[-1] != "0" for text in fractions)
        return is_of_a_sheet or (self._sep != ";" and len(fractions) == len(values))

    def excused(self, cells: Cells) -> bool:
        return False

    def misfit(self, cell: object) -> tuple[str, str]:
        if is_null(cell):
            return "the weight is missing", FILL_OR_SKIP
        if isinstance(cell, str) and is_number(cell) and math.isfinite(as_number(cell, ",")):
            return f"the weight {quote_value(cell)} has another decimal mark", self.choice(cell)
        remedy = Message(
            "mend it, name the weights with {}, or take none with {}",
            Option("weight"),
            Option("weight", False),
        )
        return f"the weight {quote_value(cell)} is not a number", remedy

    def choice(self, cell: object) -> str:
        return Message("give {}", one_of("decimal", ".,"))
