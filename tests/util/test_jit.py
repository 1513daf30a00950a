import os
import shutil
import subprocess
import sys

import pytest

from tests.oracle import ROOT

pytestmark = pytest.mark.slow

ADDING = """
import sys
from bicore_db.util import jit

@jit.kernel
def add(x):
    return x + 1
"""


@pytest.fixture
def run(tmp_path):
    """Runs a program, which can use `add`, in a new process with a cache of its own."""

    def run(program, **environment):
        (tmp_path / "program.py").write_text(ADDING + program)
        ours = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        line, env = [sys.executable, "-B", "program.py"], os.environ | ours | environment
        done = subprocess.run(line, cwd=tmp_path, env=env, capture_output=True, text=True)
        return (done.stdout + done.stderr).strip()

    return run


def test_an_edit_recompiles_only_the_kernels_that_depend_on_it(tmp_path):
    package = tmp_path / "bicore_db"
    shutil.copytree(ROOT / "bicore_db", package, ignore=shutil.ignore_patterns("__pycache__"))

    def write_kernel(file, name, result, imports=""):
        source = f"from bicore_db.util.jit import kernel\n{imports}\n"
        (package / file).write_text(f"{source}@kernel\ndef {name}(): return {result}\n")

    def result_and_cache_hits():
        program = "from bicore_db.search.caller import outer\n"
        program += "print(outer(), len(outer.compiled.stats.cache_hits))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        output = subprocess.check_output([sys.executable, "-Bc", program], cwd=tmp_path, env=env)
        return tuple(map(int, output.split()))

    write_kernel("search/caller.py", "outer", "via.middle()", "from bicore_db.index import via")
    write_kernel("index/via.py", "middle", "inner()", "from bicore_db.index.callee import inner")
    write_kernel("index/callee.py", "inner", 1)
    write_kernel("index/unrelated.py", "other", 1)
    assert result_and_cache_hits() == (1, 0)
    assert result_and_cache_hits() == (1, 1)

    write_kernel("index/unrelated.py", "other", 2)
    assert result_and_cache_hits() == (1, 1)

    write_kernel("index/callee.py", "inner", 2)
    assert result_and_cache_hits() == (2, 0)


def test_a_kernel_runs_where_no_folder_can_hold_a_cache(run, tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # Not even root can make a folder of a file.
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert run("print(add(1), add.compiled.stats.cache_path)", **folders) == "2 None"


def test_a_full_disk_does_not_stop_a_kernel(run, tmp_path):
    program = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)); print(add(1))"
    assert run(program) == "2"
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_users_own_jitclass_works_after_a_kernel_from_the_cache(run):
    program = """
import numba.experimental
add(1)

@numba.experimental.jitclass([("count", numba.int64)])
class Counter:
    def __init__(self, count):
        self.count = count

print(Counter(7).count, len(add.compiled.stats.cache_hits))
"""
    assert [run(program), run(program)] == ["7 0", "7 1"]


def test_with_numbas_compiler_off_a_load_says_what_is_wrong(run):
    output = run("import bicore_db; bicore_db.connect().load([(1, 2)])", NUMBA_DISABLE_JIT="1")
    assert "BicoreError: NUMBA_DISABLE_JIT is set" in output.splitlines()[-1]


def test_scipys_blas_can_be_left_unloaded_and_still_be_imported_later(run):
    program = """
jit.look_for_blas = False
print(add(1), "scipy.linalg" in sys.modules)
import scipy.linalg.cython_blas
"""
    assert run(program) == "2 False"
