"""Work out a text table's separator, its header, and the line at which its rows start."""

import re
from collections import Counter
from itertools import islice, takewhile
from typing import NamedTuple

from bicore_db.errors import InputError
from bicore_db.io.cells import quote_value
from bicore_db.io.fields import BLANKS, Record, records
from bicore_db.io.matrices import is_cell, names_rows
from bicore_db.io.roles import KNOWN_NAMES, LIST_NAME, TYPE, name_key
from bicore_db.io.table import SAMPLE_ROWS, Options, log
from bicore_db.io.text import Block
from bicore_db.io.times import NO_VALUE, is_date
from bicore_db.io.tuples import FIELDS
from bicore_db.io.weights import is_number
from bicore_db.util.rows import OPS

SEPARATORS = ("\x01", "\t", "::", ";", "|", ",")  # the rarer inside a field, the earlier
MAX_COLUMNS = 16_384
# Blank lines, code fences, and comments whose mark stands apart, unlike that of `#tag`.
COMMENTS = re.compile(rb"(?:[ \t\n]*\n|[ \t]*+(?:(?:[#%]++[ \t]|[#%]{2}|```).*+|[#%])?\n)*+")


class Dialect(NamedTuple):
    sep: str
    names: list[str] | None
    width: int  # fields in a full row, or 0 if each is a vertex and any number of neighbours
    above: int  # the last line that is no row
    header: list[str]  # the header as the file has it, if it has one
    counts: tuple[int, ...] = ()  # as in `Table`


def find_dialect(block: Block, label: str, options: Options) -> Dialect | None:
    """The dialect, or None if the block holds only comments."""
    comments = COMMENTS.match(block.data)[0] if options.skip is None else b""  # type: ignore[index]
    start = Block(block.line_at(len(comments)), block.data[len(comments) :])
    sep = options.sep
    if hint := re.match(rb'"?sep=([^\n"])"?\n', start.data):  # Excel's
        sep, start = sep or hint[1].decode(), start.after(start.line)
    sep = sep or (_list_separator(start) if options.layout == "lists" else _separator(start, label))
    rows = list(islice(records(start, sep), SAMPLE_ROWS))
    if not rows:
        return None
    if max(len(row.fields) for row in rows) > MAX_COLUMNS and options.layout != "lists":
        raise InputError(f"{label} has more than {MAX_COLUMNS:,} columns; write one edge a line")
    shape = _Shape(rows, options)
    if options.unfolds:
        return _unfolding(shape, sep, start.line - 1, label)
    at = shape.header(label)
    first = shape.first_row() if at is None else at
    for row in rows[: min(first, 5)]:
        tell = log.warning if at is None and row.fields[0][:1] not in ("#", "%") else log.info
        tell("%s, line %d: skipped %s; skip= sets this", label, row.line, _quoted(row))
    if at is not None:
        header, body = rows[at].fields, rows[at + 1 :]
        counted = [[str(n), len(header) + 1] for n in range(1, len(body) + 1)]
        indexed = body and counted == [[row.fields[0], len(row.fields)] for row in body]
        names = ["", *header] if indexed else header  # R gives row numbers no name
        if shape.width > len(names) + 1 and any(any(r.fields[len(names) :]) for r in body):
            log.warning(
                "%s: the header names only %d of %d columns", label, len(names), shape.width
            )
            names = names + [""] * (shape.width - len(names))
        above = rows[at].line + "".join(header).count("\n")
        if body and re.fullmatch(r"[-:+ ]*---[-:+ ]*", "".join(body[0].fields)):
            above = body[0].line  # a rule under the names, as in Markdown
        return Dialect(sep, names, len(names), above, header)
    above = rows[first].line - 1
    if all(row.fields[0].lower() in OPS and len(row.fields) > 2 for row in rows[first:]):
        width = max(len(row.fields) for row in rows[first:])
        if width <= len(FIELDS) and {row.fields[0].lower() for row in rows[first:]} == {"remove"}:
            return Dialect(sep, FIELDS, len(FIELDS), above, [])  # later rows may bring weights
        return Dialect(sep, None, width, above, [])
    last = Block(1, comments.rstrip().rpartition(b"\n")[2].lstrip(b"#% \t") + b"\n")
    for row in records(last, sep):  # as NumPy and SNAP write their headers
        named = sum(map(shape.is_name, row.fields)) == len(row.fields) == shape.width
        if named and options.header is None:
            return Dialect(sep, row.fields, shape.width, above, [])
    if options.header is None and shape.could_be_header(rows[first]):
        log.warning(
            "%s, line %d: took %s for an edge; header=True takes it for the header, "
            "and header=False ends this notice",
            *(label, above + 1, _quoted(rows[first])),
        )
    counts = [
        (r.line, *map(int, filter(None, r.fields))) for r in rows[:first] if shape.is_counts(r)
    ]
    return Dialect(sep, None, shape.width, above, [], max(counts, default=()))


