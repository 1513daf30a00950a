"""mypy accepts a user's right calls and the manual's examples, and rejects the user's slips."""

import subprocess
import sys

import pytest

from tests.oracle import ROOT
from tests.test_docs import EXAMPLES

pytestmark = pytest.mark.slow

RIGHT_CALLS = """
from datetime import datetime, timedelta
from pathlib import Path
from typing import assert_type

import duckdb
import numpy as np
import polars as pl
import sqlalchemy as sa

import bicore_db
from bicore_db import Graph, Subgraph, Update, analysis, scheduler

bicore_db.connect(Path("films.duckdb"), name="films", read_only=True, threads=2, timeout=1)
bicore_db.connect(duckdb.connect())
bicore_db.connect(sa.create_engine("duckdb:///:memory:"))

with bicore_db.connect() as graph:
    assert_type(graph, Graph)
    assert_type(graph.load("ratings.csv", upper="user", lower=1, weight=False).edges, int)
    graph.load([Path("a.csv")], duplicates="sum", sep=";", missing="skip", memory="8GB")
    graph.load(pl.LazyFrame(), replace=True)
    graph.load(np.zeros((3, 3)), layout="matrix")
    assert_type(graph.sync(duckdb.table("ratings"), method="local", min_weight=4), Update)
    assert_type(graph.community(upper=np.int64(1), alpha=2, beta=2, method="online"), Subgraph)
    assert_type(graph.significant_community(lower="tea", size=9).significance, float | None)
    with graph.batch() as batch:
        batch.insert(1, "tea", 4, datetime.now()).entered(alpha=2, beta=2).upper.tolist()
        batch.apply([("remove", 1, "tea")])

assert_type(analysis.recommend(graph, upper=1, top=None).community, Subgraph)
analysis.recommend(graph, basket={"tea": 2}, among=duckdb.table("stock"), exclude={1}).because
analysis.similar(graph, upper=[7, 12], among=np.arange(3))
analysis.recommend_all(graph, exclude=[(1, "tea")]).fetchall()
assert_type(graph.materialize("similar_lower", top=5), int)
assert_type(analysis.rings(graph)[0].reason, str)
analysis.plot_community(graph.core(2, 2), upper_labels={1: "a buyer"}, lower_labels="names.csv")

assert_type(bicore_db.k_core(pl.DataFrame(), alpha=5, beta=5), pl.DataFrame)
bicore_db.k_core("ratings.csv", alpha=5, beta=5, count="rows", sep=";")

bicore_db.Spool("incoming").send([("insert", 1, "tea", 4)])
scheduler.drain(graph, "incoming", watch=[(2, 2)], settle=0)
scheduler.sync("films.duckdb", "ratings.csv", duplicates="max", sep=";")
scheduler.expire(graph, timedelta(days=30))
scheduler.verify(graph, repair=True)
scheduler.snapshot(graph, Path("copy.duckdb"))

try:
    graph.core(0, 0)
except bicore_db.BicoreError as error:
    assert_type(error.cause, str)
    assert_type(error.remedy, str | None)
    if error.place:
        assert_type(error.place.number, int)
"""

