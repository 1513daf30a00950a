"""The command `compile`, and what other commands import."""

import subprocess

import pytest

from tests.scheduler.processes import python

AFTER_COMPILE = """
import gc, shlex, sys
from bicore_db.cli import main
from bicore_db.util.jit import _Kernel

def run(line):
    main(shlex.split(line), standalone_mode=False)
    kernels = (each for each in gc.get_objects() if issubclass(type(each), _Kernel))
    return {(k.__name__, str(types)) for k in kernels for types in k.compiled.signatures}

compiled = run("compile")
assert len(compiled) > 40
for line in sys.argv[1:]:
    assert not (missed := run(line) - compiled), (line, missed)
"""
TOUR = [
    "load g.duckdb ratings.csv",
    "search g.duckdb --upper 1 --size 9",
    "search g.duckdb --upper 1 --alpha 3 --beta 3",
    "recommend g.duckdb --upper 1 --because",
    "recommend g.duckdb --all",
    "similar g.duckdb --lower 1",
    "rings g.duckdb --where 'weight > 1'",
    "apply g.duckdb changes.csv --late ignore",
    "rings g.duckdb",
    "suspects g.duckdb --upper 1",
    "recommend g.duckdb --upper 100",
    "sync g.duckdb ratings.csv --allow-empty",
    "evaluate ratings.csv",
    "filter ratings.csv --alpha 3 --beta 3",
    "verify g.duckdb",
]


@pytest.mark.slow
def test_nothing_is_left_to_compile_afterwards(tmp_path):
    rows = [f"{u},{u * k % 31},{1 + k % 4}\n" for u in range(1, 60) for k in range(1, 9)]
    (tmp_path / "ratings.csv").write_text("user,item,rating\n" + "".join(rows))
    new = "".join(f"{u},{v},2,2024-01-01\n" for u in range(100, 160) for v in range(20))
    (tmp_path / "changes.csv").write_text("user,item,rating,time\n" + new)
    done = subprocess.run(
        python(AFTER_COMPILE, *TOUR), cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_search_does_not_look_for_blas(films):
    code = "import sys; from bicore_db.cli import main; main(standalone_mode=False); "
    code += "print('numba' in sys.modules, 'scipy.linalg' in sys.modules)"
    line = python(code, "search", "films.duckdb", "--upper", "1", "--size", "2")
    assert subprocess.check_output(line).endswith(b"True False\n")


@pytest.mark.slow
def test_stats_imports_nothing_slow_that_it_does_not_use(films):
    code = "import sys; from bicore_db.cli import main; main(standalone_mode=False); "
    slow = {"numba", "pyarrow", "pandas", "sqlalchemy", "rich", "psutil", "subprocess"}
    slow.add("bicore_db.search.rings")
    code += f"print({slow} & sys.modules.keys())"
    assert subprocess.check_output(python(code, "stats", "films.duckdb")).endswith(b"set()\n")
