"""How errors are worded."""

from pathlib import Path

import pytest

from bicore_db.cli.terminal import Notices, format_error, log, reporting
from bicore_db.errors import InputError, Message, MissingFileError, Option, Place, TooLargeError


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (
            InputError(
                "'a sep=b' is {odd}",
                place=Place("my time=1.csv", "line", 2),
                remedy=Message("{} or {}", Option("skip", 2), Option("sep", " ")),
            ),
            "my time=1.csv, line 2: 'a sep=b' is {odd}; --skip 2 or --sep ' '",
        ),
        (MissingFileError("no such file: time=1.csv"), "no such file: time=1.csv"),
        (
            InputError(Message("give {}", Option("sheet", ["a", "$b"]))),
            "give --sheet a --sheet '$b'",
        ),
        (InputError(Message("{} is off", Option("executor"))), "--scheduler is off"),
        (TooLargeError("full", remedy="SET time=1\n  or x=2"), "full; SET time=1 or x=2"),
        (MemoryError(), "out of memory"),
    ],
)
def test_options_become_flags_and_the_users_text_stays(error, line):
    assert format_error(error) == line


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("search films.duckdb --upper 10", "no upper vertex 10; did you mean --lower 10"),
        ("search films.duckdb --upper 'a\x1b[2J\nb'", r"no upper vertex 'a\x1b[2J\nb'"),
        ("search absent.csv --upper 1", "no such file: absent.csv"),
        ("search absent.duckdb --upper 1", "no such database"),
        ("search ratings.csv --upper 1 --columns user,movie", "its columns are 'user', 'film'"),
        (
            "search two.csv --upper 1",
            "--weight",
        ),
        ("stats junk.duckdb", "no DuckDB database"),
        ("stats .", "is a folder"),
        ("verify ratings.csv", "no DuckDB database"),
    ],
)
def test_an_error_is_one_line(films, line, message):
    Path("junk.duckdb").write_text("no database")
    Path("two.csv").write_text("user,item,price,size\n1,2,3.5,4\n")
    result = films(line, code=1)
    assert result.stdout == ""
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
    assert message in result.stderr


def test_a_notice_spells_the_options_in_its_text_and_in_its_values(capsys):
    advice = Message("{} for 100%", Option("header", False))
    with reporting(Notices()):
        log.warning(advice)
        log.info("%d rows\x1b: %s", 2, InputError("odd", remedy=advice))
    assert capsys.readouterr().err.splitlines() == [
        "Warning: --no-header for 100%",
        r"2 rows\x1b: odd; --no-header for 100%",
    ]


def test_a_long_run_of_spaces_does_not_stall_a_message():
    cause = "a" + " " * 300_000 + "b"
    assert format_error(InputError(cause)) == cause
