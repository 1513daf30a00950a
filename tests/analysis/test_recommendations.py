"""Recommendations for everyone, and the filters, baskets, dislikes and reasons of `recommend`."""

import pickle
import random

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bicore_db
from benchmarks import shapes
from bicore_db import analysis
from bicore_db.search import similar
from bicore_db.util import progress
from tests import oracle

SHOP = {(u, v): 1 + (u + v) % 3 for u in range(1, 7) for v in range(10, 10 + 2 * u)}
VOTES = {(1, 10): 1, (1, 11): -1, (2, 10): 1, (2, 12): 1, (3, 11): 1, (3, 13): 1}
VOTES |= {(4, 10): 1, (4, 11): -1, (4, 14): -1}


def one_by_one(graph, users, **options):
    return [
        (user, rank, *entry)
        for user in users
        for rank, entry in enumerate(analysis.recommend(graph, upper=user, **options).items, 1)
    ]


def items(graph, **query):
    return [item for item, _ in analysis.recommend(graph, **query).items]


def test_everyones_rows_equal_each_users(edges, loaded):
    graph, users = loaded(edges), sorted({u for u, _ in edges})
    stock = sorted({v for _, v in edges})
    for options in ({}, {"top": 2, "among": stock[::2], "exclude": stock[:1], "dislike_below": 1}):
        found = analysis.recommend_all(graph, **options).fetchall()
        assert found == one_by_one(graph, users, **options)


@pytest.mark.parametrize("weights", ["stars", "signed prices"])
@pytest.mark.slow
def test_they_are_equal_with_more_peers_than_are_used_whatever_the_threads(weights, monkeypatch):
    monkeypatch.setattr(similar, "HUB_PAIRS_PER_EDGE", 2)
    columns, rng = shapes.make("ratings", 0.05), np.random.default_rng(0)
    frame = pd.DataFrame(dict(zip(("upper", "lower", "weight"), columns, strict=True)))[:30_000]
    frame["lower"] = "film " + frame["lower"].astype(str)
    if weights != "stars":
        frame["weight"] = rng.normal(1, 1, len(frame))
    with bicore_db.connect(threads=1) as graph, bicore_db.connect(threads=3) as grown:
        graph.load(frame)
        grown.load(frame[:100])
        grown.apply(frame[100:])
        rows = analysis.recommend_all(graph).fetchall()
        assert analysis.recommend_all(grown).fetchall() == rows
        users = sorted(set(frame["upper"]))[::20]
        assert [row for row in rows if row[0] in users] == one_by_one(grown, users)
        peers = [len(analysis.recommend(graph, upper=u, top=None).community.upper) for u in users]
        assert max(peers) == 501


@pytest.mark.parametrize(
    "convert",
    [
        set,
        iter,
        np.array,
        pd.Series,
        pl.Series,
        pa.array,
        lambda ids: [str(each) for each in ids],
        lambda ids: [None, float("nan"), *map(float, ids)],
        lambda ids: pd.DataFrame({"item": ids}),
        lambda ids: pl.DataFrame({"item": ids}),
        lambda ids: duckdb.connect().sql("SELECT unnest(?)", params=[ids]),
        lambda ids: [(each,) for each in ids],
    ],
)
def test_among_and_exclude_take_any_collection_and_apply_before_top(loaded, convert):
    graph = loaded(SHOP)
    every = items(graph, upper=1, top=None)
    assert items(graph, upper=1, top=2, among=convert([*every[3:], 999])) == every[3:5]
    assert items(graph, upper=1, top=2, exclude=convert([every[0], 999])) == every[1:3]


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        lambda pairs: pd.DataFrame(pairs, columns=["user", "item"]),
        lambda pairs: pa.table(
            {"day": [0] * 3, "lower": [v for _, v in pairs], "upper": [1, 2, 99]}
        ),
    ],
)
def test_each_user_can_have_their_own_exclusions(loaded, convert):
    graph = loaded(SHOP)
    first, second = (items(graph, upper=user)[0] for user in (1, 2))
    shown = convert([(1, first), (2, second), (99, first)])
    found = analysis.recommend_all(graph, upper=[2, 1, 3, 77], exclude=shown, top=3).fetchall()
    assert found == [
        *one_by_one(graph, [1], exclude=[first], top=3),
        *one_by_one(graph, [2], exclude=[second], top=3),
        *one_by_one(graph, [3], top=3),
    ]


