"""Separators, headers, and what stands above the rows."""

import pytest

from bicore_db.errors import InputError
from tests.io.reading import changes, edges, times

ROWS = "1,10,4.5\n2,10,3\n2,11,1\n"
EDGES = [(1, 10, 4.5), (2, 10, 3.0), (2, 11, 1.0)]


@pytest.mark.parametrize(
    "header", ["", "user,item,rating\n", " USER , Item ,Rating \n", "V1,V2,V3\n"]
)
@pytest.mark.parametrize("sep", [",", "\t", ";", "|", "::", " ", "   ", ", ", " \t"])
def test_separators_with_and_without_a_header(saved, sep, header):
    assert edges(saved((header + ROWS).replace(",", sep))) == EDGES


@pytest.mark.parametrize(
    "text",
    [
        "1;10;4,5\n2;10;3,0\n2;11;1,0\n",
        "1 10 4,5\n2 10 3,0\n2 11 1,0\n",
        "1 10\t4.5\n2 10\t3\n2 11\t1\n",
        "1 10 4.5\n2\t10\t3\n2\t11\t1\n",
        "user item\trating\n1 10\t4.5\n2 10\t3\n2 11\t1\n",
        "  1   10  4.5 \n  2   10    3\n  2   11    1 \n",
        "1,10,4.5,\n2,10,3,\n2,11,1,\n",
        "user,item,rating\n1,10,4.5,\n2,10,3,\n2,11,1,\n",
        '"1","10","4.5"\n"2", "10" ,"3"\n2,11,1',
        "\n\n1,10,4.5\n\n   \n2,10,3\n,,\n2,11,1\n,,\n\n",
        "1,\t10,\t4.5\n2,\t10,\t3\n2,\t11,\t1\n",
        "Ratings from 2024\nuser item rating\n1 10 4.5\n2 10 3\n2 11 1\n",
        "%bip weighted graph\n%3 2\n1 10 4.5\n2 10 3\n2 11 1\n",
        "sep=;\n1;10;4.5\n2;10;3\n2;11;1\n",
        ",,,\n,1,10,4.5\n,2,10,3\n,2,11,1\n",
        ",user,item,rating\n0,1,10,4.5\n1,2,10,3\n2,2,11,1\n",
        ",0,1,2\n0,1,10,4.5\n1,2,10,3\n2,2,11,1\n",
        '"user" "item" "rating"\n"1" 1 10 4.5\n"2" 2 10 3\n"3" 2 11 1\n',
        "# rating,item,user\n4.5,10,1\n3,10,2\n1,11,2\n",
        "#rating,item,user\n4.5,10,1\n3,10,2\n1,11,2\n",
        "user,item,rating,tags\n1,10,4.5,a;b\n2,10,3,c;d\n2,11,1,e;f\n",
    ],
)
def test_untidy_files_give_the_same_edges(saved, text):
    assert edges(saved(text)) == EDGES


@pytest.mark.parametrize("header", ["", "user,item,rating\n"])
@pytest.mark.parametrize(
    "top",
    [
        "Ratings\n",
        "My ratings report,,\n,,\n",
        "# made today\n#by,hand\n",
        "% bip weighted\n% 3 2 2\n",
        "Ratings, by user\n\n",
        "Exported:,2024-01-31\n",
        "# a comment\n" * 500,
    ],
    ids=lambda top: top[:12],
)
def test_titles_and_comments_are_skipped(saved, top, header):
    assert edges(saved(top + header + ROWS)) == EDGES


def test_group_names_above_the_header_are_skipped(saved):
    assert edges(saved("Who,,Values\nuser,item,rating\n" + ROWS)) == EDGES


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("ann,up\nbob,up\n", ("ann", "up", 1)),
        ("u0,i0\nu2,i8\n", ("u0", "i0", 1)),
        ("#1001,7,2\n#1002,8,1\n", ("#1001", 7, 2)),
        ("ann,7,4\n1,8,3\n2,9,3\n", ("ann", 7, 4)),
        ("user,movie,4.5\nann,up,3\n", ("user", "movie", 4.5)),
        ("u,v\nu,w\n", ("u", "v", 1)),
        ("#tag,post,3\nnews,post,4\n", ("#tag", "post", 3)),
        ("#tag 3\nnews 4\n", ("#tag", 3, 1)),
        ("set,b,1\nput,c,2\n", ("set", "b", 1)),
        ("a:,b,1\nc,d,2\n", ("a:", "b", 1)),
        ("0 1\n", (0, 1, 1)),
        ("John Smith\tHeat\nAda Byron\tHeat\n", ("John Smith", "Heat", 1)),
        ("John Smith,5\nAda Byron,7\n", ("John Smith", 5, 1)),
        ("ann;Heat, The;4\nbob;Up, The;3\n", ("ann", "Heat, The", 4)),
    ],
)
def test_first_edge_is_no_header_or_comment(saved, text, first):
    assert edges(saved(text))[0] == first


