"""A column of every type that each library offers. Each holds two distinct values, and a null."""

import array
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

TICKS = [1_700_000_000_000_000_001, 1_700_000_000_000_000_002, None]  # a nanosecond apart
TEXTS = ["a", "a text too long to be stored inline", None]
BYTES = [b"\xff\0", b"\xfe\0", None]
UUIDS = [UUID(int=1), UUID(int=2**128 - 1), None]
DAYS = [date(1, 1, 1), date(9999, 12, 31), None]
SMALL = [1, 2, None]
LISTS = [[1, None], [2, 3], None]

DUCKDB = {  # by type, the SQL of two values
    **{
        f"{sign}{name}": (
            f"'{0 if sign else -(2 ** (bits - 1))}'",
            f"'{2 ** (bits - (not sign)) - 1}'",
        )
        for name, bits in dict(TINYINT=8, SMALLINT=16, INTEGER=32, BIGINT=64, HUGEINT=128).items()
        for sign in ("", "U")
    },
    "BIGNUM": ("1", f"'{10**50}'"),
    "BOOLEAN": ("true", "false"),
    "FLOAT": ("0.1", "'inf'"),
    "DOUBLE": ("0.1", "'-inf'"),
    "DECIMAL(4, 1)": ("1.5", "2.5"),
    "DECIMAL(38, 0)": ("1", f"'{10**37}'"),
    "VARCHAR": ("'a' || chr(0) || 'b'", "'a' || chr(0) || 'c'"),
    "BLOB": (r"'\xFF'", "''"),
    "BIT": ("'1'", "'01'"),
    "UUID": (f"'{UUIDS[0]}'", f"'{UUIDS[1]}'"),
    "JSON": ("'[1]'", "'{}'"),
    "ENUM('b', 'a', 'unused')": ("'a'", "'b'"),
    "DATE": ("'2024-01-31'", "'infinity'"),
    "TIME": ("'01:02:03.000004'", "'24:00:00'"),
    "TIME_NS": ("'01:02:03.000000001'", "'01:02:03.000000002'"),
    "TIMETZ": ("'12:00:00+01'", "'12:00:00+02'"),
    "TIMESTAMP": ("'2024-01-31 01:02:03'", "'20000-01-01'"),
    "TIMESTAMP_S": ("'2024-01-31 01:02:03'", "'9999-12-31'"),
    "TIMESTAMP_MS": ("'2024-01-31 01:02:03.004'", "'2024-01-31'"),
    "TIMESTAMP_NS": ("'2024-01-31 01:02:03.000000001'", "'2024-01-31 01:02:03.000000002'"),
    "TIMESTAMPTZ": ("'2024-10-27 02:30:00+02'", "'2024-10-27 02:30:00+01'"),
    "TIMESTAMPTZ_NS": ("'2024-01-31 01:02:03.000000001Z'", "'2024-01-31 01:02:03.000000002Z'"),
    "TUPLE(INTEGER, VARCHAR)": ("(1, 'a')", "(1, 'b')"),
    "TYPE": ("get_type(1)", "get_type('a')"),
    "INTERVAL": ("'1 month 3 days'", "'3000000 hours'"),
    "VARIANT": ("1", "{'a': [1.5]}"),
    "GEOMETRY": ("'POINT (1 2)'", "'POINT (2 1)'"),
    "INTEGER[]": ("[1, NULL]", "[]"),
    "INTEGER[2]": ("[1, NULL]", "[2, 3]"),
    "DATE[]": ("['infinity']", "[]"),
    "INTERVAL[]": ("['3 days']", "[]"),
    "VARIANT[]": ("[1]", "[]"),
    "STRUCT(a UUID, b INTERVAL)": (f"{{a: '{UUIDS[0]}', b: '1 day'}}", "{a: NULL, b: NULL}"),
    "MAP(VARCHAR, TIMETZ)": ("MAP {'a': '12:00:00+00'}", "MAP {}"),
    "UNION(n INTEGER, t VARCHAR)": ("1", "'a'"),
}

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_UNITS = ("s", "ms", "us", "ns")
_VIEWS = pa.array(TEXTS, pa.string_view())
_KINDS = pa.array([0, 1, 0], pa.int8())
_ARROW = [
    pa.nulls(3),
    pa.array([True, False, None]),
    *(pa.array(SMALL, name) for name in (*_INTEGERS, "float32", "float64")),
    pa.array(np.array([1, 2, 0], np.float16), mask=np.array([False, False, True])),
    *(pa.array(SMALL, make(9, 2)) for make in (pa.decimal32, pa.decimal64, pa.decimal128)),
    pa.array([10**70, 10**70 + 1, None], pa.decimal256(76)),
    *(pa.array(TEXTS, name) for name in ("string", "large_string", "string_view")),
    *(pa.array(BYTES, name) for name in ("binary", "large_binary", "binary_view", pa.binary(2))),
    *(pa.array(DAYS, name) for name in ("date32", "date64")),
    *(pa.array(SMALL, name) for name in ("time32[s]", "time32[ms]", "time64[us]", "time64[ns]")),
    *(pa.array(SMALL, pa.timestamp(unit, zone)) for unit in _UNITS for zone in (None, "+01:00")),
    *(pa.array([1, 2**62, None], pa.duration(unit)) for unit in _UNITS),
    pa.array([(1, 2, 3), (1, 2, 4), None], pa.month_day_nano_interval()),
    *(
        pa.array(LISTS, make(pa.int8()))
        for make in (pa.list_, pa.large_list, pa.list_view, pa.large_list_view)
    ),
    pa.array(LISTS, pa.list_(pa.int8(), 2)),
    pa.array([[1], [2], None], pa.list_(pa.time64("ns"))),
    pa.array([[1], [2], None], pa.list_(pa.timestamp("s", "Mars/Olympus"))),
    pa.array([TEXTS, [], None], pa.list_(pa.string_view())),
    pa.array([[("a", 1)], [], None], pa.map_(pa.string(), pa.int8())),
    pa.StructArray.from_arrays([_VIEWS, pa.array(TICKS, "time64[ns]").cast("int64")], ["a", "b"]),
    pa.StructArray.from_arrays([pa.array(SMALL)] * 2, ["twice", "twice"]),
    pa.UnionArray.from_sparse(_KINDS, [pa.array(SMALL), pa.array(TEXTS)]),
    pa.UnionArray.from_dense(_KINDS, pa.array([0, 1, 2], "int32"), [pa.array(SMALL), _VIEWS]),
    pa.DictionaryArray.from_arrays(pa.array([1, 0, None], "int8"), [*"bac"], ordered=True),
    pa.DictionaryArray.from_arrays([0, 1, None], _VIEWS),
    pa.array(TICKS, pa.timestamp("ns")).dictionary_encode(),
    pa.RunEndEncodedArray.from_arrays([1, 2, 3], TEXTS),
    pa.array([one and one.bytes for one in UUIDS], pa.uuid()),
    pa.array(["[1]", "{}", None], pa.json_()),
    pa.ExtensionArray.from_storage(pa.bool8(), pa.array([1, 0, None], "int8")),
    pa.array([b"\1\0", b"\2\0", None], pa.opaque(pa.binary(), "number", "vendor")),
    pa.array(LISTS, pa.list_(pa.int8(), 2)).cast(pa.fixed_shape_tensor(pa.int8(), [2])),
]
ARROW = {str(column.type): column for column in _ARROW}