def _unfolding(shape: "_Shape", sep: str, above: int, label: str) -> Dialect:
    """The dialect of a matrix or of lists, whose rows are too unlike for `_Shape` to judge."""
    rows, options = shape.rows, shape.options

    def is_title(row: Record) -> bool:
        first, *more = filter(None, row.fields)
        caption = not more or (len(more) == 1 and first.endswith(":"))
        comment = first[0] in "#%" and not rows[-1].fields[0].startswith(first[0])
        if sep == BLANKS and options.layout == "lists":
            caption &= "\xa0" not in first  # no-break spaces may join a row's fields
        return comment or (caption and first == row.fields[0] and not is_cell(first))

    titles = list(takewhile(is_title, rows[:-1])) if options.skip is None else []
    top, *body = rows[len(titles) :]
    above = top.line - 1 if titles else above
    corner, *names = top.fields
    width = max(len(row.fields) for row in body or [top])
    worded = not is_cell(corner) and bool(body) and all(is_cell(row.fields[0]) for row in body)
    header = options.header
    if options.layout == "lists":
        usual = shape.is_name(corner) and len(corner) > 1
        usual |= corner.lower() in ("vertex", "node", "id")
        header = usual or worded or not corner if header is None else header
        tabled = options.lower is not None or options.upper is not None
        tabled |= header and any(LIST_NAME.fullmatch(name_key(name)) for name in top.fields)
        tabled |= header and any("|" in field for row in body for field in row.fields[2:])
        width = max(width, len(top.fields)) if tabled and width <= len(top.fields) else 0
    elif header is None:
        filled = list(filter(None, names))
        distinct = len(set(filled)) == len(filled) >= len(names) - 1 and all(
            map(str.isdecimal, filled)
        )
        header = not all(map(is_cell, names)) or len(top.fields) == width - 1
        header |= distinct and (worded or (names_rows(corner) and not is_number(corner)))
        if not header and distinct and not is_cell(corner) and "0" not in filled[1:]:
            raise InputError(
                f"{label}, line {top.line}: {quote_value(top.text)} may name the columns or be a row; "
                "say which with header=True or header=False"
            )
    if not header:
        return Dialect(sep, None, width and len(top.fields), above, [])
    names = [""] * (len(top.fields) == width - 1) + top.fields  # R has no name for the labels
    return Dialect(sep, names, width and len(names), top.line + top.text.count("\n"), top.fields)


def _list_separator(block: Block) -> str:
    """What follows the vertex on most lines. A space does if nothing else, or a neighbour, does."""
    text = block.data[: 1 << 16].decode(errors="ignore")
    found = re.findall(r'(?m)^(?![#%])("[^"\n]*"|[^"\n]*?)(\t|::|: |[;|,])', text)
    if not found:
        return BLANKS
    if LIST_NAME.fullmatch(name_key(found[0][0])):  # the lists come first
        return found[0][1]
    sep = Counter(sep for _, sep in found).most_common(1)[0][0]
    later = {field.strip() for line in text.split("\n") for field in line.split(sep)[1:]}
    seconds = [start.split()[1] for start, _ in found if len(start.split()) > 1]
    spaced = len(seconds) == len(found) and any(w in later or w[0] == "[" for w in seconds)
    return (
        BLANKS if spaced or 2 * len(found) < len(re.findall(r"(?m)^[^#%\s]\S* \S", text)) else sep
    )


