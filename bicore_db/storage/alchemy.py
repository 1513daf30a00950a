"""SQLAlchemy on the graph's database.

duckdb-engine reflects through PostgreSQL's catalogs, which DuckDB lacks in part, and splits
schema names at any dot. `_Dialect` mends that and leaves the rest alone.
"""

import functools
import re
from typing import Any

import duckdb
import duckdb_engine
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql.base import PGDDLCompiler
from sqlalchemy.engine.default import DefaultDialect

from bicore_db.errors import ArgumentError, StorageError
from bicore_db.storage.connection import Connection, quoted
from bicore_db.storage.database import Database

# The public views and tables, with the columns that tell their rows apart, as the ORM needs.
_KEYS = {
    "edges": ("upper", "lower"),
    "vertices": ("side", "vertex"),
    "i_delta": ("part", "level", "side", "vertex", "neighbor"),
    "inbox": (),
    "inbox_rejected": (),
    "job_runs": ("id",),
    "events": ("id",),
}
_RELATIONS = """FROM (
    SELECT database_name, schema_name, table_name, false AS is_view, comment FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, true, comment FROM duckdb_views())"""
_NAME = r'"(?:[^"]|"")+"|[^."]+'


def engine(database: Database) -> sa.Engine:
    """Each of its connections is a new one on the graph's database, so there is no pool."""
    if database.engine is None:

        def connect() -> Any:
            wrapper = _Reading if database.guarded else duckdb_engine.ConnectionWrapper
            return wrapper(database.cursor())

        database.engine = sa.create_engine("duckdb://", creator=connect, poolclass=sa.NullPool)
        database.on_close.callback(database.engine.dispose)
        _mend(database.engine.dialect)
    return database.engine


class _Reading(duckdb_engine.ConnectionWrapper):
    def begin(self) -> None:
        self.execute("BEGIN READ ONLY")


def borrow(engine: sa.Engine, *settings: Any) -> Database:
    """A database on one of an engine's connections, which goes back to its pool on closing."""
    if engine.dialect.name != "duckdb":
        raise ArgumentError(
            f"a graph is stored in DuckDB, and this engine is on {engine.dialect.name}; "
            "connect to a DuckDB file, and pass a query's result to load or sync"
        )
    _mend(engine.dialect)
    try:
        pooled: Any = engine.raw_connection()
    except (duckdb.Error, sa.exc.DBAPIError) as error:
        raise StorageError(f"the engine cannot open its database: {error}") from None
    connection = pooled.driver_connection.begin.__self__  # past the wrapper
    # These pools hand one connection to all, whose results and rollbacks would then be ours.
    shared = isinstance(engine.pool, sa.SingletonThreadPool | sa.StaticPool)
    database = Database(connection.cursor() if shared else connection, *settings)
    database.engine = engine
    database.on_close.callback(pooled.close)
    return database


class Tables(dict[str, sa.Table]):
    """Tables by key or by attribute."""

    def __getattr__(self, name: str) -> sa.Table:
        if name not in self:
            raise AttributeError(f"no table {name!r}; the graph has {', '.join(self)}")
        return self[name]


def tables(database: Connection) -> Tables:
    return Tables(
        (name, _table(database.schema, name, *database.rows(f"DESCRIBE {{schema}}.{name}")))
        for name in _KEYS
    )


@functools.cache  # two objects for one table would be joined to each other in a select
def _table(schema: str, name: str, *described: tuple[Any, ...]) -> sa.Table:
    columns = (
        sa.Column(column, _type(kind), primary_key=column in _KEYS[name])
        for column, kind, *_ in described
    )
    return sa.Table(name, sa.MetaData(), *columns, schema=schema)


def _type(name: str) -> Any:
    if lists := re.search(r"(\[\d*\])+$", name):
        return sa.ARRAY(_type(name[: lists.start()]), dimensions=lists[0].count("["))
    if name.startswith("DECIMAL"):
        return sa.Numeric(*map(int, re.findall(r"\d+", name)))  # type: ignore[call-overload]
    if name == "TIMESTAMP WITH TIME ZONE":
        return sa.TIMESTAMP(timezone=True)
    ours = {"double": sa.Double, "blob": sa.LargeBinary, "enum": sa.String}
    known = duckdb_engine.Dialect.ischema_names | ours
    return known.get(name.partition("(")[0].lower(), sa.types.NullType)()


def _mend(dialect: Any) -> None:
    if type(dialect) is duckdb_engine.Dialect:
        dialect.__class__ = _Dialect
        dialect.identifier_preparer = _Preparer(dialect)


class _Preparer(duckdb_engine.DuckDBIdentifierPreparer):
    def _separate(self, name: str | None) -> tuple[Any, Any]:
        """`catalog.schema`, in which either may be quoted, or a schema alone."""
        if not (found := re.fullmatch(rf"(?:({_NAME})\.)?({_NAME})", name or "")):
            return None, name
        catalog, schema = (n and re.sub(r'^"|"$|"(")', r"\1", n) for n in found.groups())
        return catalog, schema

    def format_schema(self, name: str) -> str:
        return ".".join(self.quote(part) for part in self._separate(name) if part)


class _DDLCompiler(PGDDLCompiler):
    def get_column_specification(self, column: Any, **options: Any) -> str:
        """DuckDB has no SERIAL. A key that is to count up needs a `Sequence`."""
        name = self.preparer.format_column(column)
        rest = super().get_column_specification(column, **options).removeprefix(name)
        return name + re.sub(r"^ (BIG|SMALL)?SERIAL\b", r" \1INT", rest)


