"""Run one load in a process of its own: `python -m benchmarks.loading FILE.parquet OUT.duckdb`.

It prints the load's seconds, peak memory and sizes as JSON.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import bicore_db
from benchmarks.common import THREADS, peak_memory, timed


def measured_load(source: Path, database: Path) -> dict[str, Any]:
    database.unlink(missing_ok=True)
    command = [sys.executable, "-m", "benchmarks.loading", str(source), str(database)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def load(source: str, database: str) -> None:
    with bicore_db.connect(database, threads=THREADS) as graph:
        graph.load(source)


def main(source: str, database: str) -> None:
    with bicore_db.connect() as graph:  # Import the modules and load the kernels before timing.
        graph.load(graph.sql("FROM read_parquet(?) LIMIT 1000", [source]))
    figures = {"seconds": timed(load, source, database), "memory": peak_memory()}
    figures["file"] = Path(database).stat().st_size
    with bicore_db.connect(database, read_only=True) as graph:
        levels = "SELECT sum(least(u.core_number, l.core_number)) FROM _edges e, _upper u, _lower l"
        (total,) = graph.sql(f"{levels} WHERE u.key = e.upper AND l.key = e.lower").fetchall()[0]
        stats = graph.stats()
    print(json.dumps(figures | stats | {"core_sizes": total + stats["offsets"] // 2}))


if __name__ == "__main__":
    main(*sys.argv[1:])
