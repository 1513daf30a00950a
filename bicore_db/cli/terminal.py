"""The user's terminal: errors and notices, Ctrl-C, and the progress bar."""

import logging
import re
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import click

from bicore_db.errors import ArgumentError, BicoreError, InputError, raise_if_interrupt
from bicore_db.types import FormatOptions, ReadOptions
from bicore_db.util import progress

log = logging.getLogger("bicore_db")

# The keywords that name a column, in the order of `--columns`.
COLUMN_ROLES = [
    key for key in ReadOptions.__annotations__ if key not in FormatOptions.__annotations__
]

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*["]"""
# A keyword may be followed by its flag in brackets. After SET, it is one of DuckDB's settings.
_KEYWORD = rf"(?<= )(?<!SET )(?P<keyword>\w+)=(?P<value>{_QUOTED}|[\w-]*)(?: \(--[\w-]+\))?"
# The cause of a wrong argument may name it without an equals sign, as in "min_size must be".
_BARE_KEYWORD = r"^\w+(?= must )|(?<!\S)[a-z]+_[a-z_]+(?![\w=])"


# Errors and notices


def format_error(error: BaseException, columns: bool = False) -> str:
    """Return an error as one line that speaks of flags. `columns` is as in `spell_as_flags`."""
    if not isinstance(error, BicoreError):
        return _one_line(str(error) or "out of memory")
    message = error.cause
    # Only these causes name keywords: a wrong argument, or the option that a source does not fit.
    if isinstance(error, ArgumentError):
        message = re.sub(_BARE_KEYWORD, _with_equals_sign, message)
        message = spell_as_flags(f" {message}", columns).lstrip()
    elif isinstance(error, InputError) and error.remedy:
        message = spell_as_flags(message, columns)
    if error.place:
        message = f"{error.place}: {message}"
    if error.remedy:
        message += spell_as_flags(f"; {error.remedy}", columns)
    return _one_line(message)


def format_notice(notice: str) -> str:
    """Return a logged message as one line that speaks of flags."""
    context = click.get_current_context(silent=True)
    return _one_line(spell_as_flags(notice, context is not None and "columns" in context.params))


def _with_equals_sign(match: re.Match[str]) -> str:
    return f"{match[0]}=" if match[0] in _keywords_with_flags() else match[0]


def spell_as_flags(text: str, columns: bool = False) -> str:
    """Replace each Python keyword that follows a space by its flag. Quoted text stays as it is.

    `columns` is for the commands in which --upper and --lower name a vertex, so that a column has
    to be named with --columns.

    >>> spell_as_flags("give layout='lists', header=False or skip=2, not 'a sep=b'")
    "give --layout lists, --no-header or --skip 2, not 'a sep=b'"
    >>> spell_as_flags("give upper=0 and lower=2, or weight=3, or time=", columns=True)
    'give --columns 0,2, or --columns ,,3, or --columns ,,,TIME'
    """
    keywords = _keywords_with_flags()

    def spell(match: re.Match[str]) -> str:
        keyword, value = match["keyword"], match["value"]
        if keyword not in keywords:
            return match[0]
        if columns and keyword in COLUMN_ROLES and value != "False":
            lower = {} if match["lower"] is None else {"lower": match["lower"]}
            return _columns_flag({keyword: value, **lower})
        flag = keyword.replace("_", "-")
        if value == "False":
            return f"--no-{flag}"
        if value in ("True", ""):
            return f"--{flag}"
        if re.fullmatch(r"'\w+'", value):  # A shell needs no quotes around a plain word.
            value = value[1:-1]
        return f"--{flag} {value}"

    pattern = rf"(?<!\S)(?:{_QUOTED})|{_KEYWORD}"
    if columns:
        pattern += r"(?: and lower=(?P<lower>\d*))?"  # One flag names both sides.
    return re.sub(pattern, spell, text)


def _columns_flag(named: dict[str, str]) -> str:
    """Return the --columns that names these roles, and keeps those that the user has named."""
    context = click.get_current_context(silent=True)
    given = context.params.get("columns") if context else None
    columns = dict(
        zip(COLUMN_ROLES, re.findall(r'("[^"]*"|[^,]*)(?:,|$)', given or ""), strict=False)
    )
    columns |= {role: value or role.upper() for role, value in named.items()}
    text = ",".join(columns.get(role, "") for role in COLUMN_ROLES).rstrip(",")
    return f"--columns {shlex.quote(text if ',' in text else text + ',')}"


def _keywords_with_flags() -> set[str | None]:
    """Return the options for reading and, while a command runs, the flags of every command.

    The running command's own would not do, because a remedy may be to run another command.
    """
    keywords: set[str | None] = set(ReadOptions.__annotations__)
    context = click.get_current_context(silent=True)
    if context and isinstance(group := context.find_root().command, click.Group):
        for command in group.commands.values():
            keywords.update(one.name for one in command.params if isinstance(one, click.Option))
    return keywords


def _one_line(message: str) -> str:
    """Join a message's lines, drop DuckDB's echo of the SQL, and spell out control characters."""
    from bicore_db.results import printable

    message = re.sub(r"(?s)\n *LINE \d+:.*", "", message)
    return printable(" ".join(filter(None, map(str.strip, message.split("\n")))))


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.title()}: " if record.levelno > logging.INFO else ""
        print(label + format_notice(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def print_notices(
    logger: logging.Logger = log, handler: logging.Handler | None = None
) -> Iterator[None]:
    """Within the block, print what the library logs to standard error."""
    handler = handler or _NoticeHandler()
    previous_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = logger is log  # A child logger's lines would be printed by `log` again.
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
        logger.propagate = True


# Signals


def set_stop_handler(handler: Callable[[int, FrameType | None], object] | signal.Handlers) -> None:
    """Set what Ctrl-C and SIGTERM do."""
    for number in _STOP_SIGNALS:
        signal.signal(number, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM raise KeyboardInterrupt, and restore their handlers afterwards."""
    previous_handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    set_stop_handler(signal.default_int_handler)
    try:
        yield
    except (SystemError, RuntimeError, ImportError) as error:
        raise_if_interrupt(error)
        raise
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


# The progress bar


@contextmanager
def working(first_stage: str) -> Iterator[None]:
    """On a terminal, show a bar that follows the library's stages until the block ends."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    stage_line = bar.add_task(first_stage, total=None)
    compile_line = bar.add_task(progress.COMPILING, total=None, visible=False)

    def show_stage(stage: str, done: int, total: int) -> None:
        if stage == progress.FINISHED:
            return
        task = bar.tasks[stage_line]
        bar.update(stage_line, description=stage, refresh=stage != task.description)
        # Through `update`, a total cannot become unknown again, and a full bar stops the clock.
        task.completed = done
        task.total = total or None

    def show_compile(is_compiling: bool) -> None:
        bar.update(compile_line, visible=is_compiling)

    stop_watching = progress.watch_compiles(show_compile)
    progress.listeners.append(show_stage)
    try:
        with bar:
            yield
    finally:
        progress.listeners.remove(show_stage)
        stop_watching()
