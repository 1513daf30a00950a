"""Report how far long work has come, and show that in a Jupyter notebook.

The library calls `report`, and whatever draws the progress adds itself to `listeners`. This module
imports IPython only on demand, so that the command line starts fast.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from IPython.display import DisplayHandle

FINISHED = ""  # the stage that is reported after the last one
COMPILING = "Compiling kernels, this once"

_SECONDS_BEFORE_SHOWING = 0.5
_SECONDS_BETWEEN_DRAWS = 0.1
_BAR_WIDTH = 20

listeners: list[Callable[[str, int, int], None]] = []
compile_listeners: list[Callable[[bool], None]] = []


def report(stage: str, done: int = 0, total: int = 0) -> None:
    """Pass the progress on to the listeners, from any thread. A `total` of 0 means unknown."""
    for listener in listeners:
        listener(stage, done, total)


def report_compile(is_compiling: bool) -> None:
    """Say that one of our kernels has started or ended compiling."""
    for listener in compile_listeners:
        listener(is_compiling)


@functools.cache
def show_in_notebook() -> None:
    """Show progress under the running cell from now on, if this process is a Jupyter kernel."""
    if "ipykernel" not in sys.modules:
        return
    shell = sys.modules["IPython"].get_ipython()
    if not hasattr(shell, "kernel"):
        return
    line = _NotebookLine()
    compile_listeners.append(lambda is_compiling: line.report(COMPILING) if is_compiling else None)
    listeners.append(line.report)
    shell.events.register("post_run_cell", lambda _: line.report(FINISHED))


class _NotebookLine:
    """One line of a cell's output. It is plain text, so that it needs no widgets."""

    def __init__(self) -> None:
        self._stages: list[str] = []
        self._handle: DisplayHandle | None = None
        self._started_at = self._drawn_at = 0.0

    def report(self, stage: str, done: int = 0, total: int = 0) -> None:
        now = time.monotonic()
        if not self._stages:
            self._started_at = now
        elapsed = now - self._started_at
        if stage == FINISHED:
            if self._handle:
                self._draw(f"Done in {elapsed:.1f} s: {'; '.join(self._stages).lower()}")
            self._stages = []
            self._handle = None
            return
        is_new = stage not in self._stages
        if is_new:
            self._stages.append(stage)
        is_due = is_new or now - self._drawn_at > _SECONDS_BETWEEN_DRAWS
        if is_due and elapsed > _SECONDS_BEFORE_SHOWING:
            if total:
                bar = ("█" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH, "░")
                self._draw(f"{stage} {bar} {done / total:.0%}")
            else:
                self._draw(f"{stage}…")
            self._drawn_at = now

    def _draw(self, text: str) -> None:
        from IPython.display import display

        if self._handle:
            self._handle.update({"text/plain": text}, raw=True)
        else:
            self._handle = display({"text/plain": text}, raw=True, display_id=True)
