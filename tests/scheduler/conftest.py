import pytest

import bicore_db


@pytest.fixture
def database(tmp_path):
    return tmp_path / "shop.duckdb"


@pytest.fixture
def graph(database):
    with bicore_db.connect(database) as graph:
        yield graph


@pytest.fixture
def spool(tmp_path):
    return bicore_db.Spool(tmp_path / "incoming")
