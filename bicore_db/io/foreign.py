"""Name the formats that hold no table we read, each with a way to convert it."""

import re

from bicore_db.errors import InputError

NETWORKX = "read it with networkx.{}, give each node bipartite=0 or 1, and load that graph"
TRIPLES = rb"(<[^>\s]+:[^>\s]+>|_:\w+)\s+<[^>\s]+>\s+.*\s\.\s*$"
FORMATS = [  # how one starts, what it is, and what to do
    (rb"version https://git-lfs\.", "a Git LFS pointer", "fetch its file with `git lfs pull`"),
    (rb"<(?s:.*)<graphml|<graphml", "GraphML", NETWORKX.format("read_graphml")),
    (rb"<(?s:.*)<gexf|<gexf", "GEXF", NETWORKX.format("read_gexf")),
    (rb"(?i:<!doctype html|<html[\s>])", "a web page", "download the data file that it links to"),
    (
        rb"<\?xml\s|<(\w+)>\s*<\w+>(?s:.*)</\w+>",
        "XML",
        "read it with pandas.read_xml, and load that",
    ),
    (rb"(?i:\*(vertices\s+\d|network\s))", "a Pajek network", NETWORKX.format("read_pajek")),
    (rb"(Creator\s.*\s+)?graph\s+\[\s", "GML", NETWORKX.format("read_gml")),
    (rb"(strict )?(di)?graph\b[^\n,]*\{\s", "DOT", NETWORKX.format("nx_pydot.read_dot")),
    (rb"(?i:@relation\s)", "ARFF", "read it with scipy.io.arff.loadarff, and load the records"),
    (rb"@prefix\s+\w*:\s*<", "Turtle", "save it as N-Triples with rdflib"),
    (
        TRIPLES,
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


def refuse_foreign(start: bytes, label: str, sides_given: bool) -> None:
    start = start[:4096]
    text = re.sub(rb"\A(\s*+[#%].*+)*+\s*+", b"", start)
    for pattern, what, remedy in FORMATS:
        found = any(re.match(pattern, data, re.M) for data in {start, text})
        if found and not (pattern is TRIPLES and sides_given):
            raise InputError(f"{label} is {what}; {remedy}")
