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

from bicore_db.errors import BicoreError, Message, Option, raise_if_interrupt
from bicore_db.util import progress

log = logging.getLogger("bicore_db")

Spelling = Callable[[Option], str]

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


# Errors and notices


def as_flag(option: Option) -> str:
    """Return an option as the user would type it in a shell.

    >>> as_flag(Option("header", False)), as_flag(Option("time_format", "%d %b"))
    ('--no-header', "--time-format '%d %b'")
    """
    name = "scheduler" if option.name == "executor" else option.name.replace("_", "-")
    if option.value is False:
        return f"--no-{name}"
    if option.value is True or option.value is ...:
        return f"--{name}"
    values = option.value if isinstance(option.value, list | tuple) else [option.value]
    return " ".join(f"--{name} {shlex.quote(str(value))}" for value in values or [""])


def _spelled(part: object, spell: Spelling) -> object:
    """Return a message or an error with its options spelled, and anything else as it is."""
    if isinstance(part, BicoreError):
        template = f"{'{0}: ' if part.place else ''}{{1}}{'; {2}' if part.remedy else ''}"
        part = Message(template, part.place, part.cause, part.remedy)
    return part.spelled(spell) if isinstance(part, Message) else part


def _one_line(message: str) -> str:
    """Join a message's lines, drop DuckDB's echo of the SQL, and spell out control characters."""
    from bicore_db.results import printable

    message = re.sub(r"(?s)\n *LINE \d+:.*", "", message)
    return printable(" ".join(filter(None, map(str.strip, message.split("\n")))))


def format_error(error: BaseException, spell: Spelling = as_flag) -> str:
    return _one_line(str(_spelled(error, spell)) or "out of memory")


class Notices(logging.Handler):
    """Prints each record on one line of standard error, with its options as `spell` writes them."""

    def __init__(self, spell: Spelling = as_flag) -> None:
        super().__init__()
        self.spell = spell

    def prefix(self, record: logging.LogRecord) -> str:
        return f"{record.levelname.title()}: " if record.levelno > logging.INFO else ""

    def emit(self, record: logging.LogRecord) -> None:
        text, *values = (_spelled(part, self.spell) for part in (record.msg, *(record.args or ())))
        lines = [self.prefix(record) + (str(text) % tuple(values) if values else str(text))]
        if record.exc_info:
            lines += logging.Formatter().formatException(record.exc_info).split("\n")
        print(*map(_one_line, lines), sep="\n", file=sys.stderr, flush=True)


@contextmanager
def reporting(notices: Notices) -> Iterator[None]:
    """Within the block, print what the library logs, and end the command on a user's error."""
    handlers, level = log.handlers, log.level
    log.handlers = [notices]
    log.setLevel(logging.INFO)
    try:
        yield
    except BrokenPipeError:
        raise  # Click exits quietly on this one.
    except click.UsageError as error:  # It may quote a file's name, which a shell's glob supplied.
        raise click.UsageError(_one_line(error.format_message()), error.ctx) from None
    except (BicoreError, OSError, MemoryError) as error:
        raise click.ClickException(format_error(error, notices.spell)) from None
    finally:
        log.handlers = handlers
        log.setLevel(level)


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

    progress.listeners.append(show_stage)
    progress.compile_listeners.append(lambda active: bar.update(compile_line, visible=active))
    try:
        with bar:
            yield
    finally:
        progress.listeners.pop()
        progress.compile_listeners.pop()
