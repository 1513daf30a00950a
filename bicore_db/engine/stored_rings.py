"""Store the rings for SQL. Each keeps its ID as it changes, and raises events if it is not weak."""

from collections import Counter

from bicore_db.engine.rings import FoundRing
from bicore_db.storage import ring_tables
from bicore_db.storage.connection import Connection, Row
from bicore_db.storage.ring_tables import StoredRing
from bicore_db.util.rows import as_text

_UNSEEN = StoredRing(set(), False)


def store(connection: Connection, found: list[FoundRing], version: int) -> None:
    """Replace the stored rings, and add the events that follow."""
    stored = ring_tables.stored_rings(connection)
    accounts = [set(as_text(ring.community.upper)) for ring in found]
    inherited = _inherit_ids(accounts, stored)
    unused = iter(ring_tables.take_ids(connection, len(found) - len(inherited)))
    ids = [inherited.get(position) or next(unused) for position in range(len(found))]

    events = [
        (ring_id, "ended", len(stored[ring_id].accounts))
        for ring_id in sorted(stored.keys() - ids)
        if stored[ring_id].has_appeared
    ]
    rows = []
    for rank, (ring_id, ring, members) in enumerate(zip(ids, found, accounts, strict=True), 1):
        before = stored.get(ring_id, _UNSEEN)
        if not ring.weak and not before.has_appeared:
            events.append((ring_id, "appeared", len(members)))
        elif not ring.weak and members - before.accounts:
            events.append((ring_id, "grew", len(members)))
        rows.append((ring_id, rank, *_columns(ring), version, before.has_appeared or not ring.weak))
    sides = [side for ring in found for side in (ring.community.upper, ring.community.lower)]
    ring_tables.store(connection, rows, sides)
    ring_tables.add_events(connection, version, events)


def _inherit_ids(accounts: list[set[str]], stored: dict[int, StoredRing]) -> dict[int, int]:
    """Map the new rings' positions to the IDs of the stored rings that they continue.

    Two rings match if they share at least half the accounts of the smaller. Where rings have split
    or merged, the two that share the most accounts are matched first.
    """
    ring_of = {account: ring_id for ring_id, ring in stored.items() for account in ring.accounts}
    shared = Counter(
        (position, ring_of[account])
        for position, members in enumerate(accounts)
        for account in members & ring_of.keys()
    )
    inherited: dict[int, int] = {}
    taken = set()
    for position, ring_id in sorted(shared, key=lambda match: (-shared[match], match)):
        smaller = min(len(accounts[position]), len(stored[ring_id].accounts))
        is_free = position not in inherited and ring_id not in taken
        if is_free and 2 * shared[position, ring_id] >= smaller:
            inherited[position] = ring_id
            taken.add(ring_id)
    return inherited


def _columns(ring: FoundRing) -> Row:
    """Return the columns of the view `rings` from `score` to `last_time`."""
    community = ring.community
    sizes = len(community.upper), len(community.lower), len(community)
    mean_weight = float(community.edges.weight.mean())
    return ring.score, ring.weak, ring.reason, *sizes, mean_weight, ring.first_time, ring.last_time
