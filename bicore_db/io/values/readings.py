"""The rule for weights and times: take the reading that fits the whole column, or refuse.

A *reading* is one way to turn cells into values, such as "the day comes first". A column arrives in
batches, and each batch rules out the readings that do not fit it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.io.tables import FEW_ROWS, SAMPLE_ROWS, BadCell, Cells, as_list, quote_value


class Column(ABC):
    """One file's weights or times."""

    role: str

    def __init__(self, readings: list[str]) -> None:
        self.fitting = readings
        # The batches whose readings disagreed, by their first rows. A later one may settle them.
        self._undecided: dict[int, dict[str, np.ndarray]] = {}
        self._doubt: tuple[Place, object, dict[str, object]] | None = None

    @abstractmethod
    def values(self, cells: Cells) -> dict[str, np.ndarray]:
        """Return the values under each fitting reading, with NaN or NaT where it does not fit."""

    @abstractmethod
    def excused(self, cells: Cells) -> np.ndarray | bool:
        """Return a mask of the cells that need no value."""

    @abstractmethod
    def misfit(self, cell: object) -> tuple[str, str]:
        """Return the cause and the remedy for a cell that fits no reading."""

    @abstractmethod
    def choice(self, cell: object) -> str:
        """Return the remedy for a cell that can be read in two ways."""

    def read(
        self,
        cells: Cells,
        first_row: int,
        place: Callable[[int], Place],
        unused: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a batch's values. If its readings disagree, `settle` has the right ones.

        `unused` is a mask of the rows whose cells do not count, and which get the value 1.
        """
        if len(cells) > FEW_ROWS and len(self.fitting) > 1:
            # A few cells rule out most readings, which then need not see the rest.
            self._rule_out(cells[:SAMPLE_ROWS], None if unused is None else unused[:SAMPLE_ROWS])
        fits = self._rule_out(cells, unused)
        first, *others = fits.values()
        for other in others:
            if other is not first and (differs := (first != other) & np.isfinite(first)).any():
                self._undecided[first_row] = fits
                index = int(differs.argmax())
                meanings = {name: values[index].item() for name, values in fits.items()}
                self._doubt = self._doubt or (place(index), _cell(cells, index), meanings)
        return first

    def _rule_out(self, cells: Cells, unused: np.ndarray | None) -> dict[str, np.ndarray]:
        values = self.values(cells)
        if unused is not None and unused.any():
            values = {name: np.where(unused, 1, column) for name, column in values.items()}
        misfits = {name: ~np.isfinite(values[name]) for name in self.fitting}
        if all(misfit.any() for misfit in misfits.values()):
            excused = np.asarray(self.excused(cells))
            misfits = {name: misfit & ~excused for name, misfit in misfits.items()}
        if not (fitting := [name for name, misfit in misfits.items() if not misfit.any()]):
            # The reading that came furthest is the likeliest one.
            index = max(int(misfit.argmax()) for misfit in misfits.values())
            raise BadCell(index, *self.misfit(_cell(cells, index)))
        self.fitting = fitting
        return {name: values[name] for name in fitting}

    def settle(self) -> dict[int, np.ndarray]:
        """Return the values of the batches that were undecided, by their first rows, or refuse."""
        undecided, doubt = self._undecided, self._doubt
        self._undecided, self._doubt = {}, None
        if doubt and len(self.fitting) > 1:
            place, cell, meanings = doubt
            ways = " or ".join(dict.fromkeys(str(meanings[name]) for name in self.fitting))
            cause = f"the {self.role} {quote_value(cell)} may be {ways}"
            raise InputError(cause, place=place, remedy=self.choice(cell))
        return {row: fits[self.fitting[0]] for row, fits in undecided.items()}


def _cell(cells: Cells, index: int) -> object:
    return as_list(cells[index : index + 1])[0]
