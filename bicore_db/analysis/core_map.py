"""A map of the cores over (α,β), to choose the two by."""

from typing import Any

import numpy as np

from bicore_db.analysis.drawing import MARK, axes, matplotlib, short
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.storage.read import offset_counts

_STEPS = 400  # on each axis; so every α and β up to about 40 has a cell of its own


def plot_cores(graph: Graph, *, upper: Any = None, lower: Any = None, ax: Any = None) -> Any:
    """Colour each (α,β) by the number of vertices in its core, and give the matplotlib Axes.

    With a vertex, outline the pairs at which it has a community. Only the index is read.
    """
    engine, corners = engine_of(graph), []
    with engine.reading():
        if upper is not None or lower is not None:
            vertex = query_vertex(upper, lower)
            corners = engine.reach(vertex).largest_pairs()
        alphas, betas, sizes = core_sizes(graph)
    ax = axes(ax, (7, 5))
    mesh = ax.pcolormesh(
        alphas - 0.5,
        betas - 0.5,
        np.ma.masked_equal(sizes.T, 0),
        norm="log" if sizes.any() else None,
        rasterized=True,
    )
    if sizes.any():
        least, most = sizes[sizes > 0].min(), sizes.max()
        mesh.set_clim(min(least, most / 2), most)  # wide enough to hold a round number
        bar = ax.figure.colorbar(mesh, ax=ax, label="vertices in the (α,β)-core")
        _round_ticks(bar.ax.yaxis, most / least)
    if corners:
        x, y = np.array(corners).T + 0.5
        ax.stairs(y, np.r_[0.5, x], baseline=0.5, color=MARK, linewidth=2)
        title = f"{short(vertex)} has a community below the red line"
        ax.set_title(title, fontsize=10, parse_math=False)
        for alpha, beta in _spread(corners):
            ax.annotate(
                f"({alpha}, {beta})",
                (alpha + 0.5, beta + 0.5),
                (4, 4),
                textcoords="offset points",
                fontsize=8,
                bbox={"facecolor": "white", "edgecolor": MARK, "alpha": 0.9, "pad": 1.5},
            )
    ax.set(xscale="log", yscale="log", xlim=(0.5, 1.3 * alphas[-1]), ylim=(0.5, 1.3 * betas[-1]))
    ax.set(xlabel="α: least degree of an upper vertex", ylabel="β: least degree of a lower vertex")
    _round_ticks(ax.xaxis, alphas[-1])
    _round_ticks(ax.yaxis, betas[-1])
    return ax


def _round_ticks(axis: Any, span: float) -> None:
    """Label a log scale with round numbers: the fewer, the larger the ratio it spans."""
    ticker = matplotlib("ticker")
    steps = (1, 2, 3, 4, 5, 7) if span < 12 else (1, 2, 5) if span < 5000 else (1,)
    axis.set(
        major_locator=ticker.FixedLocator([s * 10**power for power in range(10) for s in steps]),
        major_formatter=ticker.EngFormatter(sep=""),
        minor_locator=ticker.NullLocator(),
    )


def core_sizes(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising αs and βs, each ending past the last core, and the cores' sizes at all but those."""
    with engine_of(graph).reading() as database:
        parts = [offset_counts(database, part) for part in ("alpha", "beta")]
    betas, alphas = (
        np.unique(np.geomspace(1, offset.max(initial=1) + 1, _STEPS).round().astype(np.int64))
        for _, offset, _ in parts
    )
    sizes = np.zeros((len(alphas) - 1, len(betas) - 1), np.int64)
    views = (alphas[:-1], betas[:-1], sizes), (betas[:-1], alphas[:-1], sizes.T)
    for (level, offset, count), (fixed, free, view) in zip(parts, views, strict=True):
        for i, tau in enumerate(fixed):
            rows = slice(*level.searchsorted([tau, tau + 1]))
            at_least = np.r_[np.cumsum(count[rows][::-1])[::-1], 0]
            view[i, free >= tau] = at_least[offset[rows].searchsorted(free[free >= tau])]
    return alphas, betas, sizes


def _spread(corners: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """A few corners that lie well apart, starting with the nearest to α = β."""
    chosen: list[tuple[int, int]] = []
    for alpha, beta in sorted(corners, key=lambda corner: abs(np.log(corner[0] / corner[1]))):
        if all(abs(np.log(alpha / a)) + abs(np.log(beta / b)) > 1.5 for a, b in chosen):
            chosen.append((alpha, beta))
    return chosen[:5]
