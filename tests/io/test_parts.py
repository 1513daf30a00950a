"""Files that are the parts of one table, with their columns in different orders."""

import zipfile
from datetime import datetime

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from bicore_db import k_core
from tests.io.reading import edges, times

ROWS = pd.DataFrame({"who": [1, 1, 2, 2], "what": [7, 8, 7, 8], "note": [*"aaaa"]})
CORE = {"alpha": 2, "beta": 2, "upper": 0, "lower": 1}
EDGES = [(1, 7, 1), (1, 8, 1), (2, 7, 1), (2, 8, 1)]
WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "jsonl": lambda rows, path: rows.to_json(path, orient="records", lines=True),
    "parquet": lambda rows, path: rows.to_parquet(path, index=False),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("who what note", "note what who"),
        ("who what", "note what who"),
        ("who what note", "what who"),
    ],
)
def test_a_position_holds_for_every_file(tmp_path, kind, first, second):
    WRITERS[kind](ROWS[:2][first.split()], tmp_path / f"1.{kind}")
    WRITERS[kind](ROWS[2:][second.split()], tmp_path / f"2.{kind}")
    assert edges(tmp_path / "*", upper=0, lower=1) == EDGES


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_or_archive_is_filtered_by_name(tmp_path, kind):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for number, part in enumerate([ROWS[:2], ROWS[2:][["note", "what", "who"]]]):
            file = tmp_path / "parts" / f"year={number}" / f"{number}.{kind}"
            file.parent.mkdir(parents=True)
            WRITERS[kind](part, file)
            archive.write(file, file.name)
    columns = ROWS.to_dict("list")
    assert k_core(tmp_path / "all.zip", **CORE).to_pydict() == columns
    assert k_core(tmp_path / "parts", **CORE).to_pydict() == columns | {"year": [0, 0, 1, 1]}


def test_a_far_int96_time_in_a_later_batch_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("bicore_db.io.opening.files.BATCH_ROWS", 2)
    days = [datetime(year, 1, 1) for year in (2021, 2022, 2023, 9999, 2025)]
    rows = pa.table({"user": [1] * 5, "item": range(5), "time": days})
    parquet.write_table(rows, tmp_path / "rows", use_deprecated_int96_timestamps=True)
    assert times(tmp_path / "rows") == [day.isoformat() for day in days]
    assert k_core(tmp_path / "rows", alpha=1, beta=1).equals(rows)


def test_a_guess_holds_for_every_file(saved):
    paths = [saved("who,what\n1,7\n", "a.csv"), saved("what,who\n8,2\n", "b.csv")]
    assert edges(paths) == [(1, 7, 1), (2, 8, 1)]