_MONTHS = pd.Series(["2024-01", "2024-02", None], dtype="period[M]")
PANDAS = {
    **{name: pd.Series([1, 2, 0], dtype=name) for name in (*_INTEGERS, "float16", "longdouble")},
    **{name: pd.Series(SMALL, dtype=name) for name in ("Int8", "UInt64", "Float32", "float64")},
    **{name: pd.Series(TEXTS, dtype=name) for name in ("object", "str", "string[python]")},
    **{name: pd.Series([True, False, None], dtype=name) for name in ("bool", "boolean")},
    **{f"M8[{unit}]": pd.Series(SMALL, dtype=f"M8[{unit}]") for unit in _UNITS},
    "complex": pd.Series([1j, 2j, None], dtype=complex),
    "zoned": pd.to_datetime(pd.Series(TICKS, dtype="Int64"), utc=True).dt.tz_convert("Asia/Tokyo"),
    "timedelta": pd.Series(SMALL, dtype="m8[ns]"),
    "period": _MONTHS,
    "interval": pd.Series([pd.Interval(0, 1), pd.Interval(1, 2), None], dtype="interval"),
    "sparse": pd.Series([1, 2, 0], dtype="Sparse[int8]"),
    "category": pd.Series(["a", "b", None], dtype=pd.CategoricalDtype([*"cba"], ordered=True)),
    "category of periods": _MONTHS.astype("category"),
    "category of huge integers": pd.Series([2**70, 2**70 + 1, None], dtype="category"),
    "category of intervals": pd.Series(pd.cut([1, 2, np.nan], [0, 1, 2])),
    "objects": pd.Series([{1}, np.eye(2), None]),
    "object periods": _MONTHS.astype(object),
    "object durations": pd.Series(
        [np.timedelta64(1, "ns"), np.timedelta64(1, "Y"), None], dtype=object
    ),
    **{f"arrow {name}": pd.Series(pd.arrays.ArrowExtensionArray(ARROW[name])) for name in ARROW},
}

