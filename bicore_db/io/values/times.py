"""Read times, in UTC. A cell that can mean only one time, such as ISO text, fits every reading."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Message, Option, OptionName, Place
from bicore_db.io.options import one_of
from bicore_db.io.tables import (
    BadCell,
    Cells,
    convert_each,
    distinct,
    is_arrow,
    is_arrow_text,
    is_null,
    missing_mask,
    quote_value,
    try_cast,
)
from bicore_db.io.values.readings import Column
from bicore_db.io.values.weights import as_number, is_number, plain_numbers
from bicore_db.util import arrow
from bicore_db.util.rows import NO_TIME

TIME = np.dtype("datetime64[us]")
# The readings of a number are a unit of time since 1970, a spreadsheet's day, and 20240131.
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}  # in a second
_NUMBER_READINGS = [*_TICKS, "days", "digits"]
# The readings of a date such as 01/02/03 are the orders of its day, month and year.
_ORDERS = ["dmy", "mdy", "ymd"]
_YEAR_1980, _YEAR_2100 = 315_532_800, 4_102_444_800  # A number must be a time between these.
_YEAR_1, _YEAR_10000 = -62_135_596_800, 253_402_300_800
_SPREADSHEET_1970 = 25_569

_MONTHS = str.split("jan feb mar apr may jun jul aug sep oct nov dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d\d|\d{4})"
_NAMED_DATES = [
    re.compile(rf"(?i){_WEEKDAY}{_DAY}[- /]?{_MONTH},?[- /]?{_YEAR}"),
    re.compile(rf"(?i){_WEEKDAY}{_MONTH} +{_DAY},? +{_YEAR}"),
]
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.年])(\d\d?)[-/.月](\d{4}|\d\d?)日?")
_CLOCK = re.compile(
    r"(?i)(\d\d?)[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s?([ap]m)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?"
)


class Times(Column):
    """With `any_seconds`, a number that a program passes may be seconds in any year."""

    role = "time"

    def __init__(self, time_format: str | None = None, any_seconds: bool = False) -> None:
        readings = [*_NUMBER_READINGS, *_ORDERS]
        if any_seconds:
            readings = ["any seconds", *(name for name in readings if name not in ("s", "days"))]
        super().__init__([time_format] if time_format else readings)
        self._format = time_format

    def values(self, cells: Cells) -> dict[str, np.ndarray]:
        if self._format in (None, "%s") and (numbers := plain_numbers(cells)) is not None:
            return {name: _from_numbers(numbers, name) for name in self.fitting}
        is_formatted = self._format and is_arrow_text(cells)
        if not is_formatted and (times := _plain_times(cells)) is not None:
            return dict.fromkeys(self.fitting, times)
        values, indices = distinct(cells)
        certain = _in_range(np.array(list(map(certain_time, values)), TIME).view(np.int64))
        if not self._format and np.isnat(certain).sum() == sum(map(is_null, values)):
            return dict.fromkeys(self.fitting, certain[indices])
        read = {name: _read_as(values, name) for name in self.fitting}
        return {name: np.where(np.isnat(it), certain, it)[indices] for name, it in read.items()}

    def excused(self, cells: Cells) -> np.ndarray:
        return missing_mask(cells, words=True)

    def misfit(self, cell: object) -> tuple[str, str]:
        problem = f"does not match {self._format!r}" if self._format else "fits no known form"
        if not self._format and (is_date(cell) or is_epoch(cell)):
            problem = "is no time in the form of those above it"
        return f"the time {quote_value(cell)} {problem}", self.choice(cell)

    def choice(self, cell: object) -> str:
        forms = one_of("time_format", _likely_formats(str(cell)))
        return Message(
            "give its form, as in {}, or take none with {}", forms, Option("time", False)
        )


def _likely_formats(text: str) -> list[str]:
    if not (match := _NUMERIC_DATE.match(text)):
        return ["%s", "%Y%m%d"] if is_number(text) else ["%d/%m/%Y %H:%M"]
    year = "%Y" if len(match[4]) == 4 else "%y"
    orders = [("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d")]
    if len(match[1]) == 4:
        orders = [("%Y", "%m", "%d"), ("%Y", "%d", "%m")]
    clock = text[match.end() :]
    hour = "%I" if re.search(r"(?i)[ap]m", clock) else "%H"
    for part, code in ((r"\d\d?", hour), (r"\d\d", "%M"), (r"\d\d", "%S"), ("(?i)[ap]m", "%p")):
        clock = re.sub(part, code, clock, count=1)
    return [match[2].join(order) + clock for order in orders[: 2 if year == "%Y" else 3]]


def _plain_times(cells: Cells) -> np.ndarray | None:
    """Return times at once, if the cells are Arrow's times or dates, or its ISO text."""
    if not is_arrow(cells):
        return None
    import pyarrow as pa

    times = None
    if is_arrow_text(cells):
        times = try_cast(cells, pa.timestamp("us")) or try_cast(cells, pa.timestamp("us", "UTC"))
    elif pa.types.is_timestamp(cells.type) and cells.type.unit == "ns":
        times = cells.cast(pa.timestamp("us"), safe=False)
    elif pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        times = try_cast(cells, pa.timestamp("us"))
    if times is None:
        return None
    return _in_range(arrow.as_numpy(times.view(pa.int64()), NO_TIME))


