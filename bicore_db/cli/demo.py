"""A first search, on a sample that is small enough to read."""

import textwrap

import click

import bicore_db
from bicore_db.cli import formats
from bicore_db.cli.terminal import working

# The stars that invented diners gave invented dishes. 0 is a dish not tried.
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
    table = {dish: [row[i] or None for row in STARS.values()] for i, dish in enumerate(DISHES)}
    edges = [(d, dish, w) for dish in DISHES for d, w in zip(STARS, table[dish], strict=True) if w]
    with working("Searching"), bicore_db.connect() as graph:
        graph.load(edges)
        plain = graph.community(upper="sailor", alpha=3, beta=3)
        significant = graph.significant_community(upper="sailor", alpha=3, beta=3)

    _say("Diners (upper vertices) gave stars (weights) to dishes (lower vertices).")
    click.echo("".join(formats.aligned({"diner": list(STARS), **table}, False)))
    _say(
        "Who eats like the sailor? Ask for diners with at least 3 dishes (alpha = 3), and dishes "
        "with at least 3 diners (beta = 3)."
    )
    _say(
        "The plain community counts edges and ignores their stars. It drops only the tourist, and "
        "keeps the dessert lovers and a critic who liked nothing:"
    )
    click.echo(textwrap.indent("".join(formats.members(plain, False)), "  "))
    _say(
        "The significant community keeps the best edges that still hold the sailor. Every rating "
        f"in it has at least {significant.significance:g} stars:"
    )
    click.echo(textwrap.indent("".join(formats.members(significant, False)), "  "))
    click.echo("Now try a file of your own:\n\n  bicore-db search ratings.csv --upper ID")


def _say(text: str) -> None:
    click.echo(textwrap.fill(text, 88) + "\n")
