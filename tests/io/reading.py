"""What `read` gives, as plain lists."""

from bicore_db.io import Options, read
from bicore_db.util.rows import OPS


def listed(rows):
    ends = [side.ids[side.codes].tolist() for side in (rows.upper, rows.lower)]
    return list(zip(*ends, rows.weight.tolist(), strict=True))


def edges(source, **options):
    return listed(read(source, Options(**options)))


def changes(source, **options):
    rows = read(source, Options(**options), changes=True)
    ops = [0] * len(rows.weight) if rows.op is None else rows.op
    return [(OPS[op], *edge) for op, edge in zip(ops, listed(rows), strict=True)]


def times(source, **options):
    return read(source, Options(**options)).time.astype("datetime64[s]").astype(str).tolist()
