"""Read a Matrix Market file. Rows are upper and columns lower, numbered from 1 as in the file."""

import re
from collections.abc import Iterator

from bicore_db.errors import InputError
from bicore_db.io.formats.delimited import delimited_table
from bicore_db.io.formats.text import Block
from bicore_db.io.options import Options
from bicore_db.io.table import Batch, Table, leading_roles

# This matches the banner, any comments, and the line of sizes.
_HEAD = re.compile(
    rb"(?i)%%MatrixMarket +matrix +coordinate +(?P<field>real|double|integer|pattern)"
    rb" +(?P<symmetry>general|symmetric)"
    rb"\s*+(?:%.*\s*+)*+\d+[ \t]+\d+[ \t]+(?P<entries>\d{1,18})[ \t]*\n"
)


def is_matrix_market(start: bytes) -> bool:
    return start[:14].lower() == b"%%matrixmarket"


def matrix_market_table(
    start: bytes, blocks: Iterator[Block], label: str, options: Options, threads: bool
) -> Table:
    import pyarrow.compute as pc

    head = _HEAD.match(start)
    if not head:
        raise InputError(
            "a Matrix Market file must be `coordinate`, not `complex`, `general` or `symmetric`, "
            "with a line of sizes",
            place=label,
            remedy="read another with scipy.io.mmread and load that",
        )
    declared = int(head["entries"])
    has_values = head["field"].lower() != b"pattern"
    is_symmetric = head["symmetry"].lower() == b"symmetric"
    entries = Options(sep=" ", header=False, skip=head[0].count(b"\n"))
    table = delimited_table(blocks, label, entries, threads)
    width = 3 if has_values else 2
    if len(table.sample) != width and (table.sample or declared):
        raise InputError(f"its entries must each have {width} fields", place=label)

    def batches(positions: list[int]) -> Iterator[Batch]:
        count, mirrored = 0, []
        for batch in table.batches(positions):
            yield batch
            rows, columns, *values = batch
            count += len(rows)
            if is_symmetric:
                off_diagonal = pc.not_equal(rows, columns)
                swapped = (columns, rows, *values)
                mirrored.append([pc.filter(cells, off_diagonal) for cells in swapped])
        if count != declared:
            raise InputError(f"{label} declares {declared:,} entries and holds {count:,}")
        yield from mirrored

    roles = leading_roles(weighted=has_values and options.weight is not False)
    return table._replace(batches=batches, roles=roles, form=None)
