"""Matrices and lists of neighbours."""

import json
import random

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from pyarrow import parquet

from bicore_db.errors import ArgumentError, InputError
from tests.io.reading import edges

CELLS = [[1, 0, 2.5], [0, 0, 0], [4, 1, 0], [0, 1, 1]]
BARE = [(i, j, w) for (i, j), w in np.ndenumerate(CELLS) if w]
NAMED = [(f"p{i}", "abc"[j], w) for i, j, w in BARE]
NUMBERED = [(i + 7, j + 10, w) for i, j, w in BARE]
FRAME = pd.DataFrame(CELLS, ["p0", "p1", "p2", "p3"], [*"abc"])
PIVOT = pd.DataFrame(NUMBERED, columns=["shop", "thing", "n"]).pivot(
    index="shop", columns="thing", values="n"
)
LISTS = {"u1": ["a", "b"], "u2": ["b", "c"], "u3": ["a", "c"]}
LISTED = [(u, v, 1) for u, neighbours in LISTS.items() for v in neighbours]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (FRAME.to_csv(), NAMED),
        (FRAME.to_csv(index_label="person"), NAMED),
        (FRAME.to_csv(index_label="who", sep=";", decimal=","), NAMED),
        (FRAME.to_csv(index_label=False, sep=" "), NAMED),
        (FRAME.replace(0, None).to_csv(na_rep="NA"), NAMED),
        ("Members in May\n\n" + FRAME.replace(0, None).to_csv(sep="\t"), NAMED),
        (FRAME.astype(bool).to_csv(), [(u, v, 1) for u, v, _ in NAMED]),
        (",a,b\np0,x,\np1,x,x\n", [("p0", "a", 1), ("p1", "a", 1), ("p1", "b", 1)]),
        (PIVOT.to_csv(), NUMBERED),
        (PIVOT.to_csv(index_label=""), NUMBERED),
        (PIVOT.to_csv(index_label="userId"), NUMBERED),
        (FRAME.to_csv(index=False), [(i, "abc"[j], w) for i, j, w in BARE]),
        (FRAME.to_csv(header=False), [(f"p{i}", j, w) for i, j, w in BARE]),
        (FRAME.to_csv(index=False, header=False), BARE),
        (FRAME.replace(0, None).to_csv(index=False, header=False), BARE),
        ("".join(" ".join(f"{w:.18e}" for w in row) + "\n" for row in CELLS), BARE),
    ],
)
def test_a_matrix_in_text_is_refused_until_it_is_called_one(saved, text, expected):
    path = saved(text)
    assert edges(path, layout="matrix") == expected
    if isinstance(expected[0][0], str) or expected is NUMBERED:  # Three bare columns are edges too.
        with pytest.raises(InputError, match=r"layout='matrix'|header="):
            edges(path)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (FRAME, NAMED),
        (FRAME.rename_axis("who").reset_index(), NAMED),
        (pl.from_pandas(FRAME.rename_axis("who").reset_index()), NAMED),
        (PIVOT, NUMBERED),
        (PIVOT.reset_index(), NUMBERED),
        (
            pd.crosstab(pd.Series([*"aab"]), pd.Series([*"xyx"])),
            [("a", "x", 1), ("a", "y", 1), ("b", "x", 1)],
        ),
        (np.eye(7, dtype=bool), [(i, i, 1) for i in range(7)]),
    ],
)
def test_a_matrix_in_memory_is_refused_until_it_is_called_one(source, expected):
    assert edges(source, layout="matrix") == expected
    with pytest.raises(InputError, match="layout='matrix'"):
        edges(source)


