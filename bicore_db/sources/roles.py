"""Choose the column for each role: upper, lower, weight, time and op."""

import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from bicore_db.base.rows import OPS, SIDES
from bicore_db.errors import ArgumentError, InputError
from bicore_db.sources.cells import is_missing, shown
from bicore_db.sources.ops import op_word, resembles_op
from bicore_db.sources.table import Options, Table
from bicore_db.sources.times import is_date, is_epoch
from bicore_db.sources.weights import is_number

ROLES = ("upper", "lower", "weight", "time", "op")

# The usual names as `name_key` gives them, best first. Upper and lower names come in pairs.
SIDE_NAMES = [
    (upper.split(), lower.split())
    for upper, lower in [
        ("upper", "lower"),
        (
            "user customer reviewer buyer client member visitor account person author actor "
            "student developer username u",
            "item movie product film book isbn asin sku song track artist business place "
            "location venue paper article page repo repository project course group tag i v",
        ),
        ("source src from fromnode left row", "target dst dest destination to tonode right col"),
    ]
]
WEIGHT_NAMES = str.split(
    "weight rating score stars overall count plays playcount clicks visits quantity qty amount "
    "value strength frequency weights ratings w"
)
TIME_NAMES = str.split("time timestamp datetime date ts unixtime epoch createdat updatedat t")
ID_NAMES = {name for pair in SIDE_NAMES for names in pair for name in names}
KNOWN_NAMES = {*ID_NAMES, *WEIGHT_NAMES, *TIME_NAMES, "op"}
INDEX_NAME = re.compile(r"|unnamed\d*|index|indexlevel\d+|level\d+|rownames?|rownumber|id")
NO_QUANTITY = re.compile(r"(?i:(\b|_)id|year|month|day|zip|code|time|date|_at)$|[a-z]I[dD]$")


def name_key(name: str) -> str:
    """`User ID`, `user_id` and `userId` are all `user`."""
    key = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())
    return key.removesuffix("id") or key


def column_name(table: Table, position: int) -> str:
    return (table.names[position] if table.names else "") or f"column {position}"


def asked_roles(table: Table, options: Options) -> dict[str, int]:
    """The columns that the options name."""
    roles: dict[str, int] = {}
    for role in ROLES[:4]:
        asked = getattr(options, role)
        if asked is None or (asked is False and role not in SIDES):
            continue
        roles[role] = _position(table, role, asked)
    if len(set(roles.values())) < len(roles):
        raise ArgumentError(f"{table.label}: {' and '.join(roles)} must be different columns")
    return roles


def _position(table: Table, role: str, asked: Any) -> int:
    if isinstance(asked, bool) or not isinstance(asked, str | numbers.Integral):
        raise ArgumentError(f"{role} must be a column's name or position, not {shown(asked)}")
    if isinstance(asked, str):
        for spell in (str, lambda name: name.strip().casefold()):
            found = [i for i, name in enumerate(table.names or ()) if spell(name) == spell(asked)]
            if len(found) > 1:
                raise InputError(
                    f"{table.label}: columns {found} are all called {shown(asked)}; "
                    f"give {role}= a position"
                )
            if found:
                return found[0]
    if str(asked).isdecimal() and int(asked) < len(table.sample):
        return int(asked)
    raise InputError(f"{table.label}: no column {shown(asked)} for {role}; {_listing(table)}")


def _listing(table: Table) -> str:
    if table.names:
        return "its columns are " + ", ".join(map(shown, table.names[:30]))
    return f"its columns have no names, and the positions 0 to {len(table.sample) - 1}"


def choose_roles(table: Table, options: Options, changes: bool) -> dict[str, int]:
    """Role → position: by the options, then by the usual names, then by content and order."""
    guess = _Guess(table, asked_roles(table, options))
    guess.take("op", guess.called(["op"]) or guess.op_columns(changes))
    weights, times = guess.called(WEIGHT_NAMES), guess.called(TIME_NAMES)
    by_order = guess.take_sides(avoid=weights + times)
    guess.take("time", times)
    guess.take("weight", weights)
    guess.take("time", guess.timelike())
    if options.weight is not False and "weight" not in guess.roles:
        guess.take("weight", guess.quantities())
    if by_order and any(guess.filled[i] for i in guess.free()):
        guess.doubt(by_order, changes)
    refused = [role for role in ("weight", "time") if getattr(options, role) is False]
    return {r: guess.roles[r] for r in ROLES if r in guess.roles and r not in refused}


