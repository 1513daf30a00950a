"""Read a job file, and find every mistake in it before any job runs.

A job's keys are its task's parameters. Their annotations say which values a key may have, so a
new task or option needs no change here.
"""

import difflib
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints
from urllib.parse import quote
from zoneinfo import ZoneInfo

import msgspec

from bicore_db import scheduler
from bicore_db.errors import ArgumentError, InputError, MissingFileError, Place
from bicore_db.scheduler import spool, tasks, triggers
from bicore_db.types import Column, PathLike
from bicore_db.util.arguments import require_choice

TASKS: dict[str, Callable[..., object]] = {name: getattr(tasks, name) for name in scheduler.__all__}

Table = dict[str, Any]  # as `tomllib` returns it

_FILE_KEYS = {
    "database": PathLike,
    "name": str,
    "threads": Annotated[int, msgspec.Meta(ge=1, lt=2**31)],
    "timeout": Annotated[float, msgspec.Meta(ge=0)],
    "strict_ids": bool,
    "timezone": str,
    "watch": list,
    "job": Annotated[list[dict], msgspec.Meta(min_length=1)],
}
_JOB_KEYS = {"task": str, "name": str, "every": str, "cron": str}

_MAX_BYTES = 1 << 20
# `tomllib` takes quadratic time and memory in the parts of a dotted key.
_LONG_DOTTED_NAME = re.compile(r"""(?:\.\s*+(?:[\w-]++|"(?:\\.|[^"\\])*+"|'[^']*+')\s*+){32}""")
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_FILE_URL = re.compile(r"((?:sqlite|duckdb)[+\w]*:///)(?!:memory:|file:)([^?]+)(.*)")


class Job(NamedTuple):
    name: str
    task: str  # a key of TASKS
    options: Table  # the task's keyword arguments
    when: timedelta | triggers.Cron


class JobFile(NamedTuple):
    path: Path
    database: Path
    timeout: float
    options: Table  # the other keyword arguments of `connect`
    jobs: list[Job]


def read(path: PathLike) -> JobFile:
    """Return a job file's checked content, with every path made absolute."""
    path = Path(path).expanduser().absolute()
    with _errors_at(Place(str(path))):
        settings = _convert(_load_toml(path), _FILE_KEYS, ["database", "job"], path.parent)
        database, timeout = settings.pop("database"), settings.pop("timeout", 30)
        watch = tasks.check_watch(settings.pop("watch", ()))
        zone = _find_zone(settings.pop("timezone")) if "timezone" in settings else None
        jobs: dict[str, Job] = {}
        for number, table in enumerate(settings.pop("job"), 1):
            with _errors_at(Place(str(path), "job", number)):
                job = _read_job(table, path.parent, zone, watch)
                if job.options.get("path") == database:
                    raise ArgumentError("path is the database itself", remedy="give another")
                is_renamed = job.name in jobs and "name" not in table
                name = f"{job.name}-{number}" if is_renamed else job.name
                if name in jobs:
                    raise ArgumentError(f"an earlier job has the name {name!r} too")
            jobs[name] = job._replace(name=name)

        def paths(key: str) -> list[Path]:
            return [job.options[key] for job in jobs.values() if key in job.options]

        others = {database: "the database", path: "the job file"}
        others |= dict.fromkeys(paths("path"), "a snapshot")
        others |= dict.fromkeys(paths("source"), "a source")
        spool.check_outside(paths("spool"), others)
    return JobFile(path, database, timeout, settings, list(jobs.values()))


def _read_job(table: Table, folder: Path, zone: ZoneInfo | None, watch: tasks.Pairs) -> Job:
    task = require_choice(table.get("task"), list(TASKS), "task")
    annotations, required = _keys_of(TASKS[task])
    options = _convert(table, _JOB_KEYS | annotations, required, folder)
    name = options.pop("name", options.pop("task"))
    every, cron = options.pop("every", None), options.pop("cron", None)
    if bool(every) == bool(cron):
        raise ArgumentError('it needs exactly one trigger, as in every = "1s" or cron = "@daily"')
    when = triggers.Cron(cron, zone) if cron else triggers.parse_duration(every, "every")
    if "watch" in annotations:
        options.setdefault("watch", watch)
    if "url" in options:
        options["url"] = _resolve_url(options["url"], folder)
    tasks.check_options(TASKS[task], options)
    return Job(name, task, options, when)


