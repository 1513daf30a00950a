"""Read a job's schedule: a duration such as `90s`, or five fields as cron reads them."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from apscheduler.triggers.base import BaseTrigger
from cronsim import CronSim, CronSimError

from bicore_db.errors import ArgumentError

_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?) ?(ms|[smhdw]) ?")
_LONGEST_DURATION = timedelta(days=36_500)

_NICKNAMES = {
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
    """An APScheduler trigger that fires when cron would. With no `zone`, it goes by local time.

    APScheduler's own cron trigger skips and repeats runs where the clocks change, counts weekdays
    from Monday, and needs both the day and the weekday to match where cron needs either.
    """

    def __init__(self, text: str, zone: tzinfo | None) -> None:
        self.zone = zone or _LocalZone()
        try:
            minute, hour, day, month, weekday = _NICKNAMES.get(text.strip().lower(), text).split()
            # To cronsim only a star means every hour, and a range cannot end on a Sunday called 0.
            hour = "*" if hour == "0-23" else hour
            weekday = re.sub(r"(?i)(?<!0)(?<!sun)-(sun|0)\b", "-7", weekday)
            self.fields = f"{minute} {hour} {day} {month} {weekday}"
            next(CronSim(self.fields, datetime.now(UTC)))
        except (CronSimError, ValueError, StopIteration) as error:
            raise ArgumentError(
                f"cron = {text!r} is no schedule"
                + (f": {error}" if isinstance(error, CronSimError) else ""),
                remedy="write five fields (minute, hour, day, month and weekday) or one of "
                f"{', '.join(_NICKNAMES)}, or use every",
            ) from None

    def __str__(self) -> str:
        return f"cron[{self.fields}]"

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        after = (previous_fire_time or now - timedelta(microseconds=1)).astimezone(UTC)
        runs = (run.astimezone(UTC) for run in CronSim(self.fields, after.astimezone(self.zone)))
        # During an hour that the clocks repeat, cronsim may offer a time in its first occurrence.
        return next(run for run in runs if run > after)


class _LocalZone(tzinfo):
    """The C library's local time, which understands every form of TZ, as `ZoneInfo` does not."""

    def utcoffset(self, time: datetime | None) -> timedelta:
        assert time
        return time.replace(tzinfo=UTC) - time.replace(tzinfo=None).astimezone(UTC)

    def fromutc(self, time: datetime) -> datetime:
        return datetime.fromtimestamp(time.replace(tzinfo=UTC).timestamp()).replace(tzinfo=self)

    def dst(self, time: datetime | None) -> None:
        return None

    def tzname(self, time: datetime | None) -> None:
        return None
