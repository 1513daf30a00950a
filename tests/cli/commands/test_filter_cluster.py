"""`filter --scheduler`, on worker processes."""

import os
import signal
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from benchmarks import shapes
from bicore_db.distributed import parquet_files
from bicore_db.util import progress

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        yield cluster


@pytest.fixture
def run_filter(cli, cluster, monkeypatch):
    """Fill `in/` with files of several row groups, and return a function that runs `filter`."""
    monkeypatch.setattr(parquet_files, "_PARTITION_ROWS", 300)
    upper, lower, weight = shapes.make("github", 0.002)
    columns = {
        "user": pa.array(upper, mask=upper == 5).cast("uint8"),
        "item": pa.array(list(map("i{}".format, lower))).dictionary_encode(),
        "rating": weight,
        "price": [Decimal("4.50") if n % 2 else None for n in upper],
        "tags": [[n] for n in range(len(upper))],
    }
    rows = pa.table(columns, metadata={"from": "shop"})
    rows = rows.take(np.random.default_rng(0).integers(0, len(rows), 1000))
    for year, (start, stop) in enumerate([(0, 0), (0, 700), (700, 750), (750, 1000)], 2020):
        os.makedirs(f"in/year={year}")
        parquet.write_table(rows[start:stop], f"in/year={year}/0.parquet", row_group_size=100)
    flags = f"--alpha 3 --beta 2 --scheduler {cluster.scheduler_address}"
    return lambda line, code=0: cli(f"filter {line} {flags}", code=code)


@pytest.mark.parametrize("flags", ["--count rows", "--min-weight 2.5"])
def test_the_files_and_the_report_are_those_of_one_process(cli, run_filter, flags):
    source = f"'in/year=202[1-3]' --missing skip {flags}"
    alone = cli(f"filter {source} --alpha 3 --beta 2 --output alone.parquet")
    os.makedirs(".kept.bicore-draft/left-by-a-kill")
    report = run_filter(f"{source} --output kept").stderr
    assert sorted(report.splitlines()) == sorted(alone.stderr.splitlines())
    assert sorted(os.listdir()) == ["alone.parquet", "in", "kept"]
    assert sorted(os.listdir("kept")) == [f"part-{n}.parquet" for n in range(4)]
    kept, expected = parquet.read_table("kept"), parquet.read_table("alone.parquet")
    assert kept.to_pylist() == expected.to_pylist() != []
    assert kept.schema.equals(expected.schema) and kept.schema.metadata == {b"from": b"shop"}


def test_types_categories_and_an_index_are_kept(run_filter):
    frame = pd.DataFrame({"who": np.arange(900) // 3, "what": np.arange(900) % 3})
    frame.loc[::50, "who"] = -1 - frame.index[::50]
    expected = frame[frame.groupby("who").who.transform("size") == 3]
    sides = "--upper 0 --lower 1"

    frame.to_parquet("one.parquet", row_group_size=100)
    run_filter(f"one.parquet {sides} --output indexed")
    pd.testing.assert_frame_equal(pd.read_parquet("indexed"), expected)

    rows = duckdb.sql("SELECT *, uuid() AS key, INTERVAL 3 DAY AS stay FROM 'one.parquet'")
    rows.write_parquet("rare.parquet")
    run_filter(f"rare.parquet {sides} --output typed")
    assert duckdb.read_parquet("typed/*").types == rows.types

    os.mkdir("parts")
    frame["shop"] = frame.index.astype(str)
    frame["until"] = pd.Series(
        [datetime(2024, 1, 1)] * 899 + [datetime(9999, 1, 1)], dtype="M8[us]"
    )
    for n in range(9):
        part = frame[100 * n : 100 * n + 100].astype({"shop": "category"})
        part = part[part.columns[:: -1 if n % 2 else 1]]
        part.to_parquet(f"parts/{n}.parquet", index=False, use_deprecated_int96_timestamps=True)
    run_filter(f"parts {sides} --output joined")
    assert duckdb.read_parquet("joined/*").fetchall() == list(
        frame.loc[expected.index].itertuples(index=False)
    )
    assert len(pd.read_parquet("joined").shop.cat.categories) >= len(expected)


def test_a_worker_that_dies_before_the_writing_costs_no_row(cli, run_filter, cluster, monkeypatch):
    def listen(stage, *_):
        if stage == "Writing rows":
            os.kill(victims.pop(), signal.SIGKILL)

    victims = [cluster.workers[0].pid]
    cli("filter in --missing skip --alpha 3 --beta 2 --output alone.parquet")
    monkeypatch.setattr(progress, "listeners", [listen])
    run_filter("in --missing skip --output kept")
    assert not victims
    assert parquet.read_table("kept").to_pylist() == parquet.read_table("alone.parquet").to_pylist()


def test_an_interrupt_leaves_nothing(run_filter, monkeypatch):
    def listen(stage, *_):
        if stage == "Writing rows":
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(progress, "listeners", [listen])
    assert "interrupted" in run_filter("in --missing skip --output kept", code=1).stderr
    assert os.listdir() == ["in"]


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("in", 2, "name a new folder with --output"),
        ("in --output kept.csv", 2, "writes Parquet"),
        ("in --output other.parquet", 2, "name a new folder"),
        ("in --output in/kept", 2, "inside the command's input"),
        ("rows.csv --output kept", 1, "rows.csv as Parquet"),
        ("in other.parquet --output kept", 1, "differ in columns"),
        ("in --output kept", 1, "the upper ID is missing"),
        ("in --output kept --upper buyer", 1, "no column 'buyer'"),
    ],
)
def test_a_refusal_leaves_nothing(run_filter, line, code, words):
    Path("rows.csv").write_text("user,item\n1,2\n")
    parquet.write_table(pa.table({"user": [1], "item": ["i1"]}), "other.parquet")
    before = sorted(Path().rglob("*"))
    assert words in run_filter(line, code=code).stderr
    assert sorted(Path().rglob("*")) == before


def test_quantities_are_summed_as_in_one_process(cli, run_filter):
    columns = np.random.default_rng(0).integers([0, 0, -1], [150, 9, 3], (900, 3))
    pd.DataFrame(columns, columns=["user", "item", "plays"]).to_parquet("plays", row_group_size=100)
    alone = cli("filter plays --alpha 3 --beta 2 --output alone.parquet").stderr
    assert "came to 0" in alone
    assert run_filter("plays --output kept").stderr == alone
    pd.testing.assert_frame_equal(pd.read_parquet("kept"), pd.read_parquet("alone.parquet"))
