"""Read a job file, and find every mistake in it before any job runs.

A job's keys are its task's parameters. Their annotations say which values a key may have, and
which keys are paths or durations, so a new task needs no change here.
"""

import difflib
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from types import UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints
from urllib.parse import quote
from zoneinfo import ZoneInfo

from bicore_db import io, scheduler
from bicore_db.errors import ArgumentError, InputError, MissingFileError, Place
from bicore_db.scheduler import spool, tasks, triggers
from bicore_db.scheduler.history import RunRecord
from bicore_db.types import Column, PathLike, ReadOptions
from bicore_db.util.arguments import Pair, require_choice, require_int

TASKS: dict[str, Callable[..., RunRecord]] = {
    name: getattr(tasks, name) for name in scheduler.__all__
}

Table = dict[str, Any]  # as `tomllib` returns it
Annotations = dict[str, object]  # each key's type, written as in a signature

_FILE_KEYS: Annotations = {
    "database": PathLike,
    "name": str,
    "threads": int,
    "timeout": float,
    "strict_ids": bool,
    "timezone": str,
    "watch": tasks.Pairs,
    "job": Sequence[Table],
}
_COMMON_JOB_KEYS: Annotations = {"task": str, "name": str, "every": str, "cron": str}


class _ValueKind(NamedTuple):
    description: str
    toml_types: tuple[type, ...]


_TEXT = _ValueKind("text in quotes", (str,))
_VALUE_KINDS: dict[object, _ValueKind] = {  # by annotation
    str: _TEXT,
    Literal: _TEXT,
    int: _ValueKind("a whole number", (int,)),
    float: _ValueKind("a number", (int, float)),
    bool: _ValueKind("true or false", (bool,)),
    Sequence: _ValueKind("a list", (list,)),
}


class Job(NamedTuple):
    name: str
    task: str  # a key of TASKS
    options: dict[str, Any]  # the task's keyword arguments
    when: timedelta | triggers.Cron


class JobFile(NamedTuple):
    path: Path
    database: Path
    name: str  # the graph's schema
    threads: int | None
    timeout: float
    strict_ids: bool
    jobs: list[Job]


def read(path: PathLike) -> JobFile:
    """Return a job file's checked content, with every path made absolute."""
    path = Path(path).expanduser().absolute()
    settings = _load_toml(path)
    with _errors_at(Place(str(path))):
        _check_keys(settings, _FILE_KEYS, required=["database", "job"])
        database = _resolve_path(settings["database"], path.parent)
        threads = require_int(settings["threads"], "threads") if "threads" in settings else None
        timeout = settings.get("timeout", 30)
        if not timeout >= 0:  # This refuses NaN too.
            raise ArgumentError(f"timeout must be a number of seconds, not {timeout}")
        watch = tasks.check_watch(settings.get("watch", ()))
        zone = _find_zone(settings["timezone"]) if "timezone" in settings else None
        if not settings["job"] or not all(isinstance(table, dict) for table in settings["job"]):
            raise ArgumentError("write each job under a line [[job]]")
    jobs: list[Job] = []
    names: set[str] = set()
    for number, table in enumerate(settings["job"], 1):
        with _errors_at(Place(str(path), "job", number)):
            job = _read_job(table, path.parent, zone, watch)
            if job.options.get("path") == database:
                raise ArgumentError(
                    "path is the database itself", remedy="give the snapshot another"
                )
            if job.name in names:
                if "name" in table:
                    raise ArgumentError(f"an earlier job has the name {job.name!r} too")
                job = job._replace(name=f"{job.name}-{number}")
        jobs.append(job)
        names.add(job.name)
    name, strict_ids = settings.get("name", "bicore"), settings.get("strict_ids", False)
    file = JobFile(path, database, name, threads, timeout, strict_ids, jobs)
    with _errors_at(Place(str(path))):
        _check_spools(file)
    return file


