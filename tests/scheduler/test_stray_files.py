"""A spool, a pipe and a sync job take no stray file for edges."""

import gzip
import subprocess

import pytest

from tests.scheduler.processes import COMMAND, edges_in, python


@pytest.mark.parametrize("row", [b"1,2\n", b"a" * 1020 + b",2\n"], ids=["rows", "long IDs"])
@pytest.mark.slow
def test_a_gzip_that_outgrows_the_memory_is_rejected_and_blocks_nothing(
    graph, database, spool, row
):
    resource = pytest.importorskip("resource")
    graph.insert(1, 1)  # This compiles the kernels before the memory is limited.
    graph.close()
    bomb = gzip.compress(row * (2**20 // len(row))) * 4096
    (spool.path / "1.csv.gz").write_bytes(gzip.compress(b"upper,lower\n") + bomb)
    (spool.path / "2.csv").write_text("upper,lower\n3,4\n")
    code = "import sys; from bicore_db import connect, scheduler; "
    code += "scheduler.drain(connect(sys.argv[1], threads=2), sys.argv[2], settle=0)"
    subprocess.run(
        python(code, database, spool.path),
        check=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
    )
    assert set(edges_in(database)) == {(1, 1), (3, 4)}
    assert "memory" in (spool.path / "rejected" / "1.csv.gz.reason").read_text()


@pytest.mark.slow
def test_a_job_file_takes_the_options_of_a_source(tmp_path, database):
    (tmp_path / "m.csv").write_text("person~a~b\nann~1~3\n~2~0\n")
    job = 'database = "shop.duckdb"\n[[job]]\ntask = "sync"\nevery = "1h"\nsource = "m.csv"\n'
    job += 'sep = "~"\nmissing = "skip"\nmin_weight = 2\n'
    command = python(COMMAND, "run", tmp_path / "jobs.toml", "--once")
    (tmp_path / "jobs.toml").write_text(job + 'layout = "wide"')
    assert b"job 1: layout must be one of" in subprocess.run(command, capture_output=True).stderr
    (tmp_path / "jobs.toml").write_text(job + 'layout = "matrix"')
    subprocess.run(command, check=True)
    assert edges_in(database) == {("ann", "b"): 3}
