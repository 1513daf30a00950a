"""Read durations such as `90s`, and cron's five fields as cron reads them."""

import re
from datetime import timedelta
from typing import Any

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
    if isinstance(value, str) and not _PIECE.sub("", value):
        seconds = sum(float(count) * _UNITS[unit] for count, unit in _PIECE.findall(value))
    if not 0.001 <= seconds <= _LONGEST.total_seconds():
        raise ArgumentError(
            f"{name} must be a length of time such as '500ms', '30s', '5m', '1h30m', '7d' or '2w', "
            f"not {value!r}"
        )
    return timedelta(seconds=seconds)


def cron(text: str, timezone: Any) -> Any:
    """An APScheduler trigger. Its own `from_crontab` counts weekdays from Monday, and wants both
    the day and the weekday to match where cron wants either."""
    from apscheduler.triggers.combining import OrTrigger
    from apscheduler.triggers.cron import CronTrigger

    fields = _SHORT.get(text, text).lower().split()
    try:
        if len(fields) != len(_FIELDS):
            raise ValueError("it needs five fields: minute, hour, day, month and weekday")
        *values, weekdays = (_values(f, *form) for f, form in zip(fields, _FIELDS, strict=True))
    except ValueError as error:
        raise ArgumentError(f"cron = {text!r} is no schedule: {error}") from None
    minute, hour, day, month = (",".join(map(str, sorted(found))) for found in values)
    days = [{"day": day}, {"day_of_week": ",".join(sorted({_DAYS[n % 7] for n in weekdays}))}]
    if fields[2][0] == "*" or fields[4][0] == "*":
        days = [days[0] | days[1]]
    first = min(values[2])
    if all(first > (29 if m == 2 else 30 if m in (4, 6, 9, 11) else 31) for m in values[3]):
        days = days[1:]
    if not days:
        raise ArgumentError(f"cron = {text!r} names no day that exists")
    found = [
        CronTrigger(minute=minute, hour=hour, month=month, timezone=timezone, **d) for d in days
    ]
    return found[0] if len(found) == 1 else OrTrigger(found)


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