# mypy reports an ignore that silences nothing, so each line must fail with the code that it names.
WRONG_CALLS = """
import bicore_db
from bicore_db import analysis, scheduler

graph = bicore_db.connect()

bicore_db.conect("films.duckdb")  # type: ignore[attr-defined]
bicore_db.connect(42)  # type: ignore[arg-type]
bicore_db.connect(readonly=True)  # type: ignore[call-arg]

graph.laod("ratings.csv")  # type: ignore[attr-defined]
graph.load(42)  # type: ignore[arg-type]
graph.load("ratings.csv", duplicates="lsat")  # type: ignore[arg-type]
graph.load("ratings.csv", layout="matirx")  # type: ignore[arg-type]
graph.load("ratings.csv", memory=8)  # type: ignore[arg-type]
graph.load("ratings.csv").egdes  # type: ignore[attr-defined]
graph.sync("ratings.csv", seperator=";")  # type: ignore[call-arg]
graph.apply("changes.csv", method="locl")  # type: ignore[arg-type]
graph.apply("changes.csv", missing="drop")  # type: ignore[arg-type]
graph.insert(1, "tea", "heavy")  # type: ignore[arg-type]
graph.insert([1], "tea")  # type: ignore[arg-type]
graph.remove(1, "tea").left(2, 2)  # type: ignore[call-arg]
graph.rebuild(executor="tcp://scheduler")  # type: ignore[arg-type]

graph.core(2.5, 2)  # type: ignore[arg-type]
graph.core(2, 2).uper  # type: ignore[attr-defined]
graph.community(upper=1, alpha=2)  # type: ignore[call-arg]
graph.community(upper=1, alpha=2, beta=2, method="pel")  # type: ignore[arg-type]
graph.community(upper=1, alpha=2, beta=2, method="peel")  # type: ignore[arg-type]
graph.significant_community(upper=1, method="pel")  # type: ignore[arg-type]
graph.significant_community(user=1)  # type: ignore[call-arg]

analysis.recomend(graph, upper=1)  # type: ignore[attr-defined]
analysis.recommend(graph, upper=1, top="all")  # type: ignore[arg-type]
analysis.recommend(graph, upper=1).itmes  # type: ignore[attr-defined]
analysis.similar_all(graph, side="items")  # type: ignore[arg-type]
graph.apply("changes.csv", late="skip")  # type: ignore[arg-type]
graph.select(after="2024-01-01")  # type: ignore[call-arg]
graph.materialize("recomendations")  # type: ignore[arg-type]
analysis.rings("films.duckdb")  # type: ignore[arg-type]
analysis.quality(graph)  # type: ignore[arg-type]

bicore_db.k_core("ratings.csv", alpha=5)  # type: ignore[call-overload]
bicore_db.k_core("ratings.csv", alpha=5, beta=5, count="row")  # type: ignore[call-overload]
bicore_db.k_core("ratings.csv", alpha=5, beta=5, seperator=";")  # type: ignore[call-overload]

scheduler.drian(graph)  # type: ignore[attr-defined]
scheduler.drain(42)  # type: ignore[arg-type]
scheduler.drain(graph, setle=0)  # type: ignore[call-arg]
scheduler.drain(graph, watch="2,2")  # type: ignore[arg-type]
scheduler.sync(graph, "ratings.csv", duplicates="lsat")  # type: ignore[arg-type]
scheduler.sync(graph, "ratings.csv", seperator=";")  # type: ignore[call-arg]
scheduler.expire(graph, 30)  # type: ignore[arg-type]
bicore_db.Spool("incoming").send(42)  # type: ignore[arg-type]
bicore_db.Spool("incoming").sned([])  # type: ignore[attr-defined]
"""

SCRIPTS = {"right_calls.py": RIGHT_CALLS, "wrong_calls.py": WRONG_CALLS} | {
    f"page_{page.stem}.py": "\n".join(examples) for page, examples in EXAMPLES.items() if examples
}
# These are a user's settings, not the project's. Faults inside the package are not reported.
SETTINGS = f"""
[mypy]
mypy_path = {ROOT}
follow_imports = silent
ignore_missing_imports = True
check_untyped_defs = True
warn_unused_ignores = True
"""


@pytest.fixture(scope="module")
def complaints(tmp_path_factory):
    """Run mypy once on all the scripts, and return the lines that it prints."""
    folder = tmp_path_factory.mktemp("typing")
    for name, text in (SCRIPTS | {"mypy.ini": SETTINGS}).items():
        (folder / name).write_text(text, "utf-8")
    command = [sys.executable, "-m", "mypy", "--no-error-summary", *SCRIPTS]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode in (0, 1) and not run.stderr, run.stdout + run.stderr
    return run.stdout.splitlines()


def test_mypy_rejects_each_wrong_call_and_nothing_else(complaints):
    def with_source(complaint):
        name, number, _ = complaint.split(":", 2)
        return f"{complaint}\n    {SCRIPTS[name].splitlines()[int(number) - 1]}"

    errors = [with_source(complaint) for complaint in complaints if ": error: " in complaint]
    assert not errors, "\n".join(errors)
