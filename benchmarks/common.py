"""What the benchmarks share: graphs as Parquet files, timers and the printed table."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

THREADS = 2
SHAPES = ("github", "amazon", "ratings")


def parser(doc: str | None, shapes: tuple[str, ...] = SHAPES) -> argparse.ArgumentParser:
    """Return a parser for the shapes or files to run, and a folder in which to keep them."""
    arguments = argparse.ArgumentParser(description=doc)
    arguments.add_argument("shapes", nargs="*", default=shapes)
    arguments.add_argument("--data", type=Path, help="keep the generated Parquet files here")
    return arguments


@contextmanager
def workspace() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="bicore_db-") as folder:
        yield Path(folder)


def parquet(folder: Path, shape: str, scale: float = 1) -> Path:
    """Return the path of a Parquet file that holds a shape, or the edges of any other file.

    Another process makes the file, so that its memory is not counted here.
    """
    path = folder / f"{Path(shape).name}{'' if scale == 1 else f'-x{scale:g}'}.parquet"
    if not path.exists() or Path(shape).is_file():
        make = [sys.executable, "-m", "benchmarks.shapes", shape, str(path), str(scale)]
        subprocess.run(make, check=True)
    return path


def timed(action: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    started = time.perf_counter()
    action(*arguments, **keywords)
    return time.perf_counter() - started


def cpu_seconds(action: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    started = time.process_time()
    action(*arguments, **keywords)
    return time.process_time() - started


def median(action: Callable[[], Any], runs: int = 5) -> float:
    """Return the median time in seconds, after one run to warm up."""
    action()
    return float(np.median([timed(action) for _ in range(runs)]))


def peak_memory() -> int:
    """Return this process's peak resident memory in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss would start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def report(
    shape: str,
    measure: str,
    value: float,
    unit: str = "×",
    *,
    most: float | None = None,
    least: float | None = None,
    detail: str = "",
) -> None:
    """Print one figure. If `most` or `least` bounds it, say whether it keeps to that bound."""
    target = ""
    if most is not None:
        target = f"≤ {most:,.4g} {'met' if value <= most else 'MISSED'}"
    if least is not None:
        target = f"≥ {least:,.6g} {'met' if value >= least else 'MISSED'}"
    figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"{shape:9} {measure:52} {figure:>8} {unit:7} {target:16} {detail}".rstrip(), flush=True)
