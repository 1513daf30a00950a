"""The commands that recommend, find rings and form teams."""

from __future__ import annotations

from typing import Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.label_flags import Labels, LabelSources
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target
from bicore_db.cli.terminal import log


def _sides(query: dict[str, Any]) -> tuple[str, str]:
    """The named vertex's side, and the other."""
    return ("lower", "upper") if query["upper"] is None else ("upper", "lower")


def _listing(output: Output, names: str, rows: list[tuple[Any, ...]], labels: Labels) -> None:
    """Write rows that each start with their ID's side, which only chooses the labels."""
    columns = {name: [row[i] for row in rows] for i, name in enumerate(names.split(), 1)}
    if labels:
        ids = zip(rows, columns["id"], strict=True)
        columns["label"] = [labels.get(row[0], {}).get(str(one)) for row, one in ids]
    if len(set(map(type, columns["id"]))) > 1:  # a column has one type
        columns["id"] = list(map(str, columns["id"]))
    output.table(render.rounded(columns, "score") if output.format == "table" else columns)


@click.command()
@options.vertex
@options.pair(required=False)
@options.top(10, "How many items, and how many peers.")
@options.labels
@options.output
@options.target
def recommend(target: Target, output: Output, labels: LabelSources, **query: Any) -> None:
    """Rank the items that a user lacks, and the peers most like them.

    With --alpha and --beta, both come from the user's significant community at that pair.

    \b
    Example:
      bicore-db recommend films.duckdb --upper 505 --lower-labels movies.csv
    """
    from bicore_db import analysis

    with target.open() as graph:
        named, found = labels.read(graph), analysis.recommend(graph, **query)
    if not found.community:
        log.info("%s", render.summary(found.community))
    elif not found.items and query["alpha"]:
        log.info("the user has every item of their community; try another --alpha or --beta")
    elif not found.items:
        log.info("no one who shares an item with the user has another to offer")
    own, other = _sides(query)
    rows = [(other, "item", *row) for row in found.items]
    _listing(output, "kind id score", rows + [(own, "peer", *row) for row in found.peers], named)


@click.command()
@options.vertex
@options.pair(required=False)
@options.size
@options.top(None, "How many people.")
@options.labels
@options.output
@options.target
def team(target: Target, output: Output, labels: LabelSources, **query: Any) -> None:
    """Rank the people of a project's significant community, by their total weight in it.

    The named vertex is the project, and the people are the other side.

    \b
    Example:
      bicore-db team commits.csv --lower linker --size 8
    """
    from bicore_db import analysis

    with target.open() as graph:
        named, people = labels.read(graph), analysis.team(graph, **query)
        if not people:
            del query["top"]
            log.info("%s", render.summary(graph.significant_community(**query)))
    _listing(output, "id weight", [(_sides(query)[1], *row) for row in people], named)


@click.command()
@options.vertex_if_any
@options.top(10, "How many rings.")
@options.labels
@options.output
@options.target
def rings(target: Target, output: Output, labels: LabelSources, **query: Any) -> None:
    """Rank the groups of accounts that act together more than chance would have them.

    Accounts are the upper side. With a vertex, list the rings that hold it.

    \b
    Examples:
      bicore-db rings purchases.csv --top 5
      bicore-db rings shop.duckdb --upper 1042 --lower-labels products
    """
    from bicore_db import analysis

    with target.open() as graph:
        named, found = labels.read(graph), analysis.rings(graph, **query)
    if not found:
        log.info("found no ring")
    if output.format in ("table", "json"):
        output.text(render.rings if output.format == "table" else render.json_rings, found, named)
        return
    rows = [
        (side, number, ring.score, ring.reason, side, one)
        for number, ring in enumerate(found, 1)
        for side, ids in render.sides(ring.community).items()
        for one in ids.tolist()
    ]
    _listing(output, "ring score reason side id", rows, named)
