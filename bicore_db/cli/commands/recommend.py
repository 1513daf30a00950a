"""The commands that rank vertices for a user or a shop, store the rankings, and evaluate them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, get_args

import click

from bicore_db.cli import options, render
from bicore_db.cli.lookups import known_ids, read_id_columns
from bicore_db.cli.output import Output
from bicore_db.cli.target import Database, Target, cluster, reading_for_a_query
from bicore_db.cli.terminal import log, working
from bicore_db.types import ResultKind, Side

if TYPE_CHECKING:
    from bicore_db.analysis.recommendations import Recommendations


def _id_list(name: str, what: str) -> options.Decorator:
    help = f"{what}: IDs with commas between, or a file or a table of them."
    return options.flag(name, is_list=True, metavar="IDS", help=help)


_filters = options.combine(
    _id_list("--among", "Rank only these"), _id_list("--exclude", "Skip these")
)
_dislike_below = options.flag(
    "--dislike-below",
    type=float,
    metavar="W",
    help="A lighter edge is a dislike.  [default: 0, if weights have both signs]",
)
_trend = options.flag("--trend/--no-trend", help="Favour items that are busy now, as by default.")
_min_shared = options.count("--min-shared", "The fewest neighbours in common.  [default: 1]")


@click.command()
@options.vertex(required=False)
@_id_list("--basket", "A visitor's lower vertices, or '' for what is trending")
@options.switch("--all", "Rank the items for every upper vertex.")
@options.pair(required=False)
@options.count("--top", "How many items, and how many peers.  [default: 10]")
@_filters
@_dislike_below
@_trend
@options.switch("--because", "Name the user's own items that led to each item.")
@options.scheduler
@options.output
@options.target(labels=True)
def recommend(target: Target, output: Output, **query: Any) -> None:
    """Rank the items that a user lacks, and the peers most like them.

    With --lower, it ranks an item's audience: the users who lack it and are likeliest to take it.
    With --alpha and --beta, both rankings come from the significant community at that pair. An
    --exclude with two columns lists pairs of an upper and a lower vertex.

    \b
    Examples:
      bicore-db recommend films.duckdb --upper 505 --because --lower-labels movies.csv
      bicore-db recommend films.duckdb --basket 1,5618 --among stock.csv
      bicore-db recommend films.duckdb --lower 5618 --top 100
      bicore-db recommend films.duckdb --all --exclude shown.csv --output offers.parquet
    """
    if len(query.keys() & {"upper", "lower", "basket", "all"}) != 1:
        raise click.UsageError(
            "name the vertex with exactly one of --upper and --lower, or give --basket or --all"
        )
    if query.keys() & ({"alpha", "because"} if "all" in query else {"scheduler"}):
        raise click.UsageError("--all takes no pair and no --because, and --scheduler needs it")
    from bicore_db import analysis

    if "all" in query:
        _rank_everyone(target, output, analysis.recommend_all, query, upper="upper", lower="lower")
        return
    user_side, item_side = ("lower", "upper") if "lower" in query else ("upper", "lower")
    because = query.pop("because", False)
    with target.open() as graph:
        found = analysis.recommend(graph, **query | _read_lists(target, query, item_side))
    _say_why_empty(found, query)
    ranked, alike = ("audience", "similar item") if "lower" in query else ("item", "peer")
    rows: list[dict[str, object]] = [
        *({"kind": ranked, "side": item_side, "id": x, "score": s} for x, s in found.items),
        *({"kind": alike, "side": user_side, "id": x, "score": s} for x, s in found.peers),
    ]
    columns = output.vertex_columns(rows, ("kind", "id", "score"), target.labels)
    if because:
        names = target.labels.get(item_side, {})
        reasons = [
            [names.get(str(own), str(own)) for own in found.because[item]]
            for item, _ in found.items
        ]
        columns["because"] = [*map("; ".join, reasons), *[None] * len(found.peers)]
    output.table(columns)


def _read_lists(target: Target, query: options.Flags, side: str) -> options.Flags:
    """Return the IDs that --basket, --among and --exclude name, which are those of `side`."""
    lists: dict[str, list[Any]] = {
        name: [x for text in query[name] for x in read_id_columns(target.whole, text, side)[0]]
        for name in query.keys() & {"basket", "among"}
    }
    ids: list[Any] = []
    pairs: list[tuple[Any, ...]] = []
    for text in query.get("exclude", ()):
        columns = [each.tolist() for each in read_id_columns(target.whole, text, side, True)]
        if len(columns) == 1:
            ids += columns[0]
        else:
            pairs += zip(*columns, strict=True)
    if not pairs:
        return lists | {"exclude": ids}
    if "all" in query:  # The library excludes either pairs or IDs, so the IDs leave the choice.
        if ids:
            choice = lists.get("among", known_ids(target.whole, side))
            lists["among"] = list(set(map(str, choice)) - set(map(str, ids)))
        return lists | {"exclude": pairs}
    user = query.get("upper" if side == "lower" else "lower")
    if user is None:
        raise click.UsageError("--exclude has pairs, and here it takes one column of IDs")
    own_first = pairs if side == "lower" else map(reversed, pairs)
    return lists | {"exclude": ids + [item for own, item in own_first if str(own) == str(user)]}


def _say_why_empty(found: Recommendations, query: options.Flags) -> None:
    if not found.community:
        log.info("%s", render.summary(found.community))
    elif found.items:
        return
    elif query.keys() & {"among", "exclude"}:
        log.info("there is nothing to offer that --among and --exclude allow")
    elif query.keys() >= {"alpha", "lower"}:
        log.info("every user of the item's community has it; try another --alpha or --beta")
    elif "alpha" in query:
        log.info("the user has every item of their community; try another --alpha or --beta")
    elif "lower" in query:
        log.info("no item that shares a user with this one has a user who lacks it")
    else:
        log.info("no one who shares an item with the user has another to offer")


def _rank_everyone(
    target: Target, output: Output, rank: Callable[..., Any], query: options.Flags, **sides: str
) -> None:
    """Write everyone's rankings. `sides` says which side each column of IDs is from."""
    address = query.pop("scheduler", None)
    with target.open() as graph, cluster(address, target.database.timeout) as client:
        if query.keys() & {"among", "exclude"}:
            query |= _read_lists(target, query, "lower")
        del query["all"]
        columns = rank(graph, executor=client, **query).fetchnumpy()
    for name, side in sides.items():
        if side in target.labels:
            columns[f"{name}_label"] = render.labels_of(columns[name], target.labels[side])
    output.table(columns | {"score": output.rounded(columns["score"])})


