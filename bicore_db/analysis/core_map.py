"""Draw a map of the cores' sizes over all pairs (α,β), from which to choose a pair."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bicore_db.analysis.drawing import HIGHLIGHT, axes_or_new, import_matplotlib, shorten
from bicore_db.engine import analyses, queries
from bicore_db.engine.snapshot import Snapshot
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.types import VertexId

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_STEPS = 400  # On each axis. With so many, every α and β up to about 40 has a cell of its own.


def plot_cores(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each pair (α,β) by the number of vertices in its core. Only the index is read.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str, optional
        The ID of a vertex, to outline the pairs at which it has a community.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the picture.

    Raises
    ------
    KeyError
        If the graph has no such vertex.
    ImportError
        If matplotlib is not installed.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> analysis.plot_cores(graph, upper=1).get_title()
    'upper 1 has a community below the red line'
    """
    corners = []
    with engine_of(graph).pinned_snapshot() as snapshot:
        if upper is not None or lower is not None:
            vertex = query_vertex(upper, lower)
            corners = queries.vertex_offsets(snapshot, vertex).largest_pairs()
        alphas, betas, sizes = core_sizes(snapshot)
    ax = axes_or_new(ax, (7, 5))
    if sizes.any():
        least, most = sizes[sizes > 0].min(), sizes.max()
        least = min(least, most / 2)  # The range must hold a round number.
        cells = alphas - 0.5, betas - 0.5, np.ma.masked_equal(sizes.T, 0)
        mesh = ax.pcolormesh(*cells, norm="log", vmin=least, vmax=most, rasterized=True)
        bar = ax.figure.colorbar(mesh, ax=ax, label="vertices in the (α,β)-core")
        _round_ticks(bar.ax.yaxis, most / least)
    if corners:
        x, y = np.array(corners).T + 0.5
        ax.stairs(y, np.r_[0.5, x], baseline=0.5, color=HIGHLIGHT, linewidth=2)
        title = f"{shorten(vertex)} has a community below the red line"
        ax.set_title(title, fontsize=10, parse_math=False)
        box = {"facecolor": "white", "edgecolor": HIGHLIGHT, "alpha": 0.9, "pad": 1.5}
        for alpha, beta in _corners_to_label(corners):
            ax.text(
                1.05 * (alpha + 0.5), 1.1 * (beta + 0.5), f"({alpha}, {beta})", size=8, bbox=box
            )
    ax.set(xscale="log", yscale="log", xlim=(0.5, 1.3 * alphas[-1]), ylim=(0.5, 1.3 * betas[-1]))
    ax.set(xlabel="α: least degree of an upper vertex", ylabel="β: least degree of a lower vertex")
    _round_ticks(ax.xaxis, alphas[-1])
    _round_ticks(ax.yaxis, betas[-1])
    return ax


def _round_ticks(axis: Axis, span: float) -> None:
    """Label a log scale with round numbers: the fewer, the larger the ratio it spans."""
    ticker = import_matplotlib("ticker")
    steps = (1, 2, 3, 4, 5, 7) if span < 12 else (1, 2, 5) if span < 5000 else (1,)
    axis.set(
        major_locator=ticker.FixedLocator([s * 10**power for power in range(10) for s in steps]),
        major_formatter=ticker.EngFormatter(sep=""),
        minor_locator=ticker.NullLocator(),
    )


def core_sizes(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the borders of the map's cells in α and in β, and the core's size in each cell."""
    parts = analyses.offset_counts(snapshot)
    betas, alphas = (
        np.unique(np.geomspace(1, offset.max(initial=1) + 1, _STEPS).round().astype(np.int64))
        for _, offset, _ in parts
    )
    sizes = np.zeros((len(alphas) - 1, len(betas) - 1), np.int64)
    # The alpha part fills the cells where α ≤ β, and the beta part their mirror image.
    views = (alphas[:-1], betas[:-1], sizes), (betas[:-1], alphas[:-1], sizes.T)
    for (level, offset, count), (fixed, free, view) in zip(parts, views, strict=True):
        for i, tau in enumerate(fixed):
            rows = slice(*level.searchsorted([tau, tau + 1]))
            at_least = np.r_[np.cumsum(count[rows][::-1])[::-1], 0]
            view[i, free >= tau] = at_least[offset[rows].searchsorted(free[free >= tau])]
    return alphas, betas, sizes


def _corners_to_label(corners: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Choose a few corners that lie well apart, starting with the nearest to α = β."""
    chosen: list[tuple[int, int]] = []
    for alpha, beta in sorted(corners, key=lambda corner: abs(np.log(corner[0] / corner[1]))):
        if all(abs(np.log(alpha / a)) + abs(np.log(beta / b)) > 1.5 for a, b in chosen):
            chosen.append((alpha, beta))
    return chosen[:5]
