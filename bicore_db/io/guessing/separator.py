"""Choose a text table's separator. DuckDB's and Python's sniffers split no runs of spaces."""

import re
from collections import Counter

from bicore_db.errors import InputError, Message
from bicore_db.io.guessing import names
from bicore_db.io.options import Options, one_of
from bicore_db.io.tables import quote_value

_SEPARATORS = ("\x01", "\t", "::", ";", "|", ",")  # The rarer inside a field, the earlier.
_QUOTED = re.compile(r'(?<![^\s,;|:])"[^"]*"')


def find_separator(text: str, options: Options) -> str:
    """Return the separator of a table's first lines. " " stands for runs of spaces and tabs."""
    lines = [line for line in _QUOTED.sub('"', text).split("\n") if line.strip(" \t,;|")]
    body = lines[len(lines) // 2 :]  # Titles are at the top.
    splitting = [sep for sep in _SEPARATORS if 2 * sum(sep in line for line in body) > len(body)]
    for sep in splitting:
        if any(sum(map(names.is_known, line.split(sep)[:50])) > 1 for line in lines[:9]):
            return sep  # It splits a header.
    if options.has_lists:
        return _separator_of_lists(lines[len(lines) > 2 :], options)
    are_numbers = all(re.fullmatch(r"[-\d.,\s]+", line) for line in body)
    if not splitting or (are_numbers and any(re.match(r"\d+ +\d+\s", line) for line in lines)):
        return " "  # So it is in `1 10<tab>4.5` and `1 10 4,5` too.
    if splitting == [","] and all(re.fullmatch(r"[^\s,]+ [^\s,]+ \d+,\d+", line) for line in body):
        cause = f"the comma in {quote_value(body[0])} may be a separator or a decimal mark"
        raise InputError(cause, remedy=Message("give {}", one_of("sep", ", ")))
    return max(splitting, key=lambda sep: _evenness(sep, body))


def _evenness(sep: str, lines: list[str]) -> tuple[int, bool, int]:
    """Rank a separator by the rows that it gives one width, and then by that width."""
    counts = Counter(line.count(sep) for line in lines)
    is_padding = bool(re.search(f"[,;]{re.escape(sep)}", lines[-1]))
    width = lines[-1].count(sep) - (sep == ",") * lines[-1].count(", ")  # Prose has `, ` too.
    return max(counts.values()), sep == "\t" and not is_padding, 0 if is_padding else width


def _separator_of_lists(lines: list[str], options: Options) -> str:
    """A row may have one ID, and a list in a cell may have a separator of its own."""
    if options.layout == "baskets":
        are_quoted_whole = '"' in lines and not any('" ' in line for line in lines)
        found = (sep for sep in "\t;|," if any(sep in line for line in lines))
        return next(found, "," if are_quoted_whole else " ")
    firsts = (re.match(r"[^\s:]+(:)(?!\S)|[^[\t;|,]*([\t;|,])", line) for line in lines)
    counts = Counter(match[1] or match[2] for match in firsts if match)
    return max(counts, key=counts.__getitem__, default=" ")
