"""`evaluate`, against a plain calculation."""

import logging
import random
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from math import log2

import numpy as np
import pandas as pd
import pytest

import bicore_db
from bicore_db import analysis


def orders(pick, count=1500):
    """Return a purchase log with repeats and returns. Later on there are more customers."""
    rng, rows = random.Random(0), []
    for i in range(count):
        user = rng.randrange(60 if i < 0.9 * count else 70)
        time = datetime(2024, 1, 1) + timedelta(hours=i)
        rows.append((f"c{user}", pick(rng, user, i / count), rng.choice([1, 1, 2, -1]), time))
    return pd.DataFrame(rows, columns=["customer", "product", "quantity", "time"])


def by_taste(rng, user, _):
    return user % 4 * 30 + rng.randrange(30)


def table(source, **options):
    return {method: rest for method, *rest in analysis.evaluate(source, **options).fetchall()}


@pytest.mark.slow
def test_the_figures_equal_a_plain_calculation(caplog):
    caplog.set_level(logging.INFO, "bicore_db")
    log, top = orders(by_taste), 5
    found = table(log.sample(frac=1, random_state=0), top=top)
    assert "the newest 150 of 1,500 rows" in caplog.text and "luck" in caplog.text
    with bicore_db.connect() as graph:
        graph.load(log[:1350])
        edges = graph.sql("SELECT upper, lower FROM edges").fetchall()
        degrees, wanted = Counter(v for _, v in edges), defaultdict(set)
        for (u, v), total in log[1350:].groupby(["customer", "product"]).quantity.sum().items():
            if total > 0 and v in degrees and (u, v) not in edges:
                wanted[u].add(v)
        known = {u for u, _ in edges}

        def ranking(user, personal, trend):
            own = [v for u, v in edges if u == user]
            query = {"upper": user} if personal else {"basket": [], "exclude": own}
            return [v for v, _ in analysis.recommend(graph, **query, top=top, trend=trend).items]

        for method, is_new, personal, trend in (
            ("recommend", False, True, True),
            ("recommend without trend", False, True, False),
            ("popularity", False, False, False),
            ("recent popularity", False, False, True),
            ("popularity, new users", True, False, False),
            ("recent popularity, new users", True, False, True),
        ):
            lists = {u: ranking(u, personal, trend) for u in wanted if (u not in known) == is_new}
            ndcg, recall = [], []
            for user, items in lists.items():
                gains = [1 / log2(i + 2) for i, item in enumerate(items) if item in wanted[user]]
                ideal = sum(1 / log2(i + 2) for i in range(min(top, len(wanted[user]))))
                ndcg.append(sum(gains) / ideal)
                recall.append(len(gains) / len(wanted[user]))
            coverage = len(set().union(*lists.values())) / len(degrees)
            expected = [np.mean(ndcg), np.mean(recall), coverage, len(lists)]
            assert found.pop(method) == pytest.approx(expected)
    assert not found


@pytest.mark.slow
def test_a_future_that_is_unrelated_to_the_past_is_not_predicted():
    """The future has strong tastes and bestsellers of its own, which any leak would give away."""

    def recalls(turn):
        def pick(rng, user, progress):
            return rng.randrange(400) if progress < turn else user % 2 * 10 + rng.randrange(10)

        return [recall for _, recall, _, _ in table(orders(pick, 3000)).values()]

    assert max(recalls(turn=0.9)) < 0.15
    assert recalls(turn=0.87)[0] > 0.4  # So a glimpse of the future would show.


@pytest.mark.parametrize("columns", [3, 4], ids=["no times", "times"])
@pytest.mark.slow
def test_a_graph_is_evaluated_as_its_edges_are_and_is_not_changed(columns, caplog):
    caplog.set_level(logging.INFO, "bicore_db")
    log = orders(by_taste).drop_duplicates(["customer", "product"]).iloc[:, :columns]
    with bicore_db.connect() as graph:
        graph.load(log[::-1])
        before, found = graph.stats(), table(graph)
        assert found == table(log) and graph.stats() == before
        with pytest.raises(ValueError, match="leave out sep="):
            analysis.evaluate(graph, sep=";")
    assert ("at random, since there are no times" in caplog.text) == (columns == 3)
    assert (found["recommend"] == found["recommend without trend"]) == (columns == 3)


@pytest.mark.parametrize("count", [0, 1, 30])
def test_too_few_rows_are_refused_with_the_counts(count):
    with pytest.raises(ValueError, match=rf"too little.* of {count} rows.* \d returning"):
        analysis.evaluate(orders(by_taste, count))
