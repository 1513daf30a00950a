"""Choose the column for each role: upper, lower, weight, time, op, and a clock's date."""

import numbers
import re
import unicodedata
from collections.abc import Callable

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.changes import op_word, resembles_op
from bicore_db.io.clocks import Clocks
from bicore_db.io.options import Options
from bicore_db.io.table import ROLES, Table, is_missing, quote_value, quote_values
from bicore_db.io.times import is_date, is_epoch
from bicore_db.io.weights import is_number
from bicore_db.util.rows import OPS, SIDES

# The usual names of columns follow, as `name_key` gives them. Each list has its best name first.
USER_NAMES = str.split(
    "user customer reviewer buyer client member visitor account person author actor student "
    "developer username u"
)
_ITEM_WORDS = str.split(
    "item movie product film book isbn asin sku song track artist business place location venue "
    "paper article page repo repository project course group tag"
)
_ITEM_NAMES = [*_ITEM_WORDS, "i", "v"]
# The names of an upper side count only together with a lower side's name of the same pair.
_SIDE_NAME_PAIRS = [
    (["upper"], ["lower"]),
    (USER_NAMES, _ITEM_NAMES),
    (
        str.split("source src from fromnode left row"),
        str.split("target dst dest destination to tonode right col"),
    ),
]
ID_NAMES = {name for pair in _SIDE_NAME_PAIRS for names in pair for name in names}
WEIGHT_NAMES = str.split(
    "weight rating score stars overall count plays playcount clicks visits quantity qty amount "
    "value strength frequency weights ratings w"
)
TIME_NAMES = str.split("time timestamp datetime date ts unixtime epoch createdat updatedat t")


def _with_endings(names: list[str]) -> list[str]:
    """Return the names, and then their longer forms, such as `productcode`."""
    endings = str.split("key uuid idx code no nr number name title")
    return names + [name + ending for name in names if len(name) > 1 for ending in endings]


LONG_USER_NAMES = _with_endings(USER_NAMES)
LONG_ITEM_NAMES = _with_endings([*_ITEM_NAMES, "stockcode"])
KNOWN_NAMES = {*ID_NAMES, *LONG_USER_NAMES, *LONG_ITEM_NAMES, *WEIGHT_NAMES, *TIME_NAMES, "op"}
SIDE_NAMES = {"upper": ["upper", *LONG_USER_NAMES], "lower": ["lower", *LONG_ITEM_NAMES]}
LABEL_NAMES = {
    start + end
    for start in ("", "first", "full", "short", "display", *USER_NAMES, *_ITEM_WORDS)
    for end in ("name", "title", "label")
}
LIST_NAME = re.compile(rf"({'|'.join(_ITEM_WORDS)})(id)?(s|list|seq)|neighbou?rs|adjacency")
INDEX_NAME = re.compile(r"|unnamed\d*|index|indexlevel\d+|level\d+|rownames?|rownumber|id")
# RecBole and Neo4j write a type after a column's name.
TYPE_SUFFIX = re.compile(r"(?i):(token|float|double|int|long|string|date|datetime)(_seq)?\s*$")
# These three search what `name_words` gives.
ID_ENDING = re.compile(r"(?<!pa)(?<!\bb)id$|code$| (no|nr|key|idx|index|number|token)$")
NOT_A_QUANTITY = re.compile(r"(year|month|day|zip|time|date| at)$")
UNLIKELY_WEIGHT = re.compile(
    r"\b(category|type|class|status|behaviou?r|action|event|genre|gender|sex|age|store|shop|region|"
    r"country|session|order|invoice|phone|fold|split|hour|week|timestamp|lat|latitude|lon|lng|"
    r"longitude)$"
)


def name_key(name: str) -> str:
    """Return the form in which names are compared: `User ID` and `user_id:token` are `user`."""
    name = unicodedata.normalize("NFKC", TYPE_SUFFIX.sub("", name))
    key = re.sub(r"[\W_]", "", name.casefold())
    return key.removesuffix("id") or key


def name_words(name: str) -> str:
    """Return a name as words: `InvoiceNo` is `invoice no`. `:token` stays, as it marks an ID."""
    if not name.endswith(":token"):
        name = TYPE_SUFFIX.sub("", name)
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower().strip()


def named_roles(table: Table, options: Options) -> dict[str, int]:
    """Return the position of each column that the options name for a role."""
    roles: dict[str, int] = {}
    for role in ("upper", "lower", "weight", "time"):
        column = getattr(options, role)
        if column is not None and (column is not False or role in SIDES):
            roles[role] = find_column(table, role, column)
    if len(set(roles.values())) < len(roles):
        raise ArgumentError(f"{' and '.join(roles)} must be different columns", place=table.label)
    return roles


