"""Recognize a file's format by its content, whatever its name, and read it into tables.

Each format has a module here. To add one, write a module with a function that returns a `Table`,
and give it a branch in `read_file`. `compression`, `text`, `fields`, `separators` and `dialect`
serve the formats that are text.
"""

import re
from collections.abc import Iterator
from io import BufferedReader
from itertools import chain

from bicore_db.errors import InputError
from bicore_db.io.formats import edge_list, json_records, matrix_market
from bicore_db.io.formats.compression import COMPRESSED, unpacked_chunks
from bicore_db.io.formats.delimited import delimited_table
from bicore_db.io.formats.parquet import parquet_table
from bicore_db.io.formats.text import text_blocks, utf8_chunks
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.table import Table

# These patterns match the first bytes of a file.
ZIP = rb"PK\x03\x04"
PARQUET = rb"PAR1(?![\t-~]{4})"  # A text file may start with `PAR1` too.


def is_compressed(start: bytes) -> bool:
    """Return whether a file that starts with these bytes is compressed, an archive or Parquet."""
    return any(re.match(magic, start) for magic in (COMPRESSED, ZIP, PARQUET))


def read_file(
    file: BufferedReader, label: str, options: Options, threads: bool, encoding: str | None
) -> Iterator[Table]:
    """Yield the tables in a file. Zip archives, and so workbooks, are opened by `files`."""
    start = file.peek(16)
    if re.match(PARQUET, start):
        yield parquet_table(file, label, threads)
        return
    remedy = options.encoding_remedy
    start, chunks, is_utf8 = utf8_chunks(unpacked_chunks(file, start), label, encoding, remedy)
    refuse_unsupported(start, label, options)
    if options.sep is None and json_records.is_document(start, options):
        yield from json_records.document_tables(chunks, label, options)
        return
    blocks = text_blocks(chunks, label, is_utf8, remedy)
    first = next(blocks, None)
    if first is None:
        return
    blocks = chain([first], blocks)
    if matrix_market.is_matrix_market(first.data):
        yield matrix_market.matrix_market_table(first.data, blocks, label, options, threads)
    elif json_records.is_json_lines(first.data, options):
        yield from json_records.json_lines_tables(blocks, label)
    elif not isinstance(options, LookupOptions) and (sep := edge_list.find_separator(first.data)):
        yield from edge_list.edge_list_tables(blocks, label, sep)
    else:
        yield delimited_table(blocks, label, options, threads)


def _with_networkx(reader: str) -> str:
    return f"read it with networkx.{reader}, give each node bipartite=0 or 1, and load that graph"


_TRIPLES = rb"(<[^>\s]+:[^>\s]+>|_:\w+)\s+<[^>\s]+>\s+.*\s\.\s*$"
_UNSUPPORTED: list[tuple[bytes, str, str]] = [  # how a file starts, what it is, and the remedy
    (rb"version https://git-lfs\.", "a Git LFS pointer", "fetch its file with `git lfs pull`"),
    (rb"<(?s:.*)<graphml|<graphml", "GraphML", _with_networkx("read_graphml")),
    (rb"<(?s:.*)<gexf|<gexf", "GEXF", _with_networkx("read_gexf")),
    (rb"(?i:<!doctype html|<html[\s>])", "a web page", "download the data file that it links to"),
    (
        rb"<\?xml\s|<(\w+)>\s*<\w+>(?s:.*)</\w+>",
        "XML",
        "read it with pandas.read_xml, and load that",
    ),
    (rb"(?i:\*(vertices\s+\d|network\s))", "a Pajek network", _with_networkx("read_pajek")),
    (rb"(Creator\s.*\s+)?graph\s+\[\s", "GML", _with_networkx("read_gml")),
    (rb"(strict )?(di)?graph\b[^\n,]*\{\s", "DOT", _with_networkx("nx_pydot.read_dot")),
    (rb"(?i:@relation\s)", "ARFF", "read it with scipy.io.arff.loadarff, and load the records"),
    (rb"@prefix\s+\w*:\s*<", "Turtle", "save it as N-Triples with rdflib"),
    (
        _TRIPLES,
        "N-Triples, in which a guessed side would be the predicate, often one vertex",
        "keep one predicate's lines, and read them with upper=0 and lower=2",
    ),
    (
        rb"\[?\s*\{u?'[^'\n]*'\s*:",
        "a file of Python dicts, which is no JSON",
        "load map(ast.literal_eval, open(path)) from Python, or write it with json.dumps",
    ),
    (
        rb"\d+:\r?\n\d+,\d",
        "in the Netflix Prize format, with each film's ID above its ratings",
        """convert it with awk -F: '/:/ {film = $1; next} {sub(/,/, "," film ","); print}'""",
    ),
    (rb"(?s:.{257})ustar[\0 ]", "a tar archive", "unpack it first"),
    (rb"PAR1\x15|PK\x03\x04", "compressed twice", "unpack it first"),
    (
        rb"[-+\d.,]+( \d+:\d\S*){2,} ?$",
        "LIBSVM",
        "load the matrix from sklearn's load_svmlight_file",
    ),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", "unpack it first"),
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted workbook", "save it as .xlsx or CSV"),
    (rb"SQLite format 3\0", "a SQLite database", "give its sqlite:/// URL with a table or query"),
    (rb"\x93NUMPY", "a NumPy file", "read it with numpy.load or scipy.sparse.load_npz"),
    (rb"ARROW1\0", "an Arrow file", "read it with pyarrow.feather.read_table, and load that"),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", "read it with scipy.io.loadmat, and load its matrix"),
]


def refuse_unsupported(start: bytes, label: str, options: Options) -> None:
    """Refuse a known format that is not read, by its name and with a way to convert it."""
    start = start[:4096]
    below_comments = re.sub(rb"\A(\s*+[#%].*+)*+\s*+", b"", start)
    for pattern, description, remedy in _UNSUPPORTED:
        if pattern is _TRIPLES and options.lower is not None:
            continue
        if any(re.match(pattern, data, re.M) for data in {start, below_comments}):
            raise InputError(f"{label} is {description}", remedy=remedy)