def test_a_matrix_is_read_from_other_kinds_of_source(tmp_path):
    FRAME.to_parquet(tmp_path / "m.parquet")
    FRAME.to_excel(tmp_path / "m.xlsx")
    for path in tmp_path.iterdir():
        assert edges(path, layout="matrix") == NAMED
    for source in (CELLS, np.array(CELLS), pd.DataFrame(CELLS)):
        assert edges(source, layout="matrix") == BARE
    stored_zero = scipy.sparse.coo_array(([0, 3], ([0, 1], [0, 1])))
    assert edges(stored_zero, layout="matrix") == [(1, 1, 3)]
    assert edges(FRAME, layout="matrix", weight=False) == [(u, v, 1) for u, v, _ in NAMED]


def test_a_first_line_that_may_be_a_row_needs_header(saved):
    path = saved("ann,5,3\nbob,4,1\n")
    with pytest.raises(InputError, match="header=True or header=False"):
        edges(path, layout="matrix")
    assert edges(path, layout="matrix", header=True) == [("bob", 5, 4), ("bob", 3, 1)]
    assert len(edges(path, layout="matrix", header=False)) == 4


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("p,1,many", "line 300002, column b: the weight 'many'"),
        (",0,1", "line 300002, column b: the upper ID"),
    ],
)
def test_a_bad_cell_is_named_by_its_line(saved, last, words):
    with pytest.raises(InputError, match=words):
        edges(saved(",a,b\n" + "somebody,0,1.25\n" * 300_000 + last), layout="matrix")


def test_labels_may_stand_last_and_a_word_among_numbers_is_no_label(saved):
    assert edges(saved("a,b,person\n1,0,p0\n"), layout="matrix") == [("p0", "a", 1)]
    with pytest.raises(InputError, match="line 2, column 0: the weight '#DIV/0!'"):
        edges(saved("1,0\n#DIV/0!,1\n0,1\n1,1\n"), layout="matrix", header=False)


def test_a_matrix_has_no_column_of_weights():
    with pytest.raises(ArgumentError, match="only upper="):
        edges(FRAME, layout="matrix", weight="a")


@pytest.mark.parametrize(
    "line",
    [
        "{} {} {}",
        "{},{},{}",
        "{};{};{};;",
        "{}\t{}\t{}",
        "{}\t{} {}",
        "{}\t{},{}",
        "{}: {} {}",
        "{}: {}, {}",
        '{},"{},{}"',
        "{},{}|{}",
        "{},\"['{}', '{}']\"",
        "{},['{}' '{}']",
        "{} [{}, {}]",
    ],
)
@pytest.mark.parametrize("header", [False, True])
def test_lists_are_read_from_text(saved, line, header):
    top = line.partition("{}")[2].partition("{")[0].rstrip("\"['").join(["user", "items\n"])
    text = top * header + "".join(line.format(u, *ids) + "\n" for u, ids in LISTS.items())
    assert edges(saved(text), layout="lists") == LISTED


@pytest.mark.parametrize(
    "text",
    [
        "0 11 12 13 14 15\n1 12 13 14\n2 11 14 15\n3 11 12 15\n4\n",
        "0 11 12 13\n3 12 13 14\n1 11 14 15\n2 11 12 15\n",
        "u1,a,b,c\nu2,b\nu3,a,c,d\n",
        "user,items\nu1,a b\nu2,b c\n",
        'user,basket\nu1,"a,b"\nu2,"b,c"\n',
        'user,basket\nu1,"[1, 2]"\nu2,[3]\n',
    ],
)
def test_lists_in_text_are_refused_until_they_are_called_so(saved, text):
    with pytest.raises(InputError, match="layout='lists'"):
        edges(saved(text))


@pytest.mark.slow
def test_lists_may_be_long_or_empty_and_their_ids_are_typed_as_in_a_table(saved):
    text = "0 " + " ".join(map(str, range(300_000))) + "\n4\n5 007\n"
    found = edges(saved(text), layout="lists")
    assert (len(found), found[-2:]) == (300_001, [(0, "299999", 1), (5, "007", 1)])


@pytest.mark.parametrize(
    ("header", "line"), [("items,user", "{1},{0}"), ("userId,name,genres", "{0},Ann,{1}")]
)
def test_the_column_of_lists_may_stand_anywhere(saved, header, line):
    lines = [header, *(line.format(u, "|".join(ids)) for u, ids in LISTS.items())]
    assert edges(saved("\n".join(lines)), layout="lists") == LISTED


