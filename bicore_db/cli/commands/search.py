"""The commands that find cores and communities: search, community, core and significance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output
from bicore_db.cli.target import LabelSources, Target
from bicore_db.cli.terminal import log
from bicore_db.types import CommunityMethod, SignificantMethod, VertexId

if TYPE_CHECKING:
    from bicore_db import Subgraph

_SIZE_HINT = "search --size 30 finds the community closest to the vertex"
_WIDE_SHARE = 0.1  # An answer that holds more than this share of a side comes with the hint.


@click.command()
@options.vertex()
@options.size
@click.option(
    "--min-size",
    type=options.POSITIVE_INT,
    metavar="N",
    help="Admit lighter edges until the vertex's side has N members.",
)
@options.pair(required=False)
@options.method(SignificantMethod)
@options.labels
@options.output
@options.database_or_files
def search(
    target: Target,
    output: Output,
    labels: LabelSources,
    upper: VertexId | None,
    lower: VertexId | None,
    alpha: int | None,
    beta: int | None,
    size: int | None,
    min_size: int | None,
    method: SignificantMethod,
) -> None:
    """Find a vertex's significant community.

    That is its community in the edges of weight ≥ w, for the largest w that leaves it one. With
    --size, search among the vertices closest to it, and list the closest first. With only --alpha
    and --beta, search the whole graph. With neither, list the largest pairs that would work.

    \b
    Examples:
      bicore-db search films.duckdb --lower 1 --size 20 --lower-labels movies.csv
      bicore-db search films.duckdb --upper 505 --alpha 45 --beta 45
      bicore-db search ratings.csv --columns userId,movieId,rating --upper 505
    """
    if alpha is None and size is None and min_size is None:
        _list_largest_pairs(target, output, upper, lower)
        return
    from bicore_db.util.arguments import DEFAULT_SIZE

    with target.open() as graph:
        id_labels = labels.read(target.unselected)
        find = partial(
            graph.significant_community, upper=upper, lower=lower, alpha=alpha, beta=beta
        )
        subgraph = find(size=size, min_size=min_size, method=method)
        graph_sizes = graph.stats() if subgraph and not subgraph.closest else None
        note = _why_small(subgraph, find, "upper" if upper else "lower", size, min_size)
    output.subgraph(subgraph, id_labels)
    if note:
        log.info("%s", note)
    if graph_sizes:
        members = render.members_by_side(subgraph)
        share, side = max((len(ids) / graph_sizes[side], side) for side, ids in members.items())
        if share > _WIDE_SHARE and len(members[side]) > DEFAULT_SIZE:
            log.info("this holds %s of the %s vertices; %s", f"{share:.0%}", side, _SIZE_HINT)


def _why_small(
    subgraph: Subgraph,
    find: Callable[..., Subgraph],
    side: str,
    size: int | None,
    min_size: int | None,
) -> str | None:
    """Explain a closest community that lacks `min_size`, or has under a third of its `size`."""
    wanted = min_size or -(-(size or 0) // 3)
    count = len(render.members_by_side(subgraph)[side])
    if not 0 < count < wanted:
        return None
    reachable = (
        count if min_size else len(render.members_by_side(find(size=size, min_size=wanted))[side])
    )
    if reachable == count:
        return f"only {count} {side} vertices nearby can form a community with it, at any weight"
    return (
        f"the weights thinned this out to {count} {side} vertices; "
        f"--min-size {min(wanted, reachable)} admits lighter edges until it has that many"
    )


@click.command()
@options.vertex()
@options.pair(required=False)
@options.method(CommunityMethod)
@options.labels
@options.output
@options.database_or_files
def community(
    target: Target,
    output: Output,
    labels: LabelSources,
    upper: VertexId | None,
    lower: VertexId | None,
    alpha: int | None,
    beta: int | None,
    method: CommunityMethod,
) -> None:
    """Find a vertex's connected component in the (α,β)-core.

    Without --alpha and --beta, list the largest pairs at which it has one.

    \b
    Example:
      bicore-db community films.duckdb --upper 505 --alpha 45 --beta 45 --format csv
    """
    if alpha is None or beta is None:
        _list_largest_pairs(target, output, upper, lower)
        return
    with target.open() as graph:
        id_labels = labels.read(target.unselected)
        subgraph = graph.community(upper=upper, lower=lower, alpha=alpha, beta=beta, method=method)
    output.subgraph(subgraph, id_labels)


def _list_largest_pairs(
    target: Target, output: Output, upper: VertexId | None, lower: VertexId | None
) -> None:
    """Write the largest pairs (α, β) at which a vertex has a community."""
    from bicore_db.engine import queries
    from bicore_db.graph import engine_of
    from bicore_db.io import query_vertex

    vertex = query_vertex(upper, lower)
    with target.open() as graph:
        pairs = engine_of(graph).query(queries.vertex_offsets, vertex).largest_pairs()
    log.info("%s has a community at these pairs and below; choose --alpha and --beta", vertex)
    log.info("or with no pair, %s", _SIZE_HINT)
    alphas, betas = zip(*pairs, strict=True)
    output.table({"alpha": alphas, "beta": betas})


@click.command()
@options.pair()
@options.output
@options.database_or_files
def core(target: Target, output: Output, alpha: int, beta: int) -> None:
    """Find the (α,β)-core.

    That is the largest subgraph in which upper vertices have degree ≥ α, and lower ones ≥ β.

    \b
    Example:
      bicore-db core films.duckdb --alpha 45 --beta 45 --output core.parquet
    """
    with target.open() as graph:
        subgraph = graph.core(alpha, beta)
        if not subgraph:
            log.info("the largest core with alpha = beta is at %d", graph.degeneracy)
    output.subgraph(subgraph, labels={})


@click.command()
@options.pair()
@options.output
@options.database_or_files
def significance(target: Target, output: Output, alpha: int, beta: int) -> None:
    """List every core vertex's significance and community.

    Vertices with the same community number have the same significant community.

    \b
    Example:
      bicore-db significance films.duckdb --alpha 45 --beta 45 --output vertices.xlsx
    """
    with target.open() as graph:
        rows = graph.significance(alpha, beta)
        columns = rows.order("significance DESC, community, side DESC, vertex").fetchnumpy()
    output.table(columns)
