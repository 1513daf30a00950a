"""Compare our build with Liu et al.'s C++ or igraph, and our query with NetworkX and pandas."""

import re
import subprocess
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

import bicore_db
from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from bicore_db.engine.cache import Cache
from bicore_db.engine.peeling import peeling_levels
from bicore_db.index.build import order_by_core_number


def edge_ends(source: Path) -> list[np.ndarray]:
    """Return the edges' two ends, with each side's vertices numbered from 0."""
    columns = duckdb.read_parquet(str(source)).fetchnumpy()
    return [
        (np.cumsum(np.bincount(ids) > 0) - 1)[ids] for ids in (columns["upper"], columns["lower"])
    ]


def build_index(upper: np.ndarray, lower: np.ndarray, threads: int, executor: Any = None) -> None:
    """Build the neighbour lists, the core numbers and every offset, from unsorted arrays."""
    uppers = upper.max() + 1
    sides = np.arange(uppers + lower.max() + 1) < uppers
    numbers = upper.astype(np.uint32), lower.astype(np.uint32) + np.uint32(uppers)
    lists, sides, _, levels = order_by_core_number(*numbers, sides, threads)
    with peeling_levels(levels, lists, sides, threads, executor=executor) as wait:
        wait()


def sample_queries(
    graph: bicore_db.Graph, tau: int, rng: np.random.Generator, count: int
) -> list[dict]:
    """Return the keywords of queries for random vertices of the (τ,τ)-core."""
    rows = graph.sql("SELECT side, vertex FROM vertices WHERE core_number >= ? ORDER BY ALL", [tau])
    side, vertex = rows.fetchnumpy().values()
    picks = rng.choice(len(side), count)
    return [{side[i]: int(vertex[i]), "alpha": tau, "beta": tau} for i in picks]


def abcore_seconds(binary: str, upper: np.ndarray, lower: np.ndarray, folder: Path) -> float:
    """Return the seconds that the program reports for its index, without reading the graph."""
    (folder / "graph.meta").write_text(f"{upper.max() + 1}\n{lower.max() + 1}\n")
    connection = duckdb.connect()
    connection.register("edges", {"upper": upper, "lower": lower})
    connection.table("edges").write_csv(str(folder / "graph.e"), sep=" ", header=False)
    command = [binary, "-ParallelDecom", f"{folder}/", str(THREADS)]
    runs = [subprocess.run(command, check=True, capture_output=True, text=True) for _ in range(3)]
    return np.median([float(re.findall(r"running time: (\S+)", run.stdout)[0]) for run in runs])


def igraph_coreness(upper: np.ndarray, lower: np.ndarray) -> float:
    import igraph

    return median(igraph.Graph(np.column_stack((upper, lower + upper.max() + 1))).coreness, 3)


def networkx_peel(graph: Any, vertex: tuple[str, int], tau: int) -> int:
    """Count the edges of the significant community, by the paper's Peel."""
    import networkx as nx

    def drop_weak(graph: Any, nodes: Any) -> Any:
        while weak := {x for x in nodes if x in graph and len(graph[x]) < tau}:
            nodes = {y for x in weak for y in graph[x]}
            graph.remove_nodes_from(weak)
        return graph

    core = drop_weak(graph.copy(), list(graph))
    for least in sorted({weight for *_, weight in core.edges(data="weight")}):
        light = [(x, y) for x, y, weight in core.edges(data="weight") if weight == least]
        heavier = core.copy()
        heavier.remove_edges_from(light)
        if vertex not in drop_weak(heavier, list(heavier)):
            break
        core = heavier
    return core.subgraph(nx.node_connected_component(core, vertex)).number_of_edges()


def pandas_peel(edges: Any, vertex: tuple[str, int], tau: int) -> int:
    def core(edges: Any) -> Any:
        while True:
            degrees = [edges.groupby(side)[side].transform("size") for side in ("upper", "lower")]
            strong = (degrees[0] >= tau) & (degrees[1] >= tau)
            if strong.all():
                return edges
            edges = edges[strong]

    side, vertex_id = vertex
    edges = core(edges)
    while ((heavier := core(edges[edges.weight > edges.weight.min()]))[side] == vertex_id).any():
        edges = heavier
    component, size = edges[edges[side] == vertex_id], 0
    while len(component) > size:
        size = len(component)
        component = edges[edges.upper.isin(component.upper) | edges.lower.isin(component.lower)]
    return size


def measure_first_query(source: Path) -> None:
    """Each tool starts from its whole graph in memory, and has nothing cached for the pair."""
    import networkx as nx

    frame = duckdb.read_parquet(str(source)).df()
    network = nx.Graph()
    network.add_weighted_edges_from(
        (("upper", u), ("lower", v), w) for u, v, w in frame.itertuples(index=False)
    )
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(source)
        tau, seconds = round(0.7 * graph.degeneracy), []
        for query in sample_queries(graph, tau, np.random.default_rng(0), 6):
            state = graph._engine.state
            state.latest = state.latest._replace(cache=Cache())
            ours = timed(graph.significant_community, **query)
            vertex, row = next(iter(query.items())), [ours]
            for peel, edges in ((networkx_peel, network), (pandas_peel, frame)):
                row.append(timed(peel, edges, vertex, tau))
                assert peel(edges, vertex, tau) == len(graph.significant_community(**query))
            seconds.append(row)
    ours, *others = np.median(seconds[1:], axis=0)
    for name, other, least in zip(("NetworkX", "pandas"), others, (300, 20), strict=True):
        detail = f"{1e3 * ours:.1f} ms against {1e3 * other:,.0f} ms"
        report(
            "github",
            f"first significant_community over {name}",
            other / ours,
            least=least,
            detail=detail,
        )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--abcore", help="the path of a ready binary of Liu et al.'s program")
    options = arguments.parse_args()
    with workspace() as folder:
        for shape in options.shapes:
            source = parquet(options.data or folder, shape)
            upper, lower = edge_ends(source)
            turns = [[timed(build_index, upper, lower, n) for n in (1, THREADS)] for _ in range(8)]
            one_thread, two_threads = np.median(turns[1:], axis=0)
            least = 1.8 if shape == "ratings" else None
            report(
                shape,
                "build, 2 threads over 1",
                one_thread / two_threads,
                least=least,
                detail=f"{one_thread:.3g} s, {two_threads:.3g} s",
            )
            with bicore_db.connect(folder / f"{source.stem}.duckdb", threads=THREADS) as graph:
                graph.load(source)
                rebuild_seconds = median(graph.rebuild)
            if options.abcore:
                other = abcore_seconds(options.abcore, upper, lower, folder)
                for name, ours, least in (
                    ("build", two_threads, 5),
                    ("rebuild", rebuild_seconds, None),
                ):
                    measure = f"{name} over abcore -ParallelDecom"
                    detail = f"{ours:.3g} s against {other:.3g} s"
                    report(shape, measure, other / ours, least=least, detail=detail)
            else:
                other = igraph_coreness(upper, lower)
                for name, ours in (("build", two_threads), ("rebuild", rebuild_seconds)):
                    measure = f"{name}, in igraph corenesses (1 of 2δ peels)"
                    report(shape, measure, ours / other, detail=f"{other:.3g} s")
            if shape == "github":
                measure_first_query(source)


if __name__ == "__main__":
    main()
