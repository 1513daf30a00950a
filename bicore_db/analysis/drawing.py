"""Draw a community: as two labelled columns when small, and as a weight matrix when large."""

from __future__ import annotations

from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from bicore_db.errors import ArgumentError, import_optional
from bicore_db.io import query_vertex, read_labels
from bicore_db.results import Subgraph, describe, end_positions, member_ids, printable
from bicore_db.types import Source, VertexId
from bicore_db.util.arguments import require_type
from bicore_db.util.rows import SIDES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.text import Text

HIGHLIGHT = "#d62728"  # The colour of the query vertex.
_MAX_LABELS = 40  # on one side
_MAX_LINES = 300
_MAX_CELLS = 400  # On one side of the matrix. Past this, a cell is the mean of several edges.
_LONGEST_LABEL = 40


def import_matplotlib(module: str) -> ModuleType:
    return import_optional(f"matplotlib.{module}", "a picture")


def axes_or_new(ax: Axes | None, inches: tuple[float, float]) -> Axes:
    if ax is None:
        return import_matplotlib("pyplot").subplots(figsize=inches, layout="constrained")[1]
    return require_type(ax, import_matplotlib("axes").Axes)


def shorten(label: object) -> str:
    text = printable(label)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def plot_community(
    subgraph: Subgraph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    upper_labels: Source | None = None,
    lower_labels: Source | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a subgraph with its edges coloured by weight, and each side sorted by total weight.

    One with at most 40 vertices a side and 300 edges is drawn as two columns. A larger one is drawn
    as a matrix, in which a side of more than 400 vertices is averaged down.

    Parameters
    ----------
    subgraph : Subgraph
        A core or a community.
    upper, lower : int or str, optional
        The ID of a vertex to mark.
    upper_labels, lower_labels : mapping, pandas Series, table or path, optional
        Names to show in place of IDs. An ID without a label shows as itself.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes with the picture.

    Raises
    ------
    ValueError
        If the subgraph is empty, or does not hold the vertex to mark.
    ImportError
        If matplotlib is not installed.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> analysis.plot_community(graph.core(2, 2), lower_labels={"a": "Alien"}).get_title()
    '2 upper × 2 lower, 4 edges, significance 4'
    """
    if not require_type(subgraph, Subgraph):
        raise ArgumentError(f"there is nothing to draw: Subgraph: {describe(subgraph)}")
    marked = None if upper is None and lower is None else query_vertex(upper, lower)
    weight = subgraph.edges.weight
    ends, labels = [], []  # By side. Vertices go by their ranks in the picture.
    for side, source in enumerate((upper_labels, lower_labels)):
        positions = end_positions(subgraph, side)
        order = np.argsort(-np.bincount(positions, weight), kind="stable")
        ids = list(map(str, member_ids(subgraph, side)[order].tolist()))
        names = read_labels(source, SIDES[side], set(ids))
        labelled = list(range(len(ids))) if len(ids) <= _MAX_LABELS else []
        if marked and marked.side == side:
            if str(marked.id) not in ids:
                raise ArgumentError(f"{marked} is not in the subgraph, so it cannot be marked")
            marked_rank = ids.index(str(marked.id))
            labelled = labelled or [marked_rank]
        ends.append(order.argsort()[positions])
        labels.append({rank: shorten(names.get(ids[rank], ids[rank])) for rank in labelled})

    larger_side = max(len(subgraph.upper), len(subgraph.lower))
    is_small = larger_side <= _MAX_LABELS and len(subgraph) <= _MAX_LINES
    ax = axes_or_new(ax, (8, max(3.5, 1 + 0.2 * larger_side) if is_small else 6.5))
    colours, texts = (_draw_columns if is_small else _draw_matrix)(ax, ends, weight, labels)
    if marked:
        position = list(labels[marked.side]).index(marked_rank)
        texts[marked.side][position].set(color=HIGHLIGHT, fontweight="bold")
    _shade(ax, colours, float(weight.min()), float(weight.max()))
    ax.set_title(describe(subgraph), fontsize=10)
    return ax


def _shade(ax: Axes, colours: ScalarMappable, least: float, most: float) -> None:
    """Heavy edges are dark, on a log scale if the weights are far apart. Equal ones need no key."""
    colors = import_matplotlib("colors")
    # Viridis is cut short, since its yellow is lost on white.
    shades = import_matplotlib("cm").viridis(np.linspace(0.9, 0, 128) if least < most else [0.3])
    colours.set_cmap(colors.ListedColormap(shades))
    colours.set_norm((colors.LogNorm if 0 < 30 * least < most else colors.Normalize)(least, most))
    if least < most:
        ax.figure.colorbar(colours, ax=ax, label="weight", shrink=0.7)


def _draw_columns(
    ax: Axes, ends: list[np.ndarray], weight: np.ndarray, labels: list[dict[int, str]]
) -> tuple[ScalarMappable, list[list[Text]]]:
    heights = [(np.arange(len(side)) + 0.5) / len(side) for side in labels]
    points = [np.c_[np.full(len(weight), side), heights[side][ends[side]]] for side in (0, 1)]
    order = np.argsort(weight, kind="stable")  # The heaviest are drawn last, on top.
    lines = import_matplotlib("collections").LineCollection(
        np.stack(points, axis=1)[order], array=weight[order], linewidths=1.2, alpha=0.85
    )
    ax.add_collection(lines)
    texts = []
    for side, (align, x) in enumerate((("right", -0.02), ("left", 1.02))):
        ax.scatter(np.full(len(heights[side]), side), heights[side], 22, "0.2", zorder=3)
        write = partial(ax.text, x, ha=align, va="center", fontsize=9, parse_math=False)
        texts.append(list(map(write, heights[side], labels[side].values())))
    ax.set(xlim=(-0.02, 1.02), ylim=(1, 0), xticks=[], yticks=[], frame_on=False)
    return lines, texts


def _draw_matrix(
    ax: Axes, ends: list[np.ndarray], weight: np.ndarray, labels: list[dict[int, str]]
) -> tuple[ScalarMappable, list[list[Text]]]:
    counts = [int(end.max()) + 1 for end in ends]
    rows, columns = (min(count, _MAX_CELLS) for count in counts)
    cell = ends[0] * rows // counts[0] * columns + ends[1] * columns // counts[1]
    edges, total = (np.bincount(cell, each, rows * columns) for each in (None, weight))
    image = ax.imshow(
        np.ma.masked_array(total / np.maximum(edges, 1), edges == 0).reshape(rows, columns),
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, counts[1] - 0.5, counts[0] - 0.5, -0.5),
    )
    for side, axis in enumerate((ax.yaxis, ax.xaxis)):
        ranks, words = list(labels[side]), list(labels[side].values())
        axis.set_ticks(ranks, words, fontsize=8, parse_math=False, rotation=90 * side)
        axis.set_label_text(f"{counts[side]:,} {SIDES[side]} vertices, by falling total weight")
    return image, [ax.get_yticklabels(), ax.get_xticklabels()]
