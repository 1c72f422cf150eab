"""A table's columns as numbers. Where a cell has two readings, the rest of the file decides."""

from functools import cached_property

import numpy as np

from rennala_core.arrays import Array
from rennala_core.data.cells import is_missing_number, readings
from rennala_core.data.table import Parsed, Table

_SAMPLE = 1000  # cells of a column that decide whether it holds numbers


class Numbers:
    """`decimal` is the user's word on the decimal mark, if they gave it."""

    def __init__(self, table: Table, decimal: str | None = None) -> None:
        self._table = table
        self._decimal = decimal

    def is_numeric(self, column: int) -> bool:
        """Whether nearly all its values are numbers. `read` then names any that is not."""
        cells = self._table.columns[column]
        if isinstance(cells, Parsed):
            return True
        present = [c for c in cells[:: 1 + len(cells) // _SAMPLE] if not is_missing_number(c)]
        present = present or [cell for cell in cells if not is_missing_number(cell)]
        found = [readings(cell) for cell in present]
        units = {unit for values, unit in found if values}
        numeric = sum(bool(values) for values, _ in found)
        return numeric >= 0.8 * len(present) and len(units) <= 2

    def read(self, column: int) -> Array:
        """NaN where a cell is missing."""
        cells = self._table.columns[column]
        values = self._read_plain(column)
        if values is None:
            distinct = {cell: readings(cell) for cell in cells if not is_missing_number(cell)}
            mark = self._mark_of(column, [found for found, _ in distinct.values()])
            unit = next((unit for _, unit in distinct.values() if unit), "")
            for cell, (found, its_unit) in distinct.items():
                if mark not in found or its_unit not in ("", unit):
                    problem = "is not a number like the rest of its column; correct or empty it"
                    raise self._table.error(cells.index(cell), column, problem)
            values = np.array([distinct[c][0][mark] if c in distinct else np.nan for c in cells])
        if len(huge := np.flatnonzero(np.abs(values) > 1e150)):
            raise self._table.error(huge[0], column, "is too large; correct or empty it")
        return values

    def _read_plain(self, column: int) -> Array | None:
        cells = self._table.columns[column]
        if isinstance(cells, Parsed):
            return cells.values
        if (self._decimal or self.file_mark) == "," or "_" in "".join(cells):
            return None
        try:
            return np.array([cell or "nan" for cell in cells], float)
        except ValueError:
            return None

    def _mark_of(self, column: int, found: list[dict[str, float]]) -> str:
        votes = [next(iter(each)) for each in found if len(each) == 1]
        if mark := self._decimal or (max(".,", key=votes.count) if votes else self.file_mark):
            return mark
        cells = self._table.columns[column]
        if self._table.delimiter != ",":
            for row, cell in enumerate(cells):
                if "," in cell and len(set(readings(cell)[0].values())) > 1:
                    raise self._table.error(
                        row, column, 'has two readings; set decimal = "," or "."'
                    )
        return "."

    @cached_property
    def file_mark(self) -> str | None:
        """The mark of the cells that have only one reading, if they agree."""
        sampled = (
            column[:: 1 + len(column) // _SAMPLE]
            for column in self._table.columns
            if not isinstance(column, Parsed)
        )
        cells = {cell for column in sampled for cell in column if "," in cell or "." in cell}
        marks = {next(iter(found)) for found, _ in map(readings, cells) if len(found) == 1}
        return marks.pop() if len(marks) == 1 else None
