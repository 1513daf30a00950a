"""dbt's session. `.ci/run` installs dbt apart, as its requirements clash with mypy's."""

import os
import re
import subprocess

import duckdb
import pytest

import bicore_db
from tests.oracle import ROOT

DBT = os.environ.get("BICORE_TEST_DBT")  # the path of a `dbt` command that has dbt-duckdb


def test_a_wrapper_that_forwards_to_a_connection_is_borrowed():
    own = duckdb.connect()

    class Session:
        def __getattr__(self, name):
            return getattr(own, name)

    own.execute("BEGIN")
    with bicore_db.connect(Session()) as graph:
        graph.insert(1, 2)
    assert len(own.sql("FROM bicore.edges")) == 1


@pytest.mark.slow
@pytest.mark.skipif(not DBT, reason="BICORE_TEST_DBT names no dbt")
def test_the_manuals_models_run_in_a_real_project(tmp_path):
    page = (ROOT / "docs" / "embedding.md").read_text("utf-8")
    files = dict(re.findall(r"(?ms)^```\w+\n(?:#|--) (models/\S+)\n(.*?)^```", page))
    files["dbt_project.yml"] = (
        "{name: shop, profile: shop, flags: {send_anonymous_usage_stats: no}}"
    )
    files["profiles.yml"] = "shop: {target: t, outputs: {t: {type: duckdb, path: shop.duckdb}}}"
    (tmp_path / "models").mkdir()
    orders = "(1, 'tea'), (1, 'jam'), (2, 'tea'), (2, 'jam'), (3, 'tea')"
    for more, offers in (("", [(3, "jam")]), (", (3, 'jam'), (4, 'jam')", [(4, "tea")])):
        files["models/orders.sql"] = f"SELECT * FROM (VALUES {orders}{more}) t(customer, product)"
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        environment = os.environ | {"PYTHONPATH": str(ROOT), "DO_NOT_TRACK": "1"}
        run = subprocess.run([DBT, "run"], cwd=tmp_path, env=environment, capture_output=True)
        assert run.returncode == 0, run.stdout.decode()
        with duckdb.connect(tmp_path / "shop.duckdb", read_only=True) as shop:
            assert shop.sql("SELECT upper, lower FROM offers").fetchall() == offers
