import subprocess
import sys

import duckdb
import numpy as np
import pytest

import bicore_db
from bicore_db.util import memory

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


V1_UNLIMITED = 2**63 - 4096
CGROUPS = {  # the process's groups, and the files under /sys/fs/cgroup, which leave it 1 MB
    "v2 container": (
        "0::/",
        {"memory.max": 51_000_000_000, "memory.stat": "anon 50999000000\nfile 7"},
    ),
    "v2 nested": (
        "0::/a.slice/b.service",
        {
            "a.slice/b.service/memory.max": "max",
            "a.slice/memory.max": 51_000_000_000,
            "a.slice/memory.stat": "anon 50999000000",
            "other.slice/memory.max": 1,
        },
    ),
    "v1 container": (
        "5:cpu,cpuacct:/docker/7f\n4:memory:/docker/7f\n0::/",
        {
            "memory/memory.limit_in_bytes": 51_000_000_000,
            "memory/memory.stat": "total_rss 50999000000",
        },
    ),
    "v1 nested": (
        "4:blkio,memory:/slurm/job:7",
        {
            "memory/memory.limit_in_bytes": V1_UNLIMITED,
            "memory/slurm/job:7/memory.limit_in_bytes": 51_000_000_000,
            "memory/slurm/job:7/memory.stat": "total_rss 50999000000",
        },
    ),
    "v1 under a hidden limit": (
        "4:memory:/task/7f",
        {
            "memory/memory.limit_in_bytes": V1_UNLIMITED,
            "memory/memory.stat": "hierarchical_memory_limit 51000000000\ntotal_rss 50999000000",
        },
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs cgroups")
@pytest.mark.parametrize("kind", CGROUPS)
def test_the_tightest_cgroup_sets_the_free_memory(kind, tmp_path, monkeypatch):
    groups, files = CGROUPS[kind]
    files = {f"sys/fs/cgroup/{name}": content for name, content in files.items()}
    for name, content in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available() == 1_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize(("limit", "is_capped"), [(-1, False), (2**64 - 1, False), (1, True)])
def test_no_limit_is_known_in_the_spelling_of_every_python(limit, is_capped, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda *_: (limit, limit))
    assert memory.can_map_files() == (memory.available() > 0) == (not is_capped)
