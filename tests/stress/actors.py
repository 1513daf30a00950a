"""Those who use the graphs in a stress test. Each takes one seeded step at a time."""

import random
import time
from contextlib import contextmanager, suppress
from itertools import count

import duckdb
import pytest

import bicore_db
from bicore_db.scheduler import spool
from tests import oracle
from tests.scheduler.processes import until
from tests.stress import questions
from tests.stress.history import Answer, Share, now

WRITERS = 3
UPPERS = range(9)  # Each belongs to the writer that has its remainder by WRITERS.
LOWERS = range(6)
UPDATE_METHODS = ["auto", "auto", "local", "region", "rebuild"]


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
                if self.stored() == self.share.edges:  # It may have come after the commit.
                    return
            self.share.commit(edges, began)

    def stored(self):
        """Read this writer's edges, once any commit that is under way has ended."""
        while True:
            graph = self.workload.graphs["first"]
            with unless_closed(), graph.batch():
                return self.own_part(oracle.stored_edges(graph))

    def apply(self, graph, changes):
        if self.rng.random() < 0.02:
            graph.rebuild()  # This gives every vertex a new key, under the readers' feet.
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
