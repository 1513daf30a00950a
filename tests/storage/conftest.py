import duckdb
import pytest

from tests.engine.test_borrowed import ODD_SETTINGS


@pytest.fixture(autouse=True, params=["plain", "odd settings"])
def settings(request, monkeypatch):
    """Each test runs again with what a user may have set on the database."""
    connect = duckdb.connect

    def odd(*arguments, **options):
        return connect(*arguments, **options).execute(ODD_SETTINGS)

    if request.param != "plain":
        monkeypatch.setattr(duckdb, "connect", odd)
