"""Parse weights, whichever way their numbers are written."""

import re
import unicodedata
from typing import SupportsFloat, cast

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.table import (
    FILL_OR_SKIP,
    NULL_WORDS,
    BadCell,
    Cells,
    as_list,
    cast_or_fail_fast,
    convert_each,
    distinct_texts,
    is_arrow,
    is_arrow_text,
    is_missing,
    log,
    quote_value,
    take,
)
from bicore_db.util import arrow

NAME_ANOTHER_COLUMN = "weight= names another column, and weight=False takes none"
# For each decimal mark, this matches a number written with it, perhaps with its thousands grouped.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def _normalize(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().replace("−", "-")


def is_number(value: object) -> bool:
    if isinstance(value, str):
        return any(pattern.fullmatch(_normalize(value)) for pattern in _NUMBER.values())
    return hasattr(value, "__float__") and not isinstance(value, np.datetime64)


class WeightParser:
    """Parses one column batch by batch, and holds it to one decimal mark.

    If it `looks_ahead`, the mark is that of a batch's first number that can be read in only one
    way. Otherwise the first mark decides, so it makes no difference where the batches are cut.
    """

    def __init__(self, decimal: str | None, looks_ahead: bool = True) -> None:
        self.mark = decimal
        self.looks_ahead = looks_ahead
        self.warned_of_rounding = False

    def parse(self, cells: Cells, ignored: np.ndarray | None = None) -> np.ndarray:
        """Return finite floats, with 1.0 in the rows that the mask `ignored` marks."""
        if ignored is not None and ignored.any():
            indices = np.flatnonzero(~ignored)
            weights = np.ones(len(cells))
            try:
                weights[indices] = self.parse(take(cells, indices))
            except BadCell as bad:
                raise BadCell(int(indices[bad.index]), bad.cause, bad.remedy) from None
            return weights
        parsed = self._parse_at_once(cells)
        if parsed is None:
            self.mark = self.mark or self._find_mark(cells)
            parsed = convert_each(self._parse_one, cells, np.float64)
        if not (np.abs(parsed) < 2**53).all():
            _require_finite(parsed)
            self._warn_of_rounding(cells, parsed)
        return parsed

    def _parse_at_once(self, cells: Cells) -> np.ndarray | None:
        """Parse a whole batch at once, or return None if its cells must be parsed one by one."""
        if not is_arrow(cells):
            return np.array(cells, np.float64) if set(map(type, cells)) == {float} else None
        import pyarrow as pa
        import pyarrow.compute as pc

        array: pa.Array = cells
        is_text = is_arrow_text(array)
        if is_text and self.mark == ",":
            if pc.any(pc.match_substring(array, ".")).as_py():
                return None
            array = pc.replace_substring(array, ",", ".")
        try:
            if pa.types.is_decimal(array.type):  # The direct cast does not round correctly.
                array = array.cast(pa.string())
            weights = cast_or_fail_fast(array, pa.float64(), safe=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            trimmed = pc.utf8_trim_whitespace(array) if is_text else array
            return None if trimmed.equals(array) else self._parse_at_once(trimmed)
        if is_text and not self.mark and pc.any(pc.match_substring(array, ".")).as_py():
            self.mark = "."
        return arrow.as_numpy(weights, np.nan)

    def _find_mark(self, cells: Cells) -> str | None:
        for text in map(_normalize, distinct_texts(cells)):
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            if not self.looks_ahead and ("." in text or "," in text):
                return "." if "." in text else None
        return None

    def _parse_one(self, value: object) -> float:
        if is_missing(value) or (isinstance(value, str) and value.strip() in NULL_WORDS):
            return np.nan
        if not is_number(value) or isinstance(value, complex | np.ndarray):
            raise InputError(
                f"the weight {quote_value(value)} is not a number", remedy=NAME_ANOTHER_COLUMN
            )
        if not isinstance(value, str):
            return float(cast(SupportsFloat, value))
        text = _normalize(value)
        if not self.mark and "," in text:
            raise InputError(
                f"the comma in the weight {quote_value(value)} may mark decimals or thousands",
                remedy="say which with decimal=',' or decimal='.'",
            )
        mark = self.mark or "."
        if not _NUMBER[mark].fullmatch(text):
            raise InputError(
                f"the weight {quote_value(value)} does not fit the column's decimal mark {mark!r}",
                remedy="decimal= sets it",
            )
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))

    def _warn_of_rounding(self, cells: Cells, weights: np.ndarray) -> None:
        large = np.flatnonzero(np.abs(weights) >= 2**53)[:1000]
        for text in map(str, as_list(take(cells, large))):
            is_integer = re.fullmatch(r"\s*-?\d+\s*", text)
            if is_integer and int(float(text)) != int(text) and not self.warned_of_rounding:
                log.warning(
                    "weights are 64-bit floats, so %s was rounded to %.0f", text, float(text)
                )
                self.warned_of_rounding = True


def _require_finite(weights: np.ndarray) -> None:
    finite = np.isfinite(weights)
    if finite.all():
        return
    index = int(finite.argmin())
    take_none = "or take none with weight=False"
    if np.isnan(weights[index]):
        raise BadCell(index, "the weight is missing or NaN", f"{FILL_OR_SKIP}, {take_none}")
    raise BadCell(index, "the weight is infinite", f"mend the row, {take_none}")
