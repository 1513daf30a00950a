"""Read a job's schedule: a duration such as `90s`, or five fields as cron reads them."""

import calendar
import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from apscheduler.triggers.base import BaseTrigger

from bicore_db.errors import ArgumentError

_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?) ?(ms|[smhdw]) ?")
_LONGEST_DURATION = timedelta(days=36_500)


class _Field(NamedTuple):
    """One of cron's five fields."""

    name: str
    least: int
    greatest: int
    words: tuple[str, ...] = ()  # the names of its values, from the least


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_FIELDS = (
    _Field("minute", 0, 59),
    _Field("hour", 0, 23),
    _Field("day", 1, 31),
    _Field("month", 1, 12, _MONTHS),
    _Field("weekday", 0, 7, _WEEKDAYS),
)
_CRON_RANGE = re.compile(r"(?:\*|(?P<first>\w+)(?:-(?P<last>\w+))?)(?:/(?P<step>[1-9]\d*))?")
_CRON_ALIASES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


def parse_duration(value: object, name: str) -> timedelta:
    """Return a `timedelta`, or text such as `1h30m`, as a `timedelta`. A bare number is refused."""
    seconds = 0.0
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, str) and re.fullmatch(f"(?:{_DURATION_PART.pattern})++", value):
        parts = _DURATION_PART.findall(value)
        seconds = sum(float(count) * _SECONDS_PER_UNIT[unit] for count, unit in parts)
    if not 0.001 <= seconds <= _LONGEST_DURATION.total_seconds():
        raise ArgumentError(
            f"{name} must be a length of time such as '500ms', '30s', '5m', '1h30m', '7d' or '2w', "
            f"not {value!r}"
        )
    return timedelta(seconds=seconds)


class Cron(BaseTrigger):
    """An APScheduler trigger that fires when cron would.

    APScheduler's own cron trigger skips and repeats runs where the clocks change, counts weekdays
    from Monday, and needs both the day and the weekday to match where cron needs either.

    With no `zone`, the local time is the C library's, which understands every form of TZ.
    """

    def __init__(self, text: str, zone: tzinfo | None) -> None:
        self.text = text
        self.zone = zone
        parts = _CRON_ALIASES.get(text.strip().lower(), text).lower().split()
        if text.lstrip().startswith("@") and len(parts) != len(_FIELDS):
            raise ArgumentError(
                f"cron = {text!r} is none of {', '.join(_CRON_ALIASES)}",
                remedy="for a job that runs at the start and then at an interval, use every",
            )
        try:
            if len(parts) != len(_FIELDS):
                raise ValueError("it needs five fields: minute, hour, day, month and weekday")
            values = [_parse_field(part, field) for part, field in zip(parts, _FIELDS, strict=True)]
        except ValueError as error:
            raise ArgumentError(f"cron = {text!r} is no schedule: {error}") from None
        self._minutes, self._hours, self._days, self._months, weekdays = values
        self._weekdays = {weekday % 7 for weekday in weekdays}

        # Cron has two rules that depend on whether a field starts with a star.
        any_minute, any_hour, any_day, _, any_weekday = (part.startswith("*") for part in parts)
        self._needs_day_and_weekday = any_day or any_weekday
        self._has_set_times = not any_minute and not any_hour and len(self._hours) < 24

        leap_year = 2000
        longest_month = max(calendar.monthrange(leap_year, month)[1] for month in self._months)
        if self._needs_day_and_weekday and min(self._days) > longest_month:
            raise ArgumentError(f"cron = {text!r} names no day that exists")
        self._cached_runs_on = lru_cache(4)(self._runs_on)

    def __str__(self) -> str:
        return f"cron[{self.text}]"

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        earliest = previous_fire_time.timestamp() + 1 if previous_fire_time else now.timestamp()
        # Start a day early, since a change of the clocks can push a run past midnight.
        day = datetime.fromtimestamp(earliest, self.zone).date() - timedelta(days=1)
        while not (upcoming := [run for run in self._cached_runs_on(day) if run >= earliest]):
            day += timedelta(days=1)
        next_run = min(upcoming)
        # Python compares two times of one zone by the wall clock, so return a fixed offset.
        offset = datetime.fromtimestamp(next_run, UTC).astimezone(self.zone).utcoffset()
        return datetime.fromtimestamp(next_run, timezone(offset or timedelta()))

    def _runs_on(self, day: date) -> list[float]:
        """Return the day's runs, in seconds since 1970."""
        matches = (day.day in self._days, day.isoweekday() % 7 in self._weekdays)
        is_due = all(matches) if self._needs_day_and_weekday else any(matches)
        if day.month not in self._months or not is_due:
            return []
        return [
            run
            for hour in self._hours
            for minute in self._minutes
            for run in self._runs_at(datetime.combine(day, time(hour, minute)))
        ]

    def _runs_at(self, wall_time: datetime) -> list[float]:
        """Return the runs for a time on the wall clock, in seconds since 1970.

        As in cron, a set time runs once, even if the clocks skip or repeat it. Any other schedule
        runs whenever the clock shows its time.
        """
        first = wall_time.replace(tzinfo=self.zone, fold=0).timestamp()
        second = wall_time.replace(tzinfo=self.zone, fold=1).timestamp()
        if first <= second:  # The clock shows this time once, or twice if the two differ.
            return [first] if self._has_set_times else [first, second]
        if not self._has_set_times:
            return []
        jump = second  # The clock skips this time, so look for the minute at which it jumps.
        while datetime.fromtimestamp(jump, self.zone).replace(tzinfo=None) < wall_time:
            jump += 60
        return [jump]


def _parse_field(text: str, field: _Field) -> set[int]:
    """Return the values in a list of ranges, such as `1-5,*/10`."""
    values: set[int] = set()
    for part in text.split(","):
        match = _CRON_RANGE.fullmatch(part)
        if not match:
            raise ValueError(f"the {field.name} {part!r} is not of the form 5, 1-5, * or */5")
        first = _parse_value(match["first"], field) if match["first"] else field.least
        if match["last"]:
            last = _parse_value(match["last"], field)
        elif match["first"] and not match["step"]:
            last = first
        else:
            last = field.greatest
        if field.name == "weekday" and last == 0 and first > 0:  # Sunday is 7 in "fri-sun".
            last = 7
        if last < first:
            raise ValueError(f"the {field.name} {part!r} runs backwards")
        values.update(range(first, last + 1, int(match["step"] or 1)))
    return values


def _parse_value(text: str, field: _Field) -> int:
    if text in field.words:
        return field.least + field.words.index(text)
    if text.isdigit() and field.least <= int(text) <= field.greatest:
        return int(text)
    raise ValueError(f"the {field.name} {text!r} is not from {field.least} to {field.greatest}")
