"""Read TOML within limits. `tomllib` has none: it recurses on lists, and is quadratic in a key."""

import re
import tomllib
from pathlib import Path
from typing import Any

MOST_BYTES = 1 << 20
MOST_DIGITS = 50
MOST_DEPTH = 10  # of lists, tables and dotted keys

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:\\[\s\S]|[^\\"]|"(?!""))*+"*|"(?:\\.|[^\\"\n])*+"?|'''
    r"""'''(?:[^']|'(?!''))*+'*|'[^'\n]*+'?|#.*"""
)


def load(path: Path) -> dict[str, Any]:
    """Raises ValueError, as `tomllib` does."""
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES >> 20} MiB")
    text = re.sub(r"\r\n?", "\n", data.decode("utf-8-sig"))
    _check(_TEXT_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text))
    return tomllib.loads(text)


def _check(bare: str) -> None:
    """`bare` is the file without its strings and comments."""
    depth = 0
    for number, line in enumerate(bare.split("\n"), 1):
        for piece in re.findall(r"[\[\]{}]|[^\[\]{}=,]+", line):
            depth += (piece in "[{") - (piece in "]}")
            if max(depth, piece.count(".")) > MOST_DEPTH:
                raise ValueError(f"line {number} nests deeper than the limit of {MOST_DEPTH}")
            if re.match(rf"\s*[+-]?\d(?:[._+-]?[^\W_]){{{MOST_DIGITS}}}", piece):
                raise ValueError(
                    f"line {number} has a number longer than the limit of {MOST_DIGITS} digits"
                )
