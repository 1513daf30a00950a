"""Read the names to show for IDs from the user's own table."""

import os
from collections.abc import Iterable, Set
from itertools import chain
from pathlib import Path

from bicore_db.errors import ArgumentError, InputError, MissingFileError
from bicore_db.io.lookup import Lookup, plain_spelling, read_lookups
from bicore_db.io.options import LookupOptions
from bicore_db.io.roles import LABEL_NAMES, find_column
from bicore_db.io.table import NULL_WORDS, SAMPLE_ROWS, is_missing, log, quote_values
from bicore_db.io.times import is_date


def read_labels(
    source: object,
    side: str = "lower",
    known: Set[str] = frozenset(),
    column: str | None = None,
    encoding: str | None = None,
    encoding_remedy: str = LookupOptions.encoding_remedy,
) -> dict[str, str]:
    """Return the label of each ID, both as text. `known` has the IDs that the side has.

    The source is a mapping, a pandas Series, a table or a file. Unless `column` names another, the
    labels are the first column of words after the IDs.
    """
    if source is None:
        return {}
    if hasattr(source, "items") and not hasattr(source, "columns"):
        return _by_id(source.items())
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "__arrow_c_stream__"):
        kind = type(source).__name__
        raise ArgumentError(f"labels must be a mapping, a table or a path, not a {kind}")
    if isinstance(source, str | os.PathLike) and not Path(source).expanduser().exists():
        raise MissingFileError(f"there is no file of labels at {source}")
    options = LookupOptions(has_labels=True, encoding=encoding, encoding_remedy=encoding_remedy)
    labels: dict[str, str] = {}
    for lookup in read_lookups(source, options):
        if lookup.width < 2:
            raise InputError(
                "a table of labels needs two columns: the ID and its label",
                place=lookup.table.label,
                remedy="put a comma or a tab between them",
            )
        ids = lookup.find_ids(side, known)
        names = find_column(lookup.table, "labels", column) if column else _find_labels(lookup, ids)
        labels |= _by_id(zip(lookup.column(ids), lookup.column(names), strict=True))
    if known and known.isdisjoint(labels):
        log.warning(
            "no column of the %s labels holds one of that side's IDs, such as %s, so none is shown",
            side,
            quote_values([min(known)]),
        )
    return labels


def _find_labels(lookup: Lookup, ids: int) -> int:
    """Return the first column of words after the IDs, or else before them, or else of anything.

    A column called `title` or the like comes before those that have no such name.
    """

    def holds_words(position: int) -> bool:
        cells = lookup.column(position)[-SAMPLE_ROWS:]  # The top may hold titles.
        values = [cell for cell in cells if not is_missing(cell) and cell not in NULL_WORDS]
        words = sum(map(_is_words, values))
        return 2 * words > len(values)

    others = [*range(ids + 1, lookup.width), *range(ids)]
    named = [i for i in others if lookup.keys[i] in LABEL_NAMES]
    return next(chain(named, filter(holds_words, others), others))


def _is_words(cell: object) -> bool:
    return isinstance(cell, str) and any(map(str.isalpha, cell)) and not is_date(cell)


def _by_id(pairs: Iterable[tuple[object, object]]) -> dict[str, str]:
    """An ID as it is written comes before one that only stands for it, as 7.0 does for 7."""
    labels = {str(key): str(label) for key, label in pairs if not is_missing(label)}
    return {plain_spelling(key): label for key, label in labels.items()} | labels
