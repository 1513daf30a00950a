"""Run `workload` in a child process that has a deadline and limits, so it can harm nothing else."""

import json
import os
import random
import signal
import sys
import time

import pytest

from tests.oracle import ROOT
from tests.scheduler.processes import PATIENCE, started

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="the limits are those of Linux"),
]

EVERYTHING = "threads graphs rollbacks jobs close interrupts"
MIXES = os.environ.get("BICORE_STRESS_MIXES", f"{EVERYTHING},{EVERYTHING} transactions").split(",")
ROUNDS = int(os.environ.get("BICORE_STRESS_ROUNDS", 6))
SEED = os.environ.get("BICORE_STRESS_SEED", "0")
SECONDS = PATIENCE + 10 * ROUNDS
# How much each may rise without a leak: the allocators settle slowly, a job may be running, and the
# database's log comes and goes. A round makes over 500 calls, and opens some 20 graphs.
SLACK = {"bytes": 32 * 2**20, "objects": 500, "descriptors": 2, "threads": 10}
# At its deadline the child prints each thread's stack and exits, even if its parent is gone.
CHILD = f"""
import faulthandler, resource, runpy
faulthandler.enable()
faulthandler.dump_traceback_later({SECONDS}, exit=True)
for name, limit in dict(DATA=4 * 2**30, FSIZE=2**30, NOFILE=256, CORE=0).items():
    resource.setrlimit(getattr(resource, "RLIMIT_" + name), (limit, limit))
runpy.run_module("tests.stress.workload", run_name="__main__")
"""


def run_workload(folder, ingredients):
    """Return the report of each round."""
    output, rng = folder / "reports.jsonl", random.Random(SEED)
    deadline = time.monotonic() + SECONDS + 10
    with output.open("w") as file:
        options = {"cwd": ROOT, "process_group": 0, "stdout": file}
        with started(CHILD, folder, SEED, ROUNDS, *ingredients, **options) as child:
            while child.poll() is None:
                assert time.monotonic() < deadline
                # The child handles the signal by the end of its first round.
                if "interrupts" in ingredients and output.stat().st_size:
                    child.send_signal(signal.SIGINT)
                time.sleep(rng.uniform(0.005, 0.1))
    assert child.returncode == 0
    return [json.loads(line) for line in output.read_text().splitlines()]


def still_growing(reports):
    """Return the measures whose least value is higher in the last third than in the middle one."""
    third = len(reports) // 3
    middle, last = reports[-2 * third : -third], reports[-third:]
    return [
        name
        for name, slack in SLACK.items()
        if min(report[name] for report in last) > min(report[name] for report in middle) + slack
    ]


@pytest.mark.parametrize("mix", MIXES)
def test_every_answer_is_that_of_a_committed_version_and_nothing_leaks(mix, tmp_path):
    reports = run_workload(tmp_path, mix.split())
    print(*reports, sep="\n")
    assert len(reports) == ROUNDS
    assert reports[-1]["answers"] > 10 * ROUNDS
    assert (reports[-1]["interrupts"] > 0) == ("interrupts" in mix)
    assert not still_growing(reports)
