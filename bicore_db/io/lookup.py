"""Read a lookup: a table of labels or IDs that goes with a query, and holds no edges.

Its columns are found by comparing them with the IDs that the graph has. So a title or a header can
stay among the rows, where it is only an ID that no vertex has.
"""

import os
import re
import unicodedata
from collections.abc import Iterator, Set
from contextlib import closing
from decimal import Decimal

from bicore_db.io.files import file_tables
from bicore_db.io.objects import object_table
from bicore_db.io.options import LookupOptions
from bicore_db.io.roles import ID_ENDING, INDEX_NAME, SIDE_NAMES, name_key, name_words
from bicore_db.io.table import Table, as_list, is_missing

# These are integers as pandas and spreadsheets write them: 7.0, 7,00, 7,000, '7 and ="7".
_FORMATTED_INTEGER = re.compile(r"""(?:'|=")?(-?\d+|\d{1,3}(?:[,.' ]\d{3})+)(?:[.,]00?)?"?""")
_PLAIN_PUNCTUATION = str.maketrans("‘’“”–—", "''\"\"--")


class Lookup:
    """The whole of one table. A column becomes Python values only once it is asked for."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.width = len(table.sample)
        self.keys = list(map(name_key, table.names or [""] * self.width))
        self.has_names = any(self.keys)
        self._batches = list(table.batches(list(range(self.width))))
        self._columns: dict[int, list[object]] = {}

    def column(self, position: int) -> list[object]:
        if position not in self._columns:
            cells = [cell for batch in self._batches for cell in as_list(batch[position])]
            if self.table.untyped:
                cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
            self._columns[position] = cells
        return self._columns[position]

    def count_matches(self, position: int, known: Set[str]) -> int:
        texts = {str(cell) for cell in self.column(position) if not is_missing(cell)}
        return len({text if text in known else plain_spelling(text) for text in texts} & known)

    def named_for(self, side: str) -> list[int]:
        """Return the columns that have one of a side's usual names, best first."""
        names = SIDE_NAMES[side]
        named = [i for i, key in enumerate(self.keys) if key in names]
        return sorted(named, key=lambda i: names.index(self.keys[i]))

    def is_index(self, position: int) -> bool:
        key = self.keys[position]
        return self.has_names and key != "id" and bool(INDEX_NAME.fullmatch(key))

    def find_ids(self, side: str, known: Set[str]) -> int:
        """Return the column of a side's IDs.

        Years, counts and row numbers match some IDs by chance. So the likeliest column by its name
        and place is taken, unless another matches more than twice as many.
        """
        named = set(self.named_for(side))

        def unlikeliness(i: int) -> tuple[bool, bool, bool]:
            has_id_name = ID_ENDING.search(name_words(self.table.name(i)))
            return self.is_index(i), i not in named and self.keys[i] != "id", not has_id_name

        columns = sorted(range(self.width), key=unlikeliness)
        most_possible = min(len(known), len(self.column(columns[0])))
        if 2 * self.count_matches(columns[0], known) >= most_possible:
            return columns[0]
        matches = {i: self.count_matches(i, known) for i in columns}
        most = max(matches.values())
        return next(i for i in columns if 2 * matches[i] >= most)


def read_lookups(source: object, options: LookupOptions) -> Iterator[Lookup]:
    """Yield each table with rows that a path or an object holds."""
    if isinstance(source, str | os.PathLike):
        with closing(file_tables([source], options, threads=True)) as tables:
            yield from (Lookup(table) for table in tables if table.has_rows)
        return
    with closing(object_table(source, options)) as table:
        if table.has_rows:
            yield Lookup(table)


def plain_spelling(text: str) -> str:
    """Return an ID without the formatting of a spreadsheet or a word processor.

    >>> [plain_spelling(text) for text in ("7.0", "7,000", "7E+01", "007", "7.5")]
    ['7', '7000', '70', '007', '7.5']
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_PUNCTUATION)
    if text.isdecimal():
        return text
    if match := _FORMATTED_INTEGER.fullmatch(text):
        return re.sub(r"[^-\d]", "", match[1])
    if re.fullmatch(r"\d([.,]\d+)?E\+\d\d", text):
        return format(Decimal(text.replace(",", ".")), "f")
    return text
