import os
import shutil
import subprocess
import sys

import pytest

from bicore_db.util import jit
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
        program += "print(outer(), len(outer.stats.cache_hits))"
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
    assert packages <= set(jit.KERNEL_PACKAGES)
