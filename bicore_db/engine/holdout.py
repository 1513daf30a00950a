"""Split a source's rows, or a graph's edges, into a past to learn from and a future to predict."""

from typing import NamedTuple

import numpy as np

from bicore_db.engine import load, selection
from bicore_db.engine.engine import Engine
from bicore_db.index.duplicates import used_ids
from bicore_db.index.lists import pack_pairs
from bicore_db.types import ReadOptions, Source
from bicore_db.util import moments
from bicore_db.util.rows import NO_TIME, Rows
from bicore_db.util.scratch import IN_MEMORY

_HELD_SHARE = 0.1


class Split(NamedTuple):
    past: Rows
    future: Rows
    description: str


def of_source(engine: Engine, source: Source, options: ReadOptions) -> Split:
    """Repeated rows are merged only afterwards, so no later purchase adds to an earlier one."""
    rows = load.read_source(engine, source, options)
    return _split(rows, None if rows.time is None else rows.time.view(np.int64), "rows")


def of_graph(engine: Engine) -> Split:
    rows = selection.selected_rows(engine, None, None, None)
    if rows.time is None or not ((origin := moments.origin_of(rows.time)) == moments.GIVEN).any():
        return _split(rows, None, "edges")
    return _split(rows, np.where(origin == moments.LOADED, NO_TIME, rows.time >> 2), "edges")


def _split(rows: Rows, times: np.ndarray | None, noun: str) -> Split:
    if times is not None and (held := _newest(times)).any():
        first = np.datetime64(int(times[held].min()), "us").astype("datetime64[s]")
        which = f"the newest {held.sum():,} of {len(held):,} {noun}, from {first} on"
    else:
        held = _at_random(rows)
        why = "there are no times" if times is None else "too few times differ"
        which = f"{held.sum():,} of {len(held):,} {noun} at random, since {why}"
    return Split(_take(rows, ~held), _take(rows, held), f"held out {which}")


def _newest(times: np.ndarray) -> np.ndarray:
    """Return a mask of about the newest tenth. Rows of one time, such as an order's, stay together.

    It is empty if no cut between two times leaves from a hundredth to a half after it.
    """
    distinct, counts = np.unique(times, return_counts=True)
    later = 1 - counts.cumsum() / len(times)
    cuts = np.flatnonzero((later >= 0.01) & (later <= 0.5))
    if not len(cuts):
        return np.zeros(len(times), np.bool_)
    return times > distinct[cuts[np.abs(later[cuts] - _HELD_SHARE).argmin()]]


def _at_random(rows: Rows) -> np.ndarray:
    """Draw whole edges, in the order of their IDs, so that the rows' own order does not matter."""
    ranks = (ids.argsort().argsort().astype(np.uint32)[codes] for codes, ids in rows[:2])
    edges, edge = np.unique(pack_pairs(*ranks), return_inverse=True)
    return np.random.default_rng(0).permutation(len(edges))[edge] < round(_HELD_SHARE * len(edges))


def _take(rows: Rows, mask: np.ndarray) -> Rows:
    upper, lower = (used_ids(codes[mask], ids, IN_MEMORY) for codes, ids in rows[:2])
    time = None if rows.time is None else rows.time[mask]
    return rows._replace(upper=upper, lower=lower, weight=rows.weight[mask], time=time)
