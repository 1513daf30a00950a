"""What only a real process shows: imports, signals, pipes, locks and terminals."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import pytest

import bicore_db

pytestmark = pytest.mark.slow
pty = pytest.importorskip("pty")


def start(line, *python_flags, **streams):
    command = [sys.executable, *python_flags, "-m", "bicore_db", *line.split()]
    return subprocess.Popen(command, **{"stdout": PIPE, "stderr": PIPE} | streams)


@pytest.mark.parametrize(
    ("line", "unneeded"),
    [
        ("search --help", {"numpy", "duckdb", "numba", "rich", "apscheduler"}),
        ("search films.duckdb --upper 1 --alpha 2 --beta 2", {"pyarrow", "rich"}),
        ("search films.duckdb --upper 1 --size 4", {"pyarrow", "rich"}),
        ("search ratings.csv --upper 1 --alpha 2 --beta 2 --output out.parquet", set()),
    ],
)
def test_a_command_imports_only_what_it_needs(films, line, unneeded):
    process = start(line, "-X", "importtime")
    imported = {row.split("|")[-1].strip() for row in process.communicate()[1].decode().split("\n")}
    assert process.returncode == 0 and "click" in imported
    assert not imported & {"pandas", "sqlalchemy", *unneeded}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_load_removes_the_file_that_it_made(cli, stop):
    os.mkfifo("edges")
    process = start("load new.duckdb edges")
    with open("edges", "w"):  # This returns once the load is reading.
        assert Path("new.duckdb").exists()
        process.send_signal(stop)
        assert process.communicate() == (b"", b"Error: interrupted\n")
    assert (process.returncode, os.listdir()) == (1, ["edges"])


def test_an_interrupted_load_keeps_the_edges_that_it_would_replace(films):
    os.mkfifo("edges")
    process = start("load films.duckdb edges --replace")
    with open("edges", "w") as edges:
        print("user,film\n8,9", file=edges, flush=True)
        process.send_signal(signal.SIGINT)
    assert process.communicate()[1].endswith(b"Error: interrupted\n")
    assert "7 edges" in films("core films.duckdb --alpha 1 --beta 1").stdout


def test_output_to_a_descriptor_keeps_what_its_file_holds(films):
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        start("stats films.duckdb --format csv --output /dev/stdout", stdout=log).communicate()
    assert Path("log").read_text().startswith("earlier\nedges,")


def test_a_closed_pipe_is_quiet(films):
    process = start("core films.duckdb --alpha 1 --beta 1 --format csv")
    process.stdout.close()
    assert process.communicate()[1] == b""


def test_edges_come_from_standard_input_and_go_to_a_narrow_encoding(cli):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = start("core - --alpha 1 --beta 1", stdin=PIPE, env=environment)
    assert rb"upper: \u96ea" in process.communicate("user,item\n雪,1\n".encode())[0]
    assert start("--help", env=environment).communicate()[0].startswith(b"Usage")


def test_a_pipe_acknowledges_each_batch_and_lets_readers_in(films):
    with start("apply films.duckdb - --batch-size 1 --format json", stdin=PIPE) as process:
        for user in (4, 5):
            process.stdin.write(b'{"upper": %d, "lower": 10}\n' % user)
            process.stdin.flush()
            assert json.loads(process.stdout.readline())["inserted"] == 1
            assert f"{user + 4} edges" in films("core films.duckdb --alpha 1 --beta 1").stdout
    assert process.returncode == 0


def test_a_held_database_names_its_holder(films):
    with bicore_db.connect("films.duckdb"):
        process = start("stats films.duckdb --timeout 0.1")
        assert f"PID {os.getpid()}".encode() in process.communicate()[1]
    assert process.returncode == 1


def test_a_terminal_gets_a_progress_bar_and_the_result_does_not(films):
    controller, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    process = start("load new.duckdb ratings.csv --format json", stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    # On Linux, reading past the end of a terminal is an error.
    with suppress(OSError), open(controller, "rb", 0) as screen:
        while more := screen.read(4096):
            shown += more
    assert b"Reading edges" in shown and b"Writing edges" in shown and b"(guessed)" in shown
    assert json.loads(process.communicate()[0])["edges"] == 7
