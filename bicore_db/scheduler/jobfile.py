"""Read a job file, and find every mistake in it before a job runs."""

import difflib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, get_args
from urllib.parse import quote
from zoneinfo import ZoneInfo

from bicore_db.errors import ArgumentError, InputError, MissingFileError
from bicore_db.io import Options
from bicore_db.scheduler import bounded_toml, spool, tasks, triggers
from bicore_db.types import Duplicates
from bicore_db.util.arguments import require_choice, require_int

Kinds = dict[str, Any]  # key → the types that its value may have
_NUMBER, _COLUMN = (int, float), (str, int, bool)
_TOP: Kinds = {"database": str, "name": str, "threads": int, "timeout": _NUMBER}
_TOP |= {"timezone": str, "watch": list, "job": list}
_EVERY_JOB: Kinds = {"task": str, "name": str, "every": str, "cron": str}
_READING: Kinds = dict.fromkeys(("sep", "encoding", "decimal", "layout", "missing"), str)
_READING |= {"header": bool, "skip": int, "min_weight": _NUMBER}
_TASKS: dict[str, Kinds] = {
    "drain": {"spool": str, "settle": _NUMBER, "watch": list},
    "sync": dict.fromkeys(("source", "query", "url", "table", "duplicates"), str)
    | dict.fromkeys(("upper", "lower", "weight", "time"), _COLUMN)
    | _READING
    | {"allow_empty": bool, "watch": list},
    "expire": {"window": str, "watch": list},
    "refresh": {},
    "verify": {"repair": bool},
    "compact": {},
    "snapshot": {"path": str},
}
_NEEDED = {"expire": ["window"], "snapshot": ["path"]}
_WORDS = {str: "text in quotes", int: "a whole number", bool: "true or false", list: "a list"}


class Job(NamedTuple):
    name: str
    task: str
    options: dict[str, Any]  # the task's keywords
    when: timedelta | triggers.Cron


class JobFile(NamedTuple):
    path: Path
    database: Path
    name: str  # the graph's schema
    threads: int | None
    timeout: float
    jobs: list[Job]


def read(path: tasks.PathLike) -> JobFile:
    path = Path(path).expanduser().absolute()
    try:
        top = bounded_toml.load(path)
    except FileNotFoundError:
        raise MissingFileError(f"no such job file: {path}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as TOML: {_brief(error)}") from None
    with _blaming(str(path)):
        _check_keys(top, _TOP, ["database", "job"])
        database = _beside(path, top["database"])
        threads = require_int(top["threads"], "threads") if "threads" in top else None
        if not top.get("timeout", 0) >= 0:
            raise ArgumentError(f"timeout must be a number of seconds, not {top['timeout']}")
        tasks.check_watch(top.get("watch", ()))
        zone = _zone(top["timezone"]) if "timezone" in top else None
        if not top["job"] or not all(isinstance(job, dict) for job in top["job"]):
            raise ArgumentError("write each job under a line [[job]]")
    jobs: list[Job] = []
    names: set[str] = set()
    for number, table in enumerate(top["job"], 1):
        with _blaming(f"{path}, job {number}"):
            job = _job(table, path, zone, top.get("watch", ()))
            if job.options.get("path") == database:
                raise ArgumentError("path is the database itself; give the snapshot another")
            if job.name in names:
                if "name" in table:
                    raise ArgumentError(f"an earlier job has the name {job.name!r} too")
                job = job._replace(name=f"{job.name}-{number}")
        jobs.append(job)
        names.add(job.name)
    file = JobFile(path, database, top.get("name", "bicore"), threads, top.get("timeout", 30), jobs)
    with _blaming(str(path)):
        _check_spools(file)
    return file


def _check_spools(file: JobFile) -> None:
    others = {file.database: "the database", file.path: "the job file"}
    for key, what in (("path", "a snapshot"), ("source", "a source")):
        others |= {job.options[key]: what for job in file.jobs if key in job.options}
    spool.check_outside(
        {job.options["spool"] for job in file.jobs if "spool" in job.options}, others
    )


