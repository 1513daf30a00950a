"""Files modelled on public data sets and bug reports. Each is read correctly, or refused."""

import pytest

from bicore_db.errors import InputError
from bicore_db.io import read
from tests.io.reading import edges

PAIRS = [(3, 1), (3, 2), (3, 0), (1, 3), (1, 4), (1, 0), (4, 0), (4, 4), (4, 3), (2, 3), (2, 2)]
ONES = [(u, v, 1) for u, v in PAIRS]
STARS = [(u, v, 1 + n % 5) for n, (u, v) in enumerate(PAIRS)]


def table(header, row):
    """`row` may use the ends u and v, the stars w, the row's number n and a time t."""
    rows = (
        row.format(u=u, v=v, w=w, n=n, t=1500000000 + 86413 * n)
        for n, (u, v, w) in enumerate(STARS)
    )
    return "".join(f"{line}\n" for line in [header, *rows] if line)


READ = {
    "an invoice first": (
        table(
            "InvoiceNo,StockCode,Description,Quantity,UnitPrice,CustomerID",
            "7{n},{v},T {v},{w},1.5,{u}",
        ),
        STARS,
    ),
    "typed names": (
        table(
            "review_id:token\tuser_id:token\tbusiness_id:token\tuseful:float\tstars:float",
            "r{n}\t{u}\t{v}\t0\t{w}",
        ),
        STARS,
    ),
    "a typed category": (
        table("user_id:token\titem_id:token\tkind:token\ttimestamp:float", "{u}\t{v}\t{w}\t{t}"),
        ONES,
    ),
    "a named category": (table("user,item,behavior_type", "{u},{v},{w}"), ONES),
    "an ID that few rows have": (
        table("timestamp,visitorid,event,itemid,transactionid", "{t}007,{u},view,{v},")
        + "1500000000007,2,buy,2,4004\n",
        [*ONES, (2, 2, 1)],
    ),
    "longer names": (table("order_no,product_code,qty,customer_name", "7{n},{v},{w},{u}"), STARS),
    "longer names, with the item first": (
        table("product_code,customer_name,qty", "{v},{u},{w}"),
        STARS,
    ),
    "an order that groups items": (table("order_id,product_id,qty,tax", "{u},{v},{w},0.5"), STARS),
    "a longer name for the weight": (table("user,item,votes,star_rating", "{u},{v},9,{w}"), STARS),
    "MovieLens 100K": (table("", "{u}\t{v}\t{w}\t{t}"), STARS),
    "MovieLens 1M": (table("", "{u}::{v}::{w}::{t}"), STARS),
    "SNAP": (table("# Nodes: 5 Edges: 11\n# FromNodeId\tToNodeId", "{u}\t{v}"), ONES),
    "Amazon's reviews": (
        table(
            "",
            '{{"reviewerID": {u}, "asin": {v}, "reviewerName": "A", "helpful": [0, 1], '
            '"overall": {w}.0, "unixReviewTime": {t}, "reviewTime": "09 13, 2009"}}',
        ),
        STARS,
    ),
    "large amounts": (
        table("user,item,revenue", "{u},{v},{w}00001"),
        [(u, v, w * 100000 + 1) for u, v, w in STARS],
    ),
    "amounts with a long tail": (
        "".join(f"{u},{v},{13 ** (n + 1)}\n" for n, (u, v) in enumerate(PAIRS)),
        [(u, v, 13 ** (n + 1)) for n, (u, v) in enumerate(PAIRS)],
    ),
    "Hive's separator": (table("", "{u}\x01{v}\x01{w}"), STARS),
    "words above codes": (
        table("#Drug\tGene", "D{u}\tP{v}"),
        [(f"D{u}", f"P{v}", 1) for u, v in PAIRS],
    ),
    "names of IDs that each come once": (
        table("emp_id,proj_id,hours", "{n},{v},{w}"),
        [(n, v, w) for n, (_, v, w) in enumerate(STARS)],
    ),
    "one user": (
        table("user,item,rating,store", "7,{n},{w},{u}"),
        [(7, n, e[2]) for n, e in enumerate(STARS)],
    ),
    "a star": (table("", "7,{n},1"), [(7, n, 1) for n in range(11)]),
    "a matching": (table("", "{n},{n},{w}"), [(n, n, e[2]) for n, e in enumerate(STARS)]),
    "four edges among zeros and ones": (
        "0,0,1\n0,1,1\n1,0,1\n1,1,1\n",
        [(u, v, 1) for u in (0, 1) for v in (0, 1)],
    ),
    "quotes after backslashes": (
        '"User-ID";"ISBN";"Book-Rating"\n"2";"\\"0011\\"";"5"\n"2";"a;\\"b";"7"\n"2";"C:\\";"1"\n',
        [(2, '"0011"', 5), (2, 'a;"b', 7), (2, "C:\\", 1)],
    ),
}


@pytest.mark.parametrize("kind", READ)
def test_it_is_read_with_no_options(saved, kind):
    text, expected = READ[kind]
    assert edges(saved(text)) == expected


def test_a_typed_column_is_asked_for_by_its_bare_name(saved):
    assert {w for *_, w in edges(saved(READ["typed names"][0]), weight="useful")} == {0}


