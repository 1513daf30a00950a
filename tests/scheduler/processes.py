"""Start real processes, and wait for what they do."""

import subprocess
import sys
import time
from contextlib import contextmanager

import bicore_db

PATIENCE = 600  # seconds; a first run compiles kernels, perhaps on a busy machine
COMMAND = "from bicore_db.cli import main; main()"


def python(code, *arguments):
    return [sys.executable, "-c", code, *map(str, arguments)]


@contextmanager
def started(code, *arguments, **options):
    """Start a Python process that does not outlive the block."""
    with subprocess.Popen(python(code, *arguments), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def runner(job_file, *flags):
    return started(COMMAND, "run", job_file, *flags, stderr=subprocess.PIPE)


def line_with(text, stream):
    seen = []
    for line in stream:
        if text in line:
            return line
        seen.append(line)
    raise AssertionError(f"no line has {text!r}:\n{''.join(seen)}")


@contextmanager
def holding(database, read_only=False):
    """Have another process hold the file's lock. Yield a function that releases it early."""
    code = f"import duckdb, sys; c = duckdb.connect(sys.argv[1], read_only={read_only}); "
    code += "print('held', flush=True); input()"
    with started(code, database, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        line_with("held", process.stdout)
        yield process.kill


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def edges_in(database):
    with bicore_db.connect(database, read_only=True, timeout=PATIENCE) as graph:
        return {row[:2]: row[2] for row in graph.sql("FROM edges").fetchall()}


def rows_in(database, query):
    with bicore_db.connect(database, read_only=True, timeout=PATIENCE) as graph:
        return graph.sql(query).fetchall()
