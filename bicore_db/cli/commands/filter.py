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
from typing import TYPE_CHECKING

import click

from bicore_db.cli import options
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.target import cluster, is_database, is_url, source_path
from bicore_db.cli.terminal import log, working
from bicore_db.errors import InputError, import_optional
from bicore_db.util import disk

if TYPE_CHECKING:
    import pyarrow as pa

    from bicore_db.filtering import Count, FilteredFiles, RowCounts
    from bicore_db.types import ReadOptions

_BATCH_ROWS = 65_536
_FORMATS = {"csv", "json", "jsonl", "parquet", "xlsx"}
_COMPRESSIONS = {".gz": "gzip", ".zst": "zstd", ".bz2": "bz2"}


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
    count: Count,
    reading: ReadOptions,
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
    from bicore_db.filtering import filter_files, filter_files_on_cluster
    from bicore_db.io import Options

    if any(is_url(source) or is_database(source) for source in sources):
        raise click.UsageError("filter reads files of edges; for a database, use core")
    if scheduler is not None:
        if format or not output or _formats_in_name(output) - {"parquet"}:
            raise click.UsageError(
                "--scheduler writes Parquet files; name their folder with --output"
            )
        import_optional("pandas", "--scheduler")
        paths, read_options = list(map(source_path, sources)), Options.of(reading)
        with _new_folder(output) as folder, cluster(scheduler, timeout) as client:
            if client and not client.nthreads():
                log.info("the cluster has no workers yet; waiting for one")
            with working("Filtering rows"):
                counts = filter_files_on_cluster(paths, folder, read_options, (alpha, beta), count)
        _report(*counts, count)
        return

    if output:
        check_path(output)
    elif not format and sys.stdout.isatty():
        format = "table"
    # Unless another format is asked for, the lines of a text file are copied as they are.
    text_formats = _formats_in_name(sources[0]) - {"parquet", "xlsx"}
    as_lines = not format and _formats_in_name(output or "") <= text_formats
    target = None if as_lines else Output(format, output)  # It checks the flags before the work.
    with working("Filtering rows"):
        paths = list(map(source_path, sources))
        filtered = filter_files(paths, Options.of(reading), (alpha, beta), count, as_lines)
    _write_rows(filtered, target, output)
    _report(*filtered.counts(), count)


@contextmanager
def _new_folder(path: str) -> Iterator[Path]:
    """Yield an empty folder that becomes `path` if the block ends well.

    Its parent is a scratch folder for the workers, which is removed either way.
    """
    folder = Path(path).expanduser().resolve()
    if os.path.lexists(folder):
        raise click.UsageError(f"--output {path} exists; with --scheduler, name a new folder")
    check_path(path)
    scratch = folder.with_name(f".{folder.name}.bicore-draft")

    def remove_scratch() -> None:
        # It is moved first, so that a worker that still writes there fails.
        with suppress(OSError):
            shutil.rmtree(scratch.rename(f"{scratch}-{secrets.token_hex(8)}"))

    remove_scratch()  # A run that was killed may have left it.
    draft = scratch / secrets.token_hex(8)
    try:
        with disk.storage_errors(f"write {path}"), disk.replacing(folder, draft, Path.rename):
            draft.mkdir(parents=True)
            yield draft
    finally:
        remove_scratch()


def _formats_in_name(path: str) -> set[str]:
    """Return the formats among a file's suffixes: `a.csv.gz` has `csv`."""
    return _FORMATS.intersection(Path(path).name.lower().split(".")[1:])


def _write_rows(filtered: FilteredFiles, target: Output | None, output: str | None) -> None:
    form = filtered.source.form
    if form and filtered.source.as_lines:
        _write_bytes(_original_lines(form.head, filtered.kept_rows()), output)
        return
    target = target or Output(None if output else "csv", output)
    # Only a text table's cells go to CSV unescaped. Elsewhere, inert text could become a formula.
    if form and form.sep and target.format == "csv":
        _write_bytes(_csv_lines(filtered.kept_rows(), with_header=bool(form.names)), output)
    else:
        _write_converted(filtered, target)


def _original_lines(head: bytes, rows: pa.Table) -> Iterator[bytes]:
    yield head
    for batch in rows.to_batches(_BATCH_ROWS):
        yield "\n".join([*batch[0].to_pylist(), ""]).encode()


def _csv_lines(rows: pa.Table, with_header: bool) -> Iterator[bytes]:
    def encode(records: Iterable[Iterable[object]]) -> bytes:
        # The writer must end its lines in CRLF, or it would not quote a cell that holds a CR.
        lines: list[str] = []
        csv.writer(SimpleNamespace(write=lines.append)).writerows(records)
        return "".join(line.removesuffix("\r\n") + "\n" for line in lines).encode()

    if with_header:
        yield encode([rows.column_names])
    for batch in rows.to_batches(_BATCH_ROWS):
        yield encode(zip(*(column.to_pylist() for column in batch.columns), strict=True))


def _write_bytes(pieces: Iterable[bytes], path: str | None) -> None:
    """Write to standard output, or to a file that is compressed if its suffix says so."""
    import pyarrow as pa

    if path is None:
        sys.stdout.buffer.writelines(pieces)
        return
    with (
        replacing(path) as draft,
        open(draft, "wb") as file,
        pa.output_stream(file, _COMPRESSIONS.get(draft.suffix.lower())) as stream,
    ):
        stream.writelines(pieces)


def _write_converted(filtered: FilteredFiles, target: Output) -> None:
    names = filtered.source.cells.column_names
    if len(set(names)) < len(names):
        raise InputError(
            f"two columns have one name, which {target.format} cannot hold", remedy="rename one"
        )
    if target.path and target.format == "parquet":
        with replacing(target.path) as draft, open(draft, "wb") as file:
            filtered.write_parquet(file)
        return
    columns = filtered.kept_values(with_numbers=target.format != "table")
    if target.format in ("csv", "xlsx"):  # Their cells hold no lists or bytes.
        for values in columns.values():
            values[:] = (v if isinstance(v, str | Number | None) else str(v) for v in values)
    target.table(columns)


def _report(before: RowCounts, after: RowCounts, count: Count) -> None:
    names = ("rows", "upper vertices", "lower vertices", "rows that repeat a pair")
    for name, total, kept in zip(names, before, after, strict=True):
        log.info("%s", f"{name}: {total:,} before, {kept:,} kept, {total - kept:,} removed")
    if before.repeats:
        how, other = ("once", "rows") if count == "pairs" else ("once for each row", "pairs")
        log.info("a repeated pair counted %s; --count %s is the other way", how, other)
