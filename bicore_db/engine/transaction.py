"""The open transaction, and how far it has come."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from bicore_db.engine.to_tables import Written
from bicore_db.errors import StorageError


class Phase(IntEnum):
    """A transaction only moves down this list."""

    READING = 0
    CLAIMED = 1  # no one else can write
    WRITTEN = 2  # some table has changed
    CHANGED = 3  # so have the edges or the index, which makes a new version
    BROKEN = 4  # a step failed half way, so it must not commit


class Transaction:
    def __init__(self, phase: Phase) -> None:
        self.phase = phase
        self.pending: list[Written] = []  # in the arrays, and not yet in the tables

    def check(self) -> None:
        if self.phase is Phase.BROKEN:
            raise StorageError("a change in this batch failed half way; leave the batch")

    @contextmanager
    def step(self, phase: Phase) -> Iterator[None]:
        """A part of a write that must not be committed half done."""
        self.phase = max(self.phase, phase)
        try:
            yield
        except BaseException:
            self.phase = Phase.BROKEN
            raise
