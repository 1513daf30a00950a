"""A spool, a pipe and a sync job take no stray file for edges."""

import gzip
import io
import subprocess

import pytest

from bicore_db import BicoreError
from bicore_db.scheduler import drain, sync
from bicore_db.scheduler.pipe import apply_stream
from tests.oracle import stored_edges
from tests.scheduler.processes import COMMAND, edges_in, python, rows_in

STRAYS = {
    "SHA256SUMS": f"{'9f86d081' * 8}  part-1.csv\n{'60303ae2' * 8}  part-2.csv\n",
    "status.json": '{"status": "throttled", "retry": 30}\n',
    "one key.json": '{"status": "throttled"}\n',
    "indented.json": '{\n  "status": "throttled"\n}\n',
    "denied.csv": "Access Denied\n",
    "timeout.csv": "Error,Timeout\n",
    "forbidden.csv": "403 Forbidden\n",
    "missing.csv": "404 Not Found\n",
    "page.csv": "<html><body>502 Bad Gateway</body></html>\n",
}
GRAPHS = [{(403, 2): 1.0}, {(403, "f1"): 1.0}, {("ann", "f1"): 1.0}]


def rows(edges):
    return [(*pair, weight) for pair, weight in edges.items()]


@pytest.mark.parametrize("edges", [*GRAPHS, {}], ids=str)
@pytest.mark.slow
def test_a_spool_rejects_stray_files_and_keeps_them(graph, spool, edges):
    graph.load(rows(edges))
    for name, text in STRAYS.items():
        (spool.path / name).write_text(text)
    (spool.path / "z.csv").write_text("403,2,2.5\n")
    assert drain(graph, spool.path, settle=0)["rejected"] == len(STRAYS)
    assert len(stored_edges(graph)) == len({*edges, (403, 2)})
    assert {name: (spool.path / "rejected" / name).read_text() for name in STRAYS} == STRAYS


@pytest.mark.parametrize(
    "text", ["5,f99,2.5", "5 f99 2.5", "5 f99", "insert,5,f99,2.5", '{"user": 5, "film": "f99"}']
)
def test_a_spool_takes_a_file_that_fits_the_sides(graph, spool, text):
    graph.insert(1, "f1")
    (spool.path / "a").write_text(text)
    assert drain(graph, spool.path, settle=0)["rejected"] == 0
    assert set(stored_edges(graph)) == {(1, "f1"), (5, "f99")}


@pytest.mark.parametrize("edges", GRAPHS, ids=str)
@pytest.mark.slow
def test_a_pipe_and_a_sync_job_refuse_stray_files(graph, database, tmp_path, edges):
    graph.load(rows(edges))
    for name, text in STRAYS.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(BicoreError):
            sync(graph, tmp_path / name)
    graph.close()
    for text in STRAYS.values():
        with pytest.raises(BicoreError, match="Nothing was applied"):
            list(apply_stream(database, io.BytesIO(text.encode())))
    assert edges_in(database) == edges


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
    assert rows_in(database, "SELECT skipped, too_light FROM job_runs") == [(1, 1)]
