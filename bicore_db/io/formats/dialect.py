"""Work out a text table's dialect: its separator, its header, and the line where its rows start."""

import re
from itertools import islice, pairwise, takewhile
from statistics import multimode
from typing import NamedTuple

from bicore_db.errors import InputError, Place
from bicore_db.io.formats.fields import BLANKS, Record, split_records, split_tight
from bicore_db.io.formats.separators import find_separator, is_value, row_widths
from bicore_db.io.formats.text import Block
from bicore_db.io.layouts.lists import numbered_series
from bicore_db.io.layouts.matrix import is_label_name, is_matrix_cell
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.roles import KNOWN_NAMES, LABEL_NAMES, LIST_NAME, TYPE_SUFFIX, name_key
from bicore_db.io.table import SAMPLE_ROWS, CountsLine, log, quote_value
from bicore_db.io.times import NO_VALUE
from bicore_db.io.tuples import CHANGE_FIELDS
from bicore_db.io.weights import is_number
from bicore_db.util.rows import OPS

_MAX_COLUMNS = 16_384
_BASKET_NAMES = ("basket", "transaction", "item", "itemset")
_TAKEN_AS_ROW = (
    "%s, line %d: took %s for %s; header=True takes it for the header, "
    "and header=False ends this notice"
)
_SKIPPED = "%s, line %d: skipped %s; skip= sets this"
_COMMENT_MARKS = ("#", "%")
# This matches blank lines, code fences, and comments whose mark stands apart, unlike in `#tag`.
_COMMENTS = re.compile(rb"(?:[ \t\n]*\n|[ \t]*+(?:(?:[#%]++[ \t]|[#%]{2}|```).*+|[#%])?\n)*+")


class Dialect(NamedTuple):
    sep: str
    names: list[str] | None
    width: int  # the fields in a full row, or 0 if a row is a vertex and any number of neighbours
    lines_above: int  # the number of the last line above the rows
    header: list[str] | None = None  # the fields of the header line, if the file has one
    counts_line: CountsLine | None = None
    free_text: int | None = None  # in a lookup, the column that may hold unquoted separators


def find_dialect(block: Block, label: str, options: Options) -> Dialect | None:
    """Return the dialect that a file's first block shows, or None if it holds only comments."""
    match = _COMMENTS.match(block.data)
    comments = match[0] if match and options.skip is None else b""
    start = Block(block.line_at(len(comments)), block.data[len(comments) :])
    sep = options.sep
    if excel_hint := re.match(rb'"?sep=([^\n"])"?\n', start.data):
        sep = sep or excel_hint[1].decode()
        start = start.after(start.line)
    sep = sep or find_separator(start, label, options)
    rows = list(islice(split_records(start, sep), SAMPLE_ROWS))
    if not rows:
        return None
    if max(len(row.fields) for row in rows) > _MAX_COLUMNS and not options.has_lists:
        raise InputError(
            f"{label} has more than {_MAX_COLUMNS:,} columns", remedy="write one edge a line"
        )
    sample = _Sample(rows, sep, label, options)
    if isinstance(options, LookupOptions):
        return _lookup_dialect(sample, options.has_labels)
    if options.layout == "baskets":
        return _basket_dialect(sample)
    if options.unfolds:
        return _unfolding_dialect(sample, start.line - 1)
    header = sample.find_header()
    first = sample.first_row if header is None else header
    for row in rows[: min(first, 5)]:
        may_be_edge = header is None and not row.fields[0].startswith(_COMMENT_MARKS)
        report = log.warning if may_be_edge else log.info
        report(_SKIPPED, label, row.line, _quote_row(row))
    if header is None:
        return _dialect_without_header(sample, comments)
    return _dialect_with_header(sample, header)


def _quote_row(row: Record) -> str:
    return quote_value(row.text.strip())


