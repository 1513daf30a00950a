"""Choose the column for each role: upper, lower, weight, time and op."""

import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.cells import is_missing, listed, quote_value
from bicore_db.io.ops import op_word, resembles_op
from bicore_db.io.table import Options, Table
from bicore_db.io.times import is_date, is_epoch
from bicore_db.io.weights import is_number
from bicore_db.util.rows import OPS, SIDES

ROLES = ("upper", "lower", "weight", "time", "op")

# The usual names as `name_key` gives them, best first. Upper and lower names come in pairs.
USERS = str.split(
    "user customer reviewer buyer client member visitor account person author actor student "
    "developer username u"
)
ITEMS = str.split(
    "item movie product film book isbn asin sku song track artist business place location venue "
    "paper article page repo repository project course group tag i v"
)
ENDINGS = str.split("key uuid idx code no nr number name title")
SIDE_NAMES = [
    (["upper"], ["lower"]),
    (USERS, ITEMS),
    (
        str.split("source src from fromnode left row"),
        str.split("target dst dest destination to tonode right col"),
    ),
]
ID_NAMES = {name for pair in SIDE_NAMES for names in pair for name in names}
LONG_USERS, LONG_ITEMS = (
    names + [name + ending for name in names if name[1:] for ending in ENDINGS]
    for names in (USERS, [*ITEMS, "stockcode"])
)
WEIGHT_NAMES = str.split(
    "weight rating score stars overall count plays playcount clicks visits quantity qty amount "
    "value strength frequency weights ratings w"
)
TIME_NAMES = str.split("time timestamp datetime date ts unixtime epoch createdat updatedat t")
KNOWN_NAMES = {*ID_NAMES, *LONG_USERS, *LONG_ITEMS, *WEIGHT_NAMES, *TIME_NAMES, "op"}
LIST_NAME = re.compile(rf"({'|'.join(ITEMS[:-2])})(id)?(s|list|seq)|neighbou?rs|adjacency")
INDEX_NAME = re.compile(r"|unnamed\d*|index|indexlevel\d+|level\d+|rownames?|rownumber|id")
TYPE = re.compile(r"(?i):(token|float|double|int|long|string|date|datetime)(_seq)?\s*$")
# These search what `name_words` gives.
ID_ENDING = re.compile(r"(?<!pa)(?<!\bb)id$|code$| (no|nr|key|idx|index|number|token)$")
NO_QUANTITY = re.compile(r"(year|month|day|zip|time|date| at)$")
NO_WEIGHT = re.compile(
    r"\b(category|type|class|status|behaviou?r|action|event|genre|gender|sex|age|store|shop|region|"
    r"country|session|order|invoice|phone|fold|split|hour|week|timestamp|lat|latitude|lon|lng|"
    r"longitude)$"
)


def name_key(name: str) -> str:
    """`User ID`, `user_id`, `userId` and `user_id:token` are all `user`."""
    key = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", TYPE.sub("", name)).casefold())
    return key.removesuffix("id") or key


def name_words(name: str) -> str:
    """`InvoiceNo` is `invoice no`. The type `token` is kept, since it marks an ID."""
    name = name if name.endswith(":token") else TYPE.sub("", name)
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower().strip()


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
        raise ArgumentError(f"{role} must be a column's name or position, not {quote_value(asked)}")
    if isinstance(asked, str):
        for spell in (str, lambda name: TYPE.sub("", name).strip().casefold()):
            found = [i for i, name in enumerate(table.names or ()) if spell(name) == spell(asked)]
            if len(found) > 1:
                raise InputError(
                    f"{table.label}: columns {listed(found)} are all called {quote_value(asked)}; "
                    f"give {role}= a position"
                )
            if found:
                return found[0]
    if str(asked).isdecimal() and int(asked) < len(table.sample):
        return int(asked)
    raise InputError(f"{table.label}: no column {quote_value(asked)} for {role}; {_listing(table)}")


def _listing(table: Table) -> str:
    if table.names:
        return f"its columns are {listed(table.names)}"
    return f"its columns have no names, and the positions 0 to {len(table.sample) - 1}"


