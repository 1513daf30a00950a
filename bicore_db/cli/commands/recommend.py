"""The commands that rank vertices for a user or a shop: recommend, similar and materialize."""

from __future__ import annotations

from typing import TYPE_CHECKING, get_args

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output
from bicore_db.cli.target import Labels, LabelSources, Target, cluster, read_id_columns
from bicore_db.cli.terminal import log
from bicore_db.types import ResultKind, Side, VertexId

if TYPE_CHECKING:
    import numpy as np

    from bicore_db.analysis.recommendations import Recommendations

_IDS = "IDs with commas between, or a file or a table of them"

_filters = options.combine(
    click.option("--among", metavar="IDS", help=f"Rank only these: {_IDS}."),
    click.option("--exclude", metavar="IDS", help="Do not rank these."),
)
_dislike_below = click.option(
    "--dislike-below",
    type=float,
    metavar="W",
    help="A lighter edge is a dislike.  [default: 0, if weights have both signs]",
)
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Rank everyone on this Dask scheduler's cluster."
)


@click.command()
@options.vertex(required=False)
@click.option("--basket", metavar="IDS", help=f"A visitor's lower vertices: {_IDS}.")
@click.option("--all", "everyone", is_flag=True, help="Rank the items for every upper vertex.")
@options.pair(required=False)
@options.top(10, "How many items, and how many peers.")
@_filters
@_dislike_below
@click.option("--because", is_flag=True, help="Name the user's own items that led to each item.")
@_scheduler
@options.labels
@options.output
@options.database_or_files
def recommend(
    target: Target,
    output: Output,
    labels: LabelSources,
    upper: VertexId | None,
    lower: VertexId | None,
    basket: str | None,
    everyone: bool,
    alpha: int | None,
    beta: int | None,
    top: int,
    among: str | None,
    exclude: str | None,
    dislike_below: float | None,
    because: bool,
    scheduler: str | None,
) -> None:
    """Rank the items that a user lacks, and the peers most like them.

    With --alpha and --beta, both come from the user's significant community at that pair. An
    --exclude with two columns lists pairs of an upper and a lower vertex.

    \b
    Examples:
      bicore-db recommend films.duckdb --upper 505 --because --lower-labels movies.csv
      bicore-db recommend films.duckdb --basket 1,5618 --among stock.csv
      bicore-db recommend films.duckdb --all --exclude shown.csv --output offers.parquet
    """
    if [bool(upper or lower), basket is not None, everyone].count(True) != 1:
        raise click.UsageError(
            "name the vertex with exactly one of --upper and --lower, or give --basket or --all"
        )
    if (everyone and (alpha or because)) or (scheduler and not everyone):
        raise click.UsageError("--all takes no pair and no --because, and --scheduler needs it")
    from bicore_db import analysis

    user_side, item_side = ("lower", "upper") if lower else ("upper", "lower")
    with target.open() as graph:
        id_labels, allowed = labels.read(target.unselected), _ids(target, among, item_side)
        excluded = read_id_columns(target.unselected, exclude or "", item_side, or_pairs=True)
        if everyone:
            pairs = list(zip(*excluded, strict=True))
            with cluster(scheduler, target.timeout) as client:
                columns = analysis.recommend_all(
                    graph,
                    top=top,
                    among=allowed,
                    exclude=pairs,
                    dislike_below=dislike_below,
                    executor=client,
                ).fetchnumpy()
        else:
            found = analysis.recommend(
                graph,
                upper=upper,
                lower=lower,
                basket=_ids(target, basket, item_side),
                alpha=alpha,
                beta=beta,
                top=top,
                among=allowed,
                exclude=_excluded_for(excluded, upper, lower),
                dislike_below=dislike_below,
            )
    if everyone:
        _write_rankings(output, {**columns}, {"upper": "upper", "lower": "lower"}, id_labels)
        return
    _say_why_empty(found, has_pair=bool(alpha), is_filtered=bool(among or exclude))
    rows: list[dict[str, object]] = [
        {"kind": kind, "side": side, "id": vertex_id, "score": score}
        for kind, side, ranking in (
            ("item", item_side, found.items),
            ("peer", user_side, found.peers),
        )
        for vertex_id, score in ranking
    ]
    columns_shown = output.vertex_columns(rows, ("kind", "id", "score"), id_labels)
    if because:
        names = id_labels.get(item_side, {})
        reasons = [
            [names.get(str(own), str(own)) for own in found.because[item]]
            for item, _ in found.items
        ]
        columns_shown["because"] = [*map("; ".join, reasons), *[None] * len(found.peers)]
    output.table(columns_shown)


def _ids(target: Target, argument: str | None, side: str) -> np.ndarray | None:
    return None if argument is None else read_id_columns(target.unselected, argument, side)[0]


def _excluded_for(
    columns: list[np.ndarray], upper: VertexId | None, lower: VertexId | None
) -> np.ndarray:
    """Return one column as it is. Of a table of pairs, return the given vertex's partners."""
    if len(columns) == 1:
        return columns[0]
    if not upper and not lower:
        raise click.UsageError("--exclude has pairs, and here it takes one column of IDs")
    own, other = reversed(columns) if lower else columns
    return other[own.astype(str) == str(upper or lower)]


def _say_why_empty(found: Recommendations, has_pair: bool, is_filtered: bool) -> None:
    if not found.community:
        log.info("%s", render.summary(found.community))
    elif not found.items and is_filtered:
        log.info("there is nothing to offer that --among and --exclude allow")
    elif not found.items and has_pair:
        log.info("the user has every item of their community; try another --alpha or --beta")
    elif not found.items:
        log.info("no one who shares an item with the user has another to offer")