def test_tables_are_no_rows():
    with pytest.raises(InputError, match="row 1: this row is a table; concatenate"):
        edges([pd.DataFrame({"user": [1], "item": [2]})])


def test_networkx_adjacency_lists_are_read(tmp_path):
    graph = nx.DiGraph(LISTS)
    for delimiter in " ,":
        nx.write_adjlist(graph, tmp_path / "g.adjlist", delimiter=delimiter)
        assert edges(tmp_path / "g.adjlist", layout="lists") == LISTED


NESTED = {"note": ["x", "y", "z"], "item_id": list(LISTS.values()), "user": list(LISTS)}


@pytest.mark.parametrize(
    "source",
    [
        LISTS,
        list(LISTS.items()),
        NESTED,
        pd.DataFrame(NESTED),
        pd.Series(LISTS, name="item").rename_axis("user"),
        pl.DataFrame(NESTED),
        pa.table(NESTED),
        pa.table(NESTED).to_pylist(),
    ],
)
def test_lists_in_memory_are_refused_until_they_are_called_so(source):
    assert edges(source, layout="lists") == LISTED
    with pytest.raises(InputError, match="layout='lists'"):
        edges(source)


def test_lists_are_read_from_other_kinds_of_source(saved, tmp_path):
    parquet.write_table(pa.table(NESTED), tmp_path / "l.parquet")
    lines = "\n".join(map(json.dumps, pa.table(NESTED).to_pylist()))
    ragged = [(u, *ids) for u, ids in LISTS.items()] + [("u4",)]
    files = [tmp_path / "l.parquet", saved(lines, "a"), saved(json.dumps(LISTS, indent=1), "b")]
    for source in (
        *files,
        pd.Series(LISTS),
        ragged,
        {u: dict.fromkeys(ids, 1) for u, ids in LISTS.items()},
    ):
        assert edges(source, layout="lists") == LISTED


def test_lists_may_bring_weights():
    expected = [(1, 7, 4.5), (1, 8, 2)]
    assert edges({1: {7: 4.5, 8: 2}}, layout="lists") == expected
    assert (
        edges({"user": [1], "items": [[7, 8]], "ratings": [[4.5, 2]]}, layout="lists") == expected
    )
    with pytest.raises(InputError, match=r"row 1: \[4.5\] is not one weight for each of 2"):
        edges({"user": [1], "items": [[7, 8]], "ratings": [[4.5]]}, layout="lists")


def test_a_missing_neighbour_is_named_by_its_row_or_skipped():
    source = {1: [7, 8], 2: [], 3: [7, None]}
    with pytest.raises(InputError, match="row 3: the lower ID is missing"):
        edges(source, layout="lists")
    assert len(edges(source, layout="lists", missing="skip")) == 3


def random_graph(draw):
    upper, lower = (draw.choice([int, (prefix + "{}").format]) for prefix in "um")
    first = draw.choice([0, 1, 5000])
    users, items = (range(first, first + draw.randint(3, 30)) for _ in range(2))
    weights, density = (
        draw.choice([[1], [1, 2, 3, 4, 5], [0.5, 2.25, -1, 40]]),
        draw.uniform(0.1, 1),
    )
    pairs = [(u, v) for u in users for v in items if draw.random() < density or first in (u, v)]
    return {(upper(u), lower(v)): draw.choice(weights) for u, v in pairs}


