"""A random graph, in any dialect, layout and compression, is read as written or refused."""

import bz2
import gzip
import io
import lzma
import random
import zipfile
from datetime import datetime, timedelta
from itertools import pairwise

import pyarrow as pa
import pytest

from bicore_db.errors import InputError
from bicore_db.io import Options, read
from tests.io.reading import listed

ITEMS = [
    list(range(1, 30)),
    list(range(1990, 2020)),
    [f"B{number:05}" for number in range(30)],
    ["tea", "oat milk", "Zoë's pie", "rye bread", "jam", "李", "salt, fine", 'a "bun"', "egg"],
]
USERS = [int, "u{}".format, "{:04}".format]
PACKERS = [gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)]
PACKERS.append(lambda data: pa.compress(data, "zstd", asbytes=True))


def random_baskets(draw):
    items = draw.choice(ITEMS)
    return [draw.sample(items, draw.randint(1, 6)) for _ in range(draw.choice([6, 15, 40]))]


# Each layout gives the rows to write, the options that name it, and the edges with their times.


def as_edges(draw, baskets):
    user, start = draw.choice(USERS), datetime(2024, 3, 13, 8)
    edges = [
        (user(number + 1), item, draw.randint(1, 10) / 2, start + timedelta(minutes=97 * number))
        for number, basket in enumerate(baskets)
        for item in basket
    ]
    day, clock = draw.choice(["%F", "%d.%m.%Y", "%m/%d/%Y"]), draw.choice(["%T", "%I:%M %p"])
    names, forms = draw.choice([(["date", "time"], [day, clock]), (["time"], ["%FT%T"])])
    rows = [[*edge[:3], *map(edge[3].strftime, forms)] for edge in edges]
    if draw.random() < 0.6:
        rows.insert(0, ["user", "item", "rating", *names])
    if draw.random() < 0.5:
        rows = [row[3:] + row[:3] for row in rows]
    return rows, {}, edges


def as_matrix(draw, baskets):
    items = list({item: None for basket in baskets for item in basket})
    empty = draw.choice([0, "NA"])
    rows, edges = [["user", *items]], []
    for number, basket in enumerate(baskets):
        rows.append([f"u{number}", *(2.5 if item in basket else empty for item in items)])
        edges += [(f"u{number}", item, 2.5, None) for item in items if item in basket]
    return rows, {"layout": "matrix"}, edges


def as_lists(draw, baskets):
    rows = [[f"u{number}", *basket] for number, basket in enumerate(baskets)]
    return rows, {"layout": "lists"}, [(row[0], item, 1, None) for row in rows for item in row[1:]]


def as_baskets(draw, baskets):
    edges = [(number, item, 1, None) for number, basket in enumerate(baskets) for item in basket]
    return baskets, {"layout": "baskets"}, edges


def written(draw, rows):
    sep = draw.choice([",", ";", "\t", "|", " "])
    has_decimal_commas, quotes_all = sep == ";" and draw.random() < 0.5, draw.random() < 0.15

    def field(value):
        text = str(value)
        if isinstance(value, float) and has_decimal_commas:
            text = text.replace(".", ",")
        needs_quotes = quotes_all or any(mark in text for mark in (sep, '"', ", "))
        return '"' + text.replace('"', '""') + '"' if needs_quotes else text

    width = max(map(len, rows)) if sep != " " and draw.random() < 0.3 else 0
    lines = [sep.join([*map(field, row), *[""] * (width - len(row))]) for row in rows]
    end = draw.choice(["\n", "\r\n"])
    text = end.join(["# exported today"] * (draw.random() < 0.2) + lines) + draw.choice([end, ""])
    return text.encode(draw.choice(["utf-8", "utf-8-sig"]))


def packed(draw, data):
    kind = draw.randrange(len(PACKERS) + 2)
    if kind < len(PACKERS):
        cuts = [0, *sorted(draw.sample(range(len(data)), draw.randrange(3))), len(data)]
        return b"".join(PACKERS[kind](data[a:b]) for a, b in pairwise(cuts))
    if kind == len(PACKERS):
        with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("edges.txt", data)
        return file.getvalue()
    return data


def read_back(data, options):
    """Return the edges with their times, or None after a refusal that offers a remedy."""
    try:
        rows = read(io.BytesIO(data), Options(**options))
    except InputError as error:
        assert error.cause and error.remedy
        return None
    times = [None] * len(rows.weight) if rows.time is None else rows.time.tolist()
    return [(*edge, time) for edge, time in zip(listed(rows), times, strict=True)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", [as_edges, as_matrix, as_lists, as_baskets])
def test_a_random_file_is_read_as_it_was_written_or_refused(layout, seed):
    draw, refusals = random.Random(seed), 0
    for _ in range(15):
        rows, options, edges = layout(draw, random_baskets(draw))
        text = written(draw, rows)
        data = packed(draw, text)
        found = read_back(data, options)
        assert found in (edges, None), text
        refusals += found is None
        if options:
            assert read_back(data, {}) is None, text
    assert refusals < 3
