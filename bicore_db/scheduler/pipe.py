"""Apply CSV or JSON Lines as they come down a pipe, in small batches."""

import logging
import math
from collections.abc import Iterator
from typing import IO, Unpack, get_args

from bicore_db import io
from bicore_db.errors import ArgumentError, InputError, Message, OptionName
from bicore_db.graph import connect, engine_of
from bicore_db.results import Update
from bicore_db.scheduler.rounds import apply_good_rows, describe_set_aside
from bicore_db.types import Late, PathLike, ReadOptions, UpdateMethod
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
    **options: Unpack[ReadOptions],
) -> Iterator[Update]:
    """Apply a stream of changes in batches, and yield each batch's update once it is committed.

    A batch ends when it has `batch_size` lines, or when its first is `batch_seconds` old. The
    stream must be binary, and not yet read from. The database is locked only while a batch is
    applied. A bad line raises an error that says how far the stream was applied.
    """
    require_choice(method, get_args(UpdateMethod), "method")
    batch_size = require_int(batch_size, "batch_size")
    if not 0 <= batch_seconds < math.inf:
        cause = "{} must be a number of seconds, not {}"
        raise ArgumentError(Message(cause, OptionName("batch_seconds"), batch_seconds))
    reader = io.StreamReader(_LABEL, io.Options.of(options))
    with connect(
        database, name=name, threads=threads, timeout=timeout, strict_ids=strict_ids
    ) as graph:
        engine_of(graph).database.release()
        lines_applied = 0
        try:
            for batch in reader.batches(stream, batch_size, batch_seconds):
                # Only the first rows announce their columns.
                with io.without_column_notices(reader.has_rows):
                    rows = reader.read(batch, lines_applied)
                if rows is not None:
                    update, reasons = apply_good_rows(graph, rows, late, method)
                    if reasons:
                        log.warning("set aside %s", describe_set_aside(reasons))
                    engine_of(graph).database.release()
                    yield update
                lines_applied += batch.count(b"\n")
        except InputError as error:
            raise _with_progress(error, lines_applied) from None


def _with_progress(error: InputError, lines_applied: int) -> InputError:
    """Return the error with a last sentence that says how far the stream was applied."""
    progress = "Nothing was applied"
    if lines_applied:
        progress = f"Only lines 1 to {lines_applied} were applied"
    if error.remedy:
        remedy = Message("{}. {}", error.remedy, progress)
        return InputError(error.cause, place=error.place, remedy=remedy)
    return InputError(Message("{}. {}", error.cause, progress), place=error.place)
