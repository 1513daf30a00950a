"""A few vertices at a time from the tables, so that one question need not read the whole graph."""

from typing import NamedTuple

import numpy as np

from bicore_db.arrow import Stream
from bicore_db.index.lists import Lists
from bicore_db.rows import SIDES
from bicore_db.storage.database import Database

# At level 1, a vertex's offset in the part where its own side is free is its degree.
_DEGREE = ("beta_offsets[1]", "alpha_offsets[1]")


class Stored(NamedTuple):
    """The `search.nearby.View` of tables. The caller holds a transaction."""

    database: Database

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        offset = f"{'alpha' if slot % 2 else 'beta'}_offsets[{(slot + 1) // 2}]"
        degree = f"if({offset} >= {floor}, {_DEGREE[side]}, 0)" if floor else _DEGREE[side]
        return self._joined(f"{degree}::BIGINT", f"_{SIDES[side]}", key=keys)[1]

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray:
        return self._joined("id", f"_{SIDES[side]}", key=keys)[1]

    def lists(self, side: int, keys: np.ndarray) -> Lists:
        place, neighbor = self._joined(SIDES[1 - side], "_edges", **{SIDES[side]: keys})
        bounds = place.searchsorted(np.arange(len(keys) + 1)).astype(np.uint32)
        return Lists(bounds[:-1], bounds[1:], neighbor.astype(np.uint32))

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return self._joined("weight", "_edges", upper=upper, lower=lower)[1]

    def _joined(self, wanted: str, table: str, **keys: np.ndarray) -> list[np.ndarray]:
        """The place of each match among the keys, and what is wanted of it, sorted by both."""
        columns = {name: values.astype(np.int32) for name, values in keys.items()}
        with self.database.given(Stream(place=np.arange(min(map(len, keys.values()))), **columns)):
            return self.database.arrays(
                f"SELECT place, {wanted} FROM {{schema}}.{table} JOIN _bicore_rows "
                f"USING ({', '.join(keys)}) ORDER BY 1 ASC, 2 ASC"
            )
