"""The commands that analyse a graph: team, rings, suspects, dismiss, compare and plot."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output, check_path, replacing
from bicore_db.cli.target import Database, Target
from bicore_db.cli.terminal import log

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


@click.command()
@options.vertex()
@options.pair(required=False)
@options.size
@options.count("--top", "How many people.  [default: all]")
@options.output
@options.target(labels=True)
def team(target: Target, output: Output, **query: Any) -> None:
    """Rank the people of a project's significant community, by their total weight in it.

    The named vertex is the project, and the people are the other side.

    \b
    Example:
      bicore-db team commits.csv --lower linker --size 8
    """
    from bicore_db import analysis

    with target.open() as graph:
        people = analysis.team(graph, **query)
        if not people:  # The empty community's summary says which pair would work.
            query.pop("top", None)
            log.info("%s", render.summary(graph.significant_community(**query)))
    side = "lower" if "upper" in query else "upper"
    rows = [{"side": side, "id": person, "weight": weight} for person, weight in people]
    output.table(output.vertex_columns(rows, ("id", "weight"), target.labels))


@click.command()
@options.vertex(required=False)
@options.count("--top", "How many rings.  [default: 10]")
@options.output
@options.target(labels=True)
def rings(target: Target, output: Output, **query: Any) -> None:
    """Rank the groups of accounts that act together more than chance would have them.

    Accounts are the upper side. With a vertex, list the rings that hold it. Each ring's most
    involved members come first.

    \b
    Examples:
      bicore-db rings purchases.csv --top 5
      bicore-db rings shop.duckdb --upper 1042 --lower-labels products
    """
    from bicore_db import analysis

    with target.open() as graph:
        ranked = analysis.rings(graph, **query)
    if not ranked:
        log.info("found no ring")
    if output.format == "table":
        output.text(partial(render.ring_list, ranked, target.labels))
    elif output.format == "json":
        output.text(partial(render.json_rings, ranked, target.labels))
    else:
        stored = render.stored_fields(ranked)
        rows = [
            {"ring": rank, "score": ring.score, "reason": ring.reason, "side": side, "id": x} | more
            for rank, (ring, more) in enumerate(zip(ranked, stored, strict=True), 1)
            for side, ids in ring.members._asdict().items()
            for x in ids.tolist()
        ]
        names = "ring", "score", "reason", "side", "id", *(stored[0] if stored else ())
        output.table(output.vertex_columns(rows, names, target.labels))


@click.command()
@options.flag("--upper", is_list=True, metavar="ID", help="An upper seed. Repeat it for several.")
@options.flag("--lower", is_list=True, metavar="ID", help="A lower seed. Repeat it for several.")
@options.count("--top", "How many suspects.  [default: 20]")
@options.output
@options.target(labels=True)
def suspects(target: Target, output: Output, **query: Any) -> None:
    """Rank the vertices that act like some known fraudsters, the seeds.

    The column because names up to three neighbours on which a suspect agrees with seeds.

    \b
    Examples:
      bicore-db suspects shop.duckdb --upper 7 --upper 12 --lower-labels products
      bicore-db suspects ratings.csv --lower 5618 --top 50
    """
    if len(query.keys() & {"upper", "lower"}) != 1:
        raise click.UsageError("name the seeds with exactly one of --upper and --lower")
    from bicore_db import analysis

    side, other_side = ("upper", "lower") if "upper" in query else ("lower", "upper")
    with target.open() as graph:
        ranked = analysis.suspects(graph, **query)
    if not ranked:
        log.info("found no other %s vertex that agrees with a seed on any neighbour", side)
    rows = [{"side": side, "id": suspect, "score": score} for suspect, score, _ in ranked]
    names = target.labels.get(other_side, {})
    because = ["; ".join(names.get(x, x) for x in map(str, shared)) for *_, shared in ranked]
    output.table(output.vertex_columns(rows, ("id", "score"), target.labels) | {"because": because})


@click.command()
@options.count("--ring", "The stored ring's ID.", required=True)
@options.switch("--undo", "Withdraw the verdict.")
@options.database()
def dismiss(database: Database, ring: int, undo: bool = False) -> None:
    """Record that a stored ring is benign, so that it raises no more events.

    It moves from the view rings to dismissed_rings, until most of its accounts are new.

    \b
    Examples:
      bicore-db dismiss shop.duckdb --ring 4
      bicore-db dismiss shop.duckdb --ring 4 --undo
    """
    with database.open(to_write=True) as graph:
        graph.dismiss(ring, undo=undo)
    click.echo(f"ring {ring} has no verdict now" if undo else f"ring {ring} is dismissed")


@click.command()
@options.vertex()
@options.pair()
@options.flag("--good", type=float, help="The least weight of a good rating.  [default: 4]")
@options.seconds("--budget", "How long to search for a biclique.  [default: 10]")
@options.output
@options.target()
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
    columns = render.columns_of(rows)
    if output.format == "table":
        # A note is a sentence, and would make the table too wide.
        for model, note in zip(columns["model"], columns.pop("note"), strict=True):
            if note:
                log.info("%s: %s", model, note)
    output.table({name: output.rounded(values) for name, values in columns.items()})


@click.command()
@options.vertex(required=False)
@options.pair(required=False)
@options.size
@options.flag("--output", metavar="FILE", required=True, help="A .png, .svg or .pdf file.")
@options.target(labels=True)
def plot(target: Target, output: str, **query: Any) -> None:
    """Draw the map of cores, or a significant community.

    With a vertex and --size or a pair, draw its significant community. With a pair alone, draw the
    core. Else draw the size of every core, and where a vertex has a community.

    \b
    Examples:
      bicore-db plot films.duckdb --upper 505 --output map.png
      bicore-db plot films.duckdb --upper 505 --size 12 --output community.png
    """
    vertex = {side: query[side] for side in ("upper", "lower") if side in query}
    draws_subgraph = "alpha" in query or "size" in query
    if Path(output).suffix.lower() not in _PICTURE_SUFFIXES:
        raise click.UsageError(f"end --output in {', '.join(_PICTURE_SUFFIXES)}")
    if "size" in query and not vertex:
        raise click.UsageError("--size needs a vertex; give --upper or --lower")
    if target.label_flags and not draws_subgraph:
        raise click.UsageError("labels are for a community; give --alpha and --beta, or --size")
    check_path(output)
    from bicore_db import analysis
    from bicore_db.analysis.drawing import import_matplotlib

    pyplot = import_matplotlib("pyplot")
    pyplot.switch_backend("agg")  # This back end opens no window.
    with target.open() as graph:
        if draws_subgraph:
            subgraph = graph.significant_community(**query) if vertex else graph.core(**query)
            upper, lower = map(target.labels.get, ("upper", "lower"))
            axes = analysis.plot_community(
                subgraph, **vertex, upper_labels=upper, lower_labels=lower
            )
        else:
            axes = analysis.plot_cores(graph, **vertex)
    figure = pyplot.figure(axes.figure)
    with replacing(output) as draft:
        figure.savefig(draft, dpi=120)
    pyplot.close(figure)
