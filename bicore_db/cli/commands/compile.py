"""The command that fills the cache of compiled kernels."""

import logging
import time

import click

from bicore_db.cli.terminal import log, working


@click.command("compile")
def compile_kernels() -> None:
    """Compile every kernel now, so that no later call waits for that.

    Run it once after installing, as when you build an image. The machine code is kept beside the
    package, or in NUMBA_CACHE_DIR if that is set, and serves any processor of the same model. The
    folder must stay writable, since numba reads no other.

    \b
    Example:
      NUMBA_CACHE_DIR=/var/cache/bicore bicore-db compile
    """
    started = time.monotonic()
    log.setLevel(logging.WARNING)  # What the calls say of the sample is of no interest.
    with working("Running each kernel once"):
        _use_every_kernel()
    click.echo(f"the kernels are compiled, after {time.monotonic() - started:.0f} s")


def _use_every_kernel() -> None:
    """numba compiles for the types that a kernel is called with, so make the real calls."""
    import tempfile
    from pathlib import Path
    from typing import get_args

    import bicore_db
    from bicore_db import analysis
    from bicore_db.types import CommunityMethod, ResultKind, SignificantMethod, UpdateMethod

    rows = [(u, (u * k + k) % 23, 1 + (u + k) % 5, u + 1e9) for u in range(40) for k in range(6)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sample.duckdb")
        with bicore_db.connect(path) as graph:
            graph.load(rows, random_walk=True)
            graph.load(rows, replace=True, memory="1GB")
            graph.verify()
        with bicore_db.connect(path) as graph:
            for method in get_args(UpdateMethod):  # The first round finds nothing in memory.
                graph.significant_community(upper=1, size=9, min_size=9)
                graph.significant_community(upper=1, alpha=2, beta=2)
                graph.community(upper=1, alpha=2, beta=2)
                graph.apply([(u, v) for u in (1, 2, 3, 50) for v in range(20)], method=method)
                graph.significant_community(upper=1, alpha=2, beta=2)
                graph.sync(rows, method=method)
                graph.apply(rows[:2], late="ignore")
            graph.apply([(u, v) for u in range(100, 130) for v in range(30)])  # δ grows a lot.
            for method in get_args(CommunityMethod):
                graph.community(upper=1, alpha=2, beta=3, method=method)
            for method in get_args(SignificantMethod):
                graph.significant_community(upper=1, alpha=2, beta=3, method=method)
            graph.track(2, 2)
            for kind in get_args(ResultKind):
                graph.materialize(kind)
            analysis.recommend(graph, upper=1)
            analysis.similar(graph, upper=[1, 2])
            analysis.compare(graph, upper=1, alpha=2, beta=2, budget=60)
    bicore_db.k_core(rows, alpha=2, beta=2)
