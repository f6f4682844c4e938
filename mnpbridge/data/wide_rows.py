"""The reader of wide data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.data import columns, wide_names
from mnpbridge.data.columns import Clean, Label, column_of, is_missing
from mnpbridge.data.rows import Rows
from mnpbridge.threads import parallel

if TYPE_CHECKING:
    from mnpbridge.data.layouts import Layout


class WideRows(Rows):
    """One row a case, and a column for each attribute and alternative."""

    def __init__(self, frame: pd.DataFrame, layout: "Layout", classes: Sequence[Label]) -> None:
        super().__init__(frame, layout, classes)
        if layout.available is not None:
            names = self._names(layout.available)
            flags = [columns.flags_of(column_of(frame, name), name) for name in names]
            self._offer(np.column_stack(flags), layout.available)

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
        """Left to the data, it is an attribute if some column is named as one."""
        if name == self.layout.alt_variable:
            return self._alternatives(), True
        options = (wide_names.options(name, label, self.layout.sep) for label in self.classes)
        spellings = {option for some in options for option in some} - set(self.layout.panel)
        has_columns = any(option in self.frame.columns for option in spellings)
        if is_attribute is False and has_columns and name not in self.frame.columns:
            raise DataError(
                f"{name!r} has a column for each alternative, so it cannot be a case covariate. "
                "Move it to the first or third part of the formula."
            )
        if not (has_columns if is_attribute is None else is_attribute):
            return super().read(name, False)
        parts = [column_of(self.frame, each) for each in self._names(name)]
        cleaned = [columns.clean(part, str(part.name)) for part in parts]
        if any(kind == "number" and not is_missing(values).all() for values, kind in cleaned):
            for part, column in zip(parts, cleaned, strict=True):
                columns.require_meant_as_factor(column, str(part.name))
        if all(isinstance(part.dtype, np.dtype) and part.dtype.kind in "iuf" for part in parts):
            return Clean(_interleaved([column.values for column in cleaned]), "number"), True
        values, kind = columns.clean(pd.concat(parts, ignore_index=True), name)
        if kind == "text" and all(column.kind == "category" for column in cleaned):
            kind = "category"
        by_case = np.arange(len(values)).reshape(len(parts), -1).T.ravel()
        return Clean(values[by_case], kind), True

    def _names(self, stem: str) -> list[str]:
        sep, names = self.layout.sep, []
        for label in self.classes:
            options = wide_names.options(stem, label, sep)
            found = [option for option in options if option in self.frame.columns]
            if not found:
                raise DataError(
                    f"The data have no column {options[0]!r}. {stem!r} needs a column for each "
                    f"alternative, joined by sep={sep!r}."
                )
            names.append(found[0])
        return names


def _interleaved(numbers: list[Array]) -> Array:
    """The first of each column, then the second of each, and so on."""
    grid = np.empty((len(numbers[0]), len(numbers)))
    for part in parallel.slices(len(grid), 2**16 / len(numbers)):
        np.stack([column[part] for column in numbers], axis=1, out=grid[part])
    return grid.ravel()
