"""Read times: dates, ISO text, epoch numbers, and dates as spreadsheets write them."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from bicore_db.io.cells import (
    BadCell,
    Cells,
    distinct,
    each,
    is_arrow,
    is_missing,
    is_text,
    quote_value,
)
from bicore_db.util import arrow

TIME = np.dtype("datetime64[us]")
REMEDY = "write times as 2024-01-31 12:00:00, or take none with time=False"
NO_VALUE = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n", "-"})
MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{{4}}|\d\d)"
    rf"|\d\d?[- ]{MONTH}[- ](\d{{4}}|\d\d)|{MONTH} \d\d?,? \d{{4}})(?=$|,?[ T]\d\d?:)"
)
UNITS = (1, 1e3, 1e6, 1e9)  # in a second
EPOCH = (6.3e8, 2.2e9)  # the seconds of 1990 and 2039
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(DATE.match(value.strip()))
    return isinstance(value, date | np.datetime64)


def is_epoch(value: Any) -> bool:
    """Whether a number could be a time from 1990 to 2039: epoch seconds or finer, or 20240131."""
    if isinstance(value, str) and re.fullmatch(r"\d{1,3}(\D\d{3}){2,}", value):
        value = re.sub(r"\D", "", value)  # a spreadsheet set its thousands apart
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    if re.fullmatch(r"(199|20[0-3])\d(0[1-9]|1[0-2])([0-2]\d|3[01])", str(value).strip()):
        return True
    return any(EPOCH[0] < number / unit < EPOCH[1] for unit in UNITS)


class TimeReader:
    """Reads one column batch by batch, and holds it to one unit and one order of day and month."""

    def __init__(self) -> None:
        self.day_first: bool | None = None
        self.unit: int | None = None  # a place in UNITS

    def __call__(self, cells: Cells) -> np.ndarray:
        found = None
        if is_arrow(cells):
            if (found := _at_once(cells)) is not None:
                return found if found.dtype == TIME else self._from_epoch(found)
        elif not any(cell is not None for cell in cells):
            return np.full(len(cells), None, TIME)
        with suppress(BadCell):
            found = each(_number, cells, np.float64)
        if found is not None:
            return self._from_epoch(found)
        if self.day_first is None:
            self.day_first = _day_first(distinct(cells))
        return each(self._one, cells, TIME)

    def _from_epoch(self, numbers: np.ndarray) -> np.ndarray:
        """Seconds, or a finer unit if the largest number needs one. NaN is no time."""
        if not self.unit and numbers.min() > 1e8 and numbers.max() < 1e11:
            self.unit = 0
            return np.rint(numbers * 1e6).astype(np.int64).view(TIME)
        if not ((numbers < 19000101) | (numbers > 21001231) | (np.floor(numbers) < numbers)).any():
            with suppress(ValueError):  # all are dates such as 20240131
                days, places = np.unique(numbers, return_inverse=True)
                dates = [None if np.isnan(d) else date.fromisoformat(f"{d:.0f}") for d in days]
                return np.array(dates, TIME)[places]
        size = np.nan_to_num(np.abs(numbers))
        largest = int(size.argmax())
        if size[largest] > 1e19:
            raise BadCell(largest, f"{numbers[largest]:g} is too large for a time; {REMEDY}")
        needed = int(np.searchsorted([1e11, 1e14, 1e17], size[largest]))
        if not size[largest]:  # zeros show no unit
            return numbers.astype(TIME)
        self.unit = needed if self.unit is None else self.unit
        coarser = sum(
            (size > EPOCH[0] * unit) & (size < EPOCH[1] * unit) for unit in UNITS[: self.unit]
        )
        if needed > self.unit or np.mean(coarser) > 0.05:
            raise BadCell(
                largest,
                f"the time {numbers[largest]:.0f} is not in the unit of others in its column; "
                f"{REMEDY}",
            )
        return np.rint(numbers * (1e6 / UNITS[self.unit])).astype(TIME)

    def _one(self, value: Any) -> Any:
        """A time in UTC without its zone, or None. Among dates, a number stands for itself."""
        if isinstance(value, datetime) and value.tzinfo:
            return value.astimezone(UTC).replace(tzinfo=None)
        if isinstance(value, date | np.datetime64):
            return None if is_missing(value) else value
        with suppress(ValueError, BadCell):
            return TimeReader()._from_epoch(np.array([_number(value)]))[0]
        if not isinstance(value, str):
            raise ValueError(f"{quote_value(value)} is not a time; {REMEDY}")
        return self._one(self._parse(value.strip()))

    def _parse(self, text: str) -> datetime:
        with suppress(ValueError):
            return datetime.fromisoformat(text.removesuffix(" UTC"))
        if found := DATE.match(text):
            parts = re.findall(r"\w+", found[0])
            spaced = " ".join(p[:3] if p.isalpha() else p for p in parts)
            spaced += text[found.end() :].lstrip(",")
            year = "%Y" if len(parts[2]) == 4 else "%y"
            if len(parts[0]) == 4 and parts[0].isdigit():
                form = "%Y %m %d"
            elif not found[3]:
                form = f"%b %d {year}" if parts[0].isalpha() else f"%d %b {year}"
            elif found[3] == "." or self.day_first or int(parts[0]) == int(parts[1]):
                form = f"%d %m {year}"
            elif self.day_first is None:
                raise ValueError(
                    f"{quote_value(text)} may start with the day or the month; {REMEDY}"
                )
            else:
                form = f"%m %d {year}"
            for clock in CLOCKS:
                with suppress(ValueError):
                    return datetime.strptime(spaced, form + clock)
        raise ValueError(f"{quote_value(text)} is not a time; {REMEDY}")


def _number(value: Any) -> float:
    if is_missing(value) or (isinstance(value, str) and value.strip().lower() in NO_VALUE):
        return np.nan
    if not isinstance(value, str | Real | Decimal) or isinstance(value, np.timedelta64):
        raise ValueError("no number")
    return float(value.replace(",", ".") if isinstance(value, str) else value)


def _day_first(values: list[Any]) -> bool | None:
    for value in values:
        if isinstance(value, str) and (found := re.match(r"\s*(\d\d?)[-/](\d\d?)[-/]", value)):
            first, second = int(found[1]), int(found[2])
            if max(first, second) > 12:
                return first > 12
    return None


def _at_once(cells: Any) -> np.ndarray | None:
    """An Arrow batch as times or as numbers, or None if its cells need a look one by one."""
    import pyarrow as pa

    kinds = []
    if is_text(cells):
        kinds = [pa.int64(), pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")]
    elif pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        kinds = [pa.timestamp("us")]
    elif pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        kinds = [cells.type]
    for kind in kinds:
        with suppress(ValueError):  # Arrow's ArrowInvalid is one
            cells[:8].cast(kind, safe=False)  # a failing cast is slow, so fail on a few cells
            typed = cells.cast(kind, safe=pa.types.is_date(cells.type))
            if pa.types.is_timestamp(kind):
                return arrow.as_numpy(typed.view(pa.int64()), np.iinfo(np.int64).min).view(TIME)
            return arrow.as_numpy(typed.cast(pa.float64(), safe=False), np.nan)
    return None
