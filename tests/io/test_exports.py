"""Files modelled on public data sets and bug reports. Each is read correctly, or refused."""

import re

import pytest

from bicore_db.cli.terminal import format_error
from bicore_db.errors import InputError
from bicore_db.io import read
from tests.io.reading import edges, times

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
    "a short header": (
        table("user_id,item_id,timestamp,state_label,features", "{u},{v},{n}.0,0,-0.{w},0.5,0.25"),
        ONES,
    ),
    "longer names": (table("order_no,product_code,qty,customer_name", "7{n},{v},{w},{u}"), STARS),
    "longer names that stand first keep their order": (
        table("product_code,customer_name,qty", "{u},{v},{w}"),
        STARS,
    ),
    "unknown names and a remark": (table("who,what,n,remark", "{u},{v},{w},note {n}"), STARS),
    "a remark and no names": (table("", "{u},{v},{w},note {n}"), STARS),
    "large amounts": (
        table("user,item,revenue", "{u},{v},{w}00001"),
        [(u, v, w * 100000 + 1) for u, v, w in STARS],
    ),
    "amounts with a long tail": (
        "".join(f"{u},{v},{13 ** (n + 1)}\n" for n, (u, v) in enumerate(PAIRS)),
        [(u, v, 13 ** (n + 1)) for n, (u, v) in enumerate(PAIRS)],
    ),
    "a last column of zeros": (table("", "{u},{v},play,{w},0"), STARS),
    "Hive's separator": (table("", "{u}\x01{v}\x01{w}"), STARS),
    "words above codes": (
        table("#Drug\tGene", "D{u}\tP{v}"),
        [(f"D{u}", f"P{v}", 1) for u, v in PAIRS],
    ),
    "names of IDs that each come once": (
        table("emp_id,proj_id,hours", "{n},{v},{w}"),
        [(n, v, w) for n, (_, v, w) in enumerate(STARS)],
    ),
    "a note beside a side whose IDs come once": (
        table("who,what,note", "{u},x{n},fine {w}"),
        [(u, f"x{n}", 1) for n, (u, _) in enumerate(PAIRS)],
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
    "NetworkX's dicts": (table("", "{u} {v} {{'weight': {w}}}"), STARS),
    "its other attributes": (
        table("", "{u},{v},{{'tag': 'a, b', 'rating': np.float64({w}.0)}}"),
        STARS,
    ),
    "its empty dicts": ("1 2 {}\n1 3 {'weight': 2}\n", [(1, 2, 1), (1, 3, 2)]),
    "quotes after backslashes": (
        '"User-ID";"ISBN";"Book-Rating"\n"2";"\\"0011\\"";"5"\n"2";"a;\\"b";"7"\n"2";"C:\\";"1"\n',
        [(2, '"0011"', 5), (2, 'a;"b', 7), (2, "C:\\", 1)],
    ),
    "counts of vertices": (table("943 1682", "{u} {v} {w}"), STARS),
    "counts of all three": (table("4 5 11", "{u} {v}"), ONES),
}


@pytest.mark.parametrize("kind", READ)
def test_it_is_read_with_no_options(saved, kind):
    text, expected = READ[kind]
    assert edges(saved(text)) == expected


def test_a_typed_column_is_asked_for_by_its_bare_name(saved):
    assert {w for *_, w in edges(saved(READ["typed names"][0]), weight="useful")} == {0}


# The text, the doubt, and the edges that the first option in the message gives.
DOUBTED = {
    "a latitude": (
        table("", "{u}\t2010-10-1{w}T23:55:27Z\t30.3{v}285\t-97.8{v}111\t{v}"),
        "has fractions",
        ONES,
    ),
    "a rating": (
        table("", "{u},{w}.5,{v}"),
        "has fractions",
        [(u, v, w + 0.5) for u, v, w in STARS],
    ),
    "a predicate": (table("", "{u} likes {v}"), "has one vertex", ONES),
    "a year": (table("", "2024,{u},{v}"), "has one vertex", ONES),
    "a name": (table("shopper,alias,thing", "{u},name {u},{v}"), "renames the other side", ONES),
    "a row's key": (table("", "r{n}x,u{u},i{v},{w}"), "differs in every row", None),
    "a note before an ID": (
        table("user_id,remark,anime_id", "{u},r{w},{v}"),
        "less like IDs",
        ONES,
    ),
    "a rank": (table("work,ordering,cast", "{u},{w},nm000{v}"), "only small numbers", None),
    "tuples": (table("", "({u}, {v}, {w})"), "leaves brackets open", None),
    "a user last": (table("ticket,show,user", "t{w},{v},{u}"), "name of an upper side", None),
}


@pytest.mark.parametrize("kind", DOUBTED)
def test_a_doubtful_side_is_refused_with_its_rows_and_the_options_that_settle_it(saved, kind):
    text, doubt, expected = DOUBTED[kind]
    with pytest.raises(InputError, match=f"{doubt}.*Its first rows are '") as caught:
        edges(path := saved(text))
    ways = re.findall(r"upper=(\d) and lower=(\d)( with weight=False)?", str(caught.value))
    found = [edges(path, upper=u, lower=v, weight=False if none else None) for u, v, none in ways]
    assert len(found) == 2 and all(len(rows) == len(PAIRS) for rows in found)
    assert expected in (None, found[0])


