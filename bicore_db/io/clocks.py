"""Read times that stand in two columns, a date and a clock, as tills and loggers export them.

The clock's column then has the role "time", and the date's has the role "date".
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import time, timedelta

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.table import Cells, Table, convert_each, is_arrow_text, is_missing, quote_value
from bicore_db.io.times import DAY_AS_DIGITS, NO_VALUE, TIME_REMEDY, is_date
from bicore_db.util import arrow

_CLOCK = re.compile(
    r"(?i)(?P<hour>[01]?\d|2[0-4])[:h](?P<minute>[0-5]\d)(:(?P<second>[0-5]\d([.,]\d+)?))?"
    r"\s?((?P<half>[ap])\.?m\.?)?"
    r"\s?(Z|UTC|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)
# These two search what `roles.name_words` gives. A duration is written just as a clock is.
_CLOCK_NAME = re.compile(
    r"(time|zeit|clock)\b|\b(hour|heure|hora|horario|ora|orario|tijd|tid|godzina|czas|saat|время)\b"
    r"|时间|時間|時刻"
)
_DURATION_NAME = re.compile(
    r"\b(play|watch|listen|view|run|lap|lauf|wait|spiel|elapsed|spent|total|finish|response|moving)"
)
_FEW_MINUTES = re.compile(r"[1-5]:\d\d")  # This is more often a song's length than a time of day.
_BARE_CLOCK = re.compile(r"\s*\d+[:h]\d+\s*")
_CELLS_TESTED = 20


def is_clock(value: object) -> bool:
    if isinstance(value, str):
        return bool(_CLOCK.fullmatch(value.strip()))
    return isinstance(value, time | timedelta)  # MySQL and pandas keep a clock as a timedelta.


def _is_day(value: object) -> bool:
    """Return whether a value is a date with no clock, or with midnight, as a workbook has it."""
    text = str(value).strip()
    if is_date(value):
        return not re.search(r"[1-9]\d?:|:\d?[1-9]", text.replace("12:00:00 AM", ""))
    return bool(DAY_AS_DIGITS.fullmatch(text))


def _mostly(test: Callable[[object], object], cells: Sequence[object]) -> bool:
    values = [cell for cell in cells[:_CELLS_TESTED] if not _is_blank(cell)]
    return 2 * sum(bool(test(value)) for value in values) > len(values)


def _is_blank(value: object) -> bool:
    return is_missing(value) or (isinstance(value, str) and value.strip().lower() in NO_VALUE)


class Clocks:
    """The columns of a table that hold clocks, and the column of dates that each belongs to."""

    def __init__(self, table: Table, words: list[str]) -> None:
        self.sample = table.sample
        self.columns = [i for i, cells in enumerate(table.sample) if _mostly(is_clock, cells)]
        self.days = [
            i for i, cells in enumerate(table.sample) if self.columns and _mostly(_is_day, cells)
        ]
        self.clock_of: dict[int, int] = {}  # by column of dates
        for clock in self.columns:
            day = self._nearest_day(clock)
            if day is not None and self._belongs_to(day, clock, words[clock]):
                self.clock_of.setdefault(day, clock)

    def _belongs_to(self, day: int, clock: int, name: str) -> bool:
        if name:
            return bool(_CLOCK_NAME.search(name)) and not _DURATION_NAME.search(name)
        cells = self.sample[clock]
        return abs(day - clock) == 1 and not any(
            _FEW_MINUTES.fullmatch(str(cell)) for cell in cells
        )

    def _nearest_day(self, clock: int) -> int | None:
        return min(self.days, key=lambda day: abs(day - clock), default=None)

    def not_ids(self) -> list[int]:
        """Return the columns that are no side. A lone `3:16` may be an ID, but not `3:16:05`."""
        bare = [
            i
            for i in self.columns
            if _mostly(lambda cell: _BARE_CLOCK.fullmatch(str(cell)), self.sample[i])
        ]
        sure = [i for i in self.columns if i not in bare]
        return [*sure, *self.clock_of, *self.clock_of.values()]

    def joined(self, roles: Mapping[str, int], time_is_named: bool) -> dict[str, int]:
        """Return the roles with both halves of the time. A date that was named is taken alone."""
        position = roles.get("time", -1)
        if position in self.columns:
            date, clock = self._nearest_day(position), position
        elif position in self.clock_of and not time_is_named:
            date, clock = position, self.clock_of[position]
        else:
            return dict(roles)
        if date is None or {date, clock} - {position} <= set(roles.values()):
            return dict(roles)
        return {**roles, "time": clock, "date": date}


def parse_clocks(cells: Cells) -> np.ndarray:
    """Return what each clock adds to its date to give a time in UTC. A blank one adds nothing."""
    if is_arrow_text(cells) and not cells.null_count:
        import pyarrow.compute as pc

        # Arrow parses plain clocks many times faster, but only after a date.
        with suppress(ValueError):
            dated = pc.binary_replace_slice(cells, 0, 0, "1970-01-01 ")
            return arrow.as_numpy(dated.cast("timestamp[us]").view("int64")).view("m8[us]")
    return convert_each(_since_midnight, cells, "timedelta64[us]")


def _since_midnight(value: object) -> timedelta:
    if _is_blank(value):
        return timedelta()
    if isinstance(value, timedelta):
        return value
    match = _CLOCK.fullmatch(str(value).strip())
    if not match:
        raise InputError(f"{quote_value(value)} is not a time of day", remedy=TIME_REMEDY)
    parts = match.groupdict("0")
    hour, minute = int(parts["hour"]), int(parts["minute"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    zone = int(parts["zone_hour"]) * 60 + int(parts["zone_minute"])
    minute += zone if match["sign"] == "-" else -zone
    return timedelta(hours=hour, minutes=minute, seconds=float(parts["second"].replace(",", ".")))
