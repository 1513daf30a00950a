"""Parse times: dates, ISO text, epoch numbers, and dates as spreadsheets write them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, SupportsFloat, cast

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.table import (
    BadCell,
    Cells,
    cast_or_fail_fast,
    convert_each,
    distinct_texts,
    is_arrow,
    is_arrow_text,
    is_missing,
    quote_value,
)
from bicore_db.util import arrow

if TYPE_CHECKING:
    import pyarrow as pa

TIME = np.dtype("datetime64[us]")
# In lower case, these stand for no time.
NO_VALUE = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n", "-"})
TIME_REMEDY = "write times as 2024-01-31 12:00:00, or take none with time=False"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?"  # 2024-01-31
    r"|\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(\d{4}|\d\d)"  # 31.01.2024 or 1/31/24
    rf"|\d\d?[- ]{_MONTH}[- ](\d{{4}}|\d\d)"  # 31 Jan 2024
    rf"|{_MONTH} \d\d?,? \d{{4}})"  # Jan 31, 2024
    r"(?=$|,?[ T]\d\d?:)"  # Only a clock may follow.
)
DAY_AS_DIGITS = re.compile(r"(199|20[0-3])\d(0[1-9]|1[0-2])([0-2]\d|3[01])")  # 20240131
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)  # by unit, from seconds to nanoseconds
_YEAR_1990, _YEAR_2039 = 6.3e8, 2.2e9  # in seconds since 1970


def is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(_DATE.match(value.strip()))
    return isinstance(value, date | np.datetime64)


def is_epoch(value: object) -> bool:
    """Return whether a number could be a time from 1990 to 2039, in any unit or as 20240131."""
    if isinstance(value, str) and re.fullmatch(r"\d{1,3}(\D\d{3}){2,}", value):
        value = re.sub(r"\D", "", value)  # A spreadsheet grouped its thousands.
    try:
        number = float(cast(SupportsFloat, value))
    except (TypeError, ValueError, OverflowError):
        return False
    if DAY_AS_DIGITS.fullmatch(str(value).strip()):
        return True
    return any(_YEAR_1990 < number / ticks < _YEAR_2039 for ticks in _TICKS_PER_SECOND)


class TimeParser:
    """Parses one column batch by batch, and holds it to one unit and one order of day and month."""

    def __init__(self) -> None:
        self.day_first: bool | None = None
        self.unit: int | None = None  # an index into _TICKS_PER_SECOND

    def parse(self, cells: Cells) -> np.ndarray:
        """Return times in UTC, with NaT where a row has none."""
        if is_arrow(cells):
            if (parsed := _parse_with_arrow(cells)) is not None:
                return parsed if parsed.dtype == TIME else self._from_numbers(parsed)
        elif all(cell is None for cell in cells):
            return np.full(len(cells), None, TIME)
        try:
            numbers = convert_each(_as_number, cells, np.float64)
        except BadCell:
            if self.day_first is None:
                self.day_first = _find_day_first(distinct_texts(cells))
            return convert_each(self._parse_one, cells, TIME)
        return self._from_numbers(numbers)

    def _from_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """Read numbers as seconds, or as a finer unit if the largest needs one. NaN is no time."""
        if not self.unit and numbers.min() > 1e8 and numbers.max() < 1e11:
            self.unit = 0  # Plain seconds are the usual case, and need none of the passes below.
            return np.rint(numbers * 1e6).astype(np.int64).view(TIME)
        if not ((numbers < 19000101) | (numbers > 21001231) | (np.floor(numbers) < numbers)).any():
            with suppress(ValueError):  # They may all be dates such as 20240131.
                days, indices = np.unique(numbers, return_inverse=True)
                dates = [None if np.isnan(d) else date.fromisoformat(f"{d:.0f}") for d in days]
                return np.array(dates, TIME)[indices]
        sizes = np.nan_to_num(np.abs(numbers))
        largest = int(sizes.argmax())
        if sizes[largest] > 1e19:
            raise BadCell(largest, f"{numbers[largest]:g} is too large for a time", TIME_REMEDY)
        if not sizes[largest]:  # Zeros show no unit.
            return numbers.astype(TIME)
        needed_unit = int(np.searchsorted([1e11, 1e14, 1e17], sizes[largest]))
        if self.unit is None:
            self.unit = needed_unit
        in_coarser_unit = sum(
            (sizes > _YEAR_1990 * ticks) & (sizes < _YEAR_2039 * ticks)
            for ticks in _TICKS_PER_SECOND[: self.unit]
        )
        if needed_unit > self.unit or np.mean(in_coarser_unit) > 0.05:
            cause = f"the time {numbers[largest]:.0f} is not in the unit of others in its column"
            raise BadCell(largest, cause, TIME_REMEDY)
        return np.rint(numbers * (1e6 / _TICKS_PER_SECOND[self.unit])).astype(TIME)

    def _parse_one(self, value: object) -> date | np.datetime64 | None:
        """Return a time in UTC without its zone. Among dates, each number has its own unit."""
        value = getattr(value, "start_time", value)  # A pandas Period counts from its start.
        if isinstance(value, datetime) and value.tzinfo:
            return value.astimezone(UTC).replace(tzinfo=None)
        if isinstance(value, date | np.datetime64):
            return None if is_missing(value) else value
        with suppress(ValueError, BadCell):
            return TimeParser()._from_numbers(np.array([_as_number(value)]))[0]
        if not isinstance(value, str):
            raise InputError(f"{quote_value(value)} is not a time", remedy=TIME_REMEDY)
        return self._parse_one(self._parse_text(value.strip()))

    def _parse_text(self, text: str) -> datetime:
        with suppress(ValueError):
            return datetime.fromisoformat(text.removesuffix(" UTC"))
        if match := _DATE.match(text):
            parts = re.findall(r"\w+", match[0])
            date_format = self._date_format(text, parts, match["mark"])
            spaced = " ".join(part[:3] if part.isalpha() else part for part in parts)
            spaced += text[match.end() :].lstrip(",")
            for clock in _CLOCKS:
                with suppress(ValueError):
                    return datetime.strptime(spaced, date_format + clock)
        raise InputError(f"{quote_value(text)} is not a time", remedy=TIME_REMEDY)

    def _date_format(self, text: str, parts: list[str], mark: str | None) -> str:
        """Return the `strptime` format of a date's three parts, with spaces between them."""
        year = "%Y" if len(parts[2]) == 4 else "%y"
        if len(parts[0]) == 4 and parts[0].isdigit():
            return "%Y %m %d"
        if not mark:
            return f"%b %d {year}" if parts[0].isalpha() else f"%d %b {year}"
        if mark == "." or self.day_first or int(parts[0]) == int(parts[1]):
            return f"%d %m {year}"
        if self.day_first is None:
            raise InputError(
                f"{quote_value(text)} may start with the day or the month", remedy=TIME_REMEDY
            )
        return f"%m %d {year}"