_POLARS = [
    *(pl.Series(SMALL, dtype=getattr(pl, name.title().replace("Ui", "UI"))) for name in _INTEGERS),
    pl.Series([1, -(2**127), None], dtype=pl.Int128),
    pl.Series([1, 2**128 - 1, None], dtype=pl.UInt128),
    *(pl.Series(SMALL, dtype=dtype) for dtype in (pl.Float16, pl.Float32, pl.Float64, pl.Time)),
    *(
        pl.Series(TEXTS, dtype=dtype)
        for dtype in (pl.String, pl.Categorical, pl.Enum(TEXTS[1::-1]))
    ),
    *(pl.Series(values) for values in ([True, False, None], [None] * 3, BYTES, DAYS, LISTS)),
    pl.Series([Decimal("1.5"), Decimal("2.5"), None]),
    *(pl.Series(TICKS).cast(dtype) for dtype in (pl.Datetime("ns", "UTC"), pl.Duration("ns"))),
    pl.Series([1, 2**50, None]).cast(pl.Datetime("ms")),
    pl.Series(LISTS, dtype=pl.Array(pl.Int8, 2)),
    pl.Series(LISTS, dtype=pl.List(pl.Int128)),
    pl.Series([{"a": 1}, {"a": 2}, None], dtype=pl.Struct({"a": pl.Int128})),
    pl.Series(UUIDS, dtype=pl.Object),
]
POLARS = {str(column.dtype): column for column in _POLARS}

OTHERS = {  # the columns that a dict may hold
    "text with NUL": np.array(["a\0b", "a\0c", ""]),
    "bytes with NUL": np.array([b"a\0b", b"a\0c", b""]),
    "variable text": np.array(["a", "b", ""], np.dtypes.StringDType()),
    "longdouble": np.array([1, 2, 0], np.longdouble),
    "big-endian": np.array([1, 2, 0], ">i4"),
    "months": np.array(["2024-01", "2024-02", "NaT"], "M8[M]"),
    "picoseconds": np.array([1, 2, 0], "M8[ps]"),
    "masked": np.ma.array([1, 2, 0], mask=[False, False, True]),
    "array": array.array("q", [1, 2, 0]),
    "Arrow array": _VIEWS,
    "chunked array": pa.chunked_array([TICKS[:1], TICKS[1:]]),
    "index": pd.Index(_MONTHS),
    "Polars series": POLARS["Int128"],
    "list": [datetime(2024, 1, 31, tzinfo=UTC), time(1), timedelta(1)],
}