def _quoted(row: Record) -> str:
    return quote_value(row.text.strip())


def _is_value(field: str) -> bool:
    return is_number(field) or is_date(field)


def _usual(rows: list[list[str]]) -> tuple[float, int]:
    """The share of rows that have the commonest width, and that width."""
    count, width = max(((n, w) for w, n in Counter(map(len, rows)).items()), default=(0, 0))
    return count / max(len(rows), 1), width


def _separator(block: Block, label: str) -> str:
    head = Block(1, block.data[: block.data.find(b"\n", 1 << 14) + 1 or None])
    split = {
        sep: [row.fields[:50] for row in islice(records(head, sep), 60)]
        for sep in (*SEPARATORS, BLANKS)
        if sep == BLANKS or sep.encode() in head.data
    }

    def names(sep: str) -> int:
        found = [sum(name_key(f) in KNOWN_NAMES for f in row) for row in split[sep][:10]]
        return max((count for count in found if count > 1), default=0)

    def body(sep: str) -> list[list[str]]:
        return split[sep][len(split[sep]) // 2 :]  # the top may hold titles

    def cover(sep: str) -> float:
        return sum(len(row) > 1 for row in body(sep)) / max(len(body(sep)), 1)

    def merit(sep: str) -> tuple[float, ...]:
        values = sum(map(_is_value, body(sep)[0]))
        return names(sep), cover(sep), sep == "\t", _usual(body(sep))[0], values

    fitting = [sep for sep in split if sep != BLANKS and (cover(sep) >= 0.5 or names(sep))]
    if "," in fitting and "\t" in fitting and head.data.count(b",\t") == head.data.count(b"\t"):
        fitting.remove("\t")
    best = max(fitting, key=merit, default=BLANKS)
    (even, width), (spaced_even, spaced_width) = _usual(split[best]), _usual(split[BLANKS])
    words = [word for row in body(BLANKS) for word in row]
    if best == "\t" and spaced_width >= max(width, 2):  # tabs and spaces may be mixed
        wider = spaced_width > width and spaced_even > 0.9
        if names(best) < names(BLANKS) == spaced_width and spaced_even > 0.9:
            return BLANKS
        if not names(best) and (spaced_even > even or (wider and all(map(is_number, words)))):
            return BLANKS if spaced_even == 1 or all(map(is_number, words)) else best
    if best == "," and spaced_width > 2 and _usual(body(BLANKS))[0] == 1 and not names(best):
        commas = [word for word in words if "," in word]
        if all(is_number(word) and word[-1] != "," for word in commas):
            if spaced_even > even or names(BLANKS) or all(map(is_number, words)):
                return BLANKS
            raise InputError(
                f"{label}: its commas may separate fields or mark decimals; "
                "say which with sep=',' or sep=' '"
            )
    return best


class _Shape:
    """What the rows of a sample are like, and so which lines above them are none."""

    def __init__(self, rows: list[Record], options: Options) -> None:
        self.rows, self.options = rows, options
        body = [row.fields for row in rows[len(rows) // 2 :]]
        self.width = _usual([fields for fields in body if len(fields) > 1] or body)[1]
        self.valued = []  # the columns of numbers or dates
        for i in range(min(self.width, 50)):
            cells = [fields[i] for fields in body[:30] if len(fields) > i and fields[i]]
            if sum(map(_is_value, cells)) > len(cells) * 0.6:
                self.valued.append(i)
        self.asked = {
            name_key(a) for a in options.asked if isinstance(a, str) and not a.isdecimal()
        }

    def is_name(self, field: str) -> bool:
        key = name_key(field)
        return (
            key in KNOWN_NAMES
            or key in self.asked
            or bool(re.search("_id$|[a-z _]I[dD]$", field) or TYPE.search(field))
            or bool(LIST_NAME.fullmatch(key))
        )

    def words(self, row: Record) -> list[str]:
        """What a row has where the others have numbers or dates."""
        cells = [row.fields[i] for i in self.valued if i < len(row.fields)]
        return [cell for cell in cells if cell.lower() not in NO_VALUE and not _is_value(cell)]

    def recurs(self, row: Record) -> bool:
        """Whether a field comes again in its column, as IDs do and names do not."""
        pairs = (zip(row.fields, r.fields, strict=False) for r in self.rows if r[1] != row[1])
        return any(ours == theirs != "" for pair in pairs for ours, theirs in pair)

    def spans(self, row: Record) -> bool:
        """Whether a line has a name for each column, but for row numbers and empty ones."""
        filled, last = sum(map(bool, row.fields)), self.rows[-1].fields
        unnamed = last[0] == str(len(self.rows) - 1) or not last[-1]
        lacking = self.width - len(row.fields) + (len(row.fields) > self.width and not row[1][-1])
        return filled > 1 and lacking in (0, unnamed)

    def is_counts(self, row: Record) -> bool:
        return all(field.isdecimal() and len(field) < 20 for field in row.fields if field)

    def is_title(self, row: Record) -> bool:
        """Whether a line can be no row: a title, a comment, or a line of counts."""
        filled = [field for field in row.fields if field]
        if filled[0].lower() in OPS or self.width < 2:
            return False
        if filled[0][0] in "#%" and (len(row.fields) != self.width or self.words(row)):
            return True
        if self.is_counts(row):
            counts = max(map(int, filled)) >= len(self.rows) - 1
            return counts and len(filled) <= 3 and len(row.fields) != self.width
        wordy = len(self.words(row)) > any(map(_is_value, filled))
        caption = len(filled) < 2 or (len(filled) == 2 and filled[0].endswith(":"))
        return (wordy or caption) and not self.recurs(row)

    def first_row(self) -> int:
        titles = len(list(takewhile(self.is_title, self.rows[: min(len(self.rows) - 1, 50)])))
        return titles if self.options.skip is None else 0

    def header(self, label: str) -> int | None:
        """The header's place among the rows."""
        if self.options.header is False:
            return None
        first = self.first_row()
        top = self.rows[: 1 if self.options.skip is not None else first + 5]
        for at, row in enumerate(top):
            named = [field for field in row.fields if self.is_name(field)]
            wide = len(row.fields) - self.width >= -1
            wide |= len(named) > 1 and named[:2] == row.fields[:2] and row.fields[0][0] not in "#%"
            whole = sum(map(bool, row.fields)) > 1 and wide
            fits = whole and (len(row.fields) <= self.width or len(named) * 2 > len(row.fields))
            known = len(named) > 1 or self.asked.intersection(map(name_key, named))
            plain = not any(map(_is_value, row.fields)) or (
                len(named) > 2 and bool(self.words(row))
            )
            plain &= row.fields[0].lower() not in OPS
            if not (fits and known and plain) or (not self.words(row) and self.recurs(row)):
                continue
            if at <= first or all(len(r.fields) != self.width for r in top[first:at]):
                return at
            if self.words(row):
                raise InputError(
                    f"{label}, line {row.line}: {_quoted(row)} looks like the header, and a line "
                    f"above it like a row; skip={row.line - 1} starts at the header"
                )
        for at in reversed(range(min(first + 1, len(top)))):
            row = top[at]
            unlike = self.words(row) and not any(map(_is_value, row.fields))
            if (
                unlike
                and row.fields[0][:1] not in ("#", "%")
                and self.spans(row)
                and not self.recurs(row)
            ):
                return at
        if self.lacks_digits(first) and self.spans(top[first]) and not self.recurs(top[first]):
            return first
        numbered = ["", *map(str, range(self.width - 1))]  # pandas' names for unnamed columns
        return first if self.options.header or top[first].fields == numbered else None

    def lacks_digits(self, at: int) -> bool:
        """Whether a row has no digit, and all below it have one in the same two columns."""
        top, *body = ([bool(re.search(r"\d", f)) for f in r.fields[:50]] for r in self.rows[at:])
        coded = sum(map(all, zip(*body, strict=False)))
        return len(body) > 3 and coded > 1 and not any(top)

    def could_be_header(self, row: Record) -> bool:
        if row.fields[:3] == ["0", "1", "2"]:
            return True
        return not any(map(_is_value, row.fields)) and not self.recurs(row)
