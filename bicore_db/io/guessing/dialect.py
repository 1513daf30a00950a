"""Choose a text table's separator, and tell its titles and its header from its rows.

DuckDB's and Python's sniffers split no runs of spaces, and take a title for the header.
"""

import re
from collections import Counter
from typing import NamedTuple

from bicore_db.errors import InputError, Message, Option, Place
from bicore_db.io.guessing import names
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.tables import NULL_WORDS, quote_value
from bicore_db.io.values.times import is_clock, is_date
from bicore_db.io.values.weights import is_number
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
    if options.layout == "lists":
        text = re.sub(r"\[[^][\n]*\]", "q", text)
    lines = [line.strip(" ") for line in text.split("\n") if line.strip(" \t,;|")]
    body = lines[len(lines) // 2 :]  # Titles are at the top.
    present = [sep for sep in _SEPARATORS if sep in text]
    if not options.has_lists:
        splitting = [sep for sep in present if 2 * sum(sep in line for line in body) > len(body)]
    elif options.layout == "lists" and all(re.match(r"[^\s:]+:(\s|$)", line) for line in body):
        return ":"
    else:  # A row may have one ID, and the neighbours may have a separator of their own.
        first = (re.search("[\x01\t;|,]", line) for line in lines[len(lines) > 2 :])
        found = Counter(match[0] for match in first if match)
        splitting = [sep for sep, _ in found.most_common(1)]
        if options.layout == "baskets":
            return next((sep for sep in present if sep in found), " ")
    if not splitting:
        return " "
    sep = max(splitting, key=lambda sep: _fit(sep, lines, body))
    # In `1 10<tab>4.5` and `1 10 4,5`, it is the spaces that separate.
    has_spaces = any(len(line.split(sep)[0].split()) > 1 for line in body)
    if has_spaces and all(_is_value(cell) for line in body for cell in line.split()):
        return " " if len(body[0].split()) > body[0].count(sep) else sep
    if sep == "," and all(re.fullmatch(r"[^\s,]+ [^\s,]+ \d+,\d+", line) for line in body):
        raise InputError(
            f"the comma in {quote_value(body[0])} may be a separator or a decimal mark",
            remedy=Message("give {} or {}", Option("sep", ","), Option("sep", " ")),
        )
    return sep


def _fit(sep: str, lines: list[str], body: list[str]) -> tuple[bool, int, bool, int]:
    """Rank a separator: by a header that it splits, rows of one width, and then by that width."""
    splits_names = any(sum(map(names.is_usual, line.split(sep)[:50])) > 1 for line in lines[:9])
    is_padding = sep == "\t" and all(re.search("[,;]\t", line) for line in body)
    ((_, rows_of_one_width),) = Counter(line.count(sep) for line in body).most_common(1)
    width = body[-1].count(sep) - (sep == ",") * body[-1].count(", ")  # Prose has `, ` too.
    return splits_names and not is_padding, rows_of_one_width * (not is_padding), sep < " ", width


def _is_value(cell: str) -> bool:
    if not any(map(str.isdigit, cell[:20])):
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
    """Return how many rows are titles or the header. `comment` is the last one, in cells."""
    top = _Top(rows, sep, options)
    start = 0
    while options.skip is None and start < min(len(rows) - 1, _TOP_ROWS) and top.is_title(start):
        start += 1
    header = None if options.header is False else top.find_header(start)
    if header is None and options.header:
        header = start
    if header is not None:
        return Head(header + 1, top.names_in(header))
    if options.header is None and len(comment) == top.width and top.has_names(comment):
        return Head(start, comment)
    if options.header is None and not isinstance(options, LookupOptions):
        top.refuse_a_doubtful_row(start)
    return Head(start, [""] * top.width)


class _Top:
    """A table's first rows. The later half of them, its body, shows what a row is like."""

    def __init__(self, rows: list[Row], sep: str, options: Options) -> None:
        self.rows, self.sep, self.options = rows, sep, options
        self.body = [row.cells for row in rows[len(rows) // 2 :]]
        widths = Counter(map(len, self.body))
        self.width = max(widths, key=lambda width: (widths[width], width))
        if options.has_lists:
            self.width = 2 if options.layout == "lists" else 1
        elif self.body[0][0].lower() in OPS and self.width > 2:  # A removal may lack its weight.
            self.width = max(4, *(len(row.cells) for row in rows))

    def column(self, position: int) -> list[str]:
        return [cell for cells in self.body[-9:] for cell in cells[position : position + 1] if cell]

    def recurs(self, index: int) -> bool:
        """Return whether one of a row's cells comes again in its column, as no name does."""
        cells = self.rows[index].cells
        later = [row.cells for row in self.rows[index + 1 :] if row.cells != cells]
        if self.options.has_lists:
            return any(not set(filter(None, cells)).isdisjoint(other) for other in later)
        return any(a and a == b for other in later for a, b in zip(cells, other, strict=False))

    def has_names(self, cells: list[str]) -> bool:
        """Return whether a row has two usual or given names, and nothing that is no name."""
        given = {names.key(name) for name in self.options.named_columns if isinstance(name, str)}
        known = [cell for cell in cells[:200] if names.is_usual(cell) or _is_label_name(cell)]
        is_given = any(names.key(cell) in given for cell in cells if cell and not cell.isdecimal())
        is_named = is_given or len(known) > 1
        return is_named and not any(map(_is_value, cells)) and cells[0].lower() not in OPS

    def words_above(self, cells: list[str], kind: str) -> int:
        """Count a row's cells without digits whose columns hold only values, or only codes."""
        test = _is_value if kind == "values" else lambda cell: re.search(r"\d", cell)
        columns = (self.column(i) for i, cell in enumerate(cells) if cell and not test(cell))
        return sum(bool(column) and all(map(test, column)) for column in columns)

    def is_title(self, index: int) -> bool:
        row = self.rows[index]
        cells = list(filter(None, row.cells))
        stands_apart = self.rows[index + 1].line > row.line + 1 and not all(map(_is_value, cells))
        if self.options.has_lists:
            is_double_spaced = self.rows[-1].line > self.rows[-2].line + 1
            return stands_apart and not is_double_spaced and not self.recurs(index)
        is_of_other_width = len(cells) != self.width and len(row.cells) != self.width
        if cells[0][0] in "#%" and is_of_other_width:
            return True
        if self.recurs(index) and len(row.cells) > 1:
            return False
        if len(cells) == 1:
            return self.width > 1 and (len(row.cells) == 1 or not is_number(cells[0]))
        is_remark = cells[0].endswith(":") and (len(cells) < self.width or is_date(cells[1]))
        is_prose = self.sep == " " and self.words_above(row.cells, "values") > 1
        is_narrow = len(cells) < self.width - 1 or is_of_other_width
        return is_remark or (stands_apart and is_narrow) or (is_prose and len(cells) > self.width)

    def find_header(self, start: int) -> int | None:
        """Return the index of the header, which is at `start` or below more lines of words."""
        if self.options.has_lists:
            return start if self._names_lists(self.rows[start].cells, start) else None
        if self.options.layout == "matrix":
            return start if self._labels_columns(self.rows[start].cells) else None
        last = start if self.options.skip is not None else _TOP_ROWS
        candidates = []
        for index, row in enumerate(self.rows[: last + 1]):
            is_edge = index >= start and (self.recurs(index) or all(map(_is_value, row.cells)))
            is_named = self.has_names(row.cells) and not (is_edge and max(map(len, row.cells)) < 3)
            if is_named and len(row.cells) >= min(self.width, 3) - 1 and index >= start:
                return index
            if _numbers_columns(row.cells):
                return index
            if is_edge:
                break
            if index >= start and not any(map(_is_value, row.cells)):
                candidates.append(index)
        best = max(candidates, key=lambda i: len(filled(self.rows[i].cells)), default=None)
        if best is None or any(len(row.cells) == self.width for row in self.rows[start:best]):
            return None
        cells = self.rows[best].cells
        is_above_values = self.words_above(cells, "values") or self.words_above(cells, "codes")
        return best if is_above_values and cells[0].lower() not in OPS else None

    def _names_lists(self, cells: list[str], index: int) -> bool:
        keys = [names.key(cell) for cell in filled(cells)]
        if _numbers_columns(cells) or self.has_names(cells) or any(map(names.LIST.fullmatch, keys)):
            return True
        is_numbered = len(keys) > 1 and all(re.fullmatch(r"\D+\d+", key) for key in keys[1:])
        is_numbered = is_numbered and keys[-1].endswith((str(len(keys) - 1), str(len(keys))))
        is_words = not any(map(_is_value, cells)) and all(map(_is_value, filled(self.body[-1])))
        return (is_numbered or is_words) and not self.recurs(index)

    def _labels_columns(self, cells: list[str]) -> bool:
        margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in self.rows)
        corner, *labels = filled(cells)[margin:]
        if not _could_be_labels(labels):
            return False
        has_row_labels = not all(map(_is_value, self.column(margin)))
        is_word = not _is_value(corner) and corner.lower() not in MARKS
        is_named = not corner or names.is_usual(corner) or (is_word and not has_row_labels)
        return is_named or not all(map(_is_value, labels))

    def names_in(self, index: int) -> list[str]:
        """Return a name for each column. A header may have fewer than the rows have cells."""
        header = filled(self.rows[index].cells)
        below = [filled(row.cells) for row in self.rows[index + 1 :]]
        widths = set(map(len, below))
        if self.options.has_lists:
            return header + [""] * (self.width - len(header))
        if len(widths) != 1 or (extra := widths.pop() - len(header)) <= 0:
            return header
        # R writes no name above its rows' labels.
        is_counted = all(cells[0] == str(number) for number, cells in enumerate(below, 1))
        if extra == 1 and (self.options.layout == "matrix" or (is_counted and len(below) > 1)):
            return ["", *header]
        # The last name may stand for many features, or for a date and its clock.
        is_open_ended = not names.is_usual(header[-1]) and len(header) > 3
        return header + [""] * extra if is_open_ended or is_clock(below[0][-1]) else header

    def refuse_a_doubtful_row(self, index: int) -> None:
        """Refuse a first row that may be a header, a comment or a line of counts."""
        row, options = self.rows[index], self.options
        cells = filled(row.cells)
        place = Place(unit="line", number=row.line)
        is_marked = cells[0][0] in "#%" and all(map(is_number, [cells[0][1:], *self.column(0)]))
        is_prose = self.sep == " " and self.words_above(cells, "values") > 1
        if (is_marked or is_prose) and options.skip is None and not options.unfolds:
            raise InputError(
                f"{quote_value(row.text)} may be a row or a comment",
                place=place,
                remedy=Message(
                    "give {} or {}", Option("skip", row.line - 1), Option("skip", row.line)
                ),
            )
        if options.layout == "matrix":
            is_doubtful = not _is_value(cells[0]) and _could_be_labels(cells[1:])
        else:
            shapes = [{*map(_shape, self.column(i))} for i in range(len(cells))]
            is_coded = all(
                _shape(c) != c and _shape(c) in s for c, s in zip(cells, shapes, strict=True)
            )
            is_edge = is_coded or any(map(_is_value, cells)) or cells[0].lower() in OPS
            is_doubtful = not is_edge and not self.recurs(index)
        if options.has_lists and len(cells) > self.width:
            is_doubtful &= {len(other.cells) for other in self.rows} == {len(cells)}
        if is_doubtful:
            raise InputError(
                f"{quote_value(row.text)} may be a header or a row",
                place=place,
                remedy=Message("give {} or {}", Option("header", True), Option("header", False)),
            )


def _is_label_name(cell: str) -> bool:
    key = names.key(cell)
    return key == "id" or bool(names.LABEL.fullmatch(key) or names.LIST.fullmatch(key))


def _numbers_columns(cells: list[str]) -> bool:
    """Return whether a row is `,0,1,2`, as pandas writes above columns without names."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _could_be_labels(cells: list[str]) -> bool:
    is_cell = (not cell or cell.lower() in MARKS or cell in NULL_WORDS for cell in cells)
    has_fractions = any(is_number(cell) and not cell.isdecimal() for cell in cells)
    return (
        len(set(cells)) == len(cells) and not all(is_cell) and "" not in cells and not has_fractions
    )
