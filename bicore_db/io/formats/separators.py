"""Find the text that stands between the fields of a text file."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from bicore_db.errors import InputError
from bicore_db.io.formats.fields import BLANKS, split_records
from bicore_db.io.formats.text import Block
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.roles import KNOWN_NAMES, LIST_NAME, name_key
from bicore_db.io.times import is_date
from bicore_db.io.weights import is_number

_SEPARATORS = ("\x01", "\t", "::", ";", "|", ",")  # The rarer inside a field, the earlier.
# Below the first line, a space follows each ID, so any other mark is the labels' punctuation.
_IDS_AND_TEXTS = re.compile(rb".*\n(?:(?:\d+ +[^\s,;|:].*)?\n)++")


def find_separator(block: Block, label: str, options: Options) -> str:
    if options.layout == "baskets":
        return _find_basket_separator(block)
    if options.layout == "lists":
        return _find_list_separator(block)
    if isinstance(options, LookupOptions) and _IDS_AND_TEXTS.fullmatch(block.head(1 << 14).data):
        return BLANKS
    return _find_table_separator(block, label)


def is_value(field: str) -> bool:
    return is_number(field) or is_date(field)


class _Widths(NamedTuple):
    share: float  # of the rows that have the commonest width
    commonest: int


def row_widths(rows: list[list[str]]) -> _Widths:
    counts = Counter(map(len, rows))
    count, width = max(((count, width) for width, count in counts.items()), default=(0, 0))
    return _Widths(count / max(len(rows), 1), width)


class _Split:
    """The first rows of a file as one candidate separator splits them."""

    def __init__(self, head: Block, sep: str) -> None:
        self.sep = sep
        rows = [row.fields[:50] for row in islice(split_records(head, sep), 60)]
        self.widths = row_widths(rows)
        self.body = rows[len(rows) // 2 :]  # The top may hold titles.
        self.share_split = sum(len(row) > 1 for row in self.body) / max(len(self.body), 1)
        names = [sum(name_key(field) in KNOWN_NAMES for field in row) for row in rows[:10]]
        # This is the most usual names in one line. A single one counts for nothing.
        self.usual_names = max((count for count in names if count > 1), default=0)

    def merit(self) -> tuple[float, ...]:
        values = sum(map(is_value, self.body[0]))
        evenness = row_widths(self.body).share
        return self.usual_names, self.share_split, self.sep == "\t", evenness, values


def _find_table_separator(block: Block, label: str) -> str:
    head = block.head(1 << 14)
    splits = (_Split(head, sep) for sep in _SEPARATORS if sep.encode() in head.data)
    fitting = {one.sep: one for one in splits if one.share_split >= 0.5 or one.usual_names}
    if "," in fitting and head.data.count(b",\t") == head.data.count(b"\t"):
        fitting.pop("\t", None)  # The tabs only pad the commas.
    if not fitting:
        return BLANKS
    best = max(fitting.values(), key=_Split.merit)
    if best.sep == "\t" and _mixes_tabs_and_spaces(best, _Split(head, BLANKS)):
        return BLANKS
    if best.sep == "," and _has_decimal_commas(best, _Split(head, BLANKS), label):
        return BLANKS
    return best.sep


def _mixes_tabs_and_spaces(tabbed: _Split, spaced: _Split) -> bool:
    share, width = spaced.widths
    if width < max(tabbed.widths.commonest, 2):
        return False
    if tabbed.usual_names < spaced.usual_names == width and share > 0.9:
        return True
    if tabbed.usual_names:
        return False
    all_numbers = all(is_number(word) for row in spaced.body for word in row)
    if share > tabbed.widths.share:
        return share == 1 or all_numbers
    return width > tabbed.widths.commonest and share > 0.9 and all_numbers


def _has_decimal_commas(commas: _Split, spaced: _Split, label: str) -> bool:
    """Return whether blanks separate the fields, and the commas are inside numbers."""
    if spaced.widths.commonest <= 2 or row_widths(spaced.body).share < 1 or commas.usual_names:
        return False
    words = [word for row in spaced.body for word in row]
    if not all(is_number(word) and word[-1] != "," for word in words if "," in word):
        return False
    is_more_even = spaced.widths.share > commas.widths.share
    if is_more_even or spaced.usual_names or all(map(is_number, words)):
        return True
    raise InputError(
        "its commas may separate fields or mark decimals",
        place=label,
        remedy="say which with sep=',' or sep=' '",
    )


def _find_list_separator(block: Block) -> str:
    """Return what follows the vertex on most lines of a file of lists."""
    text = block.data[: 1 << 16].decode(errors="ignore")
    # Each match is the start of a line, and the first separator after it.
    matches = re.findall(r'(?m)^(?![#%])("[^"\n]*"|[^"\n]*?)(\t|::|: |[;|,])', text)
    if not matches:
        return BLANKS
    first_field, first_sep = matches[0]
    if LIST_NAME.fullmatch(name_key(first_field)):  # The column of lists comes first.
        return first_sep
    ((sep, _),) = Counter(sep for _, sep in matches).most_common(1)
    # If a neighbour stands before the separator on every line, a space follows the vertex.
    neighbours = {field.strip() for line in text.split("\n") for field in line.split(sep)[1:]}
    second_words = [start.split()[1] for start, _ in matches if len(start.split()) > 1]
    if len(second_words) == len(matches) and any(
        word in neighbours or word.startswith("[") for word in second_words
    ):
        return BLANKS
    spaced_lines = re.findall(r"(?m)^[^#%\s]\S* \S", text)
    return BLANKS if 2 * len(matches) < len(spaced_lines) else sep


def _find_basket_separator(block: Block) -> str:
    """Return what stands between items. Many lines may have one item, which may hold spaces."""
    text = re.sub(r"(?m)^[#%] .*\n", "", block.head(1 << 16).data.decode())
    lines = re.sub(r'"[^"\n]*"', '"', text).splitlines()  # One quote stands for a quoted field.
    body = "\n".join(lines[len(lines) // 2 :])  # The top may hold titles.
    if re.fullmatch(r"[\d\s]*", body) and re.search(r"\d +\d", body):
        return BLANKS
    counts = {sep: sum(sep in line for line in lines) for sep in _SEPARATORS}
    if most := max(counts.values()):
        return next(sep for sep, count in counts.items() if 2 * count >= most)
    has_quoted_baskets = '"' in lines and all(line == '"' for line in lines if '"' in line)
    return "," if has_quoted_baskets else BLANKS
