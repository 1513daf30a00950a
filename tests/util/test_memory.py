import os
import subprocess
import sys

import duckdb
import numpy as np
import pytest

import bicore_db

LOAD_UNDER_A_CAP = """
import resource, numpy as np, psutil, bicore_db
graph = bicore_db.connect(threads=1)
graph.load([(1, 2)])
ends = np.arange(30_000_000, dtype=np.int32)
cap = psutil.Process().memory_info().vms + 700_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    graph.load((ends, ends), replace=True)
except bicore_db.BicoreError as error:
    print(error, graph.stats()["edges"])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_a_load_that_cannot_fit_is_refused_with_the_estimate():
    result = subprocess.run(
        [sys.executable, "-c", LOAD_UNDER_A_CAP], capture_output=True, text=True, check=True
    )
    assert "GB more memory" in result.stdout
    assert result.stdout.split()[-1] == "1"


def test_a_load_honours_duckdbs_memory_limit():
    connection = duckdb.connect(config={"memory_limit": "40MB"})
    ends = np.arange(500_000)
    with bicore_db.connect(connection) as graph:
        with pytest.raises(MemoryError, match=r"0\.08 GB .* memory_limit is 0\.04 GB"):
            graph.load((ends, ends))
        assert graph.load((ends[:1000], ends[:1000])).edges == 1000


@pytest.mark.slow
def test_free_memory_keeps_to_a_limit_that_duckdb_finds():
    """DuckDB takes a SLURM job's limit as it does a container's, and this one needs no root."""
    program = "from bicore_db.util import memory; print(memory.available())"
    environment = os.environ | {"SLURM_MEM_PER_NODE": "500"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert 0 < int(output) < 500 * 2**20
