import os
import shutil
import subprocess
import sys

from bicore_db.util import jit
from tests.oracle import ROOT


def test_editing_a_callee_recompiles_its_caller(tmp_path):
    package = tmp_path / "bicore_db"
    shutil.copytree(ROOT / "bicore_db", package, ignore=shutil.ignore_patterns("__pycache__"))
    head = "from bicore_db.util.jit import kernel\n"
    (package / "search/caller.py").write_text(
        head + "from bicore_db.index.callee import inner\n@kernel\ndef outer(): return inner()"
    )
    ask = "from bicore_db.search.caller import outer; print(outer(), len(outer.stats.cache_hits))"

    def run(value):
        (package / "index/callee.py").write_text(head + f"@kernel\ndef inner(): return {value}")
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-Bc", ask], cwd=tmp_path, env=env).split()

    assert [run(1), run(1), run(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


def test_every_kernel_is_in_a_package_that_the_digest_covers():
    files = (ROOT / "bicore_db").rglob("*.py")
    assert {f.parent.name for f in files if b"util.jit import" in f.read_bytes()} <= {
        *jit.KERNEL_PACKAGES
    }
