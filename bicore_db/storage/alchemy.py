"""SQLAlchemy on the graph's database.

duckdb-engine reflects through PostgreSQL's catalogs, which DuckDB lacks in part, and splits
schema names at any dot. `_Dialect` corrects that and leaves the rest alone.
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
from bicore_db.storage import result_tables
from bicore_db.storage.connection import Connection, quote_identifier
from bicore_db.storage.database import BorrowedDatabase, ConnectOptions, Database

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
_RESULT_KEYS = {view: key for views in result_tables.VIEWS.values() for view, key in views.items()}
_RELATIONS = """FROM (
    SELECT database_name, schema_name, table_name, false AS is_view, comment FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, true, comment FROM duckdb_views())"""
_NAME = r'"(?:[^"]|"")+"|[^."]+'


def engine(database: Database) -> sa.Engine:
    """Return an engine that opens a new cursor on the graph's database for each connection."""
    if database.alchemy_engine is None:

        def connect() -> duckdb_engine.ConnectionWrapper:
            wrapper = (
                _ReadOnlyWrapper
                if database.must_guard_user_sql()
                else duckdb_engine.ConnectionWrapper
            )
            return wrapper(database.cursor())

        database.alchemy_engine = sa.create_engine(
            "duckdb://", creator=connect, poolclass=sa.NullPool
        )
        database.on_close.callback(database.alchemy_engine.dispose)
        _patch_dialect(database.alchemy_engine.dialect)
    return database.alchemy_engine


class _ReadOnlyWrapper(duckdb_engine.ConnectionWrapper):
    def begin(self) -> None:
        self.execute("BEGIN READ ONLY")


def borrow(engine: sa.Engine, options: ConnectOptions) -> Database:
    """Borrow one of an engine's connections. It goes back to the pool when the graph is closed."""
    if engine.dialect.name != "duckdb":
        raise ArgumentError(
            f"a graph is stored in DuckDB, and this engine is on {engine.dialect.name}",
            remedy="connect to a DuckDB file, and pass a query's result to load or sync",
        )
    _patch_dialect(engine.dialect)
    try:
        pooled: Any = engine.raw_connection()
    except (duckdb.Error, sa.exc.DBAPIError) as error:
        raise StorageError(f"the engine cannot open its database: {error}") from None
    connection = pooled.driver_connection.begin.__self__  # DuckDB's own, inside the wrapper.
    # These pools hand one connection to all, whose results and rollbacks would then be overrides.
    shared = isinstance(engine.pool, sa.SingletonThreadPool | sa.StaticPool)
    database = BorrowedDatabase(connection.cursor() if shared else connection, options)
    database.alchemy_engine = engine
    database.on_close.callback(pooled.close)
    return database


class Tables(dict[str, sa.Table]):
    """Tables by key or by attribute."""

    def __getattr__(self, name: str) -> sa.Table:
        if name not in self:
            raise AttributeError(f"no table {name!r}; the graph has {', '.join(self)}")
        return self[name]


def tables(connection: Connection) -> Tables:
    names = [*_KEYS, *(_RESULT_KEYS if result_tables.exist(connection) else ())]
    return Tables(
        (name, _table(connection.schema, name, *connection.rows(f"DESCRIBE {{schema}}.{name}")))
        for name in names
    )


# The cache matters: a select would join two objects for the same table to each other.
@functools.cache
def _table(schema: str, name: str, *described: tuple[Any, ...]) -> sa.Table:
    keys = {**_KEYS, **_RESULT_KEYS}[name]
    columns = (
        sa.Column(column, _column_type(kind), primary_key=column in keys)
        for column, kind, *_ in described
    )
    return sa.Table(name, sa.MetaData(), *columns, schema=schema)


def _column_type(name: str) -> sa.types.TypeEngine:
    if lists := re.search(r"(\[\d*\])+$", name):
        return sa.ARRAY(_column_type(name[: lists.start()]), dimensions=lists[0].count("["))
    if name.startswith("DECIMAL"):
        return sa.Numeric(*map(int, re.findall(r"\d+", name)))  # type: ignore[call-overload]
    if name == "TIMESTAMP WITH TIME ZONE":
        return sa.TIMESTAMP(timezone=True)
    overrides = {"double": sa.Double, "blob": sa.LargeBinary, "enum": sa.String}
    known = duckdb_engine.Dialect.ischema_names | overrides
    return known.get(name.partition("(")[0].lower(), sa.types.NullType)()