@pytest.mark.parametrize(
    ("header", "cell", "doubt"),
    [
        ("", "410000{w},pv,{t}", "IDs, codes or times"),
        ("", "{v}9{w}211", "IDs, codes or times"),
        ("", "0{w}11", "IDs, codes or times"),
        ("user,item,released", "199{w}", "IDs, codes or times"),
        ("", "{n}7.5,x", "times"),
        ("", "30.3{v}285,-97.8{v}111", "coordinates"),
    ],
)
def test_a_doubtful_weight_is_refused(saved, header, cell, doubt):
    path = saved(table(header, "{u},{v}," + cell))
    with pytest.raises(InputError, match=f"or hold {doubt}.*weight=2 takes .* weight=False none"):
        edges(path)
    assert edges(path, weight=False) == ONES
    assert len(edges(path, weight=2)) == len(PAIRS)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (table("user,venue,lat,offset", "{u},{v},{w}.5,-{w}0"), "any of 'offset', 'lat' could"),
        (table("", "{u} 1{v} 2{v} {w}") * 2, "any of 'column 2', 'column 3' could"),
        (table("", "{u},2014-04-07,{v},0"), "zeros alone"),
        (table("user,remark,game", "{u},,g{v}") + "1,fine,g1\n", "empty in most rows"),
    ],
)
def test_what_is_left_once_other_columns_are_ruled_out_is_still_doubted(saved, text, doubt):
    with pytest.raises(InputError, match=doubt):
        edges(saved(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "version https://git-lfs.github.com/spec/v1\noid sha256:07\nsize 12\n",
            "Git LFS pointer.*git lfs pull",
        ),
        (
            '<?xml version="1.0" encoding="UTF-8"?><graphml>' + "<node/>" * 10**6,
            "GraphML.*read_graphml",
        ),
        ("<!DOCTYPE html>\n<title>Sign in</title>\n", "a web page"),
        ('% made by hand\n*Vertices 2 1\n1 "p"\n2 "c"\n*Edges\n1 2\n', "Pajek.*read_pajek"),
        ("graph [\n  node [\n    id 0\n  ]\n]\n", "GML.*read_gml"),
        (
            "<urn:u1> <urn:likes> <urn:i1> .\n<urn:u1> <urn:hates> <urn:i2> .\n",
            "N-Triples.*one vertex.*upper=0",
        ),
        ("{'user': 'u1', 'item': 'i1', 'rating': 5.0}\n", "Python dicts.*literal_eval"),
        ("1:\n1001,3,2005-09-06\n2:\n1001,4,2005-09-05\n", "Netflix.*awk"),
        ("1 3:1 7:2\n0 2:1 7:1\n", "LIBSVM.*load_svmlight_file"),
        ('{\n "data": [{"user": 1, "item": 2}]\n}', "json_normalize"),
        ("SQLite format 3\0", "SQLite.*sqlite:///"),
    ],
    ids=lambda text: text[:12],
)
def test_a_format_that_is_not_read_is_named_with_a_way_to_convert_it(saved, text, words):
    with pytest.raises(InputError, match=words):
        edges(saved(text))


def test_triples_are_read_once_their_sides_are_named(saved):
    path = saved("<urn:u1> <urn:likes> <urn:i1> .\n")
    assert edges(path, upper=0, lower=2) == [("<urn:u1>", "<urn:i1>", 1)]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("session;userId;itemId\n3;NA;1\n1;77;2\n4;NA;2\n", "'NA' may stand for a missing one"),
        ("u3 i1 5\ni1 u2 1\nu2 i2 3\ni2 u3 2\n", "most IDs, such as 'i1', are on both sides"),
        ("1.000000000000000000e+00 1.000000000000000000e+01\n", "looks like a formatted number"),
        (
            "user_id:token\titem_id:token\tlabel:float\n1\t10\t1\n1\t11\t0\n",
            "1 of them; min_weight=",
        ),
        (f"user,item,count\n1,2,{2**53 + 1}\n", f"{2**53 + 1} was rounded"),
    ],
)
def test_what_may_be_right_is_read_with_a_warning(saved, caplog, text, warning):
    assert len(edges(saved(text))) == len(re.findall(r"(?m)\d$", text))
    assert warning in caplog.text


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


@pytest.mark.parametrize("first", ["1 10", "3 2", "40"])
def test_a_short_first_row_is_no_line_of_counts(saved, first):
    path = saved(f"{first}\n1 11 4\n2 10 3\n4 12 5\n")
    with pytest.raises(InputError, match=r"line 1: .* cannot be this table's counts.*skip=1"):
        edges(path)
    assert len(edges(path, skip=1)) == 3


@pytest.mark.parametrize("blank", ["", "2,12,NA\n"])
def test_a_column_of_times_has_one_unit(saved, blank):
    text = f"user,item,timestamp\n1,10,1600000000000\n2,10,-86400000\n2,11,50000000000\n{blank}"
    assert [time[:10] for time in times(saved(text))[:3]] == [
        "2020-09-13",
        "1969-12-31",
        "1971-08-02",
    ]


@pytest.mark.slow
def test_the_unit_holds_in_later_blocks_and_two_units_are_refused(saved):
    top = "user,item,timestamp\n1,10,1600000000000\n"
    assert times(saved(top + "2,11,50000000000\n" * 300_000))[-1].startswith("1971-08-02")
    with pytest.raises(InputError, match=r"line 2: .* not in the unit of others"):
        read(saved(top + "1,11,1600000000\n"))


def test_a_users_line_is_quoted_as_it_is_and_many_columns_are_cut_short(saved):
    line = 'it\'s "encoding=x" and sep=y, ' + "weight=1, " * 9
    with pytest.raises(InputError) as caught:
        edges(saved("user,item\n" + "1,2\n" * 300 + line))
    assert repr(line[:57] + "...") in format_error(caught.value)
    with pytest.raises(InputError, match=r"'c11' and 488 more$"):
        edges(saved(",".join(f"c{n}" for n in range(500)) + "\n" + "1," * 499 + "1\n"), upper="x")
