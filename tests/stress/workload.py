"""A seeded mix of writes and queries on one file, which `test_stress` runs in a child process.

It works in rounds. After each, it checks the answers and the stored index against the oracle, and
prints what the process holds as one line of JSON.
"""

import gc
import io
import json
import logging
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path

import duckdb
import psutil
import pytest
from apscheduler.schedulers.background import BackgroundScheduler

import bicore_db
from bicore_db.scheduler import spool
from tests import oracle
from tests.scheduler.processes import until
from tests.stress import history, questions
from tests.stress.history import Answer, Share, now

STEPS_PER_ROUND = 30
WRITERS = 3
UPPERS = range(9)  # Each belongs to the writer that has its remainder by WRITERS.
LOWERS = range(6)
UPDATE_METHODS = ["auto", "auto", "local", "region", "rebuild"]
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


class RolledBackError(Exception):
    """A write ended without a commit, as it was meant to."""


@contextmanager
def unless_closed():
    """A call on a graph that another thread closes must say so, and change nothing."""
    try:
        yield
    except bicore_db.BicoreError as error:
        if error.cause != "the graph is closed":
            raise
        time.sleep(0.005)
    except duckdb.ConnectionException as error:  # A relation was read after its graph had closed.
        assert "closed" in str(error)


class CtrlC:
    """Turns SIGINT into KeyboardInterrupt, but only while the main thread calls the library."""

    def __init__(self):
        self.is_allowed, self.count = False, 0
        signal.signal(signal.SIGINT, self.handle)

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


def applied(edges, changes):
    edges = dict(edges)
    for op, upper, lower, weight in changes:
        before = edges.pop((upper, lower), 0)
        if op != "remove":
            edges[upper, lower] = weight + (before if op == "add" else 0)
    return edges


class Writer:
    """Changes one share of the edges. Its guests are vertices that come once, and go for good."""

    def __init__(self, workload, number):
        self.workload, self.share = workload, Share()
        self.rng = random.Random(f"{workload.seed} writer {number}")
        self.uppers = UPPERS[number::WRITERS]
        self.ways = [self.apply, self.apply, self.batch]
        if "rollbacks" in workload.ingredients:
            self.ways += [self.failed_batch, self.bad_input]
        # The first writer is the one that Ctrl-C interrupts, so it calls only the library.
        if "transactions" in workload.ingredients and number > 0:
            self.ways.append(self.own_transaction)
        if "jobs" in workload.ingredients and number > 0:
            self.ways.append(self.spool if number == 1 else self.inbox)
        self.guests = count(len(UPPERS) + number, WRITERS)

    def random_changes(self):
        rng = self.rng
        ops = rng.choices(["insert", "add", "remove"], k=rng.choice([1, 1, 3, 12]))
        changes = [
            (op, rng.choice(self.uppers), rng.choice(LOWERS), rng.randint(1, 5)) for op in ops
        ]
        if rng.random() < 0.2:
            guest = next(self.guests)
            changes += [("remove", u, v, 1) for u, v in self.share.edges if u not in self.uppers]
            changes += [("insert", guest, lower, 1) for lower in rng.sample(LOWERS, 3)]
        return changes

    def step(self):
        changes, began = self.random_changes(), now()
        write = self.rng.choice(self.ways)
        edges = applied(self.share.edges, changes)
        with suppress(RolledBackError), unless_closed():
            try:
                with self.workload.ctrl_c.allowed():
                    write(self.workload.any_graph(self.rng, but="read-only"), changes)
            except KeyboardInterrupt:
                if self.stored() == self.share.edges:
                    return
            self.share.commit(edges, began)

    def stored(self):
        """Read this writer's edges, once any commit that is under way has ended."""
        while True:
            graph = self.workload.graphs["first"]
            with unless_closed(), graph.batch():
                return self.own_part(oracle.stored_edges(graph))

    def apply(self, graph, changes):
        graph.apply(changes, method=self.rng.choice(UPDATE_METHODS))

    def batch(self, graph, changes):
        """Inside its own batch, a writer sees its changes so far."""
        with graph.batch():
            for done, change in enumerate(changes, 1):
                self.apply(graph, [change])
                if self.rng.random() < 0.3:
                    seen = self.own_part(oracle.as_dict(graph.core(1, 1)))
                    assert seen == applied(self.share.edges, changes[:done])

    def failed_batch(self, graph, changes):
        with graph.batch():
            self.batch(graph, changes)
            raise RolledBackError

    def bad_input(self, graph, changes):
        with pytest.raises(ValueError, match="missing"):
            graph.apply([*changes, ("insert", None, 0, 1)])
        raise RolledBackError

    def own_transaction(self, _, changes):
        """Write inside a transaction of the user's, which ends without the library's knowledge."""
        with duckdb.connect(self.workload.path) as own, bicore_db.connect(own) as graph:
            own.begin()
            try:
                self.batch(graph, changes)
            except TimeoutError:  # Another writer came first, and only we can begin again.
                raise RolledBackError from None
            if self.rng.random() < 0.5:
                own.rollback()
                raise RolledBackError
            own.commit()

    def spool(self, _, changes):
        folder = self.workload.path.with_name("incoming")
        bicore_db.Spool(folder).send(changes)
        until(lambda: not spool.files_in(folder) and not spool.claimed_files(folder))

    def inbox(self, _, changes):
        with duckdb.connect(self.workload.path) as own:
            rows = ", ".join(map(str, changes))
            own.execute(f"INSERT INTO bicore.inbox (op, upper, lower, weight) VALUES {rows}")
            until(lambda: not own.execute("FROM bicore.inbox").fetchall())
        self.stored()  # SQL sees a commit a moment before the drain has published its arrays.

    def own_part(self, edges):
        return {(u, v): w for (u, v), w in edges.items() if u % WRITERS == self.uppers[0]}


