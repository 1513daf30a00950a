"""The commands that find cores and communities: search, community, core and significance."""

from typing import Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target
from bicore_db.cli.terminal import log
from bicore_db.types import CommunityMethod, SignificantMethod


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
    with target.open() as graph:
        subgraph = graph.significant_community(**query)
    output.subgraph(subgraph, target.labels)
    side = "upper" if "upper" in query else "lower"
    count = len(render.members_by_side(subgraph)[side])
    if 0 < count < query.get("min_size", 0):
        log.info("only %d %s vertices nearby can form a community with it", count, side)
    elif 0 < count < query.get("size", 0) / 3 and "min_size" not in query:
        log.info("this has only %d %s vertices; --min-size admits lighter edges", count, side)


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
    log.info("or with no pair, search --size 30 finds the community closest to the vertex")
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
