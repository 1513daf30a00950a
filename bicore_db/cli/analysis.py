"""The commands that compare, recommend and draw."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bicore_db.cli import formats, options
from bicore_db.cli.opening import Target
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.terminal import log
from bicore_db.errors import MissingFileError

if TYPE_CHECKING:
    from bicore_db import Graph

_PICTURES = (".png", ".svg", ".pdf")


def _labels_flag(side: str) -> options.Decorator:
    text = f"A file, or a table in the database, of {side} IDs and then their labels."
    return click.option(f"--{side}-labels", metavar="TABLE", help=text)


def _labels(graph: Graph, source: str | None) -> dict[str, str]:
    from bicore_db.analysis.labels import read_labels
    from bicore_db.storage.database import quoted

    if source is None or Path(source).expanduser().is_file():
        return read_labels(source)
    tables = graph.sql(
        "SELECT table_schema, table_name FROM information_schema.tables "
        "WHERE lower(?) IN (lower(table_name), lower(table_schema || '.' || table_name)) "
        "ORDER BY table_schema != 'main', table_schema",
        [source],
    ).fetchall()
    if not tables:
        raise MissingFileError(f"the labels {source!r} are neither a file nor a table")
    return read_labels(graph.sql(f"FROM {'.'.join(map(quoted, tables[0]))}"))


@click.command()
@options.vertex
@options.pair()
@click.option("--good", default=4.0, show_default=True, help="The least weight of a good rating.")
@click.option(
    "--budget",
    type=click.FloatRange(min=0, min_open=True),
    default=10.0,
    metavar="SECONDS",
    help="How long to search for a biclique.  [default: 10]",
)
@options.output
@options.target
def compare(target: Target, output: Output, **query: Any) -> None:
    """Set a vertex's significant community beside four rival models.

    They are its community in the core, its αβ-bitruss, a maximal biclique of at least β upper and
    α lower vertices, and the edges of the lower vertices whose mean weight is good.

    \b
    Example:
      bicore-db compare films.duckdb --upper 505 --alpha 10 --beta 10
    """
    from bicore_db import analysis

    with target.open() as graph:
        rows = analysis.compare(graph, **query)
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    if output.format == "table":
        for model, note in zip(columns["model"], columns.pop("note"), strict=True):
            if note:
                log.info("%s: %s", model, note)
        columns = _rounded(columns)
    output.table(columns)


@click.command()
@options.vertex
@options.pair()
@click.option(
    "--top",
    type=options.WHOLE,
    default=10,
    metavar="N",
    help="How many items, and how many peers.  [default: 10]",
)
@_labels_flag("upper")
@_labels_flag("lower")
@options.output
@options.target
def recommend(
    target: Target, output: Output, upper_labels: str | None, lower_labels: str | None, **query: Any
) -> None:
    """Rank the items that a user lacks, and the peers most like them.

    Both come from the user's significant community.

    \b
    Example:
      bicore-db recommend films.duckdb --upper 505 --alpha 10 --beta 10 --lower-labels movies.csv
    """
    from bicore_db import analysis

    side = int(query["upper"] is None)
    with target.open() as graph:
        labels = _labels(graph, upper_labels), _labels(graph, lower_labels)
        found = analysis.recommend(graph, **query)
    if not found.community:
        log.info("%s", formats.summary(found.community))
    elif not found.items:
        log.info("the user has every item of their community; try another --alpha or --beta")
    rows = [("item", *row, labels[1 - side].get(str(row[0]))) for row in found.items]
    rows += [("peer", *row, labels[side].get(str(row[0]))) for row in found.peers]
    names = ("kind", "id", "score", "label")[: 3 + any(labels)]
    columns = {name: [row[i] for row in rows] for i, name in enumerate(names)}
    if len(set(map(type, columns["id"]))) > 1:  # a column has one type
        columns["id"] = list(map(str, columns["id"]))
    output.table(_rounded(columns) if output.format == "table" else columns)


def _rounded(columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {
        name: [float(f"{value:.4g}") if isinstance(value, float) else value for value in values]
        for name, values in columns.items()
    }


@click.command()
@click.option("--upper", metavar="ID", help="The vertex, if it is an upper one.")
@click.option("--lower", metavar="ID", help="The vertex, if it is a lower one.")
@options.pair(required=False)
@_labels_flag("upper")
@_labels_flag("lower")
@click.option("--output", metavar="FILE", required=True, help="A .png, .svg or .pdf file.")
@options.target
def plot(
    target: Target,
    output: str,
    alpha: int | None,
    beta: int | None,
    upper_labels: str | None,
    lower_labels: str | None,
    **vertex: Any,
) -> None:
    """Draw the map of cores, or a significant community.

    Without --alpha and --beta, draw the size of every core, and where a vertex has a community.
    With them, draw the vertex's significant community, or without a vertex the core.

    \b
    Examples:
      bicore-db plot films.duckdb --upper 505 --output map.png
      bicore-db plot films.duckdb --upper 505 --alpha 5 --beta 5 --output community.png
    """
    if Path(output).suffix.lower() not in _PICTURES:
        raise click.UsageError(f"end --output in {', '.join(_PICTURES)}")
    if None not in vertex.values():
        raise click.UsageError("name the vertex with at most one of --upper and --lower")
    if alpha is None and (upper_labels or lower_labels):
        raise click.UsageError("labels are for a community; give --alpha and --beta")
    check_path(output)
    from bicore_db import analysis
    from bicore_db.analysis.drawing import matplotlib
    from bicore_db.rows import as_integer

    matplotlib("pyplot").switch_backend("agg")  # no window
    vertex = {side: as_integer(text) or text for side, text in vertex.items() if text is not None}
    with target.open() as graph:
        if alpha is None or beta is None:
            ax = analysis.plot_cores(graph, **vertex)
        else:
            ax = analysis.plot_community(
                graph.significant_community(**vertex, alpha=alpha, beta=beta)
                if vertex
                else graph.core(alpha, beta),
                **vertex,
                upper_labels=_labels(graph, upper_labels),
                lower_labels=_labels(graph, lower_labels),
            )
    with replacing(output) as draft:
        ax.figure.savefig(draft, dpi=120)
    matplotlib("pyplot").close(ax.figure)