def as_table(draw, graph):
    names = draw.choice(
        [
            ("user", "item", "rating"),
            ("Customer ID", "Product", "qty"),
            ("userId", "movieId", "n"),
            ("user_id:token", "item_id:token", "stars:float"),
            ("source", "target", "weight"),
        ]
    )
    rows = [(*pair, weight) for pair, weight in graph.items()]
    draw.shuffle(rows)
    frame = pd.DataFrame(rows, columns=names)
    extras = {
        "review_id": lambda n: f"r{n}",
        "session": lambda n: n // 3,
        "timestamp": lambda n: 1500000000 + 977 * n,
        "when": lambda n: f"2024-01-{1 + n % 28:02}",
        "latitude": lambda n: round(draw.uniform(30, 31), 5),
        "category": lambda n: 4100000 + n % 3,
        "price": lambda n: draw.randint(1, 999) / 10,
        "remark": lambda n: draw.choice(["fine", 'a "good", long\none', ""]),
        "country": lambda n: "NO",
    }
    for name in draw.sample(sorted(extras), draw.randint(0, 4)):
        frame[name] = list(map(extras[name], range(len(rows))))
    frame = frame[draw.sample(list(frame), frame.shape[1])]
    return frame, dict(zip(("upper", "lower", "weight"), names, strict=True)), graph


def as_matrix(draw, graph):
    matrix = pd.Series(graph).unstack(fill_value=draw.choice([0, None]))
    return (
        matrix.rename_axis(draw.choice(["", "user", "person"])).rename(columns=str).reset_index(),
        {"layout": "matrix"},
        graph,
    )


def as_lists(draw, graph):
    lists = {u: [str(v) for one, v in graph if one == u] for u, _ in graph}
    gap = draw.choice([" ", ",", "|", None])
    if gap:
        frame = pd.DataFrame({"user": list(lists), "items": list(map(gap.join, lists.values()))})
    else:
        frame = pd.DataFrame(map(pd.Series, lists.values())).add_prefix("item")
        frame.insert(0, "user", list(lists))
    return frame, {"layout": "lists"}, dict.fromkeys(graph, 1)


@pytest.mark.parametrize("written", [as_table, as_matrix, as_lists])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_a_random_graph_reads_back_with_its_options_and_without_is_never_another(
    saved, written, seed
):
    draw, taken = random.Random(seed), 0
    for _ in range(30):
        frame, options, graph = written(draw, random_graph(draw))
        path = saved(text := frame.to_csv(index=False, sep=draw.choice(",;\t")))
        expected = {(*pair, weight) for pair, weight in graph.items()}
        found = edges(path, **options)
        assert (set(found), len(found)) == (expected, len(expected)), text
        try:
            assert edges(path) == found, text
            taken += 1
        except InputError:
            pass
    assert taken > 20 or written is not as_table


@pytest.mark.parametrize("corner", ["person", ""])
@pytest.mark.parametrize("margin", [",", ",,"])
def test_matrix_may_start_right_of_empty_columns(saved, margin, corner):
    lines = FRAME.to_csv(index_label=corner).splitlines()
    assert edges(saved("".join(f"{margin}{line}\n" for line in lines)), layout="matrix") == NAMED


@pytest.mark.parametrize(
    "text",
    [
        ",a,Grand Total\np0,1,1\n",
        ",a,b\np0,1,0\nAll,1,0\n",
        ",a,b,Summe\np0,1,2,3\np1,0,1,1\np2,2,2,4\n",
    ],
)
def test_a_matrix_with_totals_is_refused(saved, text):
    with pytest.raises(InputError, match="holds totals"):
        edges(saved(text), layout="matrix")


def test_a_matrix_of_two_columns_is_no_weighted_edges(saved):
    with pytest.raises(InputError, match="may be a matrix"):
        edges(saved("person,chess,choir\nann,1,0\nbob,1,1\ncy,0,1\n"))


def test_a_first_column_that_may_be_labels_needs_upper(saved):
    path = saved("a,b\n1,0\n2,1\n0,1\n")
    with pytest.raises(InputError, match="upper=0 or upper=False"):
        edges(path, layout="matrix")
    assert edges(path, layout="matrix", upper=0) == [(2, "b", 1), (0, "b", 1)]
    assert edges(path, layout="matrix", upper=False)[0] == (0, "a", 1)
