"""Silence the reader's notices, where no user chose the source."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_column_notices(enabled: bool = True) -> Iterator[None]:
    """Keep this thread from logging which columns the reader took."""
    thread = threading.get_ident()
    log = logging.getLogger("bicore_db")

    def is_kept(record: logging.LogRecord) -> bool:
        return not enabled or record.levelno > logging.INFO or record.thread != thread

    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)
