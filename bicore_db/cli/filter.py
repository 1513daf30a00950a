"""The command that cuts a file down to a core. From text to text, no cell is changed."""

from __future__ import annotations

import csv
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from numbers import Number
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import click

from bicore_db.cli import options
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.target import is_database, is_url, source_path
from bicore_db.cli.terminal import log, working
from bicore_db.cli.writing import cluster
from bicore_db.errors import InputError, import_optional
from bicore_db.util import disk

if TYPE_CHECKING:
    from bicore_db.util.rows import Rows

_CHUNK = 65_536  # rows


@click.command("filter")
@options.pair()
@click.option(
    "--count",
    type=click.Choice(["pairs", "rows"]),
    default="pairs",
    help="Count a repeated pair once, or once for each of its rows.  [default: pairs]",
)
@options.reading
@click.option(
    "--format",
    type=click.Choice(["table", "csv", "json"]),
    help="How to print the rows.  [default: as the source has them]",
)
@click.option(
    "--output",
    metavar="FILE",
    help="Write a file like the source, or a .csv, .json, .jsonl, .parquet or .xlsx file.",
)
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Filter Parquet files on this Dask scheduler's cluster, into the new folder --output.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(min=0),
    default=30.0,
    metavar="SECONDS",
    help="How long to wait for the scheduler.  [default: 30]",
)
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
def filter_rows(
    sources: tuple[str, ...],
    alpha: int,
    beta: int,
    count: str,
    reading: dict[str, Any],
    format: str | None,
    output: str | None,
    scheduler: str | None,
    timeout: float,
) -> None:
    """Keep a file's rows that lie in the (α,β)-core, whole and in order.

    A SOURCE is a file, a glob, or - for standard input. No database is needed. What went is
    reported on standard error.

    \b
    Examples:
      bicore-db filter ratings.csv --alpha 5 --beta 5 --output five-core.csv
      bicore-db filter plays.parquet --alpha 10 --beta 3 --count rows --output kept.parquet
      bicore-db filter plays/ --alpha 10 --beta 10 --scheduler tcp://127.0.0.1:8786 --output kept/
    """
    from bicore_db.filtering import arrow_rows, in_core
    from bicore_db.io import Options
    from bicore_db.io.whole import read_whole, typed

    if any(is_url(source) or is_database(source) for source in sources):
        raise click.UsageError("filter reads files of edges; for a database, use core")
    if scheduler is not None:
        if format or not output or _formats(output) - {"parquet"}:
            raise click.UsageError(
                "--scheduler writes Parquet files; name their folder with --output"
            )
        from bicore_db.distributed.parquet_files import filter_files

        import_optional("pandas", "--scheduler")
        paths, how = [*map(source_path, sources)], Options.of(reading)
        with _new_folder(output) as draft, cluster(scheduler, timeout) as client:
            if not client.nthreads():
                log.info("the cluster has no workers yet; waiting for one")
            with working("Filtering rows"):
                sizes = filter_files(paths, draft, how, (alpha, beta), count == "pairs")
        return _report(sizes, count)
    if output:
        check_path(output)
    elif not format and sys.stdout.isatty():
        format = "table"
    own_form = not format and _formats(output or "") <= _formats(sources[0]) - {"parquet", "xlsx"}
    target = None if own_form else Output(format, output)

    with working("Filtering rows"):
        whole = read_whole([*map(source_path, sources)], Options.of(reading), own_form)
        core, keep = in_core(whole.sides, alpha, beta, count), whole.read.copy()
        keep[whole.read] = core
    first, cells = whole.first, whole.cells
    was_text = first.form and first.form.sep  # else CSV would make a live formula of inert text
    if whole.as_lines and first.form:
        _write(_lines(first.form.head, arrow_rows(cells, keep)), output)
    elif (
        target := target or Output(None if output else "csv", output)
    ).format == "csv" and was_text:
        _write(_csv(first.names, arrow_rows(cells, keep)), output)
    else:
        cells = typed(cells) if first.untyped and target.format != "table" else cells
        _convert(arrow_rows(cells, keep), target)
    _report(_sizes(whole.sides, core), count)