class _Dialect(duckdb_engine.Dialect):
    supports_statement_cache = False
    ddl_compiler = _DDLCompiler

    # These ask the methods below about one table after another.
    has_multi_table: Any = DefaultDialect.has_multi_table
    get_multi_columns: Any = DefaultDialect.get_multi_columns
    get_multi_pk_constraint: Any = DefaultDialect.get_multi_pk_constraint
    get_multi_foreign_keys: Any = DefaultDialect.get_multi_foreign_keys
    get_multi_unique_constraints: Any = DefaultDialect.get_multi_unique_constraints
    get_multi_check_constraints: Any = DefaultDialect.get_multi_check_constraints
    get_multi_table_comment: Any = DefaultDialect.get_multi_table_comment
    get_multi_table_options: Any = DefaultDialect.get_multi_table_options
    get_multi_indexes: Any = DefaultDialect.get_multi_indexes

    def _relations(self, connection: Any, schema: str | None) -> list[Any]:
        """The tables and views of a schema, or of the current one."""
        where = """ WHERE lower(database_name) = lower(coalesce($1, current_database()))
            AND lower(schema_name) = lower(coalesce($2, current_schema()))
            ORDER BY table_name ASC"""
        names = self.identifier_preparer._separate(schema)
        return connection.exec_driver_sql(_RELATIONS + where, names).all()

    def _find(self, connection: Any, table: str, schema: str | None) -> Any:
        rows = self._relations(connection, schema)
        if schema is None:
            visible = " WHERE in_search_path(database_name, schema_name)"
            rows += connection.exec_driver_sql(_RELATIONS + visible).all()
        for row in rows:
            if row.table_name.lower() == table.lower():
                return row
        raise sa.exc.NoSuchTableError(table)

    def _constraints(self, kind: str, connection: Any, table: str, schema: str | None) -> list[Any]:
        query = """SELECT constraint_name AS name, constraint_column_names AS columns, *
            FROM duckdb_constraints()
            WHERE [database_name, schema_name, table_name, constraint_type] = [$1, $2, $3, $4]"""
        place = self._find(connection, table, schema)[:3]
        return connection.exec_driver_sql(query, (*place, kind)).all()

    def get_schema_names(self, connection: Any, **_: Any) -> list[str]:
        query = "SELECT database_name, schema_name FROM duckdb_schemas() ORDER BY ALL ASC"
        quote = self.identifier_preparer.quote
        return [".".join(map(quote, row)) for row in connection.exec_driver_sql(query)]

    def get_table_names(self, connection: Any, schema: Any = None, **_: Any) -> list[str]:
        return [row.table_name for row in self._relations(connection, schema) if not row.is_view]

    def get_view_names(self, connection: Any, schema: Any = None, *_: Any, **__: Any) -> list[str]:
        return [row.table_name for row in self._relations(connection, schema) if row.is_view]

    def has_table(self, connection: Any, table_name: str, schema: Any = None, **_: Any) -> bool:
        """The search path does not count, or `create_all` would take our `events` for theirs."""
        rows = self._relations(connection, schema)
        if schema is None:
            rows += self._relations(connection, "temp.main")
        return table_name.lower() in (row.table_name.lower() for row in rows)

    def get_columns(self, connection: Any, table_name: str, schema: Any = None, **_: Any) -> Any:
        # DESCRIBE binds a view afresh. The catalog keeps the types that it had when it was made.
        name = ".".join(map(quoted, self._find(connection, table_name, schema)[:3]))
        return [
            {"name": column, "type": _type(kind), "nullable": null == "YES", "default": default}
            for column, kind, null, _, default, *_ in connection.exec_driver_sql(f"DESCRIBE {name}")
        ]

    def get_pk_constraint(
        self, connection: Any, table_name: str, schema: Any = None, **_: Any
    ) -> Any:
        for key in self._constraints("PRIMARY KEY", connection, table_name, schema):
            return {"name": key.name, "constrained_columns": key.columns}
        return {"name": None, "constrained_columns": []}

    def get_foreign_keys(
        self, connection: Any, table_name: str, schema: Any = None, **_: Any
    ) -> Any:
        return [
            {
                "name": key.name,
                "constrained_columns": key.columns,
                "referred_schema": schema,
                "referred_table": key.referenced_table,
                "referred_columns": key.referenced_column_names,
            }
            for key in self._constraints("FOREIGN KEY", connection, table_name, schema)
        ]

    def get_unique_constraints(
        self, connection: Any, table_name: str, schema: Any = None, **_: Any
    ) -> Any:
        found = self._constraints("UNIQUE", connection, table_name, schema)
        return [{"name": unique.name, "column_names": unique.columns} for unique in found]

    def get_check_constraints(
        self, connection: Any, table_name: str, schema: Any = None, **_: Any
    ) -> Any:
        found = self._constraints("CHECK", connection, table_name, schema)
        return [{"name": check.name, "sqltext": check.expression} for check in found]

    def get_table_comment(
        self, connection: Any, table_name: str, schema: Any = None, **_: Any
    ) -> Any:
        return {"text": self._find(connection, table_name, schema).comment}

    def get_table_options(self, *_: Any, **__: Any) -> Any:
        return {}

    def get_indexes(self, *_: Any, **__: Any) -> Any:
        """None are reflected, as in duckdb-engine, which also warns at every table."""
        return []
