"""Time reading the `amazon` shape, beside DuckDB's own readers: `python -m benchmarks.reading`."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import duckdb
import pyarrow as pa

from benchmarks.shapes import make
from bicore_db.sources import read

# Name → the columns written, and how.
FILES = {
    "integers.csv": ("*", "HEADER"),
    "timed.csv": ("*, 1000000000 + hash(upper, lower) % 700000000 AS time", "HEADER"),
    "spaced.txt": ("*", "HEADER false, DELIMITER ' '"),
    "text.csv": ("'u' || upper AS upper, 'i' || lower AS lower, weight", "HEADER"),
    "integers.jsonl": ("*", "FORMAT json"),
    "integers.parquet": ("*", "FORMAT parquet"),
}


def best(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of several timings, in seconds."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def duckdb_reads(path: Path) -> None:
    reader = {".parquet": "read_parquet(?)", ".jsonl": "read_json(?)", ".csv": "read_csv(?)"}
    call = reader.get(path.suffix, "read_csv(?, delim = ' ')")
    with duckdb.connect() as connection:
        connection.execute(f"CREATE TABLE edges AS FROM {call}", [str(path)])


def main() -> None:
    edges = pa.table(make("amazon"), names=["upper", "lower", "weight"])
    print(f"{len(edges):,} rows. Ours includes checking each cell and numbering the IDs.")
    print(f"{'file':<18}{'ours':>8}{'DuckDB':>9}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as connection:
        connection.register("edges", edges)
        for name, (columns, form) in FILES.items():
            path = Path(folder, name)
            connection.execute(f"COPY (SELECT {columns} FROM edges) TO ? ({form})", [str(path)])
            ours, theirs = best(partial(read, path)), best(partial(duckdb_reads, path))
            print(f"{name:<18}{ours:>7.2f}s{theirs:>8.2f}s{ours / theirs:>7.2f}", flush=True)
            path.unlink()

        rows = "".join(f"insert,{i},item {i},4.5,2024-01-31\n" for i in range(100))
        (path := Path(folder, "changes.csv")).write_text("op,upper,lower,weight,time\n" + rows)
        for name, source in {"one change": [("insert", 1, 2, 4.5)], "file of 100": path}.items():
            print(f"{name:<18}{best(partial(read, source, changes=True), 50) * 1e3:>7.2f}ms")


if __name__ == "__main__":
    main()
