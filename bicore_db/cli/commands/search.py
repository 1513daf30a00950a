"""The commands that find cores and communities: search, community, core and significance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target
from bicore_db.cli.terminal import log
from bicore_db.types import CommunityMethod, SignificantMethod

if TYPE_CHECKING:
    from bicore_db import Graph

_SIZE_HINT = "search --size 30 finds the community closest to the vertex"
_WIDE_SHARE = 0.1  # An answer that holds more than this share of a side comes with the hint.


@click.command()
@options.vertex()
@options.size
@options.count("--min-size", "Admit lighter edges until the vertex's side has N members.")
@options.pair(required=False)
@options.method(SignificantMethod)
@options.output
@options.target(labels=True)
def search(target: Target, output: Output, **query: Any) -> None:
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
    if not query.keys() & {"alpha", "size", "min_size"}:
        _list_largest_pairs(target, output, query)
        return
    from bicore_db.util.arguments import DEFAULT_SIZE

    with target.open() as graph:
        subgraph = graph.significant_community(**query)
        members = render.members_by_side(subgraph)
        note = _why_small(graph, query, members)
        if subgraph and not subgraph.closest:
            sizes = graph.stats()
            share, side = max((len(ids) / sizes[side], side) for side, ids in members.items())
            if share > _WIDE_SHARE and len(members[side]) > DEFAULT_SIZE:
                note = f"this holds {share:.0%} of the {side} vertices; {_SIZE_HINT}"
    output.subgraph(subgraph, target.labels)
    if note:
        log.info(note)


def _why_small(graph: Graph, query: options.Flags, members: dict[str, Any]) -> str | None:
    """Explain a closest community that lacks `min_size`, or has under a third of its `size`."""
    side = "upper" if "upper" in query else "lower"
    wanted = query.get("min_size") or math.ceil(query.get("size", 0) / 3)
    reachable = count = len(members[side])
    if not 0 < count < wanted:
        return None
    if "min_size" not in query:
        reachable = len(getattr(graph.significant_community(**query, min_size=wanted), side))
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
@options.output
@options.target(labels=True)
def community(target: Target, output: Output, **query: Any) -> None:
    """Find a vertex's connected component in the (α,β)-core.

    Without --alpha and --beta, list the largest pairs at which it has one.

    \b
    Example:
      bicore-db community films.duckdb --upper 505 --alpha 45 --beta 45 --format csv
    """
    if "alpha" not in query:
        _list_largest_pairs(target, output, query)
        return
    with target.open() as graph:
        subgraph = graph.community(**query)
    output.subgraph(subgraph, target.labels)


def _list_largest_pairs(target: Target, output: Output, query: options.Flags) -> None:
    """Write the largest pairs (α, β) at which a vertex has a community."""
    from bicore_db.engine import queries
    from bicore_db.graph import engine_of
    from bicore_db.io import query_vertex

    vertex = query_vertex(query.get("upper"), query.get("lower"))
    with target.open() as graph:
        pairs = engine_of(graph).query(queries.vertex_offsets, vertex).largest_pairs()
    log.info("%s has a community at these pairs and below; choose --alpha and --beta", vertex)
    log.info("or with no pair, %s", _SIZE_HINT)
    alphas, betas = zip(*pairs, strict=True)
    output.table({"alpha": alphas, "beta": betas})


@click.command()
@options.pair()
@options.output
@options.target()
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
@options.target()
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
