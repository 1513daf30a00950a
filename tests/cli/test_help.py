import re
import shlex
from pathlib import Path

import click
import pytest

from bicore_db.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "command.md").read_text("utf-8")


def flags(command):
    options = [p for p in command.params if isinstance(p, click.Option)]
    return {flag for option in options for flag in (*option.opts, *option.secondary_opts)}


def test_the_manual_has_every_command_and_flag_and_no_other():
    assert set(re.findall(r"(?m)^\| `(\w+)[` ]", PAGE)) >= set(main.commands)
    known = flags(main).union(*map(flags, main.commands.values()), ["--help"])
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", PAGE)) == known


def test_the_version_is_shown(cli):
    assert cli("--version").stdout.startswith("bicore-db ")


@pytest.mark.parametrize("name", main.commands)
def test_help_has_examples_that_parse(cli, name):
    examples = re.findall(rf"bicore-db {name}\b(.*)", cli(f"{name} --help").stdout)
    assert examples
    for example in examples:
        main.commands[name].make_context(name, shlex.split(example))