@contextmanager
def _new_folder(path: str) -> Iterator[Path]:
    """A folder that becomes `path` if the block ends well, and whose parent goes either way."""
    folder = Path(path).expanduser().resolve()
    if os.path.lexists(folder):
        raise click.UsageError(f"--output {path} exists; with --scheduler, name a new folder")
    check_path(path)
    scratch = folder.with_name(f".{folder.name}.bicore-draft")

    def clear() -> None:  # moved first, so that whoever still writes there fails
        with suppress(OSError):
            shutil.rmtree(scratch.rename(f"{scratch}-{secrets.token_hex(8)}"))

    clear()  # after a run that was killed
    try:
        with disk.storage_errors(f"write {path}"):
            (draft := scratch / secrets.token_hex(8)).mkdir(parents=True)
            yield draft
            disk.flush(draft)
            draft.rename(folder)
    finally:
        clear()


def _formats(path: str) -> set[str]:
    return {*Path(path).name.lower().split(".")[1:]} & {"csv", "json", "jsonl", "parquet", "xlsx"}


def _lines(head: bytes, rows: Any) -> Iterator[bytes]:
    yield head
    for batch in rows.to_batches(_CHUNK):
        yield "\n".join([*batch[0].to_pylist(), ""]).encode()


def _csv(names: list[str] | None, rows: Any) -> Iterator[bytes]:
    def lines(records: Iterable[Any]) -> bytes:
        ended: list[str] = []  # in CRLF, or a cell that holds a CR would get no quotes
        csv.writer(SimpleNamespace(write=ended.append)).writerows(records)
        return "".join(line[:-2] + "\n" for line in ended).encode()

    yield lines([rows.column_names] if names else [])
    for batch in rows.to_batches(_CHUNK):
        yield lines(zip(*(column.to_pylist() for column in batch.columns), strict=True))


def _values(column: Any, flat: bool) -> list[Any]:
    """Times come as text, for Python's have no nanoseconds. If `flat`, so do lists and bytes."""
    import pyarrow as pa

    values = (column.cast("string") if pa.types.is_temporal(column.type) else column).to_pylist()
    if flat:
        return [v if v is None or isinstance(v, str | Number) else str(v) for v in values]
    return values


def _write(pieces: Iterable[bytes], path: str | None) -> None:
    import pyarrow as pa

    if path is None:
        sys.stdout.buffer.writelines(pieces)
        return
    with replacing(path) as draft, open(draft, "wb") as file:
        codec = {".gz": "gzip", ".zst": "zstd", ".bz2": "bz2"}.get(draft.suffix.lower())
        with pa.output_stream(file, codec) as stream:
            stream.writelines(pieces)


def _convert(rows: Any, target: Output) -> None:
    from pyarrow import parquet

    names = rows.column_names
    if len(set(names)) < len(names):
        raise InputError(
            f"two columns have one name, which {target.format} cannot hold; rename one"
        )
    if target.path and target.format == "parquet":
        with replacing(target.path) as draft, open(draft, "wb") as file:
            parquet.write_table(rows, file)
    else:
        flat = target.format in ("csv", "xlsx")
        target.table({name: _values(rows[name], flat) for name in names})


def _sizes(sides: Rows, keep: Any) -> list[list[int]]:
    import numpy as np

    from bicore_db.index.lists import pack_pairs

    def sizes(upper: Any, lower: Any) -> list[int]:
        pairs = np.sort(pack_pairs(upper, lower))
        vertices = (np.count_nonzero(np.bincount(ends)) for ends in (upper, lower))
        return [len(pairs), *map(int, vertices), int(np.count_nonzero(pairs[1:] == pairs[:-1]))]

    upper, lower = sides.upper.codes, sides.lower.codes
    return [sizes(upper, lower), sizes(upper[keep], lower[keep])]


def _report(sizes: list[list[int]], count: str) -> None:
    before, after = sizes
    names = "rows", "upper vertices", "lower vertices", "rows that repeat a pair"
    for name, had, has in zip(names, before, after, strict=True):
        log.info("%s", f"{name}: {had:,} before, {has:,} kept, {had - has:,} removed")
    if before[-1]:
        how, other = ("once", "rows") if count == "pairs" else ("once for each row", "pairs")
        log.info("a repeated pair counted %s; --count %s is the other way", how, other)