def _read_job(table: Table, folder: Path, zone: ZoneInfo | None, default_watch: list[Pair]) -> Job:
    if "task" not in table:  # This always raises, and names a misspelt "task" as such.
        every_option = {key: object for task in TASKS.values() for key in _task_keys(task)}
        _check_keys(table, _COMMON_JOB_KEYS | every_option, required=["task"])
    task = require_choice(table["task"], list(TASKS), "task")
    annotations = _task_keys(TASKS[task])
    _check_keys(table, _COMMON_JOB_KEYS | annotations, _required_keys(TASKS[task]))
    when = _read_trigger(table, zone)

    options = {key: value for key, value in table.items() if key in annotations}
    if "watch" in annotations:
        options["watch"] = tasks.check_watch(options.get("watch", default_watch))
    if "url" in options:
        options["url"] = _resolve_url(options["url"], folder)
    if "settle" in options:
        tasks.check_settle(options["settle"])
    if task == "expire":
        tasks.check_limits(options.get("window"), options.get("min_weight"))
    if task == "sync":
        tasks.check_origin(*(options.get(key) for key in ("source", "query", "url", "table")))
    io.Options.of({key: options[key] for key in ReadOptions.__annotations__ if key in options})
    for key, value in options.items():
        options[key] = _read_option(key, value, annotations[key], folder)
    return Job(table.get("name", task), task, options, when)


def _read_trigger(table: Table, zone: ZoneInfo | None) -> timedelta | triggers.Cron:
    if ("every" in table) == ("cron" in table):
        raise ArgumentError(
            'it needs exactly one trigger, as in every = "1s" or cron = "0 3 * * *"'
        )
    if "every" in table:
        return triggers.parse_duration(table["every"], "every")
    return triggers.Cron(table["cron"], zone)


def _read_option(key: str, value: object, annotation: object, folder: Path) -> object:
    """Return the value to pass to the task. Resolve a path, and check a duration or a choice."""
    alternatives = _alternatives(annotation)
    if os.PathLike in alternatives:
        return _resolve_path(str(value), folder)
    if timedelta in alternatives:
        triggers.parse_duration(value, key)
    if Literal in alternatives:
        require_choice(value, alternatives[Literal], key)
    return value


def _check_spools(file: JobFile) -> None:
    spools = {job.options["spool"] for job in file.jobs if "spool" in job.options}
    other_files = {file.database: "the database", file.path: "the job file"}
    for key, description in (("path", "a snapshot"), ("source", "a source")):
        other_files |= {job.options[key]: description for job in file.jobs if key in job.options}
    spool.check_outside(spools, other_files)


# Keys and their types


def _task_keys(task: Callable[..., RunRecord]) -> Annotations:
    """Return the annotation of each parameter after the graph to which TOML can give a value."""
    hints = get_type_hints(task)
    annotations: Annotations = {}
    for parameter in _parameters_after_graph(task):
        if parameter.kind is parameter.VAR_KEYWORD:
            (typed_dict,) = get_args(hints[parameter.name])  # It is an `Unpack[typed_dict]`.
            annotations |= get_type_hints(typed_dict)
        else:
            annotations[parameter.name] = hints[parameter.name]
    return {key: annotation for key, annotation in annotations.items() if _value_kinds(annotation)}


def _required_keys(task: Callable[..., RunRecord]) -> list[str]:
    return [
        parameter.name
        for parameter in _parameters_after_graph(task)
        if parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
    ]


def _parameters_after_graph(task: Callable[..., RunRecord]) -> list[inspect.Parameter]:
    return list(inspect.signature(task).parameters.values())[1:]


def _alternatives(annotation: object) -> dict[object, tuple[Any, ...]]:
    """Return the types in a union, each with its arguments.

    >>> _alternatives(str | Literal["a", "b"])
    {<class 'str'>: (), typing.Literal: ('a', 'b')}
    """
    is_union = get_origin(annotation) in (Union, UnionType)
    members = get_args(annotation) if is_union else (annotation,)
    return {get_origin(member) or member: get_args(member) for member in members}


