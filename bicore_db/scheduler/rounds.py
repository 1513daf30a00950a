"""Apply many pieces of a stream at once, and still refuse a bad one alone."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from bicore_db.errors import InputError
from bicore_db.scheduler.history import Run
from bicore_db.util.rows import INSERT, IdColumn, Rows, as_text, is_text

T = TypeVar("T")


def apply(
    run: Run, pieces: Sequence[T], rows_of: Callable[[Sequence[T]], Rows]
) -> list[tuple[T, InputError]]:
    """Apply the pieces in order. Gives those that the graph refused, which halving finds."""
    if not pieces:
        return []
    try:
        update = run.graph.apply(rows_of(pieces))
    except InputError as error:
        if len(pieces) == 1:
            return [(pieces[0], error)]
        half = len(pieces) // 2
        return apply(run, pieces[:half], rows_of) + apply(run, pieces[half:], rows_of)
    run.count(update)
    return []


def joined(parts: Sequence[Rows]) -> Rows:
    """The parts end to end."""
    if len(parts) == 1:
        return parts[0]

    def filled(field: str, default: np.generic) -> np.ndarray:
        found = ((getattr(part, field), len(part.weight)) for part in parts)
        return np.concatenate([np.full(n, default) if a is None else a for a, n in found])

    return Rows(
        _joined_ids([part.upper for part in parts]),
        _joined_ids([part.lower for part in parts]),
        np.concatenate([part.weight for part in parts]),
        filled("time", np.datetime64("NaT", "us")),
        filled("op", np.int8(INSERT)),
        {},
    )


def _joined_ids(columns: list[IdColumn]) -> IdColumn:
    ids = [column.ids for column in columns]
    starts = np.cumsum([0, *map(len, ids[:-1])])
    whole = column_of(np.concatenate(list(map(as_text, ids)) if any(map(is_text, ids)) else ids))
    places = [column.codes + start for column, start in zip(columns, starts, strict=True)]
    return IdColumn(whole.codes[np.concatenate(places)], whole.ids)


def column_of(ids: np.ndarray) -> IdColumn:
    distinct, codes = np.unique(ids, return_inverse=True)
    return IdColumn(codes.astype(np.uint32), distinct)


@contextmanager
def quietly(wanted: bool = True) -> Iterator[None]:
    """Keep the reader from telling, for every small piece, which columns it took."""
    thread, log = threading.get_ident(), logging.getLogger("bicore_db")

    def passes(record: logging.LogRecord) -> bool:
        return not wanted or record.levelno > logging.INFO or record.thread != thread

    log.addFilter(passes)
    try:
        yield
    finally:
        log.removeFilter(passes)