@pytest.mark.slow
def test_they_are_equal_where_many_users_share_few_items():
    with bicore_db.connect() as graph:
        graph.load(shapes.lopsided(100_000))
        users = [user for (user,) in graph.sql("SELECT upper FROM edges LIMIT 60").fetchall()]
        found = analysis.recommend_all(graph, upper=users).fetchall()
        assert found == one_by_one(graph, sorted(set(users))) != []


def test_a_bot_is_a_peer_only_of_those_who_share_enough_with_it(loaded):
    edges = SHOP | {(0, v): 1 for v in range(11, 1500)}
    graph = loaded(edges)
    for user, is_peer in ((1, False), (2, True)):
        found = analysis.recommend(graph, upper=user, top=None)
        assert dict(found.peers).keys() == oracle.ridge_mix(edges, user)[1].keys()
        assert (0 in dict(found.peers)) == is_peer
    assert analysis.recommend_all(graph).fetchall() == one_by_one(graph, range(7))


def test_filters_work_with_a_pair_too(loaded):
    graph, query = loaded(dict.fromkeys(SHOP, 1)), {"upper": 1, "alpha": 2, "beta": 2}
    assert items(graph, **query, among=[13, 15, 18], exclude=[13], top=1) == [15]
    assert analysis.recommend(graph, **query).because[12] == [10, 11]


def test_a_weighted_basket_gets_what_a_user_with_those_edges_would(edges, loaded):
    basket = dict(zip(sorted({v for _, v in edges})[::2], (2, -1, 0.5), strict=False))
    options = {"top": None, "dislike_below": 0}
    found = analysis.recommend(loaded(edges), basket=basket | {"unknown": 1}, **options)
    graph = loaded(edges | {(-1, v): w for v, w in basket.items()})
    expected = analysis.recommend(graph, upper=-1, **options)
    assert found[:2] == expected[:2] and found.because == expected.because
    assert oracle.as_dict(found.community).items() <= edges.items()


