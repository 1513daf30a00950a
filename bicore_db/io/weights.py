"""Read weights, whichever way their numbers are written."""

import re
import unicodedata
from typing import Any

import numpy as np

from bicore_db.io.cells import (
    MARKERS,
    SKIP,
    BadCell,
    Cells,
    as_list,
    distinct,
    each,
    is_arrow,
    is_missing,
    is_text,
    quick_cast,
    quote_value,
    taken,
)
from bicore_db.io.table import log
from bicore_db.util import arrow

# Decimal mark → a number written with it, perhaps with its thousands set apart.
NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().replace("−", "-")


def is_number(value: Any) -> bool:
    if isinstance(value, str):
        return any(pattern.fullmatch(_plain(value)) for pattern in NUMBER.values())
    return hasattr(value, "__float__") and not isinstance(value, np.datetime64)


class WeightReader:
    """Reads one column batch by batch, and holds it to one decimal mark."""

    def __init__(self, decimal: str | None, looks_ahead: bool = True) -> None:
        """Unless it `looks_ahead`, the first mark decides, wherever the batches are cut."""
        self.mark, self.looks_ahead, self.rounded = decimal, looks_ahead, False

    def __call__(self, cells: Cells, ignored: np.ndarray | None) -> np.ndarray:
        """Finite floats, with 1.0 in the ignored rows."""
        if ignored is not None and ignored.any():
            kept, weights = np.flatnonzero(~ignored), np.ones(len(cells))
            try:
                weights[kept] = self(taken(cells, kept), None)
            except BadCell as bad:
                raise BadCell(int(kept[bad.index]), bad.reason) from None
            return weights
        if (quick := self._at_once(cells)) is None:
            self.mark = self.mark or _decimal_mark(cells, self.looks_ahead)
        weights = each(self._one, cells, np.float64) if quick is None else quick
        if not (np.abs(weights) < 2**53).all():
            self._review(cells, weights)
        return weights

    def _review(self, cells: Cells, weights: np.ndarray) -> None:
        if not np.isfinite(weights).all():
            index = int(np.isfinite(weights).argmin())
            what = "infinite; mend the row"
            if np.isnan(weights[index]):
                what = f"missing or NaN; {SKIP}"
            raise BadCell(index, f"the weight is {what}, or take none with weight=False")
        for cell in as_list(taken(cells, np.flatnonzero(np.abs(weights) >= 2**53)[:1000])):
            whole = re.fullmatch(r"\s*-?\d+\s*", str(cell))
            if whole and int(float(cell)) != int(cell) and not self.rounded:
                log.warning(
                    "weights are 64-bit floats, so %s was rounded to %.0f", cell, float(cell)
                )
                self.rounded = True

    def _at_once(self, cells: Cells) -> np.ndarray | None:
        if not is_arrow(cells):
            return np.array(cells, np.float64) if set(map(type, cells)) == {float} else None
        import pyarrow as pa
        import pyarrow.compute as pc

        text = is_text(cells)
        if text and self.mark == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        try:
            if pa.types.is_decimal(cells.type):  # the direct cast does not round correctly
                cells = cells.cast(pa.string())
            weights = quick_cast(cells, "float64", safe=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            trimmed = pc.utf8_trim_whitespace(cells) if text else cells
            return None if trimmed.equals(cells) else self._at_once(trimmed)
        if text and not self.mark and pc.any(pc.match_substring(cells, ".")).as_py():
            self.mark = "."
        return arrow.as_numpy(weights, np.nan)

    def _one(self, value: Any) -> float:
        if is_missing(value) or (isinstance(value, str) and value.strip() in MARKERS):
            return np.nan
        if not is_number(value) or isinstance(value, complex | np.ndarray):
            raise ValueError(
                f"the weight {quote_value(value)} is not a number; "
                "weight= names another column, and weight=False takes none"
            )
        if not isinstance(value, str):
            return float(value)
        text, mark = _plain(value), self.mark or "."
        if not self.mark and "," in text:
            raise ValueError(
                f"the comma in the weight {quote_value(value)} may mark decimals or thousands; "
                "say which with decimal=',' or decimal='.'"
            )
        if not NUMBER[mark].fullmatch(text):
            raise ValueError(
                f"the weight {quote_value(value)} does not fit the column's decimal mark {mark!r}; "
                "decimal= sets it"
            )
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def _decimal_mark(cells: Cells, looks_ahead: bool) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for text in (_plain(value) for value in distinct(cells) if isinstance(value, str)):
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
        if not looks_ahead and ("." in text or "," in text):
            return "." if "." in text else None
    return None
