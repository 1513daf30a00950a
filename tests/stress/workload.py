"""A seeded mix of writes and queries on one file, which `test_stress` runs in a child process.

It works in rounds. After each, it checks the answers and the stored index against the oracle, and
prints what the process holds as one line of JSON. The mix is made of these *ingredients*:

threads       The writers and readers work at once, and not by turns.
graphs        They also use a second `Graph`, a read-only one, and one on a borrowed connection.
rollbacks     Some batches fail, and some changes have bad input.
transactions  Some writes join a transaction of the user's. Every query must then read the header.
jobs          A scheduler drains a spool and the inbox, refreshes, verifies and takes snapshots.
close         Graphs are closed while in use, and opened again.
interrupts    The parent sends SIGINT.

The seed fixes each actor's choices, but not the order in which threads take their turns.
"""

import atexit
import gc
import io
import json
import logging
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import duckdb
import psutil
from apscheduler.schedulers.background import BackgroundScheduler

import bicore_db
from bicore_db.cli.commands.compile import _use_every_kernel
from bicore_db.engine import change_log
from tests import oracle
from tests.stress import history
from tests.stress.actors import WRITERS, Closer, Reader, Writer

change_log._MIN_LIMIT = 2000  # The log is then folded several times in a round.
STEPS_PER_ROUND = 30
JOBS = """
database = "graph.duckdb"
watch = [[2, 2]]
job = [
    {task = "drain", spool = "incoming", settle = 0, every = "50ms"},
    {task = "refresh", every = "700ms"},
    {task = "verify", every = "1100ms"},
    {task = "snapshot", path = "copy.duckdb", graph_only = true, every = "3s"},
]
"""


class CtrlC:
    """Turns SIGINT into KeyboardInterrupt, but only while the main thread calls the library."""

    def __init__(self):
        self.is_allowed, self.count = False, 0
        signal.signal(signal.SIGINT, self.handle)
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)  # Python drops our handler.

    def handle(self, *_):
        if self.is_allowed:
            self.is_allowed = False
            self.count += 1
            raise KeyboardInterrupt

    @contextmanager
    def allowed(self):
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        try:
            self.is_allowed = True
            yield
        finally:
            self.is_allowed = False


class Workload:
    def __init__(self, folder, seed, ingredients):
        self.path, self.seed, self.ingredients = folder / "graph.duckdb", seed, ingredients
        kinds = ["first"] + ["second", "read-only", "borrowed"] * ("graphs" in ingredients)
        self.graphs = {kind: self.open(kind) for kind in kinds}
        self.writers = [Writer(self, number) for number in range(WRITERS)]
        self.readers = [Reader(self, number) for number in range(3)]
        self.closer = Closer(self)
        self.ctrl_c = CtrlC()
        self.answers, self.checked = [], 0
        self.complaints = logging.StreamHandler(io.StringIO())

    def open(self, kind):
        target = duckdb.connect(self.path) if kind == "borrowed" else self.path
        return bicore_db.connect(target, read_only=kind == "read-only")

    def any_graph(self, rng, but=None):
        return self.graphs[rng.choice([kind for kind in self.graphs if kind != but])]

    @contextmanager
    def jobs(self):
        """Run the jobs during the block. Whatever they log as a warning or worse is a failure."""
        self.graphs["first"].track(2, 2)
        for kind in ("recommendations", "rings"):
            self.graphs["first"].materialize(kind)
        job_file = self.path.with_name("jobs.toml")
        job_file.write_text(JOBS)
        logging.getLogger("apscheduler").setLevel(logging.ERROR)
        self.complaints.setLevel(logging.WARNING)
        logging.getLogger().addHandler(self.complaints)
        scheduler = BackgroundScheduler()
        bicore_db.add_jobs(scheduler, job_file)
        scheduler.start()
        try:
            yield
        finally:
            scheduler.shutdown()

    def run_round(self):
        """The main thread takes a set number of steps, and any others go on for as long."""
        on_main = self.writers + [self.closer] * ("close" in self.ingredients) + self.readers
        on_threads = []
        if "threads" in self.ingredients:
            on_main, on_threads = [on_main[0], on_main[-1]], on_main[1:-1]
        is_over = threading.Event()

        def take_steps(actor):
            while not is_over.is_set():
                actor.step()

        with ThreadPoolExecutor(len(on_threads) + 1) as pool:
            running = [pool.submit(take_steps, actor) for actor in on_threads]
            try:
                for actor in on_main * STEPS_PER_ROUND:
                    actor.step()
            finally:
                is_over.set()
                if failures := [error for thread in running if (error := thread.exception())]:
                    raise BaseExceptionGroup("other threads failed", failures)

    def check(self):
        assert not self.complaints.stream.getvalue(), self.complaints.stream.getvalue()
        shares = [writer.share for writer in self.writers]
        for answer in self.answers:
            history.check(answer, shares)
        edges = history.union(shares)
        for graph in self.graphs.values():
            assert oracle.as_dict(graph.core(1, 1)) == oracle.stored_edges(graph) == edges
        assert oracle.stored_index(self.graphs["first"]) == oracle.index(edges)
        self.checked += len(self.answers)
        self.answers.clear()
        for share in shares:
            share.forget_the_past()


def holdings():
    gc.collect()
    process = psutil.Process()
    return {
        "bytes": process.memory_info().rss,
        "objects": len(gc.get_objects()),
        "descriptors": process.num_fds(),
        "threads": process.num_threads(),
    }


def main(folder, seed, rounds, *ingredients):
    _use_every_kernel()  # One that came into use later would look like a leak.
    workload = Workload(Path(folder), seed, ingredients)
    with workload.jobs() if "jobs" in ingredients else nullcontext():
        for _ in range(int(rounds)):
            workload.run_round()
            workload.check()
            counts = {"answers": workload.checked, "interrupts": workload.ctrl_c.count}
            print(json.dumps(holdings() | counts), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
