"""The commands that compare and draw."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.label_flags import LabelSources
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.target import Target
from bicore_db.cli.terminal import log

_PICTURES = (".png", ".svg", ".pdf")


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
        columns = render.rounded(columns, *columns)
    output.table(columns)


@click.command()
@options.vertex_if_any
@options.pair(required=False)
@options.size
@options.labels
@click.option("--output", metavar="FILE", required=True, help="A .png, .svg or .pdf file.")
@options.target
def plot(
    target: Target,
    output: str,
    alpha: int | None,
    beta: int | None,
    size: int | None,
    labels: LabelSources,
    **vertex: Any,
) -> None:
    """Draw the map of cores, or a significant community.

    With a vertex and --size or a pair, draw its significant community. With a pair alone, draw the
    core. Else draw the size of every core, and where a vertex has a community.

    \b
    Examples:
      bicore-db plot films.duckdb --upper 505 --output map.png
      bicore-db plot films.duckdb --upper 505 --size 12 --output community.png
    """
    if Path(output).suffix.lower() not in _PICTURES:
        raise click.UsageError(f"end --output in {', '.join(_PICTURES)}")
    vertex = {side: one for side, one in vertex.items() if one is not None}
    if size and not vertex:
        raise click.UsageError("--size needs a vertex; give --upper or --lower")
    if not (alpha or size) and any(labels):
        raise click.UsageError("labels are for a community; give --alpha and --beta, or --size")
    check_path(output)
    from bicore_db import analysis
    from bicore_db.analysis.drawing import import_matplotlib

    import_matplotlib("pyplot").switch_backend("agg")  # no window
    with target.open() as graph:
        if alpha or size:
            ax = analysis.plot_community(
                graph.core(alpha, beta)
                if alpha and beta and not vertex
                else graph.significant_community(**vertex, alpha=alpha, beta=beta, size=size),
                **vertex,
                **{f"{side}_labels": found for side, found in labels.read(graph).items()},
            )
        else:
            ax = analysis.plot_cores(graph, **vertex)
    with replacing(output) as draft:
        ax.figure.savefig(draft, dpi=120)
    import_matplotlib("pyplot").close(ax.figure)
