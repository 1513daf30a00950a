"""The commands built on `bicore_db.analysis`: team, rings, compare and plot."""

from functools import partial
from pathlib import Path

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.target import LabelSources, Target
from bicore_db.cli.terminal import log
from bicore_db.types import VertexId

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


@click.command()
@options.vertex()
@options.pair(required=False)
@options.size
@options.top(None, "How many people.")
@options.labels
@options.output
@options.database_or_files
def team(
    target: Target,
    output: Output,
    labels: LabelSources,
    upper: VertexId | None,
    lower: VertexId | None,
    alpha: int | None,
    beta: int | None,
    size: int | None,
    top: int | None,
) -> None:
    """Rank the people of a project's significant community, by their total weight in it.

    The named vertex is the project, and the people are the other side.

    \b
    Example:
      bicore-db team commits.csv --lower linker --size 8
    """
    from bicore_db import analysis

    with target.open() as graph:
        id_labels = labels.read(target.unselected)
        people = analysis.team(
            graph, upper=upper, lower=lower, alpha=alpha, beta=beta, size=size, top=top
        )
        if not people:  # The empty community's summary says which pair would work.
            community = graph.significant_community(
                upper=upper, lower=lower, alpha=alpha, beta=beta, size=size
            )
            log.info("%s", render.summary(community))
    side = "upper" if upper is None else "lower"
    rows = [{"side": side, "id": person, "weight": weight} for person, weight in people]
    output.table(output.vertex_columns(rows, ("id", "weight"), id_labels))


@click.command()
@options.vertex(required=False)
@options.top(10, "How many rings.")
@options.labels
@options.output
@options.database_or_files
def rings(
    target: Target,
    output: Output,
    labels: LabelSources,
    upper: VertexId | None,
    lower: VertexId | None,
    top: int,
) -> None:
    """Rank the groups of accounts that act together more than chance would have them.

    Accounts are the upper side. With a vertex, list the rings that hold it.

    \b
    Examples:
      bicore-db rings purchases.csv --top 5
      bicore-db rings shop.duckdb --upper 1042 --lower-labels products
    """
    from bicore_db import analysis

    with target.open() as graph:
        id_labels = labels.read(target.unselected)
        ranked = analysis.rings(graph, upper=upper, lower=lower, top=top)
    if not ranked:
        log.info("found no ring")
    if output.format == "table":
        output.text(partial(render.ring_list, ranked, id_labels))
    elif output.format == "json":
        output.text(partial(render.json_rings, ranked, id_labels))
    else:
        rows = [
            {"ring": number, "score": score, "reason": reason, "side": side, "id": vertex_id}
            for number, (score, community, reason) in enumerate(ranked, 1)
            for side, ids in render.members_by_side(community).items()
            for vertex_id in ids.tolist()
        ]
        output.table(
            output.vertex_columns(rows, ("ring", "score", "reason", "side", "id"), id_labels)
        )


@click.command()
@options.vertex()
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
@options.database_or_files
def compare(
    target: Target,
    output: Output,
    upper: VertexId | None,
    lower: VertexId | None,
    alpha: int,
    beta: int,
    good: float,
    budget: float,
) -> None:
    """Set a vertex's significant community beside four rival models.

    They are its community in the core, its αβ-bitruss, a maximal biclique of at least β upper and
    α lower vertices, and the edges of the lower vertices whose mean weight is good.

    \b
    Example:
      bicore-db compare films.duckdb --upper 505 --alpha 10 --beta 10
    """
    from bicore_db import analysis

    with target.open() as graph:
        rows = analysis.compare(
            graph, upper=upper, lower=lower, alpha=alpha, beta=beta, good=good, budget=budget
        )
    columns = render.columns_of(rows)
    if output.format == "table":
        # A note is a sentence, and would make the table too wide.
        for model, note in zip(columns["model"], columns.pop("note"), strict=True):
            if note:
                log.info("%s: %s", model, note)
        columns = {name: render.rounded(values) for name, values in columns.items()}
    output.table(columns)


@click.command()
@options.vertex(required=False)
@options.pair(required=False)
@options.size
@options.labels
@click.option("--output", metavar="FILE", required=True, help="A .png, .svg or .pdf file.")
@options.database_or_files
def plot(
    target: Target,
    output: str,
    labels: LabelSources,
    upper: VertexId | None,
    lower: VertexId | None,
    alpha: int | None,
    beta: int | None,
    size: int | None,
) -> None:
    """Draw the map of cores, or a significant community.

    With a vertex and --size or a pair, draw its significant community. With a pair alone, draw the
    core. Else draw the size of every core, and where a vertex has a community.

    \b
    Examples:
      bicore-db plot films.duckdb --upper 505 --output map.png
      bicore-db plot films.duckdb --upper 505 --size 12 --output community.png
    """
    has_vertex = upper is not None or lower is not None
    draws_subgraph = alpha is not None or size is not None
    if Path(output).suffix.lower() not in _PICTURE_SUFFIXES:
        raise click.UsageError(f"end --output in {', '.join(_PICTURE_SUFFIXES)}")
    if size and not has_vertex:
        raise click.UsageError("--size needs a vertex; give --upper or --lower")
    if any(labels) and not draws_subgraph:
        raise click.UsageError("labels are for a community; give --alpha and --beta, or --size")
    check_path(output)
    from bicore_db import analysis
    from bicore_db.analysis.drawing import import_matplotlib

    pyplot = import_matplotlib("pyplot")
    pyplot.switch_backend("agg")  # This back end opens no window.
    with target.open() as graph:
        if draws_subgraph:
            if alpha and beta and not has_vertex:
                subgraph = graph.core(alpha, beta)
            else:
                subgraph = graph.significant_community(
                    upper=upper, lower=lower, alpha=alpha, beta=beta, size=size
                )
            id_labels = labels.read(target.unselected)
            axes = analysis.plot_community(
                subgraph,
                upper=upper,
                lower=lower,
                upper_labels=id_labels.get("upper"),
                lower_labels=id_labels.get("lower"),
            )
        else:
            axes = analysis.plot_cores(graph, upper=upper, lower=lower)
    figure = pyplot.figure(axes.figure)
    with replacing(output) as draft:
        figure.savefig(draft, dpi=120)
    pyplot.close(figure)
