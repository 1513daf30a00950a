"""Time reading the `amazon` shape, beside DuckDB's own readers: `python -m benchmarks.reading`."""

from functools import partial
from pathlib import Path

import duckdb

from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from bicore_db.io import read

# Each file's name gives the columns to select, and the options of DuckDB's COPY.
FILES = {
    "integers.csv": ("*", "HEADER"),
    "timed.csv": ("*, 1000000000 + hash(upper, lower) % 700000000 AS time", "HEADER"),
    "spaced.txt": ("*", "HEADER false, DELIMITER ' '"),
    "text.csv": ("'u' || upper AS upper, 'i' || lower AS lower, weight", "HEADER"),
    "integers.jsonl": ("*", "FORMAT json"),
    "integers.parquet": ("*", "FORMAT parquet"),
}
# Reading a file may take at most this many times as long as DuckDB takes.
TARGETS = {"integers.csv": 1.5, "timed.csv": 1.5, "spaced.txt": 1.5, "text.csv": 3}


def read_with_duckdb(path: Path) -> None:
    reader = {".parquet": "read_parquet(?)", ".jsonl": "read_json(?)", ".csv": "read_csv(?)"}
    call = reader.get(path.suffix, "read_csv(?, delim = ' ')")
    with duckdb.connect(config={"threads": THREADS}) as connection:
        connection.execute(f"CREATE TABLE edges AS FROM {call}", [str(path)])


def main() -> None:
    arguments = parser(__doc__, ("amazon",)).parse_args()
    with workspace() as folder:
        for shape in arguments.shapes:
            edges = duckdb.read_parquet(str(parquet(arguments.data or folder, shape)))
            for name, (columns, options) in FILES.items():
                path = folder / name
                edges.query("edges", f"COPY (SELECT {columns} FROM edges) TO '{path}' ({options})")
                timings = [(timed(read, path), timed(read_with_duckdb, path)) for _ in range(5)]
                ours, theirs = map(min, zip(*timings, strict=True))
                detail = f"{ours:.2f} s and {theirs:.2f} s"
                measure = f"{name}, over DuckDB"
                report(shape, measure, ours / theirs, most=TARGETS.get(name), detail=detail)
                path.unlink()

        rows = "".join(f"insert,{i},item {i},4.5,2024-01-31\n" for i in range(100))
        (path := folder / "changes.csv").write_text("op,upper,lower,weight,time\n" + rows)
        for name, source in {"one change": [("insert", 1, 2, 4.5)], "file of 100": path}.items():
            report("", name, median(partial(read, source, changes=True), 50) * 1e3, "ms")


if __name__ == "__main__":
    main()