class Reader:
    def __init__(self, workload, number):
        self.workload = workload
        self.rng = random.Random(f"{workload.seed} reader {number}")

    def step(self):
        question, began = questions.random_question(self.rng, UPPERS, LOWERS), now()
        # A relation on a connection that threads share would run inside another's transaction.
        graph = self.workload.any_graph(self.rng, but="borrowed" if question.is_sql else None)
        with suppress(KeyboardInterrupt), unless_closed():
            with self.workload.ctrl_c.allowed():
                found = question.ask(graph)
            self.workload.answers.append(Answer(question, found, began, now()))


class Closer:
    """Closes graphs that others are using, at times all of them, and opens new ones."""

    def __init__(self, workload):
        self.workload, self.rng = workload, random.Random(f"{workload.seed} closer")

    def step(self):
        graphs = self.workload.graphs
        kinds = self.rng.choice([list(graphs), *([kind] for kind in graphs)])
        for kind in kinds:
            graphs[kind].close()
        for kind in kinds:
            graphs[kind] = self.workload.open(kind)
        time.sleep(self.rng.uniform(0, 0.4))


class Workload:
    def __init__(self, folder, seed, ingredients):
        self.path, self.seed, self.ingredients = folder / "graph.duckdb", seed, ingredients
        kinds = ["first"] + ["second", "read-only", "borrowed"] * ("graphs" in ingredients)
        self.graphs = {kind: self.open(kind) for kind in kinds}
        self.writers = [Writer(self, number) for number in range(WRITERS)]
        self.readers = [Reader(self, number) for number in range(3)]
        self.closer = Closer(self)
        self.ctrl_c = CtrlC()
        self.answers = []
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
        actors = self.writers + [self.closer] * ("close" in self.ingredients) + self.readers
        main, *others = [actors]
        if "threads" in self.ingredients:
            main, *others = [[actors[0], actors[-1]]] + [[actor] for actor in actors[1:-1]]
        is_over = threading.Event()

        def take_steps(actors, should_stop):
            for steps in count(1):
                for actor in actors:
                    actor.step()
                if should_stop(steps):
                    return

        with ThreadPoolExecutor() as pool:
            running = [pool.submit(take_steps, each, lambda _: is_over.is_set()) for each in others]
            try:
                take_steps(main, lambda steps: steps == STEPS_PER_ROUND)
            finally:
                is_over.set()
                failures = [error for thread in running if (error := thread.exception())]
                if failures:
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
    workload = Workload(Path(folder), seed, ingredients)
    with workload.jobs() if "jobs" in ingredients else nullcontext():
        for _ in range(int(rounds)):
            workload.run_round()
            workload.check()
            print(json.dumps(holdings() | {"interrupts": workload.ctrl_c.count}), flush=True)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


if __name__ == "__main__":
    main(*sys.argv[1:])
