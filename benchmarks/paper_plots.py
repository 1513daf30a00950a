"""Draw the paper.json that `benchmarks.paper --out FOLDER` wrote.

python -m benchmarks.paper_plots FOLDER
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

SWEEPS = {
    "α = β = cδ": lambda a, b: a if a == b else None,
    "α = cδ, β = 0.5δ": lambda a, b: a if b == 0.5 else None,
    "α = 0.5δ, β = cδ": lambda a, b: b if a == 0.5 else None,
}
INDEXES = {"bicore": "I_v", "delta": "I_δ", "basic_alpha": "I_bs^α", "basic_beta": "I_bs^β"}


def new_panels(count: int) -> list[Any]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(3.3 * columns, 2.9 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def draw_bars(ax: Any, groups: dict[str, dict[str, float]], title: str, unit: str) -> None:
    names = list(next(iter(groups.values())))
    for i, name in enumerate(names):
        positions = np.arange(len(groups)) + 0.8 * ((i + 0.5) / len(names) - 0.5)
        ax.bar(
            positions,
            [group[name] or np.nan for group in groups.values()],
            0.8 / len(names),
            label=name,
        )
    ax.set(xticks=range(len(groups)), xticklabels=groups, xlim=(-0.5, len(groups) - 0.5))
    ax.set(title=title, ylabel=unit, yscale="log")


def draw_searches(records: list[dict], by_weights: list[dict]) -> list[Any]:
    curves = {}
    for shape in dict.fromkeys(record["shape"] for record in records):
        for sweep, share in SWEEPS.items():
            curve = {share(*r["shares"]): r["ms"] for r in records if r["shape"] == shape}
            curve.pop(None, None)
            if len(curve) > 1:
                curves[f"{shape}, {sweep}"] = curve
    groups = {
        "α = β = 0.7δ": {r["shape"]: r["ms"] for r in records if r["shares"] == [0.7, 0.7]},
    }
    for record in by_weights:
        groups.setdefault(f"{record['shape']}, by weights", {})[record["weights"]] = record["ms"]
    groups = {title: group for title, group in groups.items() if group}
    axes = new_panels(len(curves) + len(groups))
    for ax, (title, curve) in zip(axes, curves.items(), strict=False):
        for name, marker in zip(records[0]["ms"], "os^x", strict=False):
            ax.plot(list(curve), [ms[name] for ms in curve.values()], marker=marker, label=name)
        ax.set(title=title, xlabel="c", xticks=list(curve), ylabel="ms a query", yscale="log")
    for ax, (title, group) in zip(axes[len(curves) :], groups.items(), strict=True):
        draw_bars(ax, group, title, "ms a query")
    return axes


def draw_indexes(records: list[dict]) -> list[Any]:
    axes = new_panels(2)
    measures = ("seconds", 1, "Time, where it was built", "s"), ("bytes", 1e6, "Size", "MB")
    for ax, (measure, scale, title, unit) in zip(axes, measures, strict=True):
        groups: dict[str, dict[str, float]] = {}
        for r in records:
            groups.setdefault(r["shape"], {})[INDEXES[r["index"]]] = (r[measure] or 0) / scale
        draw_bars(ax, groups, title, unit)
    return axes


def draw(folder: Path) -> None:
    records = json.loads((folder / "paper.json").read_text())
    community, significant, weights, sizes = (
        [record for record in records if record["experiment"] == name]
        for name in ("community", "significant", "weights", "indexes")
    )
    pictures = {
        "community": draw_searches(community, []) if community else [],
        "significant": draw_searches(significant, weights) if significant or weights else [],
        "indexes": draw_indexes(sizes) if sizes else [],
    }
    for name, axes in pictures.items():
        for ax in axes:
            low, high = ax.get_ylim()
            ax.set_ylim(low / 1.5, high)
            ax.yaxis.set(
                major_locator=LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)),
                major_formatter="{x:,.10g}",
                minor_formatter=NullFormatter(),
            )
        if axes:
            figure = axes[0].figure
            figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
            figure.savefig(folder / f"paper-{name}.png", dpi=80)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
