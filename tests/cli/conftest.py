import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from bicore_db.cli import main

RATINGS = "user,film,rating\n1,10,5\n1,11,4\n2,10,4.5\n2,11,5\n3,10,1\n3,11,2\n3,12,2\n"


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Return a function that runs a command line in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))

    def run(line, *more, code=0, input=None):
        result = CliRunner().invoke(
            main, [*shlex.split(line), *more], input, catch_exceptions=False
        )
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def films(cli):
    """As `cli`, in a folder that has ratings.csv, and films.duckdb loaded from it."""
    Path("ratings.csv").write_text(RATINGS)
    cli("load films.duckdb ratings.csv")
    return cli


@pytest.fixture
def labelled(films):
    """As `films`, with labels for the lower side on every command line."""
    Path("names.csv").write_text('id,title\n10,"Heat, The"\n11,=Up\n')
    return lambda line, **options: films(line, "--lower-labels=names.csv", **options)
