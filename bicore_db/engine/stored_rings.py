"""Store the rings for SQL. Each keeps its ID as it changes, and raises events if it is not weak.

A *verdict* is the set of accounts that a ring had when the user dismissed it. Whichever ring is
made mostly of those accounts is dismissed, under any ID.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping

from bicore_db.engine.engine import Engine
from bicore_db.engine.rings import FoundRing
from bicore_db.engine.snapshot import Snapshot
from bicore_db.errors import ArgumentError
from bicore_db.storage import ring_tables
from bicore_db.storage.connection import Connection, Row
from bicore_db.storage.ring_tables import StoredRing
from bicore_db.util.rows import as_text

_UNSEEN = StoredRing(set(), False)


def store(connection: Connection, found: list[FoundRing], version: int) -> None:
    """Replace the stored rings, and add the events that follow."""
    stored, verdicts = ring_tables.stored_rings(connection), ring_tables.verdicts(connection)
    accounts = _accounts(found)
    inherited = _inherit_ids(accounts, stored)
    unused = iter(ring_tables.take_ids(connection, len(found) - len(inherited)))
    ids = [inherited.get(position) or next(unused) for position in range(len(found))]
    dismissed = _dismissed(accounts, verdicts)

    events = [
        (ring_id, "ended", len(stored[ring_id].accounts))
        for ring_id in sorted(stored.keys() - ids)
        if stored[ring_id].is_alert
    ]
    rows = []
    for position, (ring_id, ring, members) in enumerate(zip(ids, found, accounts, strict=True)):
        before, is_dismissed = stored.get(ring_id, _UNSEEN), position in dismissed
        alerts = not ring.weak and not is_dismissed
        if alerts and not before.is_alert:
            events.append((ring_id, "appeared", len(members)))
        elif alerts and members - before.accounts:
            events.append((ring_id, "grew", len(members)))
        has_appeared = alerts or (before.has_appeared if is_dismissed else before.is_alert)
        rows.append((ring_id, position + 1, *_columns(ring), version, has_appeared, is_dismissed))
    ring_tables.add_events(connection, version, events)
    ring_tables.store(connection, rows, [side for ring in found for side in ring.members])


def dismiss(engine: Engine, ring: int, undo: bool) -> None:
    """Record or withdraw a verdict, and show the rings that no verdict then covers."""
    with engine.transaction() as transaction:
        stored = ring_tables.stored_rings(transaction.connection)
        if ring not in stored:
            remedy = "the views rings, dismissed_rings and ring_events have the IDs"
            raise ArgumentError(
                f"the graph has no stored ring {ring}",
                remedy=remedy if stored else "materialize the rings first",
            )
        with transaction.writing() as connection:
            (ring_tables.drop_verdict if undo else ring_tables.add_verdict)(connection, ring)
            ids, accounts = list(stored), [each.accounts for each in stored.values()]
            dismissed = _dismissed(accounts, ring_tables.verdicts(connection))
            ring_tables.set_dismissed(connection, [ids[position] for position in dismissed])


def identify(snapshot: Snapshot, found: list[FoundRing]) -> list[tuple[int | None, bool]]:
    """Return the ID of the stored ring that each continues, and whether it is dismissed."""
    with snapshot.tables() as connection:
        stored, verdicts = ring_tables.stored_rings(connection), ring_tables.verdicts(connection)
    accounts = _accounts(found) if stored else []
    inherited, dismissed = _inherit_ids(accounts, stored), _dismissed(accounts, verdicts)
    return [(inherited.get(position), position in dismissed) for position in range(len(found))]


def _accounts(found: list[FoundRing]) -> list[set[str]]:
    return [set(as_text(ring.community.upper)) for ring in found]


def _matches(accounts: list[set[str]], known: Mapping[int, set[str]]) -> dict[tuple[int, int], int]:
    """Count the shared accounts of each new ring, by position, and each known one that it matches.

    Two rings match if they share at least half the accounts of the smaller.
    """
    rings_of = defaultdict(list)
    for ring_id, members in known.items():
        for account in members:
            rings_of[account].append(ring_id)
    shared = Counter(
        (position, ring_id)
        for position, members in enumerate(accounts)
        for account in members
        for ring_id in rings_of[account]
    )
    return {
        (position, ring_id): count
        for (position, ring_id), count in shared.items()
        if 2 * count >= min(len(accounts[position]), len(known[ring_id]))
    }


def _inherit_ids(accounts: list[set[str]], stored: dict[int, StoredRing]) -> dict[int, int]:
    """Map the new rings' positions to the IDs of the stored rings that they continue.

    Rings that have appeared and not ended come first. Where rings have split or merged, the two
    that share the most accounts are matched first.
    """
    shared = _matches(accounts, {ring_id: ring.accounts for ring_id, ring in stored.items()})
    inherited: dict[int, int] = {}
    taken = set()
    for position, ring_id in sorted(
        shared, key=lambda match: (not stored[match[1]].has_appeared, -shared[match], match)
    ):
        if position not in inherited and ring_id not in taken:
            inherited[position] = ring_id
            taken.add(ring_id)
    return inherited


def _dismissed(accounts: list[set[str]], verdicts: dict[int, set[str]]) -> set[int]:
    """Return the positions of the rings that have at least half their accounts from verdicts."""
    cleared: dict[int, set[str]] = defaultdict(set)
    for position, ring_id in _matches(accounts, verdicts):
        cleared[position] |= accounts[position] & verdicts[ring_id]
    return {at for at, members in cleared.items() if 2 * len(members) >= len(accounts[at])}


def _columns(ring: FoundRing) -> Row:
    """Return the columns of the view `rings` from `score` to `last_time`."""
    community = ring.community
    sizes = len(community.upper), len(community.lower), len(community)
    mean_weight = float(community.edges.weight.mean())
    return ring.score, ring.weak, ring.reason, *sizes, mean_weight, ring.first_time, ring.last_time
