"""Look into the database that a command wrote."""

import duckdb

import bicore_db
from tests import oracle


def stored(path="films.duckdb", name="bicore"):
    with bicore_db.connect(path, name=name, read_only=True) as graph:
        return oracle.as_dict(graph.core(1, 1))


def sql(statement, path="films.duckdb"):
    with duckdb.connect(path) as connection:
        return connection.execute(statement).fetchall()
