"""Read durations such as `90s`, and cron's five fields as cron reads them."""

import calendar
import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any

from apscheduler.triggers.base import BaseTrigger

from bicore_db.errors import ArgumentError

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_PIECE = re.compile(r"(\d+(?:\.\d+)?) ?(ms|[smhdw]) ?")
_LONGEST = timedelta(days=36_500)

_DAYS = "sun mon tue wed thu fri sat".split()  # noqa: SIM905
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_FIELDS = [  # its name, its least and greatest value, and the names of its values
    ("minute", 0, 59, []),
    ("hour", 0, 23, []),
    ("day", 1, 31, []),
    ("month", 1, 12, _MONTHS),
    ("weekday", 0, 7, _DAYS),
]
_SHORT = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


def duration(value: Any, name: str) -> timedelta:
    """A `timedelta`, or text such as `500ms`, `1h30m` or `7d`. A bare number has no unit."""
    seconds = value.total_seconds() if isinstance(value, timedelta) else 0.0
    if isinstance(value, str) and re.fullmatch(f"(?:{_PIECE.pattern})++", value):
        seconds = sum(float(count) * _UNITS[unit] for count, unit in _PIECE.findall(value))
    if not 0.001 <= seconds <= _LONGEST.total_seconds():
        raise ArgumentError(
            f"{name} must be a length of time such as '500ms', '30s', '5m', '1h30m', '7d' or '2w', "
            f"not {value!r}"
        )
    return timedelta(seconds=seconds)


class Cron(BaseTrigger):
    """APScheduler's own cron trigger skips and repeats runs where the clocks change, counts
    weekdays from Monday, and wants both the day and the weekday where cron wants either.

    With no `zone`, the time is the C library's, which reads any form of TZ.
    """

    def __init__(self, text: str, zone: tzinfo | None) -> None:
        self.text, self.zone = text, zone
        fields = _SHORT.get(text, text).lower().split()
        try:
            if len(fields) != len(_FIELDS):
                raise ValueError("it needs five fields: minute, hour, day, month and weekday")
            values = [_values(field, *form) for field, form in zip(fields, _FIELDS, strict=True)]
        except ValueError as error:
            raise ArgumentError(f"cron = {text!r} is no schedule: {error}") from None
        self._minutes, self._hours, self._days, self._months, weekdays = values
        self._weekdays = {day % 7 for day in weekdays}
        self._days_rule = all if "*" in (fields[2][0], fields[4][0]) else any
        self._set_times = "*" not in (fields[0][0], fields[1][0]) and len(self._hours) < 24
        longest = max(calendar.monthrange(2000, month)[1] for month in self._months)
        if self._days_rule is all and min(self._days) > longest:
            raise ArgumentError(f"cron = {text!r} names no day that exists")
        self._times_on = lru_cache(4)(self._times)

    def __str__(self) -> str:
        return f"cron[{self.text}]"

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        earliest = previous_fire_time.timestamp() + 1 if previous_fire_time else now.timestamp()
        day = datetime.fromtimestamp(earliest, self.zone).date() - timedelta(1)
        while not (later := [moment for moment in self._times_on(day) if moment >= earliest]):
            day += timedelta(1)
        # Python compares two times of one zone by the wall clock, so give a fixed offset.
        offset = datetime.fromtimestamp(min(later), UTC).astimezone(self.zone).utcoffset()
        return datetime.fromtimestamp(min(later), timezone(offset or timedelta()))

    def _times(self, day: date) -> list[float]:
        """The day's runs, in seconds since 1970."""
        matches = day.day in self._days, day.isoweekday() % 7 in self._weekdays
        if day.month not in self._months or not self._days_rule(matches):
            return []
        walls = (datetime.combine(day, time(h, m)) for h in self._hours for m in self._minutes)
        return [moment for wall in walls for moment in self._moments(wall)]

    def _moments(self, wall: datetime) -> list[float]:
        """As in cron, a set time runs once, even if the clocks skip or repeat it."""
        first, second = (wall.replace(tzinfo=self.zone, fold=fold).timestamp() for fold in (0, 1))
        if first <= second:
            return [first] if self._set_times else [first, second]
        while datetime.fromtimestamp(second, self.zone).replace(tzinfo=None) < wall:
            second += 60  # on to the jump
        return [second] if self._set_times else []


def _values(field: str, name: str, least: int, most: int, words: list[str]) -> set[int]:
    def number(text: str) -> int:
        value = words.index(text) + least if text in words else int(text) if text.isdigit() else -1
        if not least <= value <= most:
            raise ValueError(f"the {name} {text!r} is not from {least} to {most}")
        return value

    values: set[int] = set()
    for part in field.split(","):
        if not (found := re.fullmatch(r"(?:\*|(\w+)(?:-(\w+))?)(?:/([1-9]\d*))?", part)):
            raise ValueError(f"the {name} {part!r} is not of the form 5, 1-5, * or */5")
        first = number(found[1]) if found[1] else least
        last = number(found[2]) if found[2] else first if found[1] and not found[3] else most
        if words is _DAYS and last == 0 < first:  # fri-sun
            last = 7
        if last < first:
            raise ValueError(f"the {name} {part!r} runs backwards")
        values.update(range(first, last + 1, int(found[3] or 1)))
    return values
