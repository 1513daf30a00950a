"""Three producers, the runner and a reader run together, and the runner is killed again and again.

BICORE_TEST_KILLS=100 runs the long version.
"""

import json
import os
import random
import subprocess
import time
from collections import Counter
from contextlib import ExitStack

import pytest

import bicore_db
from bicore_db.scheduler import drain, snapshot
from tests.scheduler.processes import PATIENCE, edges_in, line_with, rows_in, runner, started

KILLS = int(os.environ.get("BICORE_TEST_KILLS", "4"))
# The runner is killed soon after it logs each of these in turn.
KILL_CUES = ["snapshot: published", "snapshot: published", "drain: ", "running"]
JOBS = """
database = "shop.duckdb"
watch = [[3, 3]]
job = [
    {task = "drain", spool = "incoming", every = "20ms"},
    {task = "snapshot", path = "copy.duckdb", every = "1s"},
    {task = "compact", every = "1h"},
]
"""

# Each file adds 1 to the producer's counter and 1 to each of 10 other edges, so any whole state
# weighs 10 times its counters. It also sets a mark, which the file that is applied last decides.
PRODUCER = """
import json, os, random, sys, time, bicore_db
spool, me, stop = bicore_db.Spool(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
rng, sent = random.Random(me), []
print("ready", flush=True)
while not os.path.exists(stop):
    reach = 20 + len(sent) // 10
    changes = [("add", rng.randrange(reach), rng.randrange(reach), 1.0) for _ in range(10)]
    changes += [("add", -1, me, 1.0), ("insert", -2, me, len(sent) + 1.0)]
    spool.send(changes)
    sent.append(changes)
    time.sleep(rng.uniform(0, 0.06))
json.dump(sent, sys.stdout)
"""
READER = """
import duckdb, os, sys, time
reads, latest = 0, 0
print("ready", flush=True)
while not os.path.exists(sys.argv[2]):
    with duckdb.connect(sys.argv[1], read_only=True) as copy:
        rest, counters, marks, edges, indexed = copy.sql('''SELECT
            coalesce(sum(weight) FILTER (upper >= 0), 0),
            coalesce(sum(weight) FILTER (upper = -1), 0),
            coalesce(sum(weight) FILTER (upper = -2), 0),
            count(*), (SELECT count(*) FROM bicore._edges) FROM bicore.edges''').fetchall()[0]
    assert rest == 10 * counters and marks == counters >= latest and edges == indexed
    reads, latest = reads + 1, counters
    time.sleep(0.1)
print(reads, latest)
"""


@pytest.mark.slow
def test_no_change_is_lost_repeated_or_half_seen(database, spool, tmp_path):
    jobs, copy, stop = tmp_path / "jobs.toml", tmp_path / "copy.duckdb", tmp_path / "stop"
    with bicore_db.connect(database) as graph:
        snapshot(graph, copy)
    rng, replay = random.Random(5), Counter()
    with ExitStack() as stack:
        reader, *producers = others = [
            stack.enter_context(started(*arguments, stdout=subprocess.PIPE))
            for arguments in [
                (READER, copy, stop),
                *((PRODUCER, spool.path, me, stop) for me in range(3)),
            ]
        ]
        for process in others:
            line_with("ready", process.stdout)
        for kill in range(KILLS):
            # Each start compacts, unless that is left out, so that most kills land in a drain.
            jobs.write_text(JOBS if kill % 4 == 1 else JOBS.replace('{task = "compact"', "#"))
            with runner(jobs) as process:
                cue = KILL_CUES[kill % 4]
                for line in process.stderr:
                    assert "ERROR" not in line
                    if cue in line:
                        break
                time.sleep(rng.uniform(0, 1.5 if cue == "running" else 0.6))
                assert process.poll() is None
        stop.touch()
        for producer in producers:
            for changes in json.loads(producer.stdout.read()):
                for op, u, v, w in changes:
                    replay[u, v] = w + replay[u, v] if op == "add" else w
        seen = reader.stdout.read()
        assert [process.wait(PATIENCE) for process in others] == [0] * 4
    assert all(map(float, seen.split()))

    drain(database, spool.path)
    assert edges_in(database) == replay
    with bicore_db.connect(database) as graph:
        assert graph.verify().ok
    counted = rows_in(database, "SELECT sum(inserted + reweighted), sum(rejected) FROM job_runs")
    assert counted == [(12 * sum(replay[-1, me] for me in range(3)), 0)]
