import io
from itertools import product

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import bicore_db
from bicore_db import analysis
from bicore_db.analysis.core_map import core_sizes
from bicore_db.io import read_labels
from tests import oracle


@pytest.fixture
def ax():
    return Figure().subplots()


def rendered(ax):
    file = io.BytesIO()
    ax.figure.savefig(file, format="png", dpi=30)
    return file.getvalue().startswith(b"\x89PNG")


def test_the_map_has_every_cores_size_and_the_vertexs_reach(edges, loaded, ax):
    graph, vertex = loaded(edges), max(oracle.vertices(edges))
    alphas, betas, sizes = graph._engine.query(core_sizes)
    assert alphas.tolist() == list(range(1, len(alphas) + 1))
    assert not oracle.core(edges, alphas[-1], 1)
    assert not oracle.core(edges, 1, betas[-1])
    heights, bounds, _ = analysis.plot_cores(graph, **dict([vertex]), ax=ax).patches[0].get_data()
    for (i, alpha), (j, beta) in product(enumerate(alphas[:-1]), enumerate(betas[:-1])):
        members = oracle.vertices(oracle.core(edges, alpha, beta))
        assert sizes[i, j] == len(members)
        inside = alpha < bounds[-1] and beta < heights[bounds.searchsorted(alpha) - 1]
        assert inside == (vertex in members)


def test_the_map_of_an_empty_graph_is_blank(ax):
    with bicore_db.connect() as graph:
        assert rendered(analysis.plot_cores(graph, ax=ax))


def test_a_small_community_is_two_columns_of_plain_labels(loaded, ax):
    edges = {("$\\bad{$", 1): 5, ("$\\bad{$", 2): 4, ("a\nb", 1): 3, ("a\nb", 2): 1}
    graph = loaded(edges)
    analysis.plot_community(graph.core(1, 1), lower="2", lower_labels={1: "x" * 99}, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["$\\bad{$", "a\\nb", "x" * 39 + "…", "2"]
    assert [text.get_fontweight() == "bold" for text in ax.texts] == [False] * 3 + [True]
    lines = ax.collections[0]
    drawn = zip(lines.get_segments(), lines.get_array(), strict=True)
    heights = {weight: tuple(line[:, 1]) for line, weight in drawn}
    assert heights == {5: (0.25, 0.25), 4: (0.25, 0.75), 3: (0.75, 0.25), 1: (0.75, 0.75)}
    assert rendered(ax)
    assert rendered(analysis.plot_cores(graph, upper="$\\bad{$", ax=Figure().subplots()))


def test_a_large_community_is_a_sorted_matrix(loaded, ax):
    edges = {(u, v): u + v / 100 for u in range(50) for v in range(10) if (u, v) != (0, 0)}
    analysis.plot_community(loaded(edges).core(1, 1), upper=7, ax=ax)
    expected = [[edges.get((u, v)) for v in range(10)[::-1]] for u in range(50)[::-1]]
    assert ax.images[0].get_array().tolist() == expected
    assert [(t.get_text(), t.get_position()[1]) for t in ax.get_yticklabels()] == [("7", 42)]
    assert rendered(ax)


def test_a_huge_matrix_is_averaged_down(loaded, ax):
    analysis.plot_community(loaded({(u, 0): u for u in range(800)}).core(1, 1), ax=ax)
    assert np.array_equal(ax.images[0].get_array()[:, 0], np.arange(798.5, 0, -2))


def test_labels_come_from_any_table(tmp_path):
    columns = {"id": [1, 2, 3], "title": ["jam, red", "tea", None]}
    frame = pd.DataFrame(columns)
    frame.to_parquet(tmp_path / "l.parquet")
    frame.to_csv(tmp_path / "bare.csv", index=False, header=False)
    for source in (
        dict(zip(*columns.values(), strict=True)),
        frame,
        frame.set_index("id")["title"].dropna(),
        pl.DataFrame(columns),
        pa.table(columns),
        duckdb.connect().from_df(frame),
        tmp_path / "l.parquet",
        str(tmp_path / "bare.csv"),
    ):
        assert read_labels(source) == {"1": "jam, red", "2": "tea"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": 5}, "upper 5 is not in the subgraph"),
        ({"upper_labels": 5}, "labels must be a mapping"),
        ({"upper_labels": "absent.csv"}, "no such file"),
        ({"upper_labels": pa.table({"id": [1]})}, "two columns"),
        ({"ax": "left"}, "Axes"),
    ],
)
def test_bad_arguments_get_a_clear_error(options, message, loaded):
    with pytest.raises(bicore_db.BicoreError, match=message):
        analysis.plot_community(loaded({(1, 2): 1}).core(1, 1), **options)


def test_an_empty_community_says_what_would_work(loaded):
    with pytest.raises(bicore_db.BicoreError, match=r"nothing to draw.*try alpha"):
        analysis.plot_community(loaded({(1, 2): 1}).community(upper=1, alpha=2, beta=2))