def _patch_dialect(dialect: Any) -> None:
    if type(dialect) is duckdb_engine.Dialect:
        dialect.__class__ = _Dialect
        dialect.identifier_preparer = _Preparer(dialect)


class _Preparer(duckdb_engine.DuckDBIdentifierPreparer):
    def _separate(self, name: str | None) -> tuple[str | None, str | None]:
        """Split `catalog.schema`, in which either may be quoted, or take a schema alone."""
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

    def _relations(self, connection: sa.Connection, schema: str | None) -> list[sa.Row]:
        """Return the tables and views of a schema, or of the current one."""
        where = """ WHERE lower(database_name) = lower(coalesce($1, current_database()))
            AND lower(schema_name) = lower(coalesce($2, current_schema()))
            ORDER BY table_name ASC"""
        names = self.identifier_preparer._separate(schema)
        return list(connection.exec_driver_sql(_RELATIONS + where, names))

    def _find(self, connection: sa.Connection, table: str, schema: str | None) -> sa.Row:
        rows = self._relations(connection, schema)
        if schema is None:
            visible = " WHERE in_search_path(database_name, schema_name)"
            rows += connection.exec_driver_sql(_RELATIONS + visible).all()
        for row in rows:
            if row.table_name.lower() == table.lower():
                return row
        raise sa.exc.NoSuchTableError(table)

    def _constraints(
        self, kind: str, connection: sa.Connection, table: str, schema: str | None
    ) -> list[sa.Row]:
        query = """SELECT constraint_name AS name, constraint_column_names AS columns, *
            FROM duckdb_constraints()
            WHERE [database_name, schema_name, table_name, constraint_type] = [$1, $2, $3, $4]"""
        table_path = self._find(connection, table, schema)[:3]
        return list(connection.exec_driver_sql(query, (*table_path, kind)))

    def get_schema_names(self, connection: sa.Connection, **_: object) -> list[str]:
        query = "SELECT database_name, schema_name FROM duckdb_schemas() ORDER BY ALL ASC"
        quote = self.identifier_preparer.quote
        return [".".join(map(quote, row)) for row in connection.exec_driver_sql(query)]

    def get_table_names(
        self, connection: sa.Connection, schema: str | None = None, **_: object
    ) -> list[str]:
        return [row.table_name for row in self._relations(connection, schema) if not row.is_view]

    def get_view_names(
        self, connection: sa.Connection, schema: str | None = None, *_: object, **__: object
    ) -> list[str]:
        return [row.table_name for row in self._relations(connection, schema) if row.is_view]

    def has_table(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> bool:
        """The search path does not count, or `create_all` would take our `events` for theirs."""
        rows = self._relations(connection, schema)
        if schema is None:
            rows += self._relations(connection, "temp.main")
        return table_name.lower() in (row.table_name.lower() for row in rows)

    def get_columns(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> Any:
        # DESCRIBE binds a view afresh. The catalog keeps the types that it had when it was made.
        name = ".".join(map(quote_identifier, self._find(connection, table_name, schema)[:3]))
        return [
            {
                "name": column,
                "type": _column_type(kind),
                "nullable": null == "YES",
                "default": default,
            }
            for column, kind, null, _, default, *_ in connection.exec_driver_sql(f"DESCRIBE {name}")
        ]

    def get_pk_constraint(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> Any:
        for key in self._constraints("PRIMARY KEY", connection, table_name, schema):
            return {"name": key.name, "constrained_columns": key.columns}
        return {"name": None, "constrained_columns": []}

    def get_foreign_keys(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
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
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> Any:
        found = self._constraints("UNIQUE", connection, table_name, schema)
        return [{"name": unique.name, "column_names": unique.columns} for unique in found]

    def get_check_constraints(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> Any:
        found = self._constraints("CHECK", connection, table_name, schema)
        return [{"name": check.name, "sqltext": check.expression} for check in found]

    def get_table_comment(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> Any:
        return {"text": self._find(connection, table_name, schema).comment}

    def get_table_options(self, *_: object, **__: object) -> Any:
        return {}

    def get_indexes(self, *_: object, **__: object) -> Any:
        """Reflect no indexes, like duckdb-engine, but without its warning at every table."""
        return []