def _keys_of(task: Callable[..., object]) -> tuple[Table, list[str]]:
    """Return the annotation of each of a task's keys, and the keys that have no default."""
    hints, required = get_type_hints(task), []
    annotations: Table = {}
    _graph, *parameters = inspect.signature(task).parameters.values()
    for parameter in parameters:
        hint = hints[parameter.name]
        if parameter.kind is parameter.VAR_KEYWORD:
            annotations |= get_type_hints(get_args(hint)[0])  # It is `Unpack` of a TypedDict.
        elif datetime not in get_args(hint):  # A fixed moment makes no sense on a schedule.
            annotations[parameter.name] = hint
            required += [parameter.name] if parameter.default is parameter.empty else []
    return annotations, required


def _convert(table: Table, annotations: Table, required: Iterable[str], folder: Path) -> Table:
    """Return a table's values, checked against their annotations and with paths resolved."""
    values = {}
    for key, value in table.items():
        if key not in annotations:
            similar = difflib.get_close_matches(key, annotations, 1)
            all_keys = f"the keys are {', '.join(annotations)}"
            remedy = f"did you mean {similar[0]!r}?" if similar else all_keys
            raise ArgumentError(f"unknown key {key!r}", remedy=remedy)
        if isinstance(value, str) and (not value or "\0" in value):
            raise ArgumentError(f"{key} cannot be {value!r}")
        try:
            values[key] = _convert_value(key, value, annotations[key], folder)
        except msgspec.ValidationError as error:
            advice = "write each job under a line [[job]]" if key == "job" else None
            raise ArgumentError(f"{key} has a wrong value: {error}", remedy=advice) from None
    for key in required:
        if key not in table:
            raise ArgumentError(f"the key {key!r} is missing")
    return values


def _convert_value(key: str, value: object, annotation: Any, folder: Path) -> object:
    is_union = get_origin(annotation) in (Union, UnionType)
    members = get_args(annotation) if is_union else (annotation,)
    if os.PathLike[str] in members:
        return _resolve_path(msgspec.convert(value, str), folder)
    if get_origin(members[0]) is Literal:  # Unlike msgspec's error, this lists the choices.
        return require_choice(value, get_args(members[0]), key)
    if annotation == Column and value is False:  # To a type checker, False is an int.
        return value
    # TOML has no None, and a duration stays text.
    kinds = tuple(member for member in members if member not in (NoneType, timedelta))
    return msgspec.convert(value, Union[kinds])  # noqa: UP007


def _resolve_path(path: str, folder: Path) -> Path:
    try:
        os.fsencode(path)
    except UnicodeError:
        raise ArgumentError(
            f"this locale cannot spell the path {path!r}", remedy="set PYTHONUTF8=1"
        ) from None
    return Path(os.path.normpath(folder / os.path.expanduser(path)))


def _resolve_url(url: str, folder: Path) -> str:
    """Fill in each `${VARIABLE}`, and make a SQLite or DuckDB file relative to `folder`."""

    def value_of(match: re.Match[str]) -> str:
        name = match[1]
        if name not in os.environ:
            raise ArgumentError(f"url needs the environment variable {name}, which is not set")
        is_password = url[: match.start()].endswith(":") and url[match.end() :].startswith("@")
        return quote(os.environ[name], safe="") if is_password else os.environ[name]

    expanded = _VARIABLE.sub(value_of, url)
    if match := _FILE_URL.fullmatch(expanded):
        scheme, path, parameters = match.groups()
        return f"{scheme}{_resolve_path(path, folder)}{parameters}"
    return expanded


def _find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ArgumentError(f"unknown timezone {name!r}", remedy="try 'Europe/Oslo'") from None


def _load_toml(path: Path) -> Table:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES >> 20} MiB")
        text = re.sub(r"\r\n?", "\n", data.decode("utf-8-sig"))
        if _LONG_DOTTED_NAME.search(text):
            raise ValueError("a dotted name has more than the limit of 32 parts")
        return tomllib.loads(text)
    except FileNotFoundError:
        raise MissingFileError(f"no such job file: {path}") from None
    except (OSError, ValueError, RecursionError) as error:
        raise ArgumentError(f"cannot read it as TOML: {error}") from None


@contextmanager
def _errors_at(place: Place) -> Iterator[None]:
    """Report a bad value in the block as a mistake at a place in the job file."""
    try:
        yield
    except InputError:  # It has its place already.
        raise
    except ValueError as error:
        text = str(error)
        if len(text) > 700:  # It may quote a value of any length.
            raise InputError(f"{text[:400]} … {text[-200:]}", place=place) from None
        cause, remedy = getattr(error, "cause", text), getattr(error, "remedy", None)
        raise InputError(cause, place=place, remedy=remedy) from None
