"""Apply CSV or JSON Lines as they come down a pipe, in small batches."""

import logging
import math
import signal
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Unpack, get_args

from bicore_db import io
from bicore_db.errors import ArgumentError, InputError, Message, OptionName
from bicore_db.graph import connect, engine_of
from bicore_db.scheduler.rounds import apply_good_rows, describe_set_aside
from bicore_db.scheduler.signals import noting_stop_signals
from bicore_db.types import ChangeOptions, Late, PathLike, UpdateMethod
from bicore_db.util.arguments import require_choice, require_int

log = logging.getLogger("bicore_db")

_LABEL = "standard input"


def apply_stream(
    database: PathLike,
    stream: IO[bytes],
    *,
    name: str = "bicore",
    batch_size: int = 10_000,
    batch_seconds: float = 1.0,
    method: UpdateMethod = "auto",
    late: Late = "ignore",
    strict_ids: bool = True,
    timeout: float = 30.0,
    threads: int | None = None,
    **options: Unpack[ChangeOptions],
) -> Iterator[SimpleNamespace]:
    """Apply a stream of changes in batches, and yield each batch's counts once it is committed.

    The counts are those of `Update`, and `rejected` for the rows that were set aside. A batch ends
    when it has `batch_size` lines, or when its first is `batch_seconds` old. The stream must be
    binary, and not yet read from. The database is locked only while a batch is applied. A bad line
    raises an error that says how far the stream was applied. SIGTERM and SIGINT take effect only
    once the lines that were read are committed, since nobody can read those again.
    """
    require_choice(method, get_args(UpdateMethod), "method")
    batch_size = require_int(batch_size, "batch_size")
    if not 0 <= batch_seconds < math.inf:
        cause = "{} must be a number of seconds, not {}"
        raise ArgumentError(Message(cause, OptionName("batch_seconds"), batch_seconds))
    reader = io.StreamReader(_LABEL, io.Options.of(options))
    with (
        noting_stop_signals() as signals,
        connect(
            database, name=name, threads=threads, timeout=timeout, strict_ids=strict_ids
        ) as graph,
    ):
        release = engine_of(graph).database.release
        release()
        lines_applied = 0
        try:
            for batch in reader.batches(stream, batch_size, batch_seconds, lambda: bool(signals)):
                if (rows := reader.read(batch, lines_applied)) is not None:
                    update, reasons = apply_good_rows(graph, rows, late, method)
                    release()
                    if reasons:
                        log.warning("set aside %s", describe_set_aside(reasons))
                    counts = {key: value for key, value in vars(update).items() if key[0] != "_"}
                    yield SimpleNamespace(**counts, rejected=len(reasons))
                lines_applied += batch.count(b"\n")
        except InputError as error:
            raise _with_progress(error, lines_applied) from None
    if signals:
        signal.raise_signal(signals[0])


def _with_progress(error: InputError, lines_applied: int) -> InputError:
    """Return the error with a last sentence that says how far the stream was applied."""
    progress = "Nothing was applied"
    if lines_applied:
        progress = f"Only lines 1 to {lines_applied} were applied"
    if error.remedy:
        remedy = Message("{}. {}", error.remedy, progress)
        return InputError(error.cause, place=error.place, remedy=remedy)
    return InputError(Message("{}. {}", error.cause, progress), place=error.place)