@click.command()
@options.flag("--upper", is_list=True, metavar="ID", help="An upper vertex. Repeat it for a set.")
@options.flag("--lower", is_list=True, metavar="ID", help="A lower vertex. Repeat it for a set.")
@options.switch("--all", "Rank them for every vertex of --side.")
@options.choice("--side", Side, "For --all.  [default: lower]")
@options.count("--top", "How many vertices.  [default: 10]")
@_min_shared
@_filters
@options.scheduler
@options.output
@options.target(labels=True)
def similar(target: Target, output: Output, **query: Any) -> None:
    """Rank the vertices of the same side that are most like a vertex, or like a set.

    The score is the cosine of their sets of neighbours.

    \b
    Examples:
      bicore-db similar films.duckdb --lower 5618 --lower-labels movies.csv
      bicore-db similar shop.duckdb --upper 7 --upper 12 --upper 40 --top 50
      bicore-db similar films.duckdb --all --side lower --output similar.parquet
    """
    if len(query.keys() & {"upper", "lower", "all"}) != 1:
        raise click.UsageError("give exactly one of --upper, --lower and --all")
    if query.keys() & ({"among", "exclude"} if "all" in query else {"side", "scheduler"}):
        raise click.UsageError(
            "--all takes no --among or --exclude; --side and --scheduler need it"
        )
    from bicore_db import analysis

    side = query.get("side", "upper" if "upper" in query else "lower")
    if "all" in query:
        _rank_everyone(target, output, analysis.similar_all, query, vertex=side, other=side)
        return
    if len(query[side]) == 1:  # One vertex must exist, where a set may name some that do not.
        query[side] = query[side][0]
    with target.open() as graph:
        ranking = analysis.similar(graph, **query | _read_lists(target, query, side))
    if not ranking:
        common = "enough neighbours" if "min_shared" in query else "a neighbour"
        log.info("found no other %s vertex with %s in common", side, common)
    rows = [{"side": side, "id": vertex_id, "score": score} for vertex_id, score in ranking]
    output.table(output.vertex_columns(rows, ("id", "score"), target.labels))


