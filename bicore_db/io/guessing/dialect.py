"""Choose a text table's separator, and tell its titles and its header from its rows.

DuckDB's and Python's sniffers split no runs of spaces, and take a title for the header.
"""

import re
from collections import Counter
from itertools import chain, takewhile
from operator import not_
from typing import NamedTuple

from bicore_db.errors import InputError, Message, Place
from bicore_db.io.guessing import names
from bicore_db.io.options import LookupOptions, Options, one_of
from bicore_db.io.tables import NULL_WORDS, quote_value
from bicore_db.io.values.times import is_clock, is_date
from bicore_db.io.values.weights import as_number, is_number
from bicore_db.util.rows import OPS

# These mark an edge in a matrix, or the lack of one.
MARKS = {"x": True, "yes": True, "true": True, "no": False, "false": False}
_SEPARATORS = ("\x01", "\t", "::", ";", "|", ",")  # The rarer inside a field, the earlier.
_QUOTED = re.compile(r'(?<![^\s,;|:])"[^"]*"')
_TOP_ROWS = 20  # A header stands within these.


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]  # trimmed, and not all empty


class Head(NamedTuple):
    """What stands above a table's first row."""

    size: int  # how many of the rows
    names: list[str]  # "" for a column without one


def find_separator(text: str, options: Options) -> str:
    """Return the separator of a table's first lines. " " stands for runs of spaces and tabs."""
    text = _QUOTED.sub("q", text)
    lines = [line.strip(" ") for line in text.split("\n") if line.strip(" \t,;|")]
    if options.has_lists:
        return _separator_of_lists(lines, options)
    body = lines[len(lines) // 2 :]  # Titles are at the top.
    splitting = [sep for sep in _SEPARATORS if 2 * sum(sep in line for line in body) > len(body)]
    if not splitting:
        return " "
    sep = max(splitting, key=lambda sep: _fit(sep, lines, body))
    # In `1 10<tab>4.5` and `1 10 4,5`, it is the spaces that separate.
    has_spaces = any(re.match(r"\d+ +\d+\s", line) for line in lines)
    if has_spaces and all(_is_value(cell) for line in body for cell in line.split()):
        return " "
    if sep == "," and all(re.fullmatch(r"[^\s,]+ [^\s,]+ \d+,\d+", line) for line in body):
        raise InputError(
            f"the comma in {quote_value(body[0])} may be a separator or a decimal mark",
            remedy=Message("give {}", one_of("sep", ", ")),
        )
    return sep


def _fit(sep: str, lines: list[str], body: list[str]) -> tuple[int, ...]:
    """Rank a separator: by a header that it splits, by rows of one width, and by that width."""
    if sep == "\t" and all(re.search("[,;]\t", line) for line in body):  # The tabs only pad.
        return ()
    splits_names = any(sum(map(names.is_usual, line.split(sep)[:50])) > 1 for line in lines[:9])
    rows_of_one_width = max(Counter(line.count(sep) for line in body).values())
    width = body[-1].count(sep) - (sep == ",") * body[-1].count(", ")  # Prose has `, ` too.
    return splits_names, rows_of_one_width, not sep.isprintable(), width


def _separator_of_lists(lines: list[str], options: Options) -> str:
    """A row may have one ID, and a list in a cell may have a separator of its own."""
    for sep in "\t;|,":
        if lines and sum(map(names.is_known, lines[0].split(sep)[:50])) > 1:
            return sep
    lines = lines[len(lines) > 2 :]  # The first may be a title.
    if options.layout == "baskets":
        default = "," if "q" in lines and not any("q " in line for line in lines) else " "
        return next((sep for sep in "\t;|," if any(sep in line for line in lines)), default)
    if all(re.match(r"[^\s:]+:(\s|$)", line) for line in lines):
        return ":"
    firsts = (re.match(r"[^[\t;|,]*([\t;|,])", line) for line in lines)
    found = Counter(match[1] for match in firsts if match)
    return max(found, key=found.__getitem__, default=" ")


def _is_value(cell: str) -> bool:
    if not re.search(r"\d", cell[:20]):
        return cell in NULL_WORDS
    return is_number(cell) or is_date(cell) or is_clock(cell)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def filled(cells: list[str]) -> list[str]:
    """Return a row's cells without the empty ones at its end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def find_head(rows: list[Row], comment: list[str], sep: str, options: Options) -> Head:
    """Return the titles and the header among the first rows. `comment` is the last one's cells."""
    top = _Top(rows, sep, options)
    start = 0
    while options.skip is None and start < min(len(rows) - 1, _TOP_ROWS) and top.is_title(start):
        start += 1
    if options.header is False:
        return Head(start, [""] * top.width)
    if (named := top.find_names(start)) is not None:
        return top.with_header(named)
    if options.header or top.is_header(start):
        return top.with_header(start)
    if len(comment) == top.width and top.has_names(comment):
        return Head(start, comment)
    if not isinstance(options, LookupOptions):
        top.check_first_row(start)
    return Head(start, [""] * top.width)


class _Top:
    """A table's first rows. The later half of them, its body, shows what a row is like."""

    def __init__(self, rows: list[Row], sep: str, options: Options) -> None:
        self.rows, self.sep, self.options = rows, sep, options
        self.body = [row.cells for row in rows[len(rows) // 2 :]]
        widths = Counter(len(row.cells) for row in rows[(len(rows) - 1) // 2 :])
        self.width = max(widths, key=lambda width: (widths[width], width))
        if options.has_lists:
            self.width = 2 if options.layout == "lists" else 1
        elif isinstance(options, LookupOptions) and len(rows) > 1:  # A label may hold separators.
            widths = Counter(max(len(row.cells), min(self.width, 2)) for row in rows[-9:])
            self.width = max(widths, key=lambda width: (widths[width], -width))
            if sep == " ":
                numbers = len(list(takewhile(_is_value, rows[-1].cells)))
                self.width = min(self.width, max(numbers + 1, 2))
        elif self.body[0][0].lower() in OPS and self.width > 2:  # A removal may lack its weight.
            are_removals = all(row.cells[0].lower() == "remove" for row in rows)
            self.width = max(4 * are_removals, *(len(row.cells) for row in rows))

    def column(self, position: int) -> list[str]:
        cells = (cells[position] for cells in self.body[-9:] if position < len(cells))
        return [cell for cell in cells if cell and cell not in NULL_WORDS]

    def recurs(self, index: int) -> bool:
        """Return whether one of a row's cells comes again in its column, as no name does."""
        row = self.rows[index]
        later = (other for other in self.rows[index + 1 :] if other.cells != row.cells)
        if self.options.has_lists:
            words = set(re.findall(r"\w+", row.text))
            return any(words.intersection(re.findall(r"\w+", other.text)) for other in later)
        pairs = (zip(row.cells, other.cells, strict=False) for other in later)
        return any(own and own == other for own, other in chain.from_iterable(pairs))

    def words_above_digits(self, cells: list[str]) -> int:
        """Count a row's words above columns of values, or above codes if they have no digits."""

        def is_above(cell: str, column: list[str]) -> bool:
            has_codes = _shape(cell) == cell and all(_shape(code) != code for code in column)
            return bool(column) and (has_codes or all(map(_is_value, column)))

        words = (i for i, cell in enumerate(cells) if cell and not _is_value(cell))
        return sum(is_above(cells[i], self.column(i)) for i in words)

    def has_names(self, cells: list[str]) -> bool:
        """Return whether a row has a given name or two usual ones, and nothing that is no name."""
        keys = set(map(names.key, cells[:200]))
        given = {names.key(name) for name in self.options.named_columns if isinstance(name, str)}
        is_named = bool(keys & given) or sum(map(names.is_known, cells[:200])) > 1
        if self.options.has_lists:
            is_named |= any(map(names.LIST.fullmatch, keys))
        return is_named and not any(map(_is_value, cells)) and cells[0].lower() not in OPS

    def is_title(self, index: int) -> bool:
        row = self.rows[index]
        cells = list(filter(None, row.cells))
        if all(map(_is_value, row.text.strip(self.sep).split()[:50])) or self.recurs(index):
            return False
        stands_apart = self.rows[index + 1].line > row.line + 1
        if self.options.has_lists:
            are_all_apart = self.rows[-1].line > self.rows[-2].line + 1
            has_numbers = not any(re.search("[a-zA-Z]", "".join(cells)) for cells in self.body)
            return (stands_apart and not are_all_apart) or (has_numbers and self._is_words(row))
        if self.sep == " " and len(cells) > self.width:
            return self.words_above_digits(cells) > 1 or stands_apart
        is_remark = cells[0][0] in "#%" or cells[0].endswith(":") or stands_apart
        if len(cells) < self.width and (is_remark or len(cells) == 1):
            return not self.has_names(cells) and not all(map(_is_value, cells))
        return cells[0].endswith(":") and is_date(cells[-1])

    def _is_words(self, row: Row) -> bool:
        """Return whether a line above lists of numbers is words, which name no column."""
        return _shape(row.text) == row.text and not self.has_names(row.cells)

    def find_names(self, start: int) -> int | None:
        """Return the index of a row of usual names, unless an edge stands above it."""
        is_fixed = self.options.skip is not None or self.options.unfolds
        for index, row in enumerate(self.rows[start : start + 1 if is_fixed else _TOP_ROWS], start):
            below = [other.cells for other in self.rows[index + 1 : index + 2]]
            is_title = self.sep == " " and below != [row.cells] and any(map(self.has_names, below))
            is_edge = len(row.cells) > 1 and (self.recurs(index) or all(map(_is_value, row.cells)))
            if is_title and not all(map(_is_value, row.cells)):
                continue
            if self.has_names(row.cells):
                # A name of one letter may well be an ID.
                return None if is_edge and max(map(len, row.cells)) == 1 else index
            if is_edge:
                break
        return None

    def is_header(self, index: int) -> bool:
        """Return whether a row without usual names is a header all the same."""
        cells = filled(self.rows[index].cells)
        if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # as pandas writes
            return True
        if self.options.layout == "matrix":
            margin = min(len(list(takewhile(not_, row.cells))) for row in self.rows)
            corner, *labels = cells[margin:]
            is_apart = _shape(corner) == corner and all(map(_is_value, self.column(margin)))
            is_corner = not corner or names.is_usual(corner) or is_apart
            return _could_be_labels(labels) and (is_corner or not all(map(_is_value, labels)))
        if any(map(_is_value, cells)) or cells[0].lower() in OPS:
            return False
        if self.options.has_lists:  # The columns may be numbered, as in `item1`, `item2`.
            numbers = [re.sub(r"\D", "", cell) for cell in cells[-2:]]
            is_numbered = numbers in ([str(n - 1), str(n)] for n in range(len(cells) + 1))
            later = (row.cells for row in self.rows[index + 1 :])
            return is_numbered and set(cells).isdisjoint(chain.from_iterable(later))
        return self.words_above_digits(cells) > 0 and not self.recurs(index)

    def with_header(self, index: int) -> Head:
        """Return the head that ends with a header, which may have fewer cells than the rows."""
        header = filled(self.rows[index].cells)
        below = [filled(row.cells) for row in self.rows[index + 1 :]]
        widths = set(map(len, below))
        extra = widths.pop() - len(header) if len(widths) == 1 else 0
        is_counted = all(cells[0] == str(number) for number, cells in enumerate(below, 1))
        if self.options.has_lists:
            header += [""] * (self.width - len(header))
        elif extra == 1 and (self.options.layout == "matrix" or (is_counted and len(below) > 1)):
            header.insert(0, "")  # R writes no name above its rows' labels.
        elif extra > 0 and (is_clock(below[0][-1]) or len(header) > 4):
            header += [
                ""
            ] * extra  # The last name stands for a date and its clock, or for features.
        has_rule = below and re.fullmatch(r"[-+|: ]*---[-+|: ]*", self.rows[index + 1].text[:999])
        return Head(index + 1 + bool(has_rule), header)

    def check_first_row(self, index: int) -> None:
        """Refuse a first row that may be a header, a title, a comment or a line of counts."""
        row = self.rows[index]
        guesses = self.options.skip is None and not self.options.unfolds
        later = (other for other in self.rows[index + 1 : _TOP_ROWS] if len(other.text) > 7)
        header = next((other for other in later if self.has_names(other.cells)), None)
        if guesses and (header or self._may_be_remark(row)):
            skip = header.line - 1 if header else row.line
            doubt, choice = "stand above the table", one_of("skip", [skip, row.line - 1])
        elif self._may_be_header(index):
            doubt, choice = "be a header", one_of("header", [True, False])
        else:
            return
        raise InputError(
            f"{quote_value(row.text)} may {doubt}, or be its first row",
            place=Place(unit="line", number=row.line),
            remedy=Message("give {}", choice),
        )

    def _may_be_remark(self, row: Row) -> bool:
        cells = list(filter(None, row.cells))
        if cells[0][0] in "#%":
            return all(map(is_number, [cells[0][1:], *self.column(0)]))
        if not all(map(str.isdecimal, cells)):
            return self.sep == " " and self.words_above_digits(cells) > 1
        # A line of counts has another width, or it has the last IDs and the number of rows.
        if len(cells) != 3 or len(row.cells) != self.width or len(self.rows) < 9:
            return len(row.cells) != self.width and len(cells) < 4
        later = (zip(cells, other.cells, strict=False) for other in self.rows[1:])
        is_greatest = all(as_number(a) >= as_number(b) for a, b in chain.from_iterable(later))
        return is_greatest and as_number(cells[2]) >= len(self.rows) - 1

    def _may_be_header(self, index: int) -> bool:
        cells = filled(self.rows[index].cells)
        if self.options.layout == "matrix":
            return not _is_value(cells[0]) and _could_be_labels(cells[1:])
        is_corner = names.key(cells[0]) in names.USERS[:-1] and not self.options.has_lists
        if is_corner and len(cells) > 2 and all(map(str.isdecimal, cells[1:])):  # as in a matrix
            return all(row.cells[0] != cells[0] for row in self.rows[index + 1 :])
        if self.options.has_lists:
            is_regular = {len(row.cells) for row in self.rows} == {len(cells)}
            is_edge = _shape(cells[0]) != cells[0] or (len(cells) > self.width and not is_regular)
        else:  # Codes such as `u17` are IDs, if those below them are written alike.
            is_edge = all(
                not cell or (_shape(cell) != cell and _shape(cell) in map(_shape, self.column(i)))
                for i, cell in enumerate(cells)
            )
        is_edge = is_edge or any(map(_is_value, cells)) or cells[0].lower() in OPS
        return not is_edge and not self.recurs(index)


def _could_be_labels(cells: list[str]) -> bool:
    """Return whether a matrix's row is distinct words or whole numbers."""
    are_marks = all(cell.lower() in MARKS or cell in NULL_WORDS for cell in cells)
    has_fractions = any(is_number(cell) and not cell.isdecimal() for cell in cells)
    return len({*cells} - {""}) == len(cells) and not are_marks and not has_fractions