def find_column(table: Table, role: str, column: object) -> int:
    """Return the position of a column, by its exact name, its loose name or its position."""
    if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
        raise ArgumentError(
            f"{role} must be a column's name or position, not {quote_value(column)}"
        )
    if isinstance(column, str):
        names = table.names or []
        matches = [i for i, name in enumerate(names) if name == column]
        if not matches:
            matches = [i for i, name in enumerate(names) if _loose(name) == _loose(column)]
        if len(matches) > 1:
            raise InputError(
                f"columns {quote_values(matches)} are all called {quote_value(column)}",
                place=table.label,
                remedy=f"give {role}= a position",
            )
        if matches:
            return matches[0]
    if str(column).isdecimal() and int(column) < len(table.sample):
        return int(column)
    raise InputError(
        f"no column {quote_value(column)} for {role}; {_describe_columns(table)}", place=table.label
    )


def _loose(name: str) -> str:
    return TYPE_SUFFIX.sub("", name).strip().casefold()


def _describe_columns(table: Table) -> str:
    if table.names:
        return f"its columns are {quote_values(table.names)}"
    return f"its columns have no names, and the positions 0 to {len(table.sample) - 1}"


class ColumnGuess:
    """A table's roles, chosen by the options, then by the usual names, then by content and order.

    It also keeps the evidence that the checks need. It does not change once it is made.
    """

    roles: dict[str, int]  # role → position
    keys: list[str]  # by column, its `name_key`
    words: list[str]  # by column, its `name_words`
    values: list[list[object]]  # by column, the cells of its sample that are not missing
    width: int  # the number of columns, without those that folders' names give
    has_names: bool
    sides_by_order: list[str]  # the sides that neither an option nor a pair of usual names gave
    weight_candidates: list[int]  # If no name gave the weight, it is the first of these columns.
    clocks: Clocks
    unused: list[int]  # the columns that have values and no role

    def __init__(self, table: Table, options: Options, changes: bool) -> None:
        self.table = table
        self.options = options
        self.changes = changes
        names = table.names or [""] * len(table.sample)
        self.width = len(names) - table.folder_columns
        self.has_names = any(names[: self.width])
        self.keys = list(map(name_key, names))
        self.words = list(map(name_words, names))
        self.values = [[cell for cell in cells if not is_missing(cell)] for cells in table.sample]
        self.clocks = Clocks(table, self.words)

        self.roles = named_roles(table, options)
        self._assign("op", self._columns_named(["op"]) or self._op_columns())
        weights = self._columns_named(WEIGHT_NAMES)
        times = [
            i for i in self._columns_named(TIME_NAMES) if i < self.width or self.share(i, is_date)
        ]
        self.sides_by_order = []
        if not self._assign_sides_by_name():
            not_ids = weights + times + self.clocks.not_ids()
            self.sides_by_order = self._assign_sides_by_order(avoid=not_ids)
        self._assign("time", [i for i in times if not self.lacks_dates(i)])
        self._assign("weight", weights)
        self._assign("time", self._time_columns())
        self.roles = self.clocks.joined(self.roles, time_is_named=options.time is not None)
        needs_weight = options.weight is not False and "weight" not in self.roles
        self.weight_candidates = self._quantity_columns() if needs_weight else []
        self._assign("weight", self.weight_candidates)
        self.unused = [i for i in self._free_columns() if self.values[i] and i < self.width]
        # A role that the caller declined was still assigned, so that its column got no other.
        self.roles = {
            role: self.roles[role]
            for role in (*ROLES, "date")
            if role in self.roles and getattr(options, role, None) is not False
        }

    def lacks_dates(self, position: int) -> bool:
        """Return whether a column holds times of day, even in a form that is not read."""
        if position in self.clocks.columns:
            return True
        neighbours = [i for i in (position - 1, position + 1) if 0 <= i < self.width]
        return (
            self.keys[position] == "time"
            and any(self.keys[i] == "date" and self.values[i] for i in neighbours)
            and not self.share(
                position, lambda cell: is_epoch(cell) or (is_date(cell) and len(str(cell)) > 8)
            )
        )

    def share(self, position: int, test: Callable[[object], object]) -> float:
        """Return the share of a column's sampled values that pass a test."""
        values = self.values[position]
        return sum(bool(test(value)) for value in values) / max(len(values), 1)

    def _assign(self, role: str, candidates: list[int]) -> None:
        free = [i for i in candidates if i not in self.roles.values()]
        if free and role not in self.roles:
            self.roles[role] = free[0]

    def _free_columns(self) -> list[int]:
        """Return the columns that have no role yet and are no row index."""
        free = [i for i in range(len(self.keys)) if i not in self.roles.values()]
        if not self.has_names:
            return free
        data = [i for i in free if not INDEX_NAME.fullmatch(self.keys[i])]
        possible_sides = [i for i in data if self.keys[i] not in WEIGHT_NAMES + TIME_NAMES]
        if len(possible_sides) < sum(side not in self.roles for side in SIDES):
            return sorted(data + [i for i in free if self.keys[i] == "id"])
        return data

    def _columns_named(self, names: list[str]) -> list[int]:
        """Return the free columns that have one of these names, best first."""
        matches = [i for i in self._free_columns() if self.keys[i] in names]
        return sorted(matches, key=lambda i: (i >= self.width, names.index(self.keys[i])))

    def _op_columns(self) -> list[int]:
        def is_op(value: object) -> bool:
            return resembles_op(op_word(value)) if self.changes else op_word(value) in OPS

        if len(self.keys) < 3:
            return []
        free = [i for i in self._free_columns() if self.keys[i] not in ID_NAMES]
        if not self.changes and not self.has_names:
            free = free[:1]
        return [i for i in free if self.share(i, is_op) >= 0.5]

    def _assign_sides_by_name(self) -> bool:
        """Assign the sides by a pair of usual names, and return whether both now have a column."""
        for upper_names, lower_names in (*_SIDE_NAME_PAIRS, (LONG_USER_NAMES, LONG_ITEM_NAMES)):
            uppers, lowers = self._columns_named(upper_names), self._columns_named(lower_names)
            if (uppers or "upper" in self.roles) and (lowers or "lower" in self.roles):
                # Programs rely on the first two columns' order, so a longer name never swaps them.
                if upper_names is LONG_USER_NAMES and uppers[:1] == [1] and lowers[:1] == [0]:
                    uppers, lowers = [0], [1]
                self._assign("upper", uppers)
                self._assign("lower", lowers)
                return True
        return False

    def _assign_sides_by_order(self, avoid: list[int]) -> list[str]:
        """Give the open sides the first columns that could hold IDs, and return those sides."""
        sides = [side for side in SIDES if side not in self.roles]
        free = [i for i in self._free_columns() if i not in avoid and self.share(i, is_date) < 1]
        if len(free) >= 3:
            free = [i for i in free if self.values[i] or self.keys[i]]
        free.sort(key=lambda i: (i >= self.width, self.keys[i] not in ID_NAMES))
        # A folder's key stands to the left of its files' columns.
        chosen = sorted(free[: len(sides)], key=lambda i: (i < self.width, i))
        if len(chosen) < len(sides):
            remedy = f"{_describe_columns(self.table)}. Name them with upper= and lower="
            if self.table.untyped:
                remedy += ", or set sep="
            raise InputError("found no two columns of IDs", place=self.table.label, remedy=remedy)
        self.roles.update(zip(sides, chosen, strict=True))
        return sides

    def _time_columns(self) -> list[int]:
        """Return the free columns of dates, and then those of epoch numbers."""
        free = [i for i in self._free_columns() if i < self.width and not self.lacks_dates(i)]
        dates = [i for i in free if self.share(i, is_date) > 0.5]
        not_ids = [i for i in free if not ID_ENDING.search(self.words[i])]
        return dates + [i for i in not_ids if self.share(i, is_epoch) > 0.9]

    def _quantity_columns(self) -> list[int]:
        """Return the free columns of numbers that could be the weight, likeliest first."""
        times = self._time_columns() + self.clocks.columns
        free = [i for i in self._free_columns() if i < self.width and i not in times]
        if not self.has_names:
            # One number is enough in the weight's usual place, so bad weights cannot hide it.
            usual = free[:1] if "time" not in self.roles else []
            return [i for i in free if self.share(i, is_number) > (0 if i in usual else 0.5)]
        last_two_keys = self.keys[self.width - 2 : self.width]
        if self.width > 3 and not any(last_two_keys) and self.values[self.width - 1]:
            return []  # The header's last name stands for many columns.
        quantities = [
            i
            for i in free
            if not ID_ENDING.search(self.words[i])
            and not NOT_A_QUANTITY.search(self.words[i])
            and self.share(i, is_number) >= 0.5
        ]
        likely = [i for i in quantities if not UNLIKELY_WEIGHT.search(self.words[i])]
        return likely + [i for i in quantities if i not in likely] if likely else []
