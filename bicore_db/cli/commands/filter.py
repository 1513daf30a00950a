"""The command that cuts a file down to a core. From text to text, no cell is changed."""

from __future__ import annotations

import csv
import io
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from bicore_db.cli import options
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.target import cluster, is_database, is_url, source_path
from bicore_db.cli.terminal import log, working
from bicore_db.errors import InputError, import_optional
from bicore_db.util import disk

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa

    from bicore_db.filtering import Count, RowCounts, WholeRows
    from bicore_db.types import ReadOptions

_BATCH_ROWS = 65_536
_FORMATS = {"csv", "json", "jsonl", "parquet", "xlsx"}


@click.command("filter")
@options.pair()
@options.choice(
    "--count",
    Literal["pairs", "rows"],
    "Count a repeated pair once, or once for each of its rows.  [default: pairs]",
)
@options.reading
@options.format
@options.flag(
    "--output",
    metavar="FILE",
    help="Write a file like the source, or a .csv, .json, .jsonl, .parquet or .xlsx file.",
)
@options.flag(
    "--scheduler",
    metavar="ADDRESS",
    help="Filter Parquet files on this Dask scheduler's cluster, into the new folder --output.",
)
@options.seconds("--timeout", "How long to wait for the scheduler.  [default: 30]")
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
def filter_rows(
    sources: tuple[str, ...],
    alpha: int,
    beta: int,
    reading: ReadOptions,
    count: Count = "pairs",
    format: str | None = None,
    output: str | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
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
    paths, read_options, pair = list(map(source_path, sources)), Options.of(reading), (alpha, beta)
    if scheduler is not None:
        if format or not output or _formats_in_name(output) - {"parquet"}:
            raise click.UsageError("--scheduler writes Parquet; name a new folder with --output")
        import_optional("pandas", "--scheduler")
        with _new_folder(output) as folder, cluster(scheduler, timeout) as client:
            if client and not client.nthreads():
                log.info("the cluster has no workers yet; waiting for one")
            with working("Filtering rows"):
                sizes = filter_files_on_cluster(paths, folder, read_options, pair, count)
        _report(sizes, count)
        return

    if output:
        check_path(output)
    elif not format and sys.stdout.isatty():
        format = "table"
    # Unless another format is asked for, the lines of a text file are copied as they are.
    text_formats = _formats_in_name(sources[0]) - {"parquet", "xlsx"}
    as_lines = not format and _formats_in_name(output or "") <= text_formats
    target = None if as_lines else Output(format, output)  # It checks the flags before the work.
    with ExitStack() as stack:
        with working("Filtering rows"):
            filtering = filter_files(paths, read_options, pair, count, as_lines)
            rows, keep, counts = stack.enter_context(filtering)
        if rows.as_lines:
            _write_text(rows.lines(keep), output)
        else:
            _write_cells(rows, keep, target or Output(None if output else "csv", output))
    _report(counts, count)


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


def _write_cells(rows: WholeRows, keep: np.ndarray, target: Output) -> None:
    first, is_shown = rows.first, not target.path and sys.stdout.isatty()
    # Only a text table's cells go to CSV unescaped. Elsewhere, inert text could become a formula.
    if first and first.sep and target.format == "csv" and not is_shown:
        has_header = any(first.names[: len(first.names) - first.folder_keys])
        _write_text(_csv_lines(rows.cells(keep), has_header), target.path)
        return
    names = [name.casefold() for name in first.names if name] if first else []
    is_copy = first and first.parquet and target.format == "parquet"
    if len(set(names)) < len(names) and not is_copy:
        cause = f"two columns have one name, which {target.format} cannot hold"
        raise InputError(cause, remedy="rename one")
    if target.path and target.format == "parquet":
        with replacing(target.path) as draft:
            rows.write_parquet(keep, draft)
        return
    for codes, ids in rows.edges[:2]:
        if ids.dtype.kind == "O":
            target.check_ids(set(ids[codes[keep[rows.not_skipped]]]))
    target.table(rows.printable(keep))


def _csv_lines(rows: pa.Table, with_header: bool) -> Iterator[str]:
    def joined(records: Iterable[Iterable[object]]) -> str:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(records)
        return text.getvalue()

    yield joined([rows.column_names] * with_header)
    for batch in rows.to_batches(_BATCH_ROWS):
        yield joined(zip(*(column.to_pylist() for column in batch.columns), strict=True))


def _write_text(pieces: Iterable[str], path: str | None) -> None:
    """Write to standard output, or to a file that is compressed if its suffix says so."""
    from xopen import xopen

    if path is None:
        sys.stdout.buffer.writelines(map(str.encode, pieces))
        return
    # The path may stand for a descriptor, whose file must not be emptied.
    with replacing(path) as draft, xopen(draft, "ab", threads=0) as file:
        file.writelines(map(str.encode, pieces))


def _report(sizes: Iterable[RowCounts], count: Count) -> None:
    before, after = sizes
    names = ("rows", "upper vertices", "lower vertices", "rows that repeat a pair")
    for name, total, kept in zip(names, before, after, strict=True):
        log.info("%s", f"{name}: {total:,} before, {kept:,} kept, {total - kept:,} removed")
    if before.repeats:
        how, other = ("once", "rows") if count == "pairs" else ("once for each row", "pairs")
        log.info("a repeated pair counted %s; --count %s is the other way", how, other)
