"""Read times: dates, ISO text, epoch numbers, and dates as spreadsheets write them."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from bicore_db.base import arrow
from bicore_db.sources.cells import Cells, as_list, each, is_arrow, is_missing, is_text, shown

TIME = np.dtype("datetime64[us]")
REMEDY = "write times as 2024-01-31 12:00:00, or take none with time=False"
NO_VALUE = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n", "-"})
MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{{4}}|\d\d)"
    rf"|\d\d?[- ]{MONTH}[- ](\d{{4}}|\d\d)|{MONTH} \d\d?,? \d{{4}})(?=$|,?[ T]\d\d?:)"
)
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
    return any(6.3e8 < number / unit < 2.2e9 for unit in (1, 1e3, 1e6, 1e9))


class TimeReader:
    """Reads one column batch by batch, and holds it to one order of day and month."""

    def __init__(self) -> None:
        self.day_first: bool | None = None

    def __call__(self, cells: Cells) -> np.ndarray:
        if is_arrow(cells) and (times := _at_once(cells)) is not None:
            return times
        if self.day_first is None:
            self.day_first = _day_first(as_list(cells.unique() if is_text(cells) else cells))
        return each(self._one, cells, TIME)

    def _one(self, value: Any) -> Any:
        """A time in UTC without its zone, or None."""
        if is_missing(value) or (isinstance(value, str) and value.strip().lower() in NO_VALUE):
            return None
        if isinstance(value, str):
            try:
                value = float(value.replace(",", "."))
            except ValueError:
                value = self._parse(value.strip())
        if isinstance(value, datetime) and value.tzinfo:
            return value.astimezone(UTC).replace(tzinfo=None)
        if isinstance(value, date | np.datetime64):
            return value
        with suppress(TypeError, ValueError):
            if 1e8 < (seconds := float(value)) < 1e11:
                return round(seconds * 1e6)
            return _from_epoch(np.array([seconds]))[0]
        raise ValueError(f"{shown(value)} is not a time; {REMEDY}")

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
                raise ValueError(f"{shown(text)} may start with the day or the month; {REMEDY}")
            else:
                form = f"%m %d {year}"
            for clock in CLOCKS:
                with suppress(ValueError):
                    return datetime.strptime(spaced, form + clock)
        raise ValueError(f"{shown(text)} is not a time; {REMEDY}")


def _day_first(values: list[Any]) -> bool | None:
    for value in values:
        if isinstance(value, str) and (found := re.match(r"\s*(\d\d?)[-/](\d\d?)[-/]", value)):
            first, second = int(found[1]), int(found[2])
            if max(first, second) > 12:
                return first > 12
    return None


def _at_once(cells: Any) -> np.ndarray | None:
    """The quick way through an Arrow batch, or None if its cells need a look one by one."""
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
            return _from_epoch(arrow.as_numpy(typed.cast(pa.float64(), safe=False), np.nan))
    return None


def _from_epoch(numbers: np.ndarray) -> np.ndarray:
    """Seconds, milliseconds, microseconds or nanoseconds, told apart by size. NaN is no time."""
    if numbers.min() > 1e8 and numbers.max() < 1e11:
        return np.rint(numbers * 1e6).astype(np.int64).view(TIME)
    size = np.abs(numbers)
    if (size > 1e19).any():
        raise ValueError("too large for a time")
    if not ((numbers < 19000101) | (numbers > 21001231) | (np.floor(numbers) < numbers)).any():
        with suppress(ValueError):  # all are dates such as 20240131
            days, places = np.unique(numbers, return_inverse=True)
            dates = [None if np.isnan(day) else date.fromisoformat(f"{day:.0f}") for day in days]
            return np.array(dates, TIME)[places]
    scale = np.array([1e6, 1e3, 1, 1e-3])[np.searchsorted([1e11, 1e14, 1e17], size)]
    return np.rint(numbers * scale).astype(TIME)
