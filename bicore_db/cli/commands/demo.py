"""The command demo: a first search, on a sample that is small enough to read."""

import textwrap

import click

import bicore_db
from bicore_db.cli import render, tables
from bicore_db.cli.terminal import working

# These are the stars that invented diners gave invented dishes. A 0 marks a dish not tried.
DISHES = ("chili noodles", "pepper stew", "hot wings", "plum tart", "honey cake", "rice pudding")
STARS = {
    "firefighter": (5, 5, 4, 2, 0, 0),
    "sailor": (5, 4, 5, 0, 1, 0),
    "welder": (4, 5, 5, 0, 0, 2),
    "baker": (2, 0, 0, 5, 5, 4),
    "florist": (0, 1, 0, 5, 4, 5),
    "librarian": (0, 0, 2, 4, 5, 5),
    "critic": (1, 2, 1, 2, 1, 0),
    "tourist": (5, 0, 0, 0, 0, 0),
}


@click.command()
def demo() -> None:
    """Search a small sample, and explain the answer.

    \b
    Example:
      bicore-db demo
    """
    columns = {dish: [row[i] or None for row in STARS.values()] for i, dish in enumerate(DISHES)}
    edges = [
        (diner, dish, stars)
        for dish, column in columns.items()
        for diner, stars in zip(STARS, column, strict=True)
        if stars
    ]
    with working("Searching"), bicore_db.connect() as graph:
        from bicore_db.analysis import recommend

        graph.load(edges)
        community = graph.significant_community(upper="sailor", size=4)
        recommended = recommend(graph, upper="tourist", top=2).items

    _print_paragraph("Diners (upper vertices) gave stars (weights) to dishes (lower vertices).")
    click.echo("".join(tables.aligned({"diner": list(STARS), **columns}, terminal=False)))
    _print_paragraph(
        "Who eats like the sailor? Take the 4 diners and 4 dishes closest to the sailor, and keep "
        f"their best ratings that still give each diner {community.alpha} dishes (alpha) and each "
        f"dish {community.beta} diners (beta). That drops the critic, who tried the same dishes "
        f"and liked none. Every rating left has at least {community.significance:g} stars:"
    )
    click.echo(textwrap.indent("".join(render.members(community, {}, terminal=False)), "  "))
    _print_paragraph(
        f"The tourist has tried one dish. Recommended: {' and '.join(dict(recommended))}."
    )
    click.echo("Now try a file of your own:\n")
    for line in ("search FILE --upper ID --size 20", "recommend FILE --upper ID", "rings FILE"):
        click.echo(f"  bicore-db {line}")


def _print_paragraph(text: str) -> None:
    click.echo(textwrap.fill(text, 88) + "\n")