# The text, the cause of its refusal, and the options that then give `ONES`.
SIDES = {"upper": 0, "lower": 1, "weight": False}
REFUSED = {
    "Steam": (table("", "{u},{v},play,{w},0"), "to spare", SIDES),
    "Taobao": (table("", "{u},{v},410000{w},pv,{t}"), "to spare", SIDES),
    "Gowalla": (
        table("", "{u}\t2010-10-1{w}T23:55:27Z\t30.3{v}285\t-97.8{v}111\t{v}"),
        "to spare",
        SIDES | {"lower": 4},
    ),
    "NetworkX's dicts": (table("", "{u} {v} {{'weight': {w}}}"), "to spare", SIDES),
    "a remark": (table("who,what,note", "{u},{v},fine"), "to spare", SIDES),
    "a rating first": (table("", "{u},{w}.5,{v}"), "has fractions", SIDES | {"lower": 2}),
    "a diary": (table("Date,Name,Year,Rating", "2024-01-05,{u},{v},{w}"), "part of a date", None),
    "odd keys": (table("", '{{"who": {u}, "what": {v}}}'), "no usual names", SIDES),
    "an offset": (table("session_id;item_id;timeframe", "{u};{v};{w}02117"), "weight", SIDES),
    "a code": (table("", "{u},{v},0{w}11"), "weight", SIDES),
    "two weights": (table("user,item,rating,count", "{u},{v},{w},{n}"), "weight is one of", SIDES),
    "two dates": (
        table("user,item,ordered,shipped", "{u},{v},2024-01-0{w},2024-02-0{w}"),
        "time is one of",
        {"time": "ordered"},
    ),
    "seconds from the start": (
        table("user_id,item_id,timestamp", "{u},{v},{n}.0"),
        "time_format='%s'",
        {"time_format": "%s"},
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_it_is_refused_until_options_settle_it(saved, kind):
    text, cause, options = REFUSED[kind]
    with pytest.raises(InputError, match=cause):
        edges(path := saved(text))
    assert edges(path, **options or SIDES | {"upper": "Name", "lower": "Year"}) == ONES


@pytest.mark.parametrize("as_changes", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "Access Denied\n",
        "403 Forbidden\n",
        "503 Service Unavailable\n",
        "error code: 1020\n",
        "Error,Timeout\n",
        f"{'9f86d081' * 8}  part-1.csv\n{'60303ae2' * 8}  part-2.csv\n",
        "<html><body>502 Bad Gateway</body></html>\n",
        "<!DOCTYPE html>\n<title>Sign in</title>\n",
        '<?xml version="1.0"?><graphml>' + "<node/>" * 10**6,
        '{"status": "throttled", "retry": 30}\n',
        '{\n  "status": "throttled"\n}\n',
        '{\n "data": [{"user": 1, "item": 2}]\n}',
        "name,email,salary,card\nann,ann@example.com,91000,4111111111111111\n",
        "version https://git-lfs.github.com/spec/v1\noid sha256:07\nsize 12\n",
        '*Vertices 2 1\n1 "p"\n2 "c"\n*Edges\n1 2\n',
        "graph [\n  node [\n    id 0\n  ]\n]\n",
        "{'user': 'u1', 'item': 'i1', 'rating': 5.0}\n",
        "(1, 2)\n(1, 3)\n",
        "1:\n1001,3,2005-09-06\n2:\n1001,4,2005-09-05\n",
        "1 3:1 7:2\n0 2:1 7:1\n",
        "```text\nuser,item\n1,2\n```\n",
        "| user | item |\n|---|---|\n| 1 | 2 |\n",
        "SQLite format 3\0",
    ],
    ids=lambda text: text[:16],
)
def test_a_stray_file_is_no_edges(saved, text, as_changes):
    with pytest.raises(InputError) as caught:
        read(saved(text), changes=as_changes)
    assert caught.value.place.source and caught.value.remedy


@pytest.mark.parametrize("text", ["5,f99,2.5", "5 f99 2.5", "5 f99", "ann tea 2", "add ann tea"])
def test_one_line_without_a_header_is_a_change(saved, text):
    assert len(read(saved(text), changes=True).weight) == 1


def test_triples_are_read_once_their_sides_are_named(saved):
    path = saved("<urn:u1> <urn:likes> <urn:i1> .\n" * 2 + "<urn:u1> <urn:likes> <urn:i2> .\n")
    assert edges(path, upper=0, lower=2)[0] == ("<urn:u1>", "<urn:i1>", 1)


@pytest.mark.parametrize("filler", [0, 300])
@pytest.mark.parametrize("column", [1, 3])
def test_a_stray_quote_swallows_no_rows(saved, column, filler):
    rows = [[str(u), f"i{v}", str(w), "fine"] for u, v, w in STARS * (1 + filler)]
    rows[-9][column], rows[-3][column] = '"Best ever', 'too small at 12"'
    lines = [["user", "item", "rating", "review"], *rows]
    path = saved("".join("\t".join(line) + "\n" for line in lines))
    assert edges(path) == [(int(u), v, int(w)) for u, v, w, _ in rows]
    with pytest.raises(InputError, match=f"line {len(rows) - 7}: .* closes only rows further down"):
        edges(saved("".join(",".join(line) + "\n" for line in lines)))


@pytest.mark.parametrize("sep", ",\t")
def test_prose_over_several_lines_is_one_field(saved, sep):
    review = '"Good, long, and cheap\nI paid 1,000, or so, too much\nred,green,blue,x"'
    text = table(
        "user,item,rating,review".replace(",", sep), "{u},{v},{w},".replace(",", sep) + review
    )
    assert edges(saved(text)) == STARS


def test_a_users_line_is_quoted_as_it_is_and_many_columns_are_cut_short(saved):
    line = 'it\'s "encoding=x" and sep=y, ' + "weight=1, " * 9
    with pytest.raises(InputError) as caught:
        edges(saved("user,item\n" + "1,2\n" * 300 + line))
    assert repr(line[:57] + "...") in str(caught.value)
    with pytest.raises(InputError, match=r"'c11' and 488 more$"):
        edges(saved(",".join(f"c{n}" for n in range(500)) + "\n" + "1," * 499 + "1\n"), upper="x")
