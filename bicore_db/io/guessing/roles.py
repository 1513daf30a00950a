"""Choose the column for each role: by option, then by usual name, then by content and position.

The roles are upper, lower, weight, time, op, and the clock that goes with a column of dates.
Position decides only in a table that has no column to spare.
"""

import re
from collections.abc import Callable
from typing import Any

from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.io.guessing import names
from bicore_db.io.options import Options, one_of
from bicore_db.io.tables import COLLECTIONS, Table, is_null, quote_value, quote_values
from bicore_db.io.values.ops import op_word, resembles_op
from bicore_db.io.values.times import is_clock, is_date, is_epoch
from bicore_db.io.values.weights import as_number, is_number
from bicore_db.util.rows import OPS, SIDES

OTHER_LAYOUTS = one_of("layout", ["matrix", "lists", "baskets"])
_CLOCK_NAME = re.compile(r"(time|clock|zeit|heure|hora)$")
_DURATION = re.compile(r"play|watch|listen|run|read|wait|dwell|elapsed|total")
_DATE_NAME = re.compile(r"\b(date|timestamp|datetime)$")
# A column of numbers with such a name may be an offset or a place, as well as a weight.
_DOUBTFUL_WEIGHT = re.compile(r"time|offset|position|\b(rank|lat|latitude|lon|lng|longitude)$")
_LIST_IN_TEXT = re.compile(r"\[.*\]|\S+(\|\S+)+")


def find_column(table: Table, role: str, column: str | int) -> int:
    """Return the position of a column, by its exact name, its loose name or its position."""

    def loose(name: object) -> str:
        return names.TYPE_SUFFIX.sub("", str(name)).strip().casefold()

    if isinstance(column, str):
        matches = [i for i, name in enumerate(table.names) if name == column]
        matches = matches or [
            i for i, name in enumerate(table.names) if loose(name) == loose(column)
        ]
        if len(matches) > 1:
            cause = f"the columns {quote_values(matches)} are all called {quote_value(column)}"
            raise table.refusal(cause, Message("give {} a position", Option(role)))
        if matches:
            return matches[0]
    if str(column).isdecimal() and int(column) < len(table.names):
        return int(column)
    raise table.refusal(f"no column {quote_value(column)} for {role}", _describe(table))


def _describe(table: Table) -> str:
    if any(table.names):
        return f"its columns are {quote_values(table.names)}"
    return f"its first row is {quote_values([cells[0] for cells in table.sample])}"


def choose_roles(table: Table, options: Options, sides_only: bool = False) -> dict[str, int]:
    """Return each role's position.

    With `sides_only` there is no time, and a weight only if it decides which rows are edges.
    """
    choice = RoleChoice(table, options, sides_only)
    choice.take_op()
    choice.take_named_sides()
    choice.take_named_weight()
    choice.take_time()
    if not choice.roles.keys() >= {*SIDES}:
        choice.take_sides_by_position()
    choice.take_unnamed_weight()
    return choice.result()


def is_read(role: str, name: str, options: Options, sides_only: bool) -> bool:
    """Return whether the column of a role is wanted."""
    if role not in SIDES and getattr(options, role.replace("clock", "time")) is False:
        return False
    if sides_only and role == "weight":
        return (
            options.missing == "skip" or options.min_weight is not None or names.is_quantity(name)
        )
    return not sides_only or role not in ("time", "clock")


