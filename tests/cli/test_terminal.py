"""How errors are worded."""

from pathlib import Path

import pytest

from bicore_db.cli.terminal import format_error
from bicore_db.errors import ArgumentError, InputError, MissingFileError, Place, TooLargeError


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (
            InputError(
                "'a sep=b' is odd",
                place=Place("my time=1.csv", "line", 2),
                remedy="skip=2 or sep=' '",
            ),
            "my time=1.csv, line 2: 'a sep=b' is odd; --skip 2 or --sep ' '",
        ),
        (MissingFileError("no such file: time=1.csv"), "no such file: time=1.csv"),
        (
            InputError("too wide, with sep=','", remedy="mend it"),
            "too wide, with --sep ','; mend it",
        ),
        (ArgumentError("only upper= names a column"), "only --upper names a column"),
        (TooLargeError("full", remedy="SET time=1\n  or x=2"), "full; SET time=1 or x=2"),
        (MemoryError(), "out of memory"),
    ],
)
def test_keywords_become_flags_and_the_users_text_stays(error, line):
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
            "--columns ,,2 takes 'price', and --no-weight none",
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


def test_a_query_on_a_file_of_doubtful_columns_suggests_the_columns_flag(cli):
    Path("e.csv").write_text("1,4.5,weight=2\n2,3.5,b\n")
    message = cli("stats e.csv", code=1).stderr
    assert "as in --columns 0,2;" in message and "'1 | 4.5 | weight=2'" in message
    cli("stats e.csv --columns 0,2")


def test_a_long_run_of_spaces_does_not_stall_a_message():
    cause = "a" + " " * 300_000 + "b"
    assert format_error(InputError(cause)) == cause
