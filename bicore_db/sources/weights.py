"""Read weights, whichever way their numbers are written."""

import re
import unicodedata
from typing import Any

import numpy as np

from bicore_db.sources.table import BadCell, Cells, as_list, each, is_arrow, is_missing, shown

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

    def __init__(self, decimal: str | None) -> None:
        self.mark = decimal

    def __call__(self, cells: Cells, ignored: np.ndarray | None) -> np.ndarray:
        """Finite floats, with 1.0 in the ignored rows."""
        weights = self._at_once(cells)
        if weights is None:
            values = as_list(cells)
            for index in np.flatnonzero(ignored).tolist() if ignored is not None else ():
                values[index] = 1.0
            self.mark = self.mark or _decimal_mark(values)
            weights = np.array(each(self._one, values), np.float64)
        if ignored is not None:
            weights = np.where(ignored, 1.0, weights)
        if not np.isfinite(weights).all():
            index = int(np.isfinite(weights).argmin())
            what = "missing or NaN" if np.isnan(weights[index]) else "infinite"
            raise BadCell(index, f"the weight is {what}")
        return weights

    def _at_once(self, cells: Cells) -> np.ndarray | None:
        if not is_arrow(cells):
            return np.array(cells, np.float64) if set(map(type, cells)) == {float} else None
        import pyarrow as pa
        import pyarrow.compute as pc

        text = cells.type in (pa.string(), pa.large_string())
        if text and self.mark == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        try:
            if pa.types.is_decimal(cells.type):  # the direct cast does not round correctly
                cells = cells.cast(pa.string())
            weights = cells.cast(pa.float64(), safe=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            trimmed = pc.utf8_trim_whitespace(cells) if text else cells
            return None if trimmed.equals(cells) else self._at_once(trimmed)
        if text and not self.mark and pc.any(pc.match_substring(cells, ".")).as_py():
            self.mark = "."
        if weights.null_count:
            return weights.to_numpy(zero_copy_only=False)
        return np.from_dlpack(weights)

    def _one(self, value: Any) -> float:
        if is_missing(value):
            return np.nan
        if not is_number(value):
            raise ValueError(
                f"the weight {shown(value)} is not a number; "
                "weight= names another column, and weight=False takes none"
            )
        if not isinstance(value, str):
            try:
                return float(value)
            except TypeError:
                raise ValueError(f"the weight {shown(value)} is not a number") from None
        text, mark = _plain(value), self.mark or "."
        if not self.mark and "," in text:
            raise ValueError(
                f"the comma in the weight {shown(value)} may mark decimals or thousands; "
                "say which with decimal=',' or decimal='.'"
            )
        if not NUMBER[mark].fullmatch(text):
            raise ValueError(
                f"the weight {shown(value)} does not fit the column's decimal mark {mark!r}; "
                "decimal= sets it"
            )
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def _decimal_mark(values: list[Any]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for text in (_plain(value) for value in values if isinstance(value, str)):
        marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None