def _in_range(micros: np.ndarray) -> np.ndarray:
    is_in_range = (micros >= _YEAR_1 * 10**6) & (micros < _YEAR_10000 * 10**6)
    return np.where(is_in_range, micros, NO_TIME).view(TIME)


def certain_time(value: Any) -> date | np.datetime64 | None:
    """Return the time of a date, a datetime or ISO text."""
    with suppress(ValueError, OverflowError):
        if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d|\d{8}T", value):
            value = datetime.fromisoformat(value)
        value = getattr(value, "start_time", value)  # A pandas period has one.
        if isinstance(value, datetime) and value.tzinfo:
            value = value.astimezone(UTC).replace(tzinfo=None)
        return value if isinstance(value, date | np.datetime64) and not is_null(value) else None
    return None


def _read_as(values: list[Any], reading: str) -> np.ndarray:
    if reading in _ORDERS:
        return np.array([_from_text(value, reading) for value in values], TIME)
    if "%" in reading and reading != "%s":
        return np.array([_from_format(value, reading) for value in values], TIME)
    numbers = np.array(list(map(as_number, values)))
    with_commas = np.array([as_number(value, ",") for value in values])
    return _from_numbers(np.where(np.isnan(numbers), with_commas, numbers), reading)


def _from_numbers(numbers: np.ndarray, reading: str) -> np.ndarray:
    if reading in _ORDERS:
        return np.full(len(numbers), None, TIME)
    if reading == "digits":
        is_long = (numbers >= 19e6) & (numbers < 21e12) & (numbers == np.trunc(numbers))
        values, indices = np.unique(np.where(is_long, numbers, 0), return_inverse=True)
        return np.array([_from_digits(f"{value:.0f}") for value in values], TIME)[indices]
    if reading == "days":  # A spreadsheet keeps its days to about a millisecond.
        micros = np.rint((numbers - _SPREADSHEET_1970) * 86_400) * 1e6
    else:
        micros = np.rint(numbers * (1e6 / _TICKS.get(reading, 1)))
    low, high = (_YEAR_1980, _YEAR_2100) if reading in _NUMBER_READINGS else (_YEAR_1, _YEAR_10000)
    fits = (micros >= low * 1e6) & (micros < high * 1e6)
    if reading in _TICKS:
        fits |= numbers == 0  # This is the same time in every unit.
    elif reading == "any seconds":
        fits &= np.isnat(_from_numbers(numbers, "digits"))
    return np.where(fits, micros, NO_TIME).astype(np.int64).view(TIME)


