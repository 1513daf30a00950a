"""Tell a text table's titles and its header from its rows, or refuse a line that may be either."""

import re
from collections import Counter
from itertools import chain, takewhile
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
_TOP_ROWS = 20  # A header stands within these.


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]  # trimmed, and not all empty


def find_header(
    rows: list[Row], comment: list[str], sep: str, options: Options
) -> tuple[int, list[str]]:
    """Return how many of the first rows stand above the table, and its columns' names.

    `comment` has the cells of the last comment above the rows.
    """
    width, start = _width(rows, sep, options), 0
    last = 0 if options.skip is not None else min(len(rows) - 1, _TOP_ROWS)
    while start < last and _is_title(rows[start:], width, options):
        start += 1
    if options.header is False:
        return start, [""] * width
    # Whatever stands above a line of usual names is a title too, unless it is a row.
    named = next((i for i in range(start, last + 1) if _names_columns(rows, i, options)), None)
    if named and not any(_may_be_row(rows[i:], width, sep) for i in range(start, named)):
        start = named
    if start == named or options.header or _is_header(rows[start:], options):
        return start + 1, _column_names(rows[start:], width, options)
    if len(comment) == width and _has_names(comment, options):
        return start, comment
    if isinstance(options, LookupOptions):
        return start, [""] * width
    line = rows[start].line
    if last and not options.unfolds and (named or _may_be_remark(rows[start:], width, sep)):
        doubt, choice = "a title", one_of("skip", [rows[named or start + 1].line - 1, line - 1])
    elif _may_be_header(rows[start:], width, options):
        doubt, choice = "a header", one_of("header", [True, False])
    else:
        return start, [""] * width
    cause = f"{quote_value(rows[start].text)} may be {doubt}, or the table's first row"
    raise InputError(
        cause, place=Place(unit="line", number=line), remedy=Message("give {}", choice)
    )