class _Guess:
    def __init__(self, table: Table, asked: dict[str, int]) -> None:
        self.table, self.roles = table, asked
        self.keys = [name_key(name) for name in table.names or [""] * len(table.sample)]
        self.filled = [[v for v in cells if not is_missing(v)] for cells in table.sample]

    def take(self, role: str, candidates: list[int]) -> None:
        free = [i for i in candidates if i not in self.roles.values()]
        if free and role not in self.roles:
            self.roles[role] = free[0]

    def free(self) -> list[int]:
        """The columns that have no role yet and are no row index."""
        free = [i for i in range(len(self.keys)) if i not in self.roles.values()]
        if not self.table.names:
            return free
        real = [i for i in free if not INDEX_NAME.fullmatch(self.keys[i])]
        others = [i for i in real if self.keys[i] not in WEIGHT_NAMES + TIME_NAMES]
        if len(others) < sum(side not in self.roles for side in SIDES):
            return [i for i in free if i in real or self.keys[i] == "id"]
        return real

    def called(self, names: list[str]) -> list[int]:
        return [i for name in names for i in self.free() if self.keys[i] == name]

    def share(self, position: int, test: Callable[[Any], bool]) -> float:
        return sum(map(test, self.filled[position])) / max(len(self.filled[position]), 1)

    def op_columns(self, changes: bool) -> list[int]:
        free = [i for i in self.free() if self.keys[i] not in ID_NAMES]
        if len(self.keys) < 3:
            return []
        if not changes and not self.table.names:
            free = free[:1]
        is_op = resembles_op if changes else OPS.__contains__
        return [i for i in free if self.share(i, lambda v: is_op(op_word(v))) >= 0.5]

    def take_sides(self, avoid: list[int]) -> list[int]:
        """Settle upper and lower. Gives the columns that were taken for their order alone."""
        for pair in SIDE_NAMES:
            found = {s: self.called(names) for s, names in zip(SIDES, pair, strict=True)}
            if all(found[side] or side in self.roles for side in SIDES):
                for side in SIDES:
                    self.take(side, found[side])
                return []
        open_sides = [side for side in SIDES if side not in self.roles]
        free = [i for i in self.free() if i not in avoid and self.share(i, is_date) < 1]
        free = [i for i in free if self.filled[i] or self.keys[i] or len(free) < 3]
        free.sort(key=lambda i: self.keys[i] not in ID_NAMES)
        chosen = sorted(free[: len(open_sides)])
        if len(chosen) < len(open_sides):
            raise InputError(
                f"{self.table.label}: found no two columns of IDs; {_listing(self.table)}. "
                "Name them with upper= and lower=" + (", or set sep=" * self.table.untyped)
            )
        self.roles.update(zip(open_sides, chosen, strict=True))
        return [i for i in chosen if self.keys[i] not in ID_NAMES]

    def timelike(self) -> list[int]:
        dated = [i for i in self.free() if self.share(i, is_date) > 0.5]
        return dated + [i for i in self.free() if self.share(i, is_epoch) > 0.9 and self._plain(i)]

    def _plain(self, position: int) -> bool:
        return not self.keys[position] or not column_name(self.table, position).endswith(
            ("_id", " id", "Id", "ID")
        )

    def quantities(self) -> list[int]:
        """The one column of numbers that is left, or the first if columns have no names."""
        found = [i for i in self.free() if i not in self.timelike()]
        if not self.table.names:
            if "time" not in self.roles and found and self.share(found[0], is_number):
                return found[:1]
            return [i for i in found if self.share(i, is_number) > 0.5]
        names = self.table.names
        found = [
            i
            for i in found
            if self.share(i, is_number) >= 0.5 and not NO_QUANTITY.search(names[i].strip())
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.table.label}: any of {', '.join(shown(names[i]) for i in found)} could "
                "be the weight; name one with weight=, or take none with weight=False"
            )
        return found

    def doubt(self, by_order: list[int], changes: bool) -> None:
        """With a column left over, one that was taken for IDs may be something else."""
        if not self.table.names and len(self.keys) > 8:
            raise InputError(
                f"{self.table.label} has {len(self.keys)} columns without names, as a matrix "
                "has; if its rows are edges, give the IDs' positions with upper= and lower="
            )
        for position in by_order:
            texts = [str(value).strip() for value in self.filled[position]]
            counts = [[str(start + n) for n in range(len(texts))] for start in (0, 1)]
            if len(texts) > 2 and position == 0 and texts in counts:
                what = "row numbers"
            elif "time" not in self.roles and self.share(position, is_epoch) == 1:
                what = "times"
            elif changes and position == 0 and "op" not in self.roles and not self.table.names:
                if self.share(position, is_number):
                    continue
                what = f"unknown ops, such as {shown(texts[0])} in {self.table.place(0)},"
            else:
                continue
            raise InputError(
                f"{self.table.label}: {column_name(self.table, position)} may hold {what} or "
                "IDs; give the positions of the IDs with upper= and lower="
            )
