"""Draw a community: as two labelled columns when small, and as a weight matrix when large."""

from types import ModuleType
from typing import Any

import numpy as np

from bicore_db.analysis.numbered import ids, place, places
from bicore_db.errors import ArgumentError, import_optional
from bicore_db.index.lists import inverse_permutation
from bicore_db.io import query_vertex, read_labels
from bicore_db.results import Subgraph, printable
from bicore_db.search.ordering import argsort_descending
from bicore_db.util.arguments import require_type
from bicore_db.util.rows import SIDES

MARK = "#d62728"  # the query vertex
_MOST_LABELS, _MOST_LINES = 40, 300  # on one side, and in all, for the columns
_MOST_CELLS = 400  # on one side of the matrix; past this a cell is the mean of several edges
_LONGEST_LABEL = 40


def matplotlib(module: str) -> ModuleType:
    return import_optional(f"matplotlib.{module}", "a picture")


def axes(ax: Any, inches: tuple[float, float]) -> Any:
    """The caller's Axes, or those of a new figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=inches, layout="constrained")[1]
    return require_type(ax, matplotlib("axes").Axes)


def short(label: Any) -> str:
    text = printable(label)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def plot_community(
    subgraph: Subgraph,
    *,
    upper: Any = None,
    lower: Any = None,
    upper_labels: Any = None,
    lower_labels: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a subgraph with its edges coloured by weight, and give the matplotlib Axes.

    Each side is sorted by total weight, and `upper` or `lower` names a vertex to mark. Labels
    replace IDs. They are a mapping, or a table or file whose first two columns are ID and label.
    """
    found, marked = require_type(subgraph, Subgraph), {}
    if not found:
        raise ArgumentError(f"there is nothing to draw: {repr(found)[1:-1]}")
    ends, labels = [], []
    for side, source in enumerate((upper_labels, lower_labels)):
        end, names = places(found, side), read_labels(source)
        order = argsort_descending(np.bincount(end, found.edges.weight))
        ends.append(inverse_permutation(order)[end].astype(np.int64))
        members = ids(found, side)[order]
        shown = np.arange(len(members) if len(members) <= _MOST_LABELS else 0)
        if (upper, lower)[side] is not None:
            if (at := place(found, vertex := query_vertex(upper, lower))) < 0:
                raise ArgumentError(f"{vertex} is not in the subgraph, so it cannot be marked")
            marked[side] = int(inverse_permutation(order)[at])
            shown = np.union1d(shown, [marked[side]])
        labels.append({i: short(names.get(str(members[i]), members[i])) for i in shown.tolist()})

    counts = len(found.upper), len(found.lower)
    if max(counts) <= _MOST_LABELS and len(found) <= _MOST_LINES:
        ax = axes(ax, (8, max(3.5, 1 + 0.2 * max(counts))))
        colours, texts = _columns(ax, ends, found.edges.weight, labels)
    else:
        ax = axes(ax, (8, 6.5))
        colours, texts = _matrix(ax, ends, found.edges.weight, labels)
    for side, at in marked.items():
        texts[side][list(labels[side]).index(at)].set(color=MARK, fontweight="bold")
    _shade(ax, colours, float(found.edges.weight.min()), float(found.edges.weight.max()))
    ax.set_title(repr(found)[1:-1].partition(": ")[2], fontsize=10)
    return ax


def _shade(ax: Any, colours: Any, least: float, most: float) -> None:
    """Heavy edges are dark, on a log scale if the weights are far apart. Equal ones need no key."""
    colors = matplotlib("colors")
    shades = matplotlib("cm").viridis(np.linspace(0.9, 0, 128))  # its yellow is lost on white
    scale = colors.LogNorm if 0 < 30 * least < most else colors.Normalize
    colours.set(cmap=colors.ListedColormap(shades), norm=scale(least, most))
    if least < most:
        ax.figure.colorbar(colours, ax=ax, label="weight", shrink=0.7)
    else:
        colours.set(cmap=colors.ListedColormap(shades[[80]]))


def _columns(
    ax: Any, ends: list[np.ndarray], weight: np.ndarray, labels: list[dict[int, str]]
) -> tuple[Any, list[Any]]:
    heights = [(np.arange(len(side)) + 0.5) / len(side) for side in labels]
    points = [np.c_[np.full(len(weight), side), heights[side][ends[side]]] for side in (0, 1)]
    order = argsort_descending(weight)[::-1]  # the heaviest on top
    lines = matplotlib("collections").LineCollection(
        np.stack(points, axis=1)[order], array=weight[order], linewidths=1.2, alpha=0.85
    )
    ax.add_collection(lines)
    texts = []
    for side, (align, shift) in enumerate((("right", -7), ("left", 7))):
        ax.scatter(np.full(len(heights[side]), side), heights[side], 22, "0.2", zorder=3)
        style = {"ha": align, "va": "center", "fontsize": 9, "textcoords": "offset points"}
        texts.append(
            [
                ax.annotate(text, (side, heights[side][i]), (shift, 0), parse_math=False, **style)
                for i, text in labels[side].items()
            ]
        )
    ax.set(xlim=(-0.02, 1.02), ylim=(1, 0), xticks=[], yticks=[], frame_on=False)
    return lines, texts


def _matrix(
    ax: Any, ends: list[np.ndarray], weight: np.ndarray, labels: list[dict[int, str]]
) -> tuple[Any, list[Any]]:
    counts = [int(end.max()) + 1 for end in ends]
    rows, columns = (min(count, _MOST_CELLS) for count in counts)
    cell = ends[0] * rows // counts[0] * columns + ends[1] * columns // counts[1]
    edges, total = (np.bincount(cell, each, rows * columns) for each in (None, weight))
    image = ax.imshow(
        np.ma.masked_array(total / np.maximum(edges, 1), edges == 0).reshape(rows, columns),
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, counts[1] - 0.5, counts[0] - 0.5, -0.5),
    )
    for side, axis in enumerate((ax.yaxis, ax.xaxis)):
        style = {"fontsize": 8, "parse_math": False, "rotation": 90 * side}
        axis.set_ticks(list(labels[side]), list(labels[side].values()), **style)
        axis.set_label_text(f"{counts[side]:,} {SIDES[side]} vertices, by falling total weight")
    return image, [ax.get_yticklabels(), ax.get_xticklabels()]
