"""A table of measurements: named columns, whose rows know where they came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, ModelError, nearest
from rxn.dsl.tables.cells import number


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    """As the header spells it, or empty."""
    cells: NDArray[Any]
    """Floats, or objects if some cell is text. A missing cell is NaN."""


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a file or a DataFrame, without its empty rows."""

    name: str
    columns: tuple[Column, ...]
    lines: NDArray[np.int64]
    """For each row, its line in the file from 1, or its position in the DataFrame from 0."""
    decimal: str = "."
    is_file: bool = True

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """Return the place of a row for a message, such as `light.csv, line 7`."""
        return f"{self.name}, {'line' if self.is_file else 'row'} {self.lines[row]}"

    def find(self, name: str) -> Column | None:
        """Return the column of this name, or failing that of this name in another letter case, or None."""
        found = [column for column in self.columns if column.name == name]
        found = found or [column for column in self.columns if column.name.casefold() == name.casefold()]
        if len(found) > 1:
            raise ModelError(Diagnostic(f"{self.name} has {len(found)} columns named '{name}'", hint="keep one"))
        return found[0] if found else None

    def column(self, name: str) -> Column:
        """Return what `find` does, or raise a ModelError that lists the columns."""
        if found := self.find(name):
            return found
        names = [column.name for column in self.columns]
        hint = nearest(name, names) or f"its columns are {', '.join(map(repr, names[:20]))}"
        raise ModelError(Diagnostic(f"{self.name} has no column '{name}'", hint=hint))

    def numbers(self, column: Column) -> NDArray[np.float64]:
        """Return a column as floats, with NaN where it is empty. A cell that is no number raises a ModelError."""
        if column.cells.dtype != object:
            return column.cells
        values = np.empty(len(self))
        for row, cell in enumerate(column.cells):
            try:
                values[row] = cell if isinstance(cell, float) else number(str(cell), self.decimal)
            except ValueError as error:
                raise ModelError(f"{self.where(row)}, column '{column.name}': {error}") from None
        return values

    def labels(self, column: Column) -> list[str]:
        """Return a column as text, with an empty string where it is empty."""
        cells = column.cells.tolist()
        return [
            ("" if c != c else repr(c).removesuffix(".0")) if isinstance(c, float) else str(c).strip() for c in cells
        ]