def test_a_plain_basket_is_all_likes_and_is_answered_from_the_tables_too(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(oracle.as_rows(VOTES))
        found = analysis.recommend(graph, basket=[12, "12", 99], dislike_below=0.5)
    assert found.because == {10: [12]}
    with bicore_db.connect(tmp_path / "g.duckdb") as cold:
        assert analysis.recommend(cold, basket=[12], dislike_below=0.5)[:2] == found[:2]


@pytest.mark.parametrize(
    "counts",
    [
        pd.Series([10, 10]).value_counts(),
        pd.DataFrame({"item": [10], "n": [2]}).groupby("item")["n"].sum(),
        pd.Series({10: 2}),
    ],
)
def test_counts_beside_ids_are_not_taken_for_items(loaded, counts):
    graph = loaded(dict.fromkeys([(1, 2), (1, 3), (3, 10), (3, 11)], 1))
    with pytest.raises(ValueError, match="Series"):
        analysis.recommend(graph, basket=counts)
    assert items(graph, basket=counts.to_dict()) == items(graph, basket=counts.index) == [11]


def test_a_dislike_is_not_spread_as_a_weak_like(loaded):
    graph = loaded(VOTES)
    assert items(graph, upper=1) == [12]
    assert items(graph, upper=1, alpha=1, beta=1)[0] == 12
    assert 14 not in items(graph, upper=1, alpha=1, beta=1)
    assert items(graph, upper=1, dislike_below=-5)[0] == 14
    assert items(loaded({edge: w + 3 for edge, w in VOTES.items()}), upper=1, dislike_below=3) == [
        12
    ]


def test_there_are_no_dislikes_where_no_weight_is_positive(loaded):
    negative = {edge: w - 3 for edge, w in VOTES.items()}
    graph = loaded(negative)
    assert items(graph, upper=1)[0] == analysis.recommend_all(graph).fetchall()[0][2] == 14
    graph.insert(99, 99, 1)  # far from the user
    assert items(graph, upper=1) == [] == analysis.recommend_all(graph).fetchall()


@pytest.mark.parametrize("seed", range(3))
def test_an_item_that_nobody_likes_is_never_offered(seed, loaded):
    rng = random.Random(seed)
    edges = {
        (u, v): rng.choice([-2, -1, 1, 2]) for u in range(40) for v in rng.sample(range(50), 5)
    }
    liked = {v for (_, v), w in edges.items() if w > 0}
    offered = {row[2] for row in analysis.recommend_all(loaded(edges), top=50).fetchall()}
    assert offered <= liked < {v for _, v in edges}


def test_because_names_the_users_own_items_that_go_with_an_item(loaded):
    rows = [("me", v) for v in ("bread", "tent", "pan", "rice", "soap")]
    rows += [(f"camper{n}", v) for n in range(3) for v in ("bread", "tent", "stove")]
    rows += [(f"cook{n}", v) for n in range(3) for v in ("bread", "pan", "rice", "soap", "oil")]
    found = analysis.recommend(loaded(dict.fromkeys(rows, 1)), upper="me")
    _, _, _ = found
    because = {"stove": ["tent", "bread"], "oil": ["pan", "rice", "soap"]}
    assert pickle.loads(pickle.dumps(found)).because == found.because == because


@pytest.mark.parametrize(
    ("call", "options", "error", "message"),
    [
        ("recommend", {"basket": ["010", "011"]}, KeyError, "basket.*mix-up of text and integer"),
        ("recommend", {"upper": 1, "among": ["12.0"]}, KeyError, "among.*IDs are integers"),
        ("recommend", {"upper": 1, "alpha": 1, "beta": 1, "among": [5]}, KeyError, "among"),
        ("recommend", {"upper": 99}, KeyError, r"basket=\[\].*trending"),
        ("recommend", {"upper": 99, "alpha": 1, "beta": 1}, KeyError, "trending"),
        ("recommend", {"basket": [], "among": [5]}, KeyError, "among"),
        ("recommend", {"basket": {10: "many"}}, ValueError, "weight must be a finite"),
        ("recommend", {"basket": [10], "upper": 1}, ValueError, "visitor"),
        ("recommend", {"upper": 1, "dislike_below": "3"}, ValueError, "finite"),
        ("recommend", {"upper": 1, "among": [1.5]}, ValueError, "among"),
        ("recommend_all", {"among": [5]}, KeyError, "among.*mix-up"),
        ("recommend_all", {"upper": ["ann"]}, KeyError, "no upper vertex"),
        ("recommend_all", {"exclude": [(1, 2), 3]}, ValueError, "mixes"),
        ("recommend_all", {"top": 0}, ValueError, "top must be"),
        ("recommend_all", {"executor": "tcp://scheduler"}, ValueError, "distributed.Client"),
    ],
)
def test_a_wrong_call_is_explained(loaded, call, options, error, message):
    with pytest.raises(error, match=message):
        getattr(analysis, call)(loaded(SHOP), **options)


def test_nothing_to_recommend_is_no_error(loaded):
    graph = loaded(SHOP | {(7, 70): 1})
    assert {row[0] for row in analysis.recommend_all(graph).fetchall()} == {1, 2, 3, 4, 5}
    assert items(graph, upper=1, among=[]) == items(graph, upper=1, among=[70]) == []
    assert analysis.recommend_all(graph, among=[]).fetchall() == []
    assert analysis.recommend_all(graph, upper=[]).fetchall() == []
    assert analysis.recommend_all(loaded({})).fetchall() == []


def test_progress_is_reported_and_an_interrupt_stops_the_work(loaded, monkeypatch):
    graph, heard = loaded({(u, u // 3 + k): 1 for u in range(3000) for k in (0, 1)}), []

    def listen(stage, done, total):
        heard.append((stage, done, total))
        if done == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "listeners", [listen])
    with pytest.raises(KeyboardInterrupt):
        analysis.recommend_all(graph)
    assert heard == [("Recommending", 1, 24), ("Recommending", 2, 24)]