@click.command()
@options.count("--top", "The length of each ranking.  [default: 10]")
@_dislike_below
@options.output
@options.target()
def evaluate(target: Target, output: Output, **flags: Any) -> None:
    """Measure how well recommendations predict a tenth of the rows from the rest.

    It holds out the newest rows, or random ones if there are no times, and compares recommend with
    and without the trend, popularity and recent popularity. It ends by saying which is best.

    \b
    Examples:
      bicore-db evaluate orders.csv
      bicore-db evaluate films.duckdb --top 20 --dislike-below 3
    """
    from bicore_db.analysis import evaluation

    if target.files and not target.selection:  # Loading them would merge the past with the future.
        threads = target.database.connection.get("threads")
        with working("Reading edges"), reading_for_a_query():
            columns, verdict = evaluation.run(
                target.files, threads=threads, **flags, **target.reading
            )
    else:
        with target.open() as graph:
            columns, verdict = evaluation.run(graph, **flags)
    output.table({name: output.rounded(values.tolist()) for name, values in columns.items()})
    click.echo(verdict, err=output.format != "table")


@click.command()
@options.count(
    "--top", "The length of each ranking.  [default: 10, and every ring that is not weak]"
)
@_dislike_below
@_trend
@_min_shared
@options.scheduler
@options.switch("--drop", "Empty the KIND's view, and stop refreshing it.")
@options.switch("--refresh", "Bring all that is stored up to date.")
@options.flag("--full/--no-full", help="Refresh every vertex, or only those whose edges changed.")
@options.output
@options.database()
@click.argument("kind", type=click.Choice(get_args(ResultKind)), required=False, metavar="[KIND]")
def materialize(
    database: Database,
    output: Output,
    kind: ResultKind | None,
    drop: bool = False,
    refresh: bool = False,
    **flags: Any,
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
    if not kind and (drop or flags.keys() - {"full"}):
        raise click.UsageError("--drop, --top and the like need a KIND")
    if refresh and kind:
        raise click.UsageError("--refresh takes no KIND, as it refreshes all that is stored")
    if "full" in flags and not refresh:
        raise click.UsageError("--full or --no-full needs --refresh")
    from bicore_db.engine.materialized import stored_results
    from bicore_db.graph import engine_of

    with database.open(to_write=bool(kind or refresh)) as graph:
        if refresh:
            log.info("results and pairs refreshed: %d", graph.refresh(**flags))
        if kind and drop:
            graph.dematerialize(kind)
        elif kind:
            with cluster(flags.pop("scheduler", None), database.timeout) as client:
                rows = graph.materialize(kind, executor=client, **flags)
            log.info("rows stored in the view %s: %s", kind, f"{rows:,}")
        stored = engine_of(graph).query(stored_results)
    listing = [{**result._asdict(), "current": is_current} for result, is_current in stored]
    output.table(render.columns_of(listing, ("kind", "top", "dislike_below", "version", "current")))