@pytest.mark.parametrize("first", ["ann,up,", "ann,up,n/a", "ann,up,good", "ann,,4", "ann,up"])
def test_faulty_first_edge_is_refused_and_not_skipped(saved, first):
    with pytest.raises(InputError, match="line 1"):
        edges(saved(first + "\nann,heat,3\nbob,up,4\nbob,heat,2\n"))


def test_options_override_every_guess(saved):
    path = saved("1~2\nuser~item\nann~7\n")
    assert edges(path, sep="~", skip=1, header=False) == [("user", "item", 1), ("ann", "7", 1)]


def test_commas_that_may_be_decimals_need_sep(saved):
    path = saved("ann up 4,5\nbob heat 3,0\n")
    with pytest.raises(InputError, match="sep=',' or sep=' '"):
        edges(path)
    assert edges(path, sep=" ") == [("ann", "up", 4.5), ("bob", "heat", 3.0)]


def test_date_keeps_its_clock_between_spaces(saved):
    assert times(saved("1 2 3 2024-01-31 12:30:00\n" * 2)) == ["2024-01-31T12:30:00"] * 2


@pytest.mark.parametrize("header", ["", "op,upper,lower,weight\n"])
@pytest.mark.parametrize("sep", [",", " "])
@pytest.mark.parametrize("removals", [1, 300])
@pytest.mark.parametrize("end", ["\n", ",\n"])
def test_removals_may_be_short_rows(saved, header, sep, removals, end):
    text = header + f"remove,a,1{end}" * removals + "Insert,a,2,4.5\nadd,b,2,1\n"
    assert changes(saved(text.replace(",", sep)))[-3:] == [
        ("remove", "a", 1, 1.0),
        ("insert", "a", 2, 4.5),
        ("add", "b", 2, 1.0),
    ]


@pytest.mark.parametrize("text", ["", "\n\n", "user,item,rating\n", "u,v", "% bip\n", "\ufeff"])
def test_files_without_rows_are_empty(saved, text):
    assert edges(saved(text)) == []


def test_change_of_ids_that_are_usual_names_is_no_header(saved):
    assert changes(saved("insert,user,item\n")) == [("insert", "user", "item", 1)]


@pytest.mark.parametrize("lower", ["-" * 300_000 + "x", '5"' + " " * 300_000 + "x"], ids=len)
def test_a_long_run_of_one_character_does_not_stall_the_patterns(saved, lower):
    assert edges(saved(f"user,item\n-,{lower}\n")) == [("-", lower, 1)]


@pytest.mark.parametrize("first", ["3", "2 2", "4 5 20", "#1001 7 2", "Ratings from 2024"])
def test_a_first_line_that_may_be_counts_or_a_remark_needs_skip(saved, first):
    path = saved(f"{first}\n" + "".join(f"{i % 4 + 1} {i % 5 + 1} 1\n" for i in range(20)))
    with pytest.raises(InputError, match=r"line 1: .* skip=1 or skip=0"):
        edges(path)
    assert len(edges(path, skip=1)) == 20


def test_a_first_line_of_plain_words_needs_header(saved):
    path = saved("employee,skill\nann,python\nann,sql\n")
    with pytest.raises(InputError, match=r"line 1: .* header=True or header=False"):
        edges(path)
    expected = [("ann", "python", 1), ("ann", "sql", 1)]
    assert edges(path, header=True) == edges(path, upper="Employee", lower="skill") == expected
    assert edges(path, header=False) == [("employee", "skill", 1), *expected]


def test_rows_above_a_header_need_skip(saved):
    with pytest.raises(InputError, match="skip=2 or skip=0"):
        edges(path := saved("ann,2\n1,3\nuser,item\n1,4\n"))
    assert edges(path, skip=2) == [(1, 4, 1)]