def query_time(value: object, name: str) -> np.datetime64:
    """Return the time that the argument `name` gives, written as it could be in a file."""
    cause = f"{quote_value(value)} is not a time"
    try:
        (time,) = TimeParser().parse([value])
        if not np.isnat(time):
            return time
    except (BadCell, InputError) as error:
        cause = error.cause
    raise ArgumentError(f"in {name}, {cause}", remedy="write it as 2024-01-31 or 2024-01-31 12:00")


def _as_number(value: object) -> float:
    if is_missing(value) or (isinstance(value, str) and value.strip().lower() in NO_VALUE):
        return np.nan
    if not isinstance(value, str | Real | Decimal) or isinstance(value, np.timedelta64):
        raise ValueError("no number")
    return float(value.replace(",", ".") if isinstance(value, str) else value)


def _find_day_first(texts: list[str]) -> bool | None:
    """Return whether the day comes before the month, or None if no date shows it."""
    for text in texts:
        if match := re.match(r"\s*(\d\d?)[-/](\d\d?)[-/]", text):
            first, second = int(match[1]), int(match[2])
            if max(first, second) > 12:
                return first > 12
    return None


def _parse_with_arrow(cells: pa.Array) -> np.ndarray | None:
    """Return a batch as times or as floats, or None if its cells must be parsed one by one."""
    import pyarrow as pa

    candidates = []
    if is_arrow_text(cells):
        candidates = [pa.int64(), pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")]
    elif pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        candidates = [pa.timestamp("us")]
    elif pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        candidates = [cells.type]
    for arrow_type in candidates:
        with suppress(ValueError):  # Arrow's ArrowInvalid is a ValueError.
            typed = cast_or_fail_fast(cells, arrow_type, safe=pa.types.is_date(cells.type))
            if pa.types.is_timestamp(arrow_type):
                return arrow.as_numpy(typed.view(pa.int64()), np.iinfo(np.int64).min).view(TIME)
            return arrow.as_numpy(typed.cast(pa.float64(), safe=False), np.nan)
    return None
