import os
import resource
import runpy
import shutil
import subprocess
import sys

import numba
import pytest

from bicore_db.util import compiler, jit
from tests.oracle import ROOT


@pytest.mark.slow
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


def test_every_kernel_is_in_a_package_that_the_digest_covers():
    files = (ROOT / "bicore_db").rglob("*.py")
    packages = {file.parent.name for file in files if b"util.jit import" in file.read_bytes()}
    assert packages <= set(compiler.KERNEL_PACKAGES)


@pytest.fixture
def call_afresh(tmp_path, monkeypatch):
    """Return a function that defines a kernel as a new process would, and calls it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def call(argument=1, addend=1):
        file = tmp_path / "adding.py"
        file.write_text(f"def add(x): return x + {addend}\n")
        compiler._source_digest.cache_clear()
        add = jit.kernel(runpy.run_path(file, run_name=__name__)["add"])
        return add(argument), "cached" if add.compiled.stats.cache_hits else "compiled"

    return call


DAMAGES = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "with a hole": lambda data: data[:200] + bytes(400) + data[600:],
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(call_afresh, tmp_path, files, damage):
    call_afresh()
    (file,) = tmp_path.rglob(files)
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert [call_afresh(), call_afresh()] == [(2, "compiled"), (2, "cached")]


def test_a_full_disk_neither_stops_a_kernel_nor_revives_its_old_code(call_afresh):
    call_afresh(addend=1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))  # Only the index still fits.
    try:
        on_full_disk = call_afresh(addend=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert on_full_disk == call_afresh(addend=2) == (3, "compiled")


def test_the_code_of_another_signature_is_not_run(call_afresh, tmp_path):
    assert [call_afresh(1), call_afresh(0.5)] == [(2, "compiled"), (1.5, "compiled")]
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_integers.replace(for_floats)  # Two processes that save at once may choose the same name.
    assert call_afresh(0.5) == (1.5, "compiled")