def _job(table: dict[str, Any], path: Path, zone: ZoneInfo | None, watch: Any) -> Job:
    if "task" not in table:
        _check_keys(table, _EVERY_JOB | {k: object for t in _TASKS.values() for k in t}, ["task"])
    task = require_choice(table["task"], list(_TASKS), "task")
    _check_keys(table, _EVERY_JOB | _TASKS[task], _NEEDED.get(task, []))
    if ("every" in table) == ("cron" in table):
        raise ArgumentError(
            'it needs exactly one trigger, as in every = "1s" or cron = "0 3 * * *"'
        )
    when = (
        triggers.duration(table["every"], "every")
        if "every" in table
        else triggers.Cron(table["cron"], zone)
    )
    options = {key: value for key, value in table.items() if key not in _EVERY_JOB}
    for key in options.keys() & {"spool", "path", "source"}:
        options[key] = _beside(path, options[key])
    if "watch" in _TASKS[task]:
        options["watch"] = tasks.check_watch(options.get("watch", watch))
    if "url" in options:
        options["url"] = _url(options["url"], path)
    if task == "sync":
        tasks.check_origin(*map(options.get, ("source", "query", "url", "table")))
        require_choice(options.get("duplicates", "last"), get_args(Duplicates), "duplicates")
        Options(**{key: options[key] for key in options.keys() & _READING})
    if task == "expire":
        triggers.duration(options["window"], "window")
    tasks.check_settle(options.get("settle", 0))
    return Job(table.get("name", task), task, options, when)


def _check_keys(table: dict[str, Any], kinds: Kinds, needed: list[str]) -> None:
    for key, value in table.items():
        if key not in kinds:
            near = difflib.get_close_matches(key, kinds, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(kinds)}"
            raise ArgumentError(f"unknown key {key!r}; {hint}")
        allowed = kinds[key] if isinstance(kinds[key], tuple) else (kinds[key],)
        if key == "job" and isinstance(value, dict):
            raise ArgumentError("write each job under a line [[job]], with double brackets")
        if type(value) not in allowed and object not in allowed:
            wanted = "a number" if float in allowed else _WORDS[allowed[0]]
            raise ArgumentError(f"{key} must be {wanted}, not {value!r}")
        if value == "" or (isinstance(value, str) and "\0" in value):
            raise ArgumentError(f"{key} cannot be {value!r}")
    for key in needed:
        if key not in table:
            raise ArgumentError(f"the key {key!r} is missing")


def _beside(job_file: Path, path: str) -> Path:
    try:
        os.fsencode(path)
    except UnicodeError:
        raise ArgumentError(
            f"this locale cannot spell the path {path!r}; set PYTHONUTF8=1"
        ) from None
    return Path(os.path.normpath(job_file.parent / os.path.expanduser(path)))


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ArgumentError(f"unknown timezone {name!r}; write one like 'Europe/Oslo'") from None


def _url(url: str, job_file: Path) -> str:
    """Fill in each `${VARIABLE}`, and place a SQLite or DuckDB file beside the job file."""

    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise ArgumentError(f"url needs the environment variable {found[1]}, which is not set")
        is_password = url[: found.start()].endswith(":") and url[found.end() :].startswith("@")
        return quote(os.environ[found[1]], safe="") if is_password else os.environ[found[1]]

    url = re.sub(r"\$\{(\w+)\}", value, url)
    if on_disk := re.fullmatch(r"((?:sqlite|duckdb)[+\w]*:///)(?!:memory:|file:)([^?]+)(.*)", url):
        return f"{on_disk[1]}{_beside(job_file, on_disk[2])}{on_disk[3]}"
    return url


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except ArgumentError as error:
        raise InputError(f"{place}: {_brief(error)}") from None


def _brief(error: Exception) -> str:
    """It may quote a value of any length."""
    return re.sub(r"(?s)^(.{400}).{100,}(.{200})$", r"\1 … \2", str(error))
