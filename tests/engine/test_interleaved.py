"""Everything that users do around changes, in a seeded order, on both kinds of connection."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError
from tests import oracle

LONG = "SELECT if(range = 5, NULL, range) AS upper, 1 AS lower FROM range(600000)"


class Stop(Exception):
    pass


class User:
    """`edges` and `notes` are what has been acknowledged, within whatever is still open."""

    def __init__(self, path, borrowed, seed):
        self.path, self.borrowed, self.rng = path, borrowed, random.Random(seed)
        self.edges, self.notes, self.seen = {}, 0, set()
        self.open()
        self.own.execute("CREATE TABLE notes (n INTEGER)")

    def open(self):
        self.own = duckdb.connect(self.path)
        self.graph = bicore_db.connect(self.own if self.borrowed else self.path)

    def edge(self):
        return self.rng.randrange(5), self.rng.randrange(5)

    def insert(self, depth):
        self.graph.insert(*(edge := self.edge()), weight := self.rng.randint(1, 4))
        self.edges[edge] = weight

    def remove(self, depth):
        self.graph.remove(*(edge := self.edge()))
        self.edges.pop(edge, None)

    def note(self, depth):
        self.graph.sql("INSERT INTO notes VALUES (1)")
        self.notes += 1

    def bad_change(self, depth):
        bad = self.rng.choice([lambda: [self.edge(), (None, 1)], lambda: self.graph.sql(LONG)])
        with pytest.raises(ValueError, match="missing") as self.kept:
            self.graph.apply(bad())

    def half_read_result(self, depth):
        self.own.execute("FROM range(9)").fetchone()
        self.insert(depth)
        self.own.abort()

    def ask(self, depth):
        assert oracle.as_dict(self.graph.core(2, 2)) == oracle.core(self.edges, 2, 2)

    @contextmanager
    def undone(self):
        before = dict(self.edges), self.notes
        try:
            yield
        except BaseException:
            self.edges, self.notes = before
            raise

    def some(self, depth):
        steps = [self.insert] * 3 + [self.remove, self.note, self.bad_change, self.ask]
        steps += [self.half_read_result] + [self.batch] * 2 * (depth < 3)
        for step in self.rng.choices(steps, k=self.rng.randint(1, 3)):
            step(depth)

    def batch(self, depth):
        with suppress(Stop), self.undone(), self.graph.batch():
            self.some(depth + 1)
            if self.rng.random() < 0.4:
                self.seen.add("inner failure" if depth else "failure")
                raise Stop

    def guarded_batch(self):
        try:
            self.batch(0)
        except BicoreError as error:
            assert "inner batch" in str(error)
            self.seen.add("spoiled")

    def open_reader(self):
        told = "run ROLLBACK" if self.borrowed else "open result"
        with pytest.raises(BicoreError, match=told), self.undone(), self.graph.batch():
            self.insert(1)
            reader = self.graph.sql(LONG).to_arrow_reader(10)
        reader.close()
        if self.borrowed:
            with pytest.raises(BicoreError, match=told):
                self.insert(0)
            self.own.rollback()

    def own_transaction(self):
        self.own.begin()
        with suppress(Stop), self.undone() if self.borrowed else nullcontext():
            for step in self.rng.choices(
                [self.insert, self.remove, self.bad_change, self.ask], k=3
            ):
                step(1)
            if self.rng.random() < 0.5:
                self.own.rollback()
                raise Stop
            self.own.commit()

    def threads(self):
        edges = {self.edge(): self.rng.randint(1, 4) for _ in range(4)}
        with ThreadPoolExecutor(4) as pool, suppress(Stop), self.graph.batch():
            done = [pool.submit(self.graph.insert, *row) for row in oracle.as_rows(edges)]
            self.graph.insert(9, 9)
            raise Stop
        assert all(one.result() for one in done)
        self.edges |= edges

    def reopen(self):
        self.graph.close(), self.own.close()
        self.open()

    def check(self):
        with self.own.cursor() as other:
            rows = other.execute("SELECT upper, lower, weight FROM bicore.edges").fetchall()
            assert sorted(rows) == sorted(oracle.as_rows(self.edges))
            assert other.execute("SELECT count(*) FROM notes").fetchall() == [(self.notes,)]
        self.ask(0)


@pytest.mark.parametrize("borrowed", [False, True])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_the_stored_edges_are_exactly_the_acknowledged_ones(tmp_path, borrowed, seed):
    user = User(tmp_path / "g.duckdb", borrowed, seed)
    steps = [user.guarded_batch] * 6 + [lambda: user.some(3)] * 2
    steps += [
        user.open_reader,
        user.own_transaction,
        user.own_transaction,
        user.threads,
        user.reopen,
    ]
    for step in user.rng.sample(steps * 6, len(steps) * 6):
        step()
        user.check()
    assert user.graph.verify().ok
    assert user.seen == {"failure", "inner failure", "spoiled"}
