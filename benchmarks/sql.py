"""Time the SQL macros, and `significance`, at α = β = 0.7δ.

python -m benchmarks.sql [amazon ratings ...]
"""

from pathlib import Path

import duckdb
import numpy as np

import bicore_db
from benchmarks import common
from bicore_db.engine.state import State

PEEL_ONCE = """CREATE OR REPLACE TEMP TABLE peeled AS FROM {edges}
    WHERE upper IN (SELECT upper FROM {edges} GROUP BY upper HAVING count(*) >= $degree)
    AND lower IN (SELECT lower FROM {edges} GROUP BY lower HAVING count(*) >= $degree)"""


def peel_in_sql(connection: duckdb.DuckDBPyConnection, degree: int) -> int:
    """Find the core with no index, by dropping vertices of low degree. Return its size."""
    edges, before = "plain_edges", None
    while True:
        (size,) = connection.execute(PEEL_ONCE.format(edges=edges), {"degree": degree}).fetchone()
        if size == before:
            return size
        edges, before = "peeled", size


def run(shape: str, source: Path, folder: Path) -> None:
    path = folder / f"{Path(shape).name}.duckdb"
    with bicore_db.connect(path, threads=common.THREADS) as graph:
        graph.load(source)
        degree = round(0.7 * graph.degeneracy)
        graph.track(degree, degree)
        vertices = np.random.default_rng(1).choice(graph.core(degree, degree).upper, 5).tolist()

        def with_no_forest(action, **query) -> float:
            graph._engine.state = State()
            graph.core(degree, degree)
            return common.timed(action, alpha=degree, beta=degree, **query)

        def significance(**pair) -> None:
            graph.significance(**pair).fetchnumpy()

        search = graph.significant_community
        one_vertex = np.median([with_no_forest(search, upper=v, method="peel") for v in vertices])
        all_vertices = np.median([with_no_forest(significance) for _ in vertices])

    with duckdb.connect(path, config={"threads": common.THREADS}) as connection:

        def seconds(query: str) -> float:
            return common.median(lambda: connection.execute(query).fetchnumpy(), 15)

        core = f"FROM bicore.core({degree}, {degree})"
        community = f"FROM bicore.significant_community('upper', {vertices[0]}, {degree}, {degree})"
        connection.execute("CREATE TABLE plain_edges AS FROM read_parquet(?)", [str(source)])
        connection.execute(f"CREATE TABLE plain_answer AS {community}; CHECKPOINT")
        assert peel_in_sql(connection, degree) == len(connection.sql(core))
        peeling, indexed = common.median(lambda: peel_in_sql(connection, degree), 3), seconds(core)
        tracked, plain = seconds(community), seconds("FROM plain_answer")

    def report(measure: str, ours: float, other: float, ratio: float, **target: float) -> None:
        detail = f"{ours * 1e3:,.1f} ms beside {other * 1e3:,.1f} ms"
        common.report(shape, measure, ratio, detail=detail, **target)

    report("peeling in SQL ÷ SQL core", indexed, peeling, peeling / indexed, least=10)
    report(
        "significance of all ÷ one peel query",
        all_vertices,
        one_vertex,
        all_vertices / one_vertex,
        most=3,
    )
    ratio = tracked / (3 * plain + 0.010)
    report("SQL significant_community ÷ (3 × plain + 10 ms)", tracked, plain, ratio, most=1)


if __name__ == "__main__":
    arguments = common.parser(__doc__, ("amazon", "ratings")).parse_args()
    for shape in arguments.shapes:
        with common.workspace() as folder:
            run(shape, common.parquet(arguments.data or folder, shape), folder)
