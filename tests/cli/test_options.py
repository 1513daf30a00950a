"""The flags that commands share, and their wrong use."""

import os
from typing import get_args

import click
import pytest

from bicore_db import graph
from bicore_db.cli import main
from bicore_db.types import ChangeOptions, ReadOptions, UpdateMethod


def choices(command, name="method"):
    return next(p.type.choices for p in main.commands[command].params if p.name == name)


def test_every_option_for_reading_has_a_flag():
    assert {p.name for p in main.commands["load"].params} >= set(ReadOptions.__annotations__)
    assert {p.name for p in main.commands["apply"].params} >= set(ChangeOptions.__annotations__)


def test_choices_are_the_librarys():
    assert set(choices("search")) == set(graph.SIGNIFICANT_METHODS)
    assert set(choices("community")) == set(graph.COMMUNITY_METHODS)
    assert set(choices("apply")) == set(choices("sync")) == set(get_args(UpdateMethod))
    assert set(choices("load", "duplicates")) == set(graph.DUPLICATES)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("search g.duckdb --alpha 1 --beta 1", "exactly one of --upper and --lower"),
        ("search g.duckdb --upper 1 --lower 1", "exactly one of --upper and --lower"),
        ("search g.duckdb --upper 1 --alpha 2", "both --alpha and --beta"),
        ("search g.duckdb --upper 1 --columns a,b", "is a database"),
        ("search e.csv --upper 1 --columns a", "UPPER,LOWER"),
        ("search e.csv --upper 1 --columns a,b,c --no-weight", "exclude each other"),
        ("core g.duckdb --alpha 0 --beta 1", "--alpha"),
        ("core g.duckdb --alpha 1 --beta 1.5", "--beta"),
        ("core g.duckdb", "--alpha"),
        ("load g.duckdb", "give files"),
        ("load g.duckdb e.csv --table t", "give files"),
        ("load g.duckdb e.csv --query 'FROM t'", "give files"),
        ("load g.duckdb sqlite:///a.db", "one of --query and --table"),
        ("load g.duckdb --query 'DROP TABLE t'", "one SELECT"),
        ("stats sqlite://ann:secret@/a.db", "is a file"),
        ("materialize g.duckdb --refresh --top 3", "need a KIND"),
        ("stats a\x1b[2J.duckdb --sep ,", r"a\x1b[2J.duckdb is a database"),
        ("track g.duckdb --untrack", "needs --alpha"),
        ("verify g.duckdb --scheduler x", "for --repair"),
    ],
)
def test_wrong_use_exits_with_2(cli, line, message):
    result = cli(line, code=2)
    assert message in result.stderr and "secret" not in result.stderr
    assert not os.listdir()


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("search films.duckdb --upper 1 --size 0", 2, "--size"),
        ("search films.duckdb --upper 1 --size 1 --alpha 2 --beta 2", 1, "at least 2, not 1"),
        ("team films.duckdb --lower 10 --beta 2", 2, "both --alpha and --beta"),
        ("rings films.duckdb --upper 1 --lower 10", 2, "at most one"),
        ("plot films.duckdb --size 3 --output a.png", 2, "--size needs a vertex"),
    ],
)
def test_wrong_sizes_and_pairs_are_refused(films, line, code, message):
    assert message in films(line, code=code).stderr


LISTS = {"--sheet", "--basket", "--among", "--exclude", "similar --upper", "similar --lower"}
LISTS |= {"suspects --upper", "suspects --lower"}


@pytest.mark.parametrize("name", main.commands)
def test_every_flag_but_a_list_is_refused_if_it_is_given_twice(cli, name):
    for option in main.commands[name].params:
        flag = option.opts[0]
        if isinstance(option, click.Option) and not LISTS & {flag, f"{name} {flag}"}:
            value = getattr(option.type, "choices", ["1"])[0]
            words = [flag] if option.is_flag else [flag, value]
            assert "give it once" in cli(name, *words, *words, code=2).stderr, flag


@pytest.mark.parametrize(
    "flags", ["--header --no-header", "--sep , --sep=,", "--columns 0,1 --upper-column 2"]
)
def test_two_spellings_of_one_flag_are_refused(cli, flags):
    assert "give it once" in cli(f"stats e.csv {flags}", code=2).stderr