def _width(rows: list[Row], sep: str, options: Options) -> int:
    """Return the number of columns in a table without a header."""
    if options.has_lists:
        return 2 if options.layout == "lists" else 1
    if len(rows[-1].cells) > 2 and rows[-1].cells[0].lower() in OPS:  # A removal lacks its weight.
        are_removals = all(row.cells[0].lower() == "remove" for row in rows)
        return max(4 * are_removals, *(len(row.cells) for row in rows))
    counts = Counter(len(row.cells) for row in rows[(len(rows) - 1) // 2 :])
    width = max(counts, key=lambda width: (counts[width], width))
    if not isinstance(options, LookupOptions) or len(rows) == 1 or width < 3:
        return width
    if sep == " ":  # A label may hold the separator, so it takes all that follows the numbers.
        return min(width, max(len(list(takewhile(_is_value, rows[-1].cells))) + 1, 2))
    return max(min(len(row.cells) for row in rows[len(rows) // 3 :]), 2)


# Each rule below judges the first of the rows that it is given.


def _is_title(rows: list[Row], width: int, options: Options) -> bool:
    """A title is narrower than the table: one cell, a remark, or a line that stands apart."""
    (line, text, cells), below = rows[:2]
    stands_apart = below.line > line + 1
    cells = list(filter(None, cells))
    if all(map(_is_value, cells[:50])) or _recurs(rows, options.has_lists):
        return False
    if options.has_lists:
        is_above_numbers = not re.search(r"\d", text) and not re.search("[a-zA-Z]", rows[-1].text)
        is_apart = stands_apart and rows[-1].line == rows[-2].line + 1
        return (is_apart or is_above_numbers) and not _has_names(cells, options)
    if len(cells) == width:
        return cells[0].endswith(":") and is_date(cells[-1])
    is_remark = cells[0][0] in "#%" or cells[0].endswith(":") or stands_apart
    return (is_remark or len(cells) == 1) and not _has_names(cells, options)


def _names_columns(rows: list[Row], index: int, options: Options) -> bool:
    """Names of one letter, such as `u` and `v`, are IDs if they come more than once."""
    cells = rows[index].cells
    are_letters = max(map(len, cells)) == 1
    return _has_names(cells, options) and not (are_letters and _recurs([rows[index], *rows]))


def _has_names(cells: list[str], options: Options) -> bool:
    """A header has a name that the caller gave, or two usual ones, and no number or date."""
    keys = set(map(names.key, cells[:200]))
    given = {names.key(name) for name in options.named_columns if isinstance(name, str)}
    is_named = bool(keys & given) or sum(map(names.is_known, cells[:200])) > 1
    is_named |= options.has_lists and any(map(names.LIST.fullmatch, keys))
    return is_named and not _has_value(cells)


def _is_header(rows: list[Row], options: Options) -> bool:
    """Without usual names, a header is words above numbers or codes, or it numbers the columns."""
    cells = filled(rows[0].cells)
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # as pandas writes it
        return True
    if options.layout == "matrix":
        margin = min(len(list(takewhile("".__eq__, row.cells))) for row in rows)
        corner, *labels = cells[margin:]
        is_corner = not corner or names.is_usual(corner) or _words_above_digits(rows) > 0
        return _could_be_labels(labels) and (is_corner or not all(map(_is_value, labels)))
    if options.has_lists:  # as in `item1`, `item2`
        stem = cells[-1].rstrip("0123456789")
        is_numbered = any(cells[-2:] == [f"{stem}{n}", f"{stem}{n + 1}"] for n in range(len(cells)))
        later = chain.from_iterable(row.cells for row in rows[1:])
        return bool(stem) and is_numbered and set(cells).isdisjoint(later)
    return not _has_value(cells) and _words_above_digits(rows) > 0 and not _recurs(rows)


def _column_names(rows: list[Row], width: int, options: Options) -> list[str]:
    header, *below = (filled(row.cells) for row in rows)
    if options.has_lists:
        return header + [""] * (width - len(header))
    if {len(cells) for cells in below} != {len(header) + 1}:
        return header
    # Between spaces a time is two cells. R writes no name above the labels of its rows.
    has_labels = options.layout == "matrix" or [cells[0] for cells in below[:2]] == ["1", "2"]
    return [*header, ""] if is_clock(below[0][-1]) else [""] * has_labels + header


def _may_be_row(rows: list[Row], width: int, sep: str) -> bool:
    """Above a header, that is a full line with a number, or one whose cells come again."""
    cells = filled(rows[0].cells)
    has_numbers = (all if sep == " " else any)(map(is_number, cells))
    return len(cells) == width and (has_numbers or _recurs(rows))


def _may_be_remark(rows: list[Row], width: int, sep: str) -> bool:
    """Above numbers, that is a row behind a `#`, a sentence, or a line that counts the table."""
    cells = list(filter(None, rows[0].cells))
    if cells[0][0] in "#%":
        return all(map(is_number, [cells[0][1:], *_column(rows, 0)]))
    if not all(map(str.isdecimal, cells)):
        return sep == " " and _words_above_digits(rows) > 1
    if len(rows[0].cells) != width:
        return len(cells) < 4
    pairs = chain.from_iterable(zip(cells, row.cells, strict=False) for row in rows)
    counts_rows = len(cells) == 3 and as_number(cells[2]) >= len(rows) - 1 > 7
    return counts_rows and all(as_number(first) >= as_number(later) for first, later in pairs)


def _may_be_header(rows: list[Row], width: int, options: Options) -> bool:
    """A row has a number or a date, a cell that comes again, or codes like those below it."""
    cells = filled(rows[0].cells)
    if options.layout == "matrix" or (names.key(cells[0]) in names.USERS[:-1] and width > 2):
        is_new = all(row.cells[0] != cells[0] for row in rows[1:])
        return is_new and not _is_value(cells[0]) and _could_be_labels(cells[1:])
    if options.has_lists:
        is_ragged = len(cells) > width and {len(row.cells) for row in rows} != {len(cells)}
        are_codes = is_ragged or _shape(cells[0]) != cells[0]
    else:
        are_codes = all(
            not cell or (_shape(cell) != cell and _shape(cell) in map(_shape, _column(rows, i)))
            for i, cell in enumerate(cells)
        )
    return not (are_codes or _has_value(cells) or _recurs(rows, options.has_lists))


def _recurs(rows: list[Row], anywhere: bool = False) -> bool:
    """Return whether one of the first row's cells comes again in its column, as no name does."""
    later = (row for row in rows if row.cells != rows[0].cells)
    if anywhere:
        words = set(re.findall(r"\w+", rows[0].text))
        return any(words.intersection(re.findall(r"\w+", row.text)) for row in later)
    pairs = chain.from_iterable(zip(rows[0].cells, row.cells, strict=False) for row in later)
    return any(first and first == other for first, other in pairs)


def _words_above_digits(rows: list[Row]) -> int:
    """Count the first row's words above values, and its words without digits above codes."""
    count = 0
    for i, cell in enumerate(rows[0].cells[:50]):
        if cell and not _is_value(cell) and (column := _column(rows, i)):
            are_codes = _shape(cell) == cell and all(_shape(code) != code for code in column)
            count += are_codes or all(map(_is_value, column))
    return count


def _column(rows: list[Row], position: int) -> list[str]:
    """Return a column's values in the last rows, which show what a row is like."""
    cells = (row.cells[position : position + 1] for row in rows[1:][-9:])
    return [cell for cell in chain.from_iterable(cells) if cell and cell not in NULL_WORDS]


def _could_be_labels(cells: list[str]) -> bool:
    """Return whether a matrix's row is distinct words or whole numbers."""
    are_marks = all(cell.lower() in MARKS or cell in NULL_WORDS for cell in cells)
    has_fractions = any(is_number(cell) and not cell.isdecimal() for cell in cells)
    return len({*cells} - {""}) == len(cells) and not are_marks and not has_fractions


def _has_value(cells: list[str]) -> bool:
    return any(map(_is_value, cells)) or cells[0].lower() in OPS


def _is_value(cell: str) -> bool:
    if not re.search(r"\d", cell[:20]):
        return cell in NULL_WORDS
    return is_number(cell) or is_date(cell) or is_clock(cell)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "#", cell)


def filled(cells: list[str]) -> list[str]:
    """Return a row's cells without the empty ones at its end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