def _write_rankings(
    output: Output, columns: dict[str, render.Column], sides: dict[str, str], labels: Labels
) -> None:
    """Write everyone's rankings. `sides` says which side each column of IDs is from."""
    for name, side in sides.items():
        if side in labels:
            columns[f"{name}_label"] = render.labels_of(columns[name], labels[side])
    if output.format == "table":
        columns["score"] = render.rounded(columns["score"])
    output.table(columns)


@click.command()
@click.option("--upper", metavar="ID", multiple=True, help="An upper vertex. Repeat it for a set.")
@click.option("--lower", metavar="ID", multiple=True, help="A lower vertex. Repeat it for a set.")
@click.option("--all", "everyone", is_flag=True, help="Rank them for every vertex of --side.")
@click.option("--side", type=click.Choice(get_args(Side)), help="For --all.  [default: lower]")
@options.top(10, "How many vertices.")
@_filters
@_scheduler
@options.labels
@options.output
@options.database_or_files
def similar(
    target: Target,
    output: Output,
    labels: LabelSources,
    upper: tuple[str, ...],
    lower: tuple[str, ...],
    everyone: bool,
    side: Side | None,
    top: int,
    among: str | None,
    exclude: str | None,
    scheduler: str | None,
) -> None:
    """Rank the vertices of the same side that are most like a vertex, or like a set.

    The score is the cosine of their sets of neighbours.

    \b
    Examples:
      bicore-db similar films.duckdb --lower 5618 --lower-labels movies.csv
      bicore-db similar shop.duckdb --upper 7 --upper 12 --upper 40 --top 50
      bicore-db similar films.duckdb --all --side lower --output similar.parquet
    """
    if [bool(upper), bool(lower), everyone].count(True) != 1:
        raise click.UsageError("give exactly one of --upper, --lower and --all")
    if (among or exclude) if everyone else (side or scheduler):
        raise click.UsageError(
            "--all takes no --among or --exclude; --side and --scheduler need it"
        )
    from bicore_db import analysis

    side = side or ("upper" if upper else "lower")
    with target.open() as graph:
        id_labels = labels.read(target.unselected)
        if everyone:
            with cluster(scheduler, target.timeout) as client:
                relation = analysis.similar_all(graph, side=side, top=top, executor=client)
            columns = relation.fetchnumpy()
        else:
            ids = upper or lower
            query = ids if len(ids) > 1 else ids[0]
            ranking = analysis.similar(
                graph,
                upper=query if upper else None,
                lower=query if lower else None,
                top=top,
                among=_ids(target, among, side),
                exclude=_excluded_for(
                    read_id_columns(target.unselected, exclude or "", side, or_pairs=True),
                    None,
                    None,
                ),
            )
    if everyone:
        _write_rankings(output, {**columns}, {"vertex": side, "other": side}, id_labels)
        return
    if not ranking:
        log.info("found no other %s vertex with a neighbour in common", side)
    rows: list[dict[str, object]] = [
        {"side": side, "id": vertex_id, "score": score} for vertex_id, score in ranking
    ]
    output.table(output.vertex_columns(rows, ("id", "score"), id_labels))


@click.command()
@click.option(
    "--top",
    type=options.POSITIVE_INT,
    metavar="N",
    help="The length of each ranking.  [default: 10, and every ring that is not weak]",
)
@_dislike_below
@_scheduler
@click.option("--drop", is_flag=True, help="Empty the KIND's view, and stop refreshing it.")
@click.option("--refresh", is_flag=True, help="Recompute the vertices whose edges have changed.")
@click.option("--full", is_flag=True, help="With --refresh, recompute every vertex.")
@options.output
@options.database
@click.argument("kind", type=click.Choice(get_args(ResultKind)), required=False, metavar="[KIND]")
def materialize(
    target: Target,
    output: Output,
    kind: ResultKind | None,
    top: int | None,
    dislike_below: float | None,
    scheduler: str | None,
    drop: bool,
    refresh: bool,
    full: bool,
) -> None:
    """Store every vertex's ranking, or the rings, in a view for SQL.

    KIND is recommendations, similar_upper, similar_lower or rings, and names the view. The command
    ends by listing what is stored, and whether each kind was refreshed since the last change.

    \b
    Examples:
      bicore-db materialize films.duckdb recommendations --top 50
      bicore-db materialize films.duckdb --refresh
      bicore-db materialize films.duckdb
    """
    if drop and not kind:
        raise click.UsageError("--drop needs a KIND")
    if refresh and kind:
        raise click.UsageError("--refresh takes no KIND, as it refreshes all that is stored")
    if full and not refresh:
        raise click.UsageError("--full needs --refresh")
    from bicore_db.engine.jobs import JobAccess
    from bicore_db.graph import engine_of

    with target.open_for_writing() if kind or refresh else target.open() as graph:
        if refresh:
            log.info("results and pairs refreshed: %d", graph.refresh(full=full))
        if kind and drop:
            graph.dematerialize(kind)
        elif kind:
            with cluster(scheduler, target.timeout) as client:
                rows = graph.materialize(
                    kind, top=top, dislike_below=dislike_below, executor=client
                )
            log.info("rows stored in the view %s: %s", kind, f"{rows:,}")
        stored = JobAccess(engine_of(graph)).stored_results()
    listing = [{**result._asdict(), "current": is_current} for result, is_current in stored]
    output.table(render.columns_of(listing, ("kind", "top", "dislike_below", "version", "current")))