def _from_digits(text: str) -> datetime | None:
    """Read 20240131, which may go on with the hour, the minute and the second."""
    if len(text) in (8, 10, 12, 14) and "1900" <= text[:4] <= "2100":
        with suppress(ValueError):
            return datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}")
    return None


def _from_format(value: object, time_format: str) -> date | np.datetime64 | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    with suppress(ValueError, re.error):
        return certain_time(datetime.strptime(str(value), time_format))
    return None


def _from_text(value: object, order: str) -> datetime | None:
    """Read a date as people write it, with a clock anywhere in it."""
    if not isinstance(value, str):
        return None
    clock = _CLOCK.search(value)
    text = (value.replace(clock[0].strip(), "") if clock else value).strip(" ,").removesuffix("T")
    if match := _NUMERIC_DATE.fullmatch(text):
        order = "ymd" if len(match[1]) == 4 else order
        day, month, year = (match.group(1, 3, 4)[order.index(part)] for part in "dmy")
        # Nobody writes the month first between points, and a short year ahead is hardly meant.
        is_ahead = order == "ymd" and len(year) == 2 and date.today().year % 100 < int(year) < 69
        if is_ahead or (order == "mdy" and match[2] == ".") or len(year) == 1:
            return None
    elif match := _NAMED_DATES[0].fullmatch(text) or _NAMED_DATES[1].fullmatch(text):
        day, month, year = match["day"], _MONTHS.index(match["month"].lower()) + 1, match["year"]
    else:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as in strptime
    with suppress(ValueError, OverflowError):
        midnight = datetime(century + int(year), int(month), int(day))
        return midnight + _time_of_day(clock[0]) if clock else midnight
    return None


def _time_of_day(value: object) -> timedelta:
    """Return a clock's time since midnight in UTC."""
    if is_null(value):
        return timedelta()
    if isinstance(value, timedelta):
        return value
    if isinstance(value, str | time) and (match := _CLOCK.fullmatch(str(value).strip())):
        hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups("")
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        zone = int(f"{sign}1") * (60 * int(zone_hours or 0) + int(zone_minutes or 0))
        if hours < 24 and int(minute) < 60:
            seconds = float(second.replace(",", ".") or 0)
            return timedelta(hours=hours, minutes=int(minute) - zone, seconds=seconds)
    raise InputError(
        f"{quote_value(value)} is not a time of day",
        remedy=Message("write it as 17:30, or take the dates alone with {}", Option("time")),
    )


def read_clocks(cells: Cells) -> np.ndarray:
    return convert_each(_time_of_day, cells, "timedelta64[us]")


def is_clock(value: object) -> bool:
    return isinstance(value, time | timedelta) or bool(_CLOCK.fullmatch(str(value)))


def is_date(value: object) -> bool:
    if isinstance(value, str) and (value.isdecimal() or len(value) > 60):
        return False
    return certain_time(value) is not None or any(map(partial(_from_text, value), _ORDERS))


def is_epoch(value: object) -> bool:
    """Return whether a number could be a time from 1990 to 2039, in any unit or as 20240131."""
    number = as_number(value)
    if any(6.3e8 < number / ticks < 2.2e9 for ticks in _TICKS.values()):
        return True
    digits = f"{number:.0f}"
    return number.is_integer() and "199" < digits < "204" and _from_digits(digits) is not None


def query_time(value: object, name: str) -> np.datetime64:
    """Return the time that an argument gives. A year or a month stands for its first moment."""
    if re.fullmatch(r"(19|20)\d\d(-(0[1-9]|1[0-2]))?", str(value)):
        return np.datetime64(str(value), "us")
    column = Times(any_seconds=not isinstance(value, str))
    with suppress(BadCell, InputError):
        (moment,) = column.read([value], 0, lambda _: Place())
        column.settle()
        if not np.isnat(moment):
            return moment
    raise ArgumentError(
        Message("{} must be one time, not {}", OptionName(name), quote_value(value)),
        remedy="write it as 2024-01-31 or 2024-01-31 12:00:00",
    )
