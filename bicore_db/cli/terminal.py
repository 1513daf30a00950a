"""The user's terminal: notices, the wording of errors, Ctrl-C, and the progress bar."""

import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bicore_db.util import progress

log = logging.getLogger("bicore_db")

_KEYWORDS = (
    "upper|lower|weight|time|sep|header|encoding|skip|decimal|duplicates|name|replace|layout|"
    "missing|min_weight|memory"
)
QUOTED = "|".join(rf"{quote}(?:\\.|[^{quote}\\])*{quote}" for quote in "'\"")  # the user's own text
_QUOTED_OR_KEYWORD = re.compile(rf"(?<= )(?:{QUOTED}|({_KEYWORDS})=(True|False|'[a-z]+')?)")


def worded(message: str) -> str:
    """The library's message as one printable line, with flags in place of keywords."""
    from bicore_db.results import printable

    def flag(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        value = match[2] or ""
        value = f" {value[1:-1]}" if value.startswith("'") else ""
        has_value = not match[2] and re.match(r"""['"\w-]""", message[match.end() :])
        name = "no-" * (match[2] == "False") + match[1].replace("_", "-")
        return f"--{name}{value}{' ' * bool(has_value)}"

    message = re.sub(r"\w+=True \((--[\w-]+)\)", r"\1", message)
    message = re.sub(r"\s*\n\s*", " ", re.sub(r"(?s)\n\s*LINE \d+:.*", "", message).strip())
    return printable(_QUOTED_OR_KEYWORD.sub(flag, message))


def on_stop(handler: Any) -> None:
    """Say what Ctrl-C and SIGTERM do."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


@contextmanager
def stoppable() -> Iterator[None]:
    """Within the block, either signal raises KeyboardInterrupt, until `on_stop` says otherwise."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    on_stop(signal.default_int_handler)
    try:
        yield
    except (SystemError, RuntimeError, ImportError) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, KeyboardInterrupt):  # compiled code wraps it
            cause = cause.__cause__ or cause.__context__
        if cause or str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.title()}: " if record.levelno > logging.INFO else ""
        print(label + worded(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def notices(logger: logging.Logger = log, handler: logging.Handler | None = None) -> Iterator[None]:
    """Print what the library logs."""
    handler, level = handler or _Notices(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = logger is log  # or its lines would come twice
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = True


@contextmanager
def working(stage: str) -> Iterator[None]:
    """On a terminal, show a bar that follows the library's stages and goes with the block."""
    if not sys.stderr.isatty():
        yield
        return
    from numba.core import event
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(stage, total=None)
    compiling = bar.add_task("Compiling kernels, this once", total=None, visible=False)

    def listen(stage: str, done: int, total: int) -> None:
        if stage == progress.FINISHED:
            return
        bar.update(task, description=stage, refresh=stage != bar.tasks[task].description)
        # Through `update`, a total cannot become unknown again, and a full bar stops the clock.
        bar.tasks[task].completed, bar.tasks[task].total = done, total or None

    class Compiles(event.Listener):
        depth = 0  # a kernel's compile includes those of the kernels it calls

        def on_start(self, _: Any) -> None:
            self.depth += 1
            bar.update(compiling, visible=True)

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            bar.update(compiling, visible=self.depth > 0)

    progress.listeners.append(listen)
    try:
        with bar, event.install_listener("numba:compile", Compiles()):
            yield
    finally:
        progress.listeners.remove(listen)