def _value_kinds(annotation: object) -> list[_ValueKind]:
    """Return the kinds of TOML value that fit an annotation."""
    kinds = [_VALUE_KINDS[member] for member in _alternatives(annotation) if member in _VALUE_KINDS]
    if annotation == Column:  # `false` takes no column. To a type checker it is an int.
        kinds.append(_VALUE_KINDS[bool])
    return kinds


def _check_keys(table: Table, annotations: Annotations, required: list[str]) -> None:
    for key, value in table.items():
        if key not in annotations:
            similar = difflib.get_close_matches(key, annotations, 1)
            all_keys = f"the keys are {', '.join(annotations)}"
            remedy = f"did you mean {similar[0]!r}?" if similar else all_keys
            raise ArgumentError(f"unknown key {key!r}", remedy=remedy)
        if key == "job" and isinstance(value, dict):
            raise ArgumentError("write each job under a line [[job]], with double brackets")
        kinds = _value_kinds(annotations[key])
        if kinds and not any(type(value) in kind.toml_types for kind in kinds):
            raise ArgumentError(f"{key} must be {kinds[0].description}, not {value!r}")
        if isinstance(value, str) and (not value or "\0" in value):
            raise ArgumentError(f"{key} cannot be {value!r}")
    for key in required:
        if key not in table:
            raise ArgumentError(f"the key {key!r} is missing")


# Paths, URLs and time zones

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_FILE_URL = re.compile(r"((?:sqlite|duckdb)[+\w]*:///)(?!:memory:|file:)([^?]+)(.*)")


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
        raise ArgumentError(
            f"unknown timezone {name!r}", remedy="write one like 'Europe/Oslo'"
        ) from None


# TOML within limits. `tomllib` has none: it recurses on lists, and takes quadratic time in a key.

_MAX_BYTES = 1 << 20
_MAX_DIGITS = 50
_MAX_DEPTH = 10  # of lists, tables and dotted keys

_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\[\s\S]|[^\\"]|"(?!""))*+"*'  # a multi-line basic string
    r'|"(?:\\.|[^\\"\n])*+"?'  # a basic string
    r"|'''(?:[^']|'(?!''))*+'*"  # a multi-line literal string
    r"|'[^'\n]*+'?"  # a literal string
    r"|#.*"
)
_TOKEN = re.compile(r"[\[\]{}]|[^\[\]{}=,]+")  # a bracket, a key or a value
_LONG_NUMBER = re.compile(rf"\s*[+-]?\d(?:[._+-]?[^\W_]){{{_MAX_DIGITS}}}")


def _load_toml(path: Path) -> Table:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES >> 20} MiB")
        text = re.sub(r"\r\n?", "\n", data.decode("utf-8-sig"))
        _check_limits(text)
        return tomllib.loads(text)
    except FileNotFoundError:
        raise MissingFileError(f"no such job file: {path}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as TOML: {_shorten(str(error))}") from None


def _check_limits(text: str) -> None:
    """Raise ValueError for deep nesting or a long number, outside strings and comments."""
    structure = _STRING_OR_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
    depth = 0
    for number, line in enumerate(structure.split("\n"), 1):
        for token in _TOKEN.findall(line):
            if token in ("[", "{"):
                depth += 1
            elif token in ("]", "}"):
                depth -= 1
            if max(depth, token.count(".")) > _MAX_DEPTH:
                raise ValueError(f"line {number} nests deeper than the limit of {_MAX_DEPTH}")
            if _LONG_NUMBER.match(token):
                raise ValueError(
                    f"line {number} has a number longer than the limit of {_MAX_DIGITS} digits"
                )


# Errors


@contextmanager
def _errors_at(place: Place) -> Iterator[None]:
    """Report a bad argument in the block as a mistake at a place in the job file."""
    try:
        yield
    except ArgumentError as error:
        raise InputError(_shorten(error.cause), place=place, remedy=error.remedy) from None


def _shorten(text: str) -> str:
    """Cut the middle out of a long message, since it may quote a value of any length."""
    return text if len(text) < 700 else f"{text[:400]} … {text[-200:]}"