class Guess:
    """A table's roles: by the options, then by the usual names, then by content and order."""

    def __init__(self, table: Table, options: Options, changes: bool) -> None:
        self.table, self.options, self.roles = table, options, asked_roles(table, options)
        names = table.names or [""] * len(table.sample)
        self.own = len(names) - table.folders  # only its name gives a folder's column a role
        self.named = any(names[: self.own])
        self.keys, self.words = list(map(name_key, names)), list(map(name_words, names))
        self.filled = [[v for v in cells if not is_missing(v)] for cells in table.sample]

        self.take("op", self.called(["op"]) or self.op_columns(changes))
        weights = self.called(WEIGHT_NAMES)
        times = [i for i in self.called(TIME_NAMES) if i < self.own or self.share(i, is_date)]
        self.by_order = self.take_sides(avoid=weights + times)  # sides that no pair of names gave
        self.take("time", times)
        self.take("weight", weights)
        self.take("time", self.timelike())
        unweighed = options.weight is not False and "weight" not in self.roles
        self.quantities = self.numbers_left() if unweighed else []  # the first is the weight
        self.take("weight", self.quantities)
        self.left = [i for i in self.free() if self.filled[i] and i < self.own]
        refused = [role for role in ("weight", "time") if getattr(options, role) is False]
        self.roles = {r: self.roles[r] for r in ROLES if r in self.roles and r not in refused}

    def take(self, role: str, candidates: list[int]) -> None:
        free = [i for i in candidates if i not in self.roles.values()]
        if free and role not in self.roles:
            self.roles[role] = free[0]

    def free(self) -> list[int]:
        """The columns that have no role yet and are no row index."""
        free = [i for i in range(len(self.keys)) if i not in self.roles.values()]
        if not self.named:
            return free
        real = [i for i in free if not INDEX_NAME.fullmatch(self.keys[i])]
        others = [i for i in real if self.keys[i] not in WEIGHT_NAMES + TIME_NAMES]
        if len(others) < sum(side not in self.roles for side in SIDES):
            return sorted(real + [i for i in free if self.keys[i] == "id"])
        return real

    def called(self, names: list[str]) -> list[int]:
        found = [i for i in self.free() if self.keys[i] in names]
        return sorted(found, key=lambda i: (i >= self.own, names.index(self.keys[i])))

    def share(self, position: int, test: Callable[[Any], bool]) -> float:
        return sum(map(test, self.filled[position])) / max(len(self.filled[position]), 1)

    def op_columns(self, changes: bool) -> list[int]:
        free = [i for i in self.free() if self.keys[i] not in ID_NAMES]
        if len(self.keys) < 3:
            return []
        if not changes and not self.named:
            free = free[:1]
        is_op = resembles_op if changes else OPS.__contains__
        return [i for i in free if self.share(i, lambda v: is_op(op_word(v))) >= 0.5]

    def take_sides(self, avoid: list[int]) -> list[str]:
        for pair in (*SIDE_NAMES, (LONG_USERS, LONG_ITEMS)):
            found = {s: self.called(names) for s, names in zip(SIDES, pair, strict=True)}
            if all(found[side] or side in self.roles for side in SIDES):
                # Programs rely on the first two columns' order, so a longer name never swaps them.
                if pair[0] is LONG_USERS and [f[:1] for f in found.values()] == [[1], [0]]:
                    found = {"upper": [0], "lower": [1]}
                for side in SIDES:
                    self.take(side, found[side])
                return []
        open_sides = [side for side in SIDES if side not in self.roles]
        free = [i for i in self.free() if i not in avoid and self.share(i, is_date) < 1]
        free = [i for i in free if self.filled[i] or self.keys[i] or len(free) < 3]
        free.sort(key=lambda i: (i >= self.own, self.keys[i] not in ID_NAMES))
        chosen = sorted(free[: len(open_sides)], key=lambda i: (i < self.own, i))
        if len(chosen) < len(open_sides):
            raise InputError(
                f"{self.table.label}: found no two columns of IDs; {_listing(self.table)}. "
                "Name them with upper= and lower=" + (", or set sep=" * self.table.untyped)
            )
        self.roles.update(zip(open_sides, chosen, strict=True))
        return open_sides

    def timelike(self) -> list[int]:
        free = [i for i in self.free() if i < self.own]
        plain = [i for i in free if not ID_ENDING.search(self.words[i])]
        dated = [i for i in free if self.share(i, is_date) > 0.5]
        return dated + [i for i in plain if self.share(i, is_epoch) > 0.9]

    def numbers_left(self) -> list[int]:
        times = self.timelike()
        found = [i for i in self.free() if i < self.own and i not in times]
        if not self.named:
            first = found[:1] * ("time" not in self.roles)  # a bad weight must not hide its column
            return [i for i in found if self.share(i, is_number) > (0 if i in first else 0.5)]
        if (
            self.own > 3
            and not any(self.keys[self.own - 2 : self.own])
            and self.filled[self.own - 1]
        ):
            return []  # the header's last name stands for many columns
        plain = [i for i in found if not ID_ENDING.search(self.words[i])]
        plain = [i for i in plain if not NO_QUANTITY.search(self.words[i])]
        plain = [i for i in plain if self.share(i, is_number) >= 0.5]
        likely = [i for i in plain if not NO_WEIGHT.search(self.words[i])]
        return likely + [i for i in plain if likely and i not in likely]
