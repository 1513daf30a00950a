"""Time commits beside a bare INSERT, SQL through a full log, and a process that catches up."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import duckdb
import numpy as np

import bicore_db
from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from benchmarks.updates import sample_edges
from bicore_db.engine import change_log

ANOTHER_PROCESS = """
import sys, bicore_db
with bicore_db.connect(sys.argv[1]) as graph:
    for upper, lower in graph.sql("SELECT upper, lower FROM edges USING SAMPLE 100").fetchall():
        graph.remove(upper, lower)
"""


def log_size(graph: bicore_db.Graph) -> int:
    return graph._engine.state.log_size


def sql_times(graph: bicore_db.Graph, client: duckdb.DuckDBPyConnection) -> dict[str, float]:
    tau = round(0.7 * graph.degeneracy)
    vertex = graph.core(tau, tau).upper[0]
    queries = {
        "edges": "FROM bicore.edges",
        "core": f"FROM bicore.core({tau}, {tau})",
        "community": f"FROM bicore.community('upper', {vertex}, {tau}, {tau})",
    }
    return {
        name: median(lambda query=query: client.sql(query).to_arrow_table(), 7)
        for name, query in queries.items()
    }


def commits(shape: str, graph: bicore_db.Graph, client: duckdb.DuckDBPyConnection) -> None:
    """Remove and insert single edges from one fold to the next, and time the SQL just before it."""
    client.execute("CREATE TABLE bare (n INTEGER)")
    loaded = sql_times(graph, client)
    edges = list(zip(*(part.tolist() for part in sample_edges(graph, 10_000)), strict=True))
    for edge in edges[:20]:  # The first changes prepare each level for local repair.
        graph.remove(*edge[:2])
        graph.insert(*edge)
    ours, bare, sizes, full = [], [], [log_size(graph)], {}
    limit = change_log.size_limit(graph.stats()["edges"])
    changes = (
        partial(graph.apply, [(op, *edge)])
        for first in range(0, len(edges), 100)
        for op in ("remove", "insert")
        for edge in edges[first : first + 100]
    )
    for number, change in enumerate(changes):
        ours.append(timed(change))
        if number % 10 == 0:
            bare.append(timed(client.execute, "INSERT INTO bare VALUES (1)"))
        sizes.append(log_size(graph))
        if not full and sizes[-1] > 0.95 * limit:
            full = sql_times(graph, client)
        if full and sizes[-1] < sizes[-2]:
            break
    detail = f"mean {1e3 * np.mean(ours):.2f} ms of {len(ours):,}, worst {1e3 * max(ours):.0f}"
    report(
        shape, "one committed change / a bare INSERT", np.mean(ours) / np.mean(bare), detail=detail
    )
    for name, folded in sql_times(graph, client).items():
        empty = min(folded, loaded[name])
        detail = f"{1e3 * full[name]:.0f} ms against {1e3 * empty:.0f}"
        report(shape, f"{name}, full log / empty log", full[name] / empty, most=2, detail=detail)
    report(shape, "the worst change / a rebuild", max(ours) / timed(graph.rebuild), most=1.5)


def catching_up(shape: str, graph: bicore_db.Graph, path: Path) -> None:
    """Make a change after 100 commits of another process, and then in a graph that is new."""
    edges = list(zip(*(part.tolist() for part in sample_edges(graph, 21)), strict=True))
    for edge in edges[1:]:
        graph.insert(*edge[:2], weight=9)
        graph.remove(*edge[:2])
    graph._engine.database.release()
    subprocess.run([sys.executable, "-c", ANOTHER_PROCESS, path], check=True)
    behind = timed(graph.remove, *edges[0][:2])
    graph.close()
    reloading = timed(lambda: bicore_db.connect(path, threads=THREADS).insert(*edges[0]))
    detail = f"{1e3 * behind:.0f} ms against {1e3 * reloading:.0f}"
    least = 10 if shape == "amazon" else None
    report(
        shape,
        "reloading / catching up 100 versions",
        reloading / behind,
        least=least,
        detail=detail,
    )


def complete_block(folder: Path, size: int = 1000) -> None:
    """Take edges out of a block in which every level holds every vertex, and put them back."""
    with bicore_db.connect(folder / "block.duckdb", threads=THREADS) as graph:
        graph.load((np.repeat(np.arange(size), size), np.tile(np.arange(size), size)))
        rebuild = median(graph.rebuild, 1)
        worst = max(
            timed(change, n, n) for n in range(3) for change in (graph.remove, graph.insert)
        )
    report("block", "the worst change / a rebuild", worst / rebuild, most=1.5)


def main() -> None:
    options = parser(__doc__).parse_args()
    with workspace() as folder:
        for shape in options.shapes:
            source = parquet(options.data or folder, shape, 0.4 if shape == "ratings" else 1)
            path = folder / f"{shape}.duckdb"
            with bicore_db.connect(path, threads=THREADS) as graph:
                graph.load(source)
                with duckdb.connect(path) as client:
                    commits(shape, graph, client)
                catching_up(shape, graph, path)
        complete_block(folder)


if __name__ == "__main__":
    main()
