"""SQLAlchemy on the graph's database.

duckdb-engine reflects through PostgreSQL's catalogs, which DuckDB lacks in part, and splits
schema names at any dot. `_Dialect` corrects that and leaves the rest alone.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import duckdb
import duckdb_engine
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql.base import PGDDLCompiler, PGDialect
from sqlalchemy.engine import ObjectKind
from sqlalchemy.engine.default import DefaultDialect

from bicore_db.errors import ArgumentError, StorageError
from bicore_db.storage import result_tables, ring_tables
from bicore_db.storage.connection import Connection, quote_identifier, same_name
from bicore_db.storage.database import ConnectOptions, Database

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
_IN_SCHEMA = f"""{same_name("database_name", "coalesce($1, current_database())")}
    AND {same_name("schema_name", "coalesce($2, current_schema())")}"""
# With a name as $3, and no schema, this looks along the search path too, after the current schema.
_RELATIONS = f"""FROM (
        SELECT database_name, schema_name, table_name, false is_view, comment FROM duckdb_tables()
        UNION ALL
        SELECT database_name, schema_name, view_name, true, comment FROM duckdb_views())
    SELECT *, {_IN_SCHEMA} AS in_schema
    WHERE ($3 IS NULL OR {same_name("table_name", "$3")})
        AND (in_schema OR $3 NOT NULL AND $2 IS NULL AND in_search_path(database_name, schema_name))
    ORDER BY in_schema DESC, table_name ASC"""
_OWN_COLUMNS = "constraint_column_names"
_NAME = r'"(?:[^"]|"")+"|[^."]+'


def engine(database: Database) -> sa.Engine:
    """Return an engine that opens a new cursor on the graph's database for each connection."""
    if database.alchemy_engine is None:

        def connect() -> duckdb_engine.ConnectionWrapper:
            if database.must_guard_user_sql():
                return _ReadOnlyWrapper(database.cursor())
            return duckdb_engine.ConnectionWrapper(database.cursor())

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
    # These pools hand one connection to all, whose results and rollbacks would then be ours too.
    shared = isinstance(engine.pool, sa.SingletonThreadPool | sa.StaticPool)
    database = Database(connection.cursor() if shared else connection, options)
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
    names += ["trending"] if result_tables.has_trending(connection) else []
    names += ["dismissed_rings"] if ring_tables.keeps_verdicts(connection) else []
    return Tables(
        (name, _table(connection.schema, name, *connection.rows(f"DESCRIBE {{schema}}.{name}")))
        for name in names
    )


# The cache matters: a select would join two objects for the same table to each other.
@functools.cache
def _table(schema: str, name: str, *described: tuple[Any, ...]) -> sa.Table:
    keys = {**_KEYS, **_RESULT_KEYS, "trending": ("rank",), "dismissed_rings": ("ring",)}[name]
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


def _split(schema: str | None) -> tuple[str | None, str | None]:
    """Split `catalog.schema`, in which either may be quoted, or take a schema alone."""
    if not (found := re.fullmatch(rf"(?:({_NAME})\.)?({_NAME})", schema or "")):
        return None, schema
    catalog, name = (part and re.sub(r'^"|"$|"(")', r"\1", part) for part in found.groups())
    return catalog, name


def _relations(
    connection: sa.Connection, schema: str | None, name: str | None = None
) -> list[sa.Row]:
    """Return the tables and views of a schema or of the current one, or those with one name."""
    return list(connection.exec_driver_sql(_RELATIONS, (*_split(schema), name)))


def _for_each_table(describe: Callable[[sa.Connection, sa.Row, str | None], object]) -> Any:
    """Return a dialect's `get_multi_…` method, on which its method for one table is built too."""

    def reflect(
        _: object,
        connection: sa.Connection,
        schema: str | None = None,
        filter_names: list[str] | None = None,
        kind: ObjectKind = ObjectKind.TABLE,
        **__: object,
    ) -> Iterator[tuple[tuple[str | None, str], object]]:
        for name in filter_names or [row.table_name for row in _relations(connection, schema)]:
            for table in _relations(connection, schema, name)[:1]:
                if (ObjectKind.VIEW if table.is_view else ObjectKind.TABLE) in kind:
                    yield (schema, name), describe(connection, table, schema)

    return reflect