class RoleChoice:
    """The roles of one table, as they are given out one after another."""

    def __init__(self, table: Table, options: Options, sides_only: bool = False) -> None:
        self.table, self.options, self.sides_only = table, options, sides_only
        self.words = list(map(names.words, table.names))
        self.width = len(table.names) - table.folder_keys
        self.values = [[cell for cell in cells if not is_null(cell)] for cells in table.sample]
        self.roles = {
            role: find_column(table, role, column)
            for role in (*SIDES, "weight", "time")
            if (column := getattr(options, role)) is not None
            and (column is not False or role in SIDES)
        }
        if len(set(self.roles.values())) < len(self.roles):
            raise ArgumentError(f"{' and '.join(self.roles)} must differ", place=table.label)
        # Columns that play no role, but are not to spare either.
        self.ignored = {
            i
            for i, name in enumerate(table.names)
            if self._is_index(i) or not (name or self.values[i])
        }

    def _is_index(self, position: int) -> bool:
        """Return whether a column numbers the rows. `id` does so only beside two others."""
        key = names.key(self.table.names[position])
        if not any(self.table.names[: self.width]) or not names.INDEX.fullmatch(key):
            return False
        values = list(map(str, self.values[position]))
        is_key = len(set(values)) == len(values)
        others = set(map(names.key, self.table.names)) - {*names.RATINGS, *names.QUANTITIES}
        if key == "id":
            return is_key and len(others - {*names.TIMES}) > 2
        return bool(key) or (position == 0 and is_key and all(map(str.isdecimal, values)))

    def free(self) -> list[int]:
        taken = self.ignored.union(self.roles.values())
        return [i for i in range(len(self.words)) if i not in taken]

    def named(self, usual: list[str]) -> list[int]:
        return [i for i in names.named(self.table.names, usual) if i not in self.roles.values()]

    def holds(self, position: int, test: Callable[[Any], object]) -> bool:
        """Return whether most of a column's first values pass a test."""
        values = self.values[position][:9]
        return 2 * sum(bool(test(value)) for value in values) > len(values)

    def take(self, role: str, candidates: list[int]) -> None:
        """Give an open role to its one candidate, and refuse several if the role is to be read."""
        if role in self.roles or not candidates:
            return
        if len(candidates) > 1 and self._is_read(role, candidates):
            raise self._doubt(role, candidates)
        self.roles[role] = candidates[0]
        self.ignored.update(candidates)

    def _is_read(self, role: str, candidates: list[int]) -> bool:
        columns = (self.table.names[i] for i in candidates)
        return any(is_read(role, name, self.options, self.sides_only) for name in columns)

    def _doubt(self, role: str, candidates: list[int]) -> InputError:
        first = Option(role, self.table.names[candidates[0]] or candidates[0])
        shown = quote_values(list(map(self.table.name, candidates)))
        return self.table.refusal(
            f"cannot tell whether the {role} is {'one of ' * (len(candidates) > 1)}{shown}",
            Message("name it, as in {}, or take none with {}", first, Option(role, False)),
        )

    def take_op(self) -> None:
        def is_op(value: object) -> bool:
            return resembles_op(op_word(value)) if self.options.changes else op_word(value) in OPS

        free = [i for i in self.free() if not names.is_usual(self.table.names[i])]
        if not self.options.changes and not any(self.table.names):
            free = free[:1]
        by_content = [i for i in free if len(self.words) > 2 and self.holds(i, is_op)]
        self.take("op", (self.named(["op"]) or by_content)[:1])

    def take_named_sides(self) -> None:
        for upper_names, lower_names in (*names.SIDE_PAIRS, (names.BASKETS, names.ITEMS)):
            found = {"upper": self.named(upper_names), "lower": self.named(lower_names)}
            if upper_names is names.BASKETS:  # A number that never repeats is only the row's.
                found["upper"] = list(filter(self._repeats, found["upper"]))
            if all(found[side] or side in self.roles for side in SIDES):
                for side in SIDES:
                    self.take(side, found[side][:1])
                return

    def _repeats(self, position: int) -> bool:
        return len(set(map(str, self.values[position]))) < len(self.values[position])

    def take_named_weight(self) -> None:
        usual = names.RATINGS + names.QUANTITIES
        free = [i for i in self.free() if i < self.width]
        exact = [i for i in free if names.key(self.table.names[i]) in usual]
        longer = [
            i
            for i in free
            if not set(self.words[i].split()).isdisjoint(usual)
            and not names.ID_ENDING.search(self.words[i])
            and not _DATE_NAME.search(self.words[i])
            and self.holds(i, is_number)
        ]
        self.take("weight", exact or longer)

    def take_time(self) -> None:
        """Take a column with a usual name, or else the one of dates, and the clock beside it."""
        free = [i for i in self.free() if i < self.width or self.holds(i, is_date)]
        dates = [i for i in free if self.holds(i, is_date) or _DATE_NAME.search(self.words[i])]
        days = dates or [i for i in free if not self.words[i] and self.holds(i, is_epoch)]
        named = self.roles.get("time")
        if named is not None and days and self._is_clock_of(named, days):
            self.roles.update(time=days[0], clock=named)
        elif named is not None:
            days = [named]
        clocks = [i for i in free if i not in days and self._is_clock_of(i, days)]
        self.ignored.update(clocks)
        usual = [i for i in self.named(names.TIMES) if i in free and i not in clocks]
        self.take("time", usual[:1] or dates or (days[:1] if clocks else []))
        self.ignored.update(dates)
        if (
            named is None
            and "time" in self.roles
            and not self.holds(self.roles["time"], _has_clock)
        ):
            self.take("clock", clocks[:1])

    def _is_clock_of(self, position: int, dates: list[int]) -> bool:
        words = self.words[position]
        if not words:  # A song's length is written as 2:18, so one digit of hours will not do.
            is_beside = position - 1 in dates or position + 1 in dates
            return is_beside and self.holds(position, lambda v: is_clock(v) and len(str(v)) > 4)
        if dates and words in ("time", *(self.words[i].replace("date", "time") for i in dates)):
            # If this is no clock that can be read, it is to be refused.
            return not self.holds(position, lambda value: is_date(value) or is_epoch(value))
        is_named = _CLOCK_NAME.search(words) and not _DURATION.search(words)
        return bool(is_named) and self.holds(position, is_clock)

    def take_sides_by_position(self) -> None:
        """Take the first columns that are left, if all that follows them is a weight or a time."""
        sides = [side for side in SIDES if side not in self.roles]
        free = sorted(self.free(), key=lambda i: i < self.width)  # A folder stands to the left.
        self.roles.update(zip(sides, free, strict=False))
        self._take_epoch()
        spare = self.free()
        if "weight" not in self.roles and spare and self._may_be_weight(spare[0]):
            spare = spare[1:]
        if len(free) < len(sides):
            problem = "it has no two columns of IDs"
        elif self.table.is_json:
            problem = "its keys have no usual names"
        elif len(sides) == 2 and len(free) > 2 and self._may_be_a_matrix(*free[:3]):
            problem = "it may be a matrix"
        elif spare:
            problem = "it has columns to spare"
        else:
            problem = next(filter(None, map(self._why_no_side, free[: len(sides)])), "")
        if problem:
            raise self.table.refusal(
                f"cannot tell the two sides, as {problem}; {_describe(self.table)}",
                Message("name them with {} and {}, or give {}", *map(Option, SIDES), OTHER_LAYOUTS),
            )
        self._refuse_a_sentence()

    def _may_be_a_matrix(self, labels: int, first: int, second: int) -> bool:
        """Return whether distinct labels stand before two named columns of like numbers."""
        if self.options.layout or not self.words[first] or self._is_described(first):
            return False
        cells, others = ({*map(as_number, self.values[i])} for i in (first, second))
        are_alike = self.holds(first, is_number) and cells <= others | {0}
        return are_alike and len(self.values[labels]) > 2 and not self._repeats(labels)

    def _why_no_side(self, position: int) -> str:
        name, values = quote_value(self.table.name(position)), self.values[position]
        if names.DATE_PART.search(self.words[position]):
            return f"{name} is a part of a date"
        if any(as_number(value) % 1 > 0 for value in values) and all(map(is_number, values)):
            return f"{name} has fractions"
        is_plural = names.LIST.fullmatch(names.key(self.table.names[position]))
        is_list = is_plural and any(re.search("[ ,;]", str(value)) for value in values)
        if self.options.layout is None and (is_list or self.holds(position, _is_list)):
            return f"{name} holds lists"
        return ""

    def _refuse_a_sentence(self) -> None:
        """One line of words between spaces, such as `403 Forbidden`, is likelier a message."""
        table = self.table
        if table.sep != " " or self.options.sep or any(table.names) or len(table.sample[0]) > 1:
            return
        cells = [str(table.sample[self.roles[side]][0]) for side in SIDES]
        is_change = self.options.changes and len(table.names) > 2
        if any(cell.endswith(":") or (cell.isalpha() and not is_change) for cell in cells):
            remedy = Message("if it is an edge, give {}", Option("sep", " "))
            raise table.refusal(f"its one line may be a message; {_describe(table)}", remedy)

    def _take_epoch(self) -> None:
        free = [i for i in self.free() if i < self.width and self.holds(i, is_epoch)]
        self.take("time", [i for i in free if not self._is_described(i)])

    def _is_described(self, position: int) -> bool:
        """Return whether a column's name is that of an ID, a category or a part of a date."""
        kinds = (names.ID_ENDING, names.CATEGORY, names.DATE_PART)
        is_side = names.stem(self.table.names[position]) in names.USERS + names.ITEMS
        return is_side or any(kind.search(self.words[position]) for kind in kinds)

    def _may_be_weight(self, position: int) -> bool:
        if position >= self.width or self._is_described(position):
            return False
        # Without names one number is enough, so that bad weights cannot hide their column.
        is_bare = not any(self.table.names)
        return (
            any(map(is_number, self.values[position]))
            if is_bare
            else self.holds(position, is_number)
        )

    def take_unnamed_weight(self) -> None:
        self._take_epoch()
        numbers = list(filter(self._may_be_weight, self.free()))
        is_doubtful = numbers and (
            _DOUBTFUL_WEIGHT.search(self.words[numbers[0]])
            or any(re.match(r"0\d", str(value)) for value in self.values[numbers[0]][:20])
        )
        if is_doubtful and "weight" not in self.roles and self._is_read("weight", numbers):
            raise self._doubt("weight", numbers)
        self.take("weight", numbers)
        # Removals need no weight, so after a run of them the weights' column is still empty.
        ops = self.values[self.roles["op"]] if "op" in self.roles else []
        if not any(self.table.names) and {*map(op_word, ops)} == {"remove"}:
            empty = [i for i in range(self.roles["lower"], self.width) if not self.values[i]]
            self.take("weight", empty[:1])

    def result(self) -> dict[str, int]:
        """Return the roles to read. The others only kept their columns from the sides."""
        order = ("upper", "lower", "weight", "time", "clock", "op")
        roles = {role: self.roles[role] for role in order if role in self.roles}
        return {role: i for role, i in roles.items() if self._is_read(role, [i])}


def _has_clock(value: object) -> bool:
    return bool(re.search(r"\d:\d\d", str(value).replace("00:00:00", "")))


def _is_list(value: object) -> bool:
    return isinstance(value, COLLECTIONS) or bool(_LIST_IN_TEXT.fullmatch(str(value)[:200]))
