"""The commands that only read."""

from __future__ import annotations

from typing import Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.label_flags import LabelSources
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target
from bicore_db.cli.terminal import log

_NARROW = "search --size 30 finds the community closest to the vertex"


@click.command()
@options.vertex
@options.size
@options.pair(required=False)
@options.method("peel", "expand", "binary", "baseline", "forest")
@options.labels
@options.output
@options.target
def search(target: Target, output: Output, labels: LabelSources, **query: Any) -> None:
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
    if not (query["alpha"] or query["size"]):
        _list_pairs(target, output, query)
        return
    with target.open() as graph:
        named, found = labels.read(graph), graph.significant_community(**query)
        sizes = graph.stats() if found and not query["size"] else None
    output.subgraph(found, named)
    if sizes:
        share, side = max((len(ids) / sizes[s], s) for s, ids in render.sides(found).items())
        if share > 0.1:
            log.info("this holds %s of the %s vertices; %s", f"{share:.0%}", side, _NARROW)


@click.command()
@options.vertex
@options.pair(required=False)
@options.method("index", "online", "bicore", "basic")
@options.labels
@options.output
@options.target
def community(target: Target, output: Output, labels: LabelSources, **query: Any) -> None:
    """Find a vertex's connected component in the (α,β)-core.

    Without --alpha and --beta, list the largest pairs at which it has one.

    \b
    Example:
      bicore-db community films.duckdb --upper 505 --alpha 45 --beta 45 --format csv
    """
    if not query["alpha"]:
        _list_pairs(target, output, query)
        return
    with target.open() as graph:
        named, found = labels.read(graph), graph.community(**query)
    output.subgraph(found, named)


def _list_pairs(target: Target, output: Output, query: dict[str, Any]) -> None:
    from bicore_db.engine import queries
    from bicore_db.graph import engine_of
    from bicore_db.io import query_vertex

    vertex = query_vertex(query["upper"], query["lower"])
    with target.open() as graph:
        alphas, betas = zip(
            *engine_of(graph).query(queries.vertex_offsets, vertex).largest_pairs(), strict=True
        )
    log.info("%s has a community at these pairs and below; choose --alpha and --beta", vertex)
    log.info("or with no pair, %s", _NARROW)
    output.table({"alpha": alphas, "beta": betas})


@click.command()
@options.pair()
@options.output
@options.target
def core(target: Target, output: Output, alpha: int, beta: int) -> None:
    """Find the (α,β)-core.

    That is the largest subgraph in which upper vertices have degree ≥ α, and lower ones ≥ β.

    \b
    Example:
      bicore-db core films.duckdb --alpha 45 --beta 45 --output core.parquet
    """
    with target.open() as graph:
        found = graph.core(alpha, beta)
        if not found:
            log.info("the largest core with alpha = beta is at %d", graph.degeneracy)
    output.subgraph(found, {})


@click.command()
@options.pair()
@options.output
@options.target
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


@click.command()
@options.output
@options.target
def stats(target: Target, output: Output) -> None:
    """Show the graph's sizes, and what its jobs have done.

    \b
    Example:
      bicore-db stats films.duckdb --format json
    """
    from bicore_db.scheduler.history import summary

    with target.open() as graph:
        sizes, jobs = graph.stats(), summary(graph)
    if output.format in ("json", "jsonl"):
        output.record(sizes | jobs)
        return
    runs = jobs.pop("last_runs")
    counts = {f"{kind}_{name}": count for kind in jobs for name, count in jobs[kind].items()}
    if output.format == "table" and not runs and not any(counts.values()):
        counts = {}
    output.record(sizes | counts)
    if output.format == "table" and runs and not output.path:
        click.echo()
        names = (
            "job",
            "started",
            "outcome",
            "inserted",
            "removed",
            "reweighted",
            "rejected",
            "error",
        )
        output.table({name: [run[name] for run in runs] for name in names})