def _columns(connection: sa.Connection, table: sa.Row, _: object) -> object:
    # DESCRIBE binds a view afresh. The catalog keeps the types that it had when it was last read.
    described = connection.exec_driver_sql(f"DESCRIBE {'.'.join(map(quote_identifier, table[:3]))}")
    return [
        {"name": name, "type": _column_type(kind), "nullable": null == "YES", "default": default}
        for name, kind, null, _, default, *_ in described
    ]


def _constraints(connection: sa.Connection, table: sa.Row, kind: str, **fields: str) -> list[dict]:
    """Return a table's constraints of one kind. Each field names a column of DuckDB's listing."""
    query = """FROM duckdb_constraints()
        WHERE [database_name, schema_name, table_name, constraint_type] = [$1, $2, $3, $4]"""
    return [
        {"name": row["constraint_name"]} | {key: row[column] for key, column in fields.items()}
        for row in connection.exec_driver_sql(query, (*table[:3], kind)).mappings()
    ]


def _primary_key(connection: sa.Connection, table: sa.Row, _: object) -> object:
    keys = _constraints(connection, table, "PRIMARY KEY", constrained_columns=_OWN_COLUMNS)
    return keys[0] if keys else {"name": None, "constrained_columns": []}


def _foreign_keys(connection: sa.Connection, table: sa.Row, schema: str | None) -> object:
    keys = _constraints(
        connection,
        table,
        "FOREIGN KEY",
        constrained_columns=_OWN_COLUMNS,
        referred_table="referenced_table",
        referred_columns="referenced_column_names",
    )
    return [key | {"referred_schema": schema} for key in keys]


class _Preparer(duckdb_engine.DuckDBIdentifierPreparer):
    _separate: Any = staticmethod(_split)  # duckdb-engine's other reflection calls this.

    def format_schema(self, name: str) -> str:
        return ".".join(self.quote(part) for part in _split(name) if part)


class _DDLCompiler(PGDDLCompiler):
    def get_column_specification(self, column: Any, **options: Any) -> str:
        """DuckDB has no SERIAL. A key that is to count up needs a `Sequence`."""
        name = self.preparer.format_column(column)
        rest = super().get_column_specification(column, **options).removeprefix(name)
        return name + re.sub(r"^ (BIG|SMALL)?SERIAL\b", r" \1INT", rest)


class _Dialect(duckdb_engine.Dialect):
    supports_statement_cache = False
    ddl_compiler = _DDLCompiler

    get_multi_columns = _for_each_table(_columns)
    get_multi_pk_constraint = _for_each_table(_primary_key)
    get_multi_foreign_keys = _for_each_table(_foreign_keys)
    get_multi_unique_constraints = _for_each_table(
        lambda link, table, _: _constraints(link, table, "UNIQUE", column_names=_OWN_COLUMNS)
    )
    get_multi_check_constraints = _for_each_table(
        lambda link, table, _: _constraints(link, table, "CHECK", sqltext="expression")
    )
    get_multi_table_comment = _for_each_table(lambda _, table, __: {"text": table.comment})
    get_multi_table_options = _for_each_table(lambda *_: {})
    # Like duckdb-engine, reflect no indexes, but without its warning at every table.
    get_multi_indexes = _for_each_table(lambda *_: [])
    get_indexes: Any = PGDialect.get_indexes
    has_multi_table: Any = DefaultDialect.has_multi_table

    def get_schema_names(self, connection: sa.Connection, **_: object) -> list[str]:
        query = "SELECT database_name, schema_name FROM duckdb_schemas() ORDER BY ALL ASC"
        quote = self.identifier_preparer.quote
        return [".".join(map(quote, row)) for row in connection.exec_driver_sql(query)]

    def get_table_names(
        self, connection: sa.Connection, schema: str | None = None, **_: object
    ) -> list[str]:
        return [row.table_name for row in _relations(connection, schema) if not row.is_view]

    def get_view_names(
        self, connection: sa.Connection, schema: str | None = None, *_: object, **__: object
    ) -> list[str]:
        return [row.table_name for row in _relations(connection, schema) if row.is_view]

    def has_table(
        self, connection: sa.Connection, table_name: str, schema: str | None = None, **_: object
    ) -> bool:
        """The search path does not count, or `create_all` would take our `events` for theirs."""
        rows = _relations(connection, schema, table_name)
        return any(row.in_schema or row.database_name == "temp" for row in rows)
