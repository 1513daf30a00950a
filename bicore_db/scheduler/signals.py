"""Let long work end at a safe point when it is told to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def noting_stop_signals() -> Iterator[list[int]]:
    """Yield a list that SIGTERM and SIGINT are appended to. The same one again ends the process."""
    received: list[int] = []  # An Event takes a lock, which could deadlock the interrupted thread.

    def note(number: int, _frame: FrameType | None) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    gets_signals = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if gets_signals else ()
    old_handlers = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
