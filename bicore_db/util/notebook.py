"""Show long work under the running cell of a Jupyter notebook, as text that needs no widgets."""

import functools
import sys
import time
from typing import Any

from bicore_db.util import progress

_PATIENCE, _FRAME = 0.5, 0.1  # seconds before a line appears, and between its changes


@functools.cache
def listen() -> None:
    shell: Any = "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython()
    if not hasattr(shell, "kernel"):
        return
    from numba.core import event

    line = _Line()

    class Compiles(event.Listener):
        def on_start(self, compile: Any) -> None:
            if compile.data["dispatcher"].__module__.startswith("bicore_db."):
                line.report("Compiling kernels, this once", 0, 0)

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Compiles())
    progress.listeners.append(line.report)
    shell.events.register("post_run_cell", lambda _: line.report(progress.FINISHED, 0, 0))


class _Line:
    def __init__(self) -> None:
        self._stages: dict[str, None] = {}
        self._handle: Any = None
        self._began = self._drawn = 0.0

    def report(self, stage: str, done: int, total: int) -> None:
        now, new = time.monotonic(), stage not in self._stages
        if not self._stages:
            self._began = now
        if stage == progress.FINISHED:
            if self._handle:
                self._draw(f"Done in {now - self._began:.1f} s: {'; '.join(self._stages).lower()}")
            self._stages, self._handle = {}, None
            return
        self._stages[stage] = None
        if now - self._began > _PATIENCE and (new or now - self._drawn > _FRAME):
            bar = f" {'█' * (20 * done // total):░<20} {done / total:.0%}" if total else "…"
            self._draw(f"{stage}{bar}")
            self._drawn = now

    def _draw(self, text: str) -> None:
        from IPython.display import display

        if self._handle:
            self._handle.update({"text/plain": text}, raw=True)
        else:
            self._handle = display({"text/plain": text}, raw=True, display_id=True)
