"""What docs/architecture.md says, and import-linter cannot see."""

import re

from tests.oracle import ROOT

SOURCES = {file: file.read_text("utf-8") for file in (ROOT / "bicore_db").rglob("*.py")}


def having(pattern):
    return {f.parent.name + "/" + f.name for f, text in SOURCES.items() if re.search(pattern, text)}


def test_only_storage_names_our_tables():
    assert {
        name.split("/")[0] for name in having(r"\{schema\}|(database|connection)\.schema\b")
    } == {"storage"}


def test_only_the_graph_touches_its_engine():
    assert having(r"\._engine\b") == {"bicore_db/graph.py"}


def test_each_file_says_its_job():
    assert all(text.startswith('"""') for text in SOURCES.values())
