"""The rows of text tables."""

import gzip
import random

import pytest

from bicore_db.errors import InputError
from tests.io.reading import edges

TOP = "user,item,rating\n" + "ann,up,4\n" * 300


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bob,Heat, The,4", "not the table's 3 fields"),
        ("bob,heat,4,5", "not the table's 3 fields"),
        ("(300 rows)", "not the table's 3 fields"),
        ("bob,heat", "the weight is missing"),
        ("Total,,1200", "the lower ID is missing"),
        ("bob,  ,4", "the lower ID is missing"),
        ('bob,"heat,4\ncy,"up",3', "a quote is never closed"),
        ("bob,heat,#DIV/0!", "the weight '#DIV/0!' is not a number"),
    ],
)
def test_bad_row_is_refused_by_its_line(saved, line, message):
    with pytest.raises(InputError, match=f"edges.csv, line 305: .*{message}"):
        edges(saved(f'{TOP}\n"two\nlines",up,1\n{line}\nann,up,4\n'))


def test_short_row_between_spaces_does_not_shift_its_time_into_the_weight(saved):
    with pytest.raises(InputError, match="line 4"):
        edges(saved("1 2 3 1260759144\n" * 3 + "1 2 1260759144\n"))


def test_comment_among_spaced_rows_is_no_edge(saved):
    path = saved("1 2\n" * 300 + "# end\n")
    with pytest.raises(InputError, match="line 301: a comment"):
        edges(path)
    assert edges(path, sep=" ")[-1] == ("#", "end", 1)


def test_stray_quotes_stay_in_the_id_and_swallow_no_row(saved):
    names = ['"Weird Al" Yankovic', '"Heroes', '12" single', "plain"]
    text = "user\tartist\n" + "".join(f"1\t{name}\n" for name in names)
    assert [edge[1] for edge in edges(saved(text))] == names


def test_repeated_header_of_joined_files_is_no_edge(saved):
    assert edges(saved("user,item\n1,2\nuser,item\n3,4\n")) == [(1, 2, 1), (3, 4, 1)]


NAMES = ["007", "1e5", "NA", "null", "#tag", "Zoë", "李雷", "O'Neil", "-3", str(2**64), "=1+1"]
AWKWARD = ["Heat, The", "a;b", 'say "hi"', "two words", "a::b"]


def written(draw, rows):
    """Return the rows as text in a random dialect."""
    sep = draw.choice([",", ", ", ";", "\t", "|", "::", " ", "  "])
    comma, quote_all = sep in (";", "\t") and draw.random() < 0.5, draw.random() < 0.2

    def field(value):
        text = str(value).replace(".", ",") if comma and isinstance(value, float) else str(value)
        if quote_all or '"' in text or (sep.strip(" ") or " ") in text:
            return '"' + text.replace('"', '""') + '"'
        return text

    header = draw.choice([[], ["user", "item", "rating"], ["Source", "Target", "Weight"]])
    trailing = sep * (draw.random() < 0.2)
    lines = [sep.join(map(field, row)) + trailing for row in [header] * bool(header) + rows]
    for _ in range(draw.randrange(3)):
        lines.insert(draw.randrange(len(lines) + 1), "")
    lines = draw.choice([[], ["# exported today"], ["% bip", "% 1 2 3"], ["Export"]]) + lines
    ends = draw.choice([["\n"], ["\r\n"], ["\r"], ["\n", "\r\n"]])
    text = "".join(line + draw.choice(ends) for line in lines)
    data = text.encode(draw.choice(["utf-8", "utf-8-sig"]))
    return gzip.compress(data) if draw.random() < 0.2 else data


def random_graph(draw):
    numbers = [draw.randrange(10 ** draw.randint(1, 6)) for _ in range(8)]
    pools = [draw.choice([numbers, NAMES, NAMES + AWKWARD]) for _ in range(2)]
    count = draw.choice([5, 12, 40, 300])
    rows = [(*map(draw.choice, pools), draw.randint(-8, 40) / 4) for _ in range(count)]
    return [*rows, (pools[0][0], pools[1][0], 0.5)]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_random_graphs_in_random_dialects_read_back(saved, seed):
    draw = random.Random(seed)
    for _ in range(40):
        rows = random_graph(draw)
        data = written(draw, rows)
        assert edges(saved(data)) == rows, data


@pytest.mark.parametrize("sep", [",", "\t", " ", "::"])
def test_a_large_block_is_split_as_a_small_one_is(saved, sep):
    def last_rows(filler, lines):
        try:
            text = f"user{sep}item{sep}note\n" + f"a{sep}b{sep}c\n" * filler + "\n".join(lines)
            return edges(saved(text), sep=sep, weight=False)[filler:]
        except InputError as error:
            return error.cause, error.place.number - filler

    draw = random.Random(sep)
    cells = ["a", "é", "1", "", '"q"', f'"x{sep}y"', '"a""b"', '"a\nb"', ' "p"', 'in"', '"o', " b "]
    for _ in range(60):
        lines = [sep.join(draw.choices(cells, [6] * 3 + [1] * 9, k=3)) for _ in range(3)]
        assert last_rows(3000, lines) == last_rows(300, lines), lines
