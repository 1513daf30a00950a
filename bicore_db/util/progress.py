"""Long work says how far it is. The command line or a notebook listens, and draws a bar."""

from collections.abc import Callable

FINISHED = ""  # the stage after the last
listeners: list[Callable[[str, int, int], None]] = []


def report(stage: str, done: int = 0, total: int = 0) -> None:
    """Tell the listeners, from any thread. A `total` of 0 is unknown."""
    for listener in listeners:
        listener(stage, done, total)