class _Sample:
    """The first records of a file. Their lower half shows what a row is like."""

    def __init__(self, rows: list[Record], sep: str, label: str, options: Options) -> None:
        self.rows = rows
        self.sep = sep
        self.label = label
        self.options = options
        body = [row.fields for row in rows[len(rows) // 2 :]]
        self.width = row_widths([fields for fields in body if len(fields) > 1] or body).commonest
        self.value_columns = []  # the columns of numbers or dates
        for i in range(min(self.width, 50)):
            cells = [fields[i] for fields in body[:30] if len(fields) > i and fields[i]]
            if sum(map(is_value, cells)) > len(cells) * 0.6:
                self.value_columns.append(i)
        self.named_keys = {
            name_key(column)
            for column in options.named_columns
            if isinstance(column, str) and not column.isdecimal()
        }
        self.first_row = 0  # the index of the first record that is no title
        if options.skip is None and not options.unfolds:
            self.first_row = len(list(takewhile(self.is_title, rows[: min(len(rows) - 1, 50)])))

    def is_name(self, field: str) -> bool:
        key = name_key(field)
        return (
            key in KNOWN_NAMES
            or key in self.named_keys
            or bool(re.search("_id$|[a-z _]I[dD]$", field) or TYPE_SUFFIX.search(field))
            or bool(LIST_NAME.fullmatch(key))
        )

    def misplaced_words(self, row: Record) -> int:
        """Count the words that a row has where the others have numbers or dates."""
        cells = [row.fields[i] for i in self.value_columns if i < len(row.fields)]
        return sum(cell.lower() not in NO_VALUE and not is_value(cell) for cell in cells)

    def recurs(self, row: Record) -> bool:
        """Return whether a field comes again in its column, as IDs do and names do not."""
        return any(
            field and field == other_field
            for other in self.rows
            if other.fields != row.fields
            for field, other_field in zip(row.fields, other.fields, strict=False)
        )

    def spans_columns(self, row: Record) -> bool:
        """Return whether a line has a name for each column, but for row numbers or an empty one."""
        last = self.rows[-1].fields
        has_unnamed_column = last[0] == str(len(self.rows) - 1) or not last[-1]
        lacking = self.width - len(row.fields)
        if lacking < 0 and not row.fields[-1]:
            lacking += 1  # The line ends with a separator.
        fits = lacking == 0 or (lacking == 1 and has_unnamed_column)
        return fits and sum(map(bool, row.fields)) > 1

    def is_title(self, row: Record) -> bool:
        """Return whether a line cannot be a row: it is a title, a comment or a line of counts."""
        filled = [field for field in row.fields if field]
        if filled[0].lower() in OPS or self.width < 2:
            return False
        has_other_width = len(row.fields) != self.width
        if filled[0].startswith(_COMMENT_MARKS) and (has_other_width or self.misplaced_words(row)):
            return True
        if _is_counts(row):
            could_count_rows = max(map(int, filled)) >= len(self.rows) - 1
            return could_count_rows and len(filled) <= 3 and has_other_width
        # A row with a value and one misplaced word is more likely a faulty edge.
        is_wordy = self.misplaced_words(row) > (1 if any(map(is_value, filled)) else 0)
        is_caption = len(filled) < 2 or (len(filled) == 2 and filled[0].endswith(":"))
        return (is_wordy or is_caption) and not self.recurs(row)

    def find_header(self) -> int | None:
        """Return the index of the header among the records, or None if there is none."""
        if self.options.header is False:
            return None
        first = self.first_row
        top = self.rows[: first + 5] if self.options.skip is None else self.rows[:1]
        for index, row in enumerate(top):
            if not self._has_usual_names(row):
                continue
            if all(len(above.fields) != self.width for above in top[first:index]):
                return index
            if self.misplaced_words(row):
                raise InputError(
                    f"{_quote_row(row)} looks like the header, and a line above it like a row",
                    place=Place(self.label, "line", row.line),
                    remedy=f"skip={row.line - 1} starts at the header",
                )
        for index in reversed(range(first + 1)):
            if self._has_words_above_values(top[index]):
                return index
        row = top[first]
        if self._is_above_codes(first) and self.spans_columns(row) and not self.recurs(row):
            return first
        return first if self.options.header or row.fields == _pandas_names(self.width) else None

    def _has_usual_names(self, row: Record) -> bool:
        fields = row.fields
        names = [field for field in fields if self.is_name(field)]
        if len(names) < 2 and not self.named_keys.intersection(map(name_key, names)):
            return False
        if sum(map(bool, fields)) < 2 or fields[0].lower() in OPS:
            return False
        starts_with_names = names[:2] == fields[:2] and not fields[0].startswith(_COMMENT_MARKS)
        if len(fields) < self.width - 1 and not starts_with_names:
            return False
        if len(fields) > self.width and 2 * len(names) <= len(fields):
            return False
        has_values = any(map(is_value, fields))
        if self.misplaced_words(row):
            return not has_values or len(names) > 2
        return not has_values and not self.recurs(row)

    def _has_words_above_values(self, row: Record) -> bool:
        return (
            self.misplaced_words(row) > 0
            and not any(map(is_value, row.fields))
            and not row.fields[0].startswith(_COMMENT_MARKS)
            and self.spans_columns(row)
            and not self.recurs(row)
        )

    def _is_above_codes(self, index: int) -> bool:
        """Return whether a row has no digit, and all below it have one in the same two columns."""
        top, *body = (
            [bool(re.search(r"\d", field)) for field in row.fields[:50]]
            for row in self.rows[index:]
        )
        code_columns = sum(map(all, zip(*body, strict=False)))
        return len(body) > 3 and code_columns > 1 and not any(top)

    def could_be_header(self, row: Record) -> bool:
        if row.fields[:3] == ["0", "1", "2"]:
            return True
        return not any(map(is_value, row.fields)) and not self.recurs(row)


def _pandas_names(width: int) -> list[str]:
    """Return the header that pandas writes for an index and columns that have no names."""
    return ["", *map(str, range(width - 1))]


def _is_counts(row: Record) -> bool:
    return all(field.isdecimal() and len(field) < 20 for field in row.fields if field)


def _dialect_with_header(sample: _Sample, index: int) -> Dialect:
    header, *body = sample.rows[index:]
    names = header.fields
    if body and all(
        row.fields[0] == str(number) and len(row.fields) == len(names) + 1
        for number, row in enumerate(body, 1)
    ):
        names = ["", *names]  # R gives its row numbers no name.
    if sample.width > len(names) + 1 and any(any(row.fields[len(names) :]) for row in body):
        log.warning(
            "%s: the header names only %d of %d columns", sample.label, len(names), sample.width
        )
        names = names + [""] * (sample.width - len(names))
    lines_above = header.line + "".join(header.fields).count("\n")
    if body and re.fullmatch(r"(?=.*---)[-:+ ]*", "".join(body[0].fields)):
        lines_above = body[0].line  # Markdown draws a rule under the names.
    return Dialect(sample.sep, names, len(names), lines_above, header.fields)


def _dialect_without_header(sample: _Sample, comments: bytes) -> Dialect:
    sep, may_guess = sample.sep, sample.options.header is None
    titles, rows = sample.rows[: sample.first_row], sample.rows[sample.first_row :]
    lines_above = rows[0].line - 1
    if all(row.fields[0].lower() in OPS and len(row.fields) > 2 for row in rows):
        width = max(len(row.fields) for row in rows)
        if width <= len(CHANGE_FIELDS) and all(row.fields[0].lower() == "remove" for row in rows):
            # Removals are short, and later rows may bring weights and times.
            return Dialect(sep, CHANGE_FIELDS, len(CHANGE_FIELDS), lines_above)
        return Dialect(sep, None, width, lines_above)
    if may_guess:
        # NumPy and SNAP write the names in the last comment.
        last_comment = comments.rstrip().rpartition(b"\n")[2].lstrip(b"#% \t")
        for row in split_records(Block(1, last_comment + b"\n"), sep):
            if len(row.fields) == sample.width and all(map(sample.is_name, row.fields)):
                return Dialect(sep, row.fields, sample.width, lines_above)
        if sample.could_be_header(rows[0]):
            log.warning(_TAKEN_AS_ROW, sample.label, rows[0].line, _quote_row(rows[0]), "an edge")
    counts_line = None
    for row in filter(_is_counts, titles):
        counts_line = CountsLine(row.line, [int(field) for field in row.fields if field])
    return Dialect(sep, None, sample.width, lines_above, counts_line=counts_line)


def _unfolding_dialect(sample: _Sample, lines_above: int) -> Dialect:
    """Return the dialect of a matrix or of lists, whose rows are too unlike for the usual rules."""
    rows, options = sample.rows, sample.options
    if options.skip is None:
        titles = list(takewhile(lambda row: _is_caption(sample, row), rows[:-1]))
        if titles:
            rows = rows[len(titles) :]
            lines_above = rows[0].line - 1
    top, *body = rows
    body_width = max(len(row.fields) for row in body or [top])
    has_header, names, is_ragged = options.header, top.fields, False
    if options.layout == "lists":
        if has_header is None:
            has_header = _lists_have_header(sample, top, body)
        is_ragged = body_width > len(names) or not _lists_have_columns(
            top.fields if has_header else None, body, options
        )
    else:
        lacks_corner = len(names) == body_width - 1  # R gives the column of labels no name.
        if has_header is None:
            has_header = lacks_corner or _matrix_has_header(sample, top, body)
        if has_header and lacks_corner:
            names = ["", *names]
    width = 0 if is_ragged else len(names)
    if not has_header:
        return Dialect(sample.sep, None, width, lines_above)
    return Dialect(sample.sep, names, width, top.line + top.text.count("\n"), top.fields)


def _lookup_dialect(sample: _Sample, has_labels: bool) -> Dialect:
    """Every line is kept as a row. Labels and IDs often hold the separator without quotes."""
    sep, rows = sample.sep, sample.rows
    body = rows[len(rows) // 2 :]
    if not all(map(_is_counts, body)) and not has_labels and _is_one_column(rows, sep):
        return Dialect(sep, None, 1, rows[0].line - 1, free_text=0)
    widths = [
        len(tight) if len(tight := split_tight(row, sep)) > 1 else len(row.fields) for row in body
    ]
    width = min(multimode([one for one in widths if one > 1] or widths))
    if sep == BLANKS and has_labels and not any('"' in row.text for row in body):
        width = min(width, 2)  # The label is the rest of the line.
    names = _find_lookup_header(sample, width)
    if names and sep != BLANKS:
        width = len(names)
    filled = {i for row in body for i, field in enumerate(row.fields[:width]) if field}
    free_text = max(filled - set(sample.value_columns), default=width - 1)
    return Dialect(sep, names and names[:width], width, rows[0].line - 1, free_text=free_text)


def _find_lookup_header(sample: _Sample, width: int) -> list[str] | None:
    """Return the line near the top that has the most usual names, or words above values."""

    def count_names(row: Record) -> int:
        keys = map(name_key, row.fields)
        return sum(map(sample.is_name, row.fields)) + sum(
            key == "id" or key in LABEL_NAMES for key in keys
        )

    def is_header(row: Record) -> bool:
        if width > 1 and row.fields == _pandas_names(width):
            return True
        if len(row.fields) < width or sum(map(bool, row.fields)) < min(width, 2):
            return False
        is_above_values = len(row.fields) == width and sample.misplaced_words(row) > 0
        return (is_above_values or count_names(row) > 0) and not any(map(is_value, row.fields))

    header = max(filter(is_header, sample.rows[:-1][:10]), key=count_names, default=None)
    return header.fields if header else None


def _is_one_column(rows: list[Record], sep: str) -> bool:
    """Return whether the separators are only the spaces and the punctuation inside IDs."""
    is_punctuation = all(len(split_tight(row, sep)) == 1 for row in rows[len(rows) // 2 :])
    return sep == BLANKS or (is_punctuation and any(len(row.fields) == 1 for row in rows))


def _basket_dialect(sample: _Sample) -> Dialect:
    """Any line could be a basket, so one is a title or a header only if its words show that."""
    options = sample.options
    titles = _basket_titles(sample) if options.skip is None else []
    for row in titles:
        log.warning(_SKIPPED, sample.label, row.line, _quote_row(row))
    top, *body = sample.rows[len(titles) :]
    if not _is_basket_header(sample, top):
        is_guessed = options.header is None and options.skip is None
        if is_guessed and body and not _is_counts(top) and not _comes_again(top, body):
            log.warning(_TAKEN_AS_ROW, sample.label, top.line, _quote_row(top), "a basket")
        return Dialect(sample.sep, None, 0, top.line - 1)
    names = top.fields
    is_ragged = len(names) == 1 or any(any(row.fields[len(names) :]) for row in body)
    if is_ragged and len(names) > 1 and LIST_NAME.fullmatch(name_key(names[-1])):
        raise InputError(
            f"{_quote_row(top)} names a column before the items",
            place=Place(sample.label, "line", top.line),
            remedy="layout='lists' takes it for the baskets' IDs",
        )
    width = 0 if is_ragged else len(names)
    return Dialect(sample.sep, names, width, top.line + top.text.count("\n"), names)


def _basket_titles(sample: _Sample) -> list[Record]:
    """Return the comments, the words above baskets of numbers, or the words above a blank line."""
    rows = sample.rows
    are_numbers = all(map(_is_counts, rows[len(rows) // 2 :]))
    above_blanks = (row.line for row, below in pairwise(rows) if below.line > row.line + 1)
    last_gap = max(above_blanks, default=0)
    has_gap_at_top = last_gap < min(6, len(rows) // 2)

    def is_title(row: Record) -> bool:
        if row.fields[0].startswith(_COMMENT_MARKS):
            return _is_caption(sample, row)
        if are_numbers:
            return not re.search(r"\d", row.fields[0]) and not _is_basket_header(sample, row)
        is_above_gap = has_gap_at_top and row.line <= last_gap
        return is_above_gap and sum(map(bool, row.fields)) < 3 and not _comes_again(row, rows)

    return list(takewhile(is_title, rows[:-1][:5]))


def _is_basket_header(sample: _Sample, top: Record) -> bool:
    """Return whether a line has a name such as `items`, or numbers the columns, as in `item1`."""
    names, options = top.fields, sample.options
    if options.header is not None or options.named_columns:
        return options.header is not False
    body = [row for row in sample.rows if row.line > top.line]
    if names == _pandas_names(len(names)):
        return True
    is_numbered = len(names) > 1 and ["", *names] == _pandas_names(len(names) + 1)
    if is_numbered and {len(row.fields) for row in body} == {len(names)}:
        if all(map(_is_counts, body)):
            raise _header_doubt(sample, top)
        return True
    if _comes_again(top, body):
        return False
    series = [names[i] for i in numbered_series(names) if names[i][0].isalpha()]
    if 2 * len(series) >= len(names) and re.search(r"\D0?[01]$", series[0]):
        return all(len(row.fields) <= len(names) for row in body)
    return any(LIST_NAME.fullmatch(key) or key in _BASKET_NAMES for key in map(name_key, names))


def _comes_again(row: Record, rows: list[Record]) -> bool:
    """Return whether a field of a row is in another row too, as items are and names are not."""
    fields = set(filter(None, row.fields))
    return any(other is not row and not fields.isdisjoint(other.fields) for other in rows)


def _header_doubt(sample: _Sample, top: Record) -> InputError:
    return InputError(
        f"{quote_value(top.text)} may name the columns or be a row",
        place=Place(sample.label, "line", top.line),
        remedy="say which with header=True or header=False",
    )


def _is_caption(sample: _Sample, row: Record) -> bool:
    """Return whether a line above a matrix or lists is a comment or a title."""
    first, *others = filter(None, row.fields)
    if first.startswith(_COMMENT_MARKS) and not sample.rows[-1].fields[0].startswith(first[0]):
        return True
    if sample.sep == BLANKS and sample.options.layout == "lists" and "\xa0" in first:
        return False  # No-break spaces may have joined the fields of a row.
    is_short = not others or (len(others) == 1 and first.endswith(":"))
    return is_short and first == row.fields[0] and not is_matrix_cell(first)


def _is_word_above_numbers(corner: str, body: list[Record]) -> bool:
    are_numbers = bool(body) and all(is_matrix_cell(row.fields[0]) for row in body)
    return are_numbers and not is_matrix_cell(corner)


def _lists_have_header(sample: _Sample, top: Record, body: list[Record]) -> bool:
    corner = top.fields[0]
    return (
        not corner
        or (sample.is_name(corner) and len(corner) > 1)
        or corner.lower() in ("vertex", "node", "id")
        or _is_word_above_numbers(corner, body)
    )


def _lists_have_columns(header: list[str] | None, body: list[Record], options: Options) -> bool:
    """Return whether the lists stand in one column of a table, instead of filling their rows."""
    if options.lower is not None or options.upper is not None:
        return True
    return header is not None and (
        any(LIST_NAME.fullmatch(name_key(name)) for name in header)
        or any("|" in field for row in body for field in row.fields[2:])
    )


def _matrix_has_header(sample: _Sample, top: Record, body: list[Record]) -> bool:
    corner, *names = top.fields
    if not all(map(is_matrix_cell, names)):
        return True
    filled = [name for name in names if name]
    are_distinct = len(set(filled)) == len(filled) >= len(names) - 1
    if not are_distinct or not all(map(str.isdecimal, filled)):
        return False
    if _is_word_above_numbers(corner, body) or (is_label_name(corner) and not is_number(corner)):
        return True
    if not is_matrix_cell(corner) and "0" not in filled[1:]:
        raise _header_doubt(sample, top)
    return False
