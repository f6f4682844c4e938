"""The reader of wide data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data import columns, wide_hints, wide_names
from mnpbridge.data.columns import Clean, Label, column_of, is_missing
from mnpbridge.data.rows import Rows, is_blank, pick
from mnpbridge.threads import parallel

if TYPE_CHECKING:
    from mnpbridge.data.layouts import Layout


class WideRows(Rows):
    """One row a case, and a column for each attribute and alternative."""

    def __init__(self, frame: pd.DataFrame, layout: "Layout", classes: Sequence[Label]) -> None:
        super().__init__(frame, layout, classes)
        if (stem := layout.available) is not None:
            flags = [
                columns.flags_of(column_of(frame, name), name) if name else np.ones(len(frame))
                for name in self._names(stem)
            ]
            self._offer(np.column_stack(flags), stem)

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
        """Left to the data, it is an attribute if some column is named as one."""
        if name == self.layout.alt_variable:
            return self._alternatives(), True
        has_columns = self._has_columns(name)
        if is_attribute is False and has_columns and name not in self.frame.columns:
            raise DataError(
                f"{name!r} has a column for each alternative, so it cannot be a case covariate. "
                "Move it to the first or third part of the formula."
            )
        if not (has_columns if is_attribute is None else is_attribute):
            return super().read(name, False)
        names = self._names(name)
        for j in self.lacking.get(name, ()):  # A blank column has no type to go by.
            names[j] *= not self._is_blank(names[j], np.arange(len(self.frame)))
        if not (given := [each for each in names if each]):
            return Clean(np.full(self.available.size, np.nan), "number"), True
        found = self._joined(given, name)
        if len(given) == len(names):
            return found, True
        cells = np.full(self.available.shape, -1)
        cells[:, np.flatnonzero(names)] = np.arange(len(found.values)).reshape(-1, len(given))
        return Clean(pick(found.values, cells.ravel()), found.kind), True

    def blank_alternatives(self, name: str, is_attribute: bool | None) -> list[int]:
        """They have no column, or one that is blank wherever they are on offer."""
        if is_attribute is False or name == self.layout.alt_variable or not self._has_columns(name):
            return []
        found = enumerate(self._columns(name))
        blank = [j for j, x in found if self._is_blank(x, np.flatnonzero(self.available[:, j]))]
        return blank if len(blank) < len(self.classes) else []

    def describe_blanks(self, name: str, blank: list[int]) -> str:
        """With the columns that may have been meant."""
        if column := self._columns(name)[blank[0]]:
            return f"Column {column!r} is blank wherever its alternative is on offer."
        return f"{self._no_column(name, blank[0])} {self._strays(name)}".strip()

    def require_well_named(self, name: str, blank: list[int]) -> None:
        """One that differs from the expected name only in case or punctuation."""
        labels = [self.classes[j] for j in blank]
        wide_hints.require_no_misspelling(name, self.frame.columns, labels, self.layout.sep)

    def require_really_lacking(self, name: str, blank: list[int]) -> None:
        """Codes that are one off, or a misspelt name, must not pass for an opt-out."""
        nameless = [self.classes[j] for j in blank if not self._columns(name)[j]]
        if not nameless or not (strays := self._strays(name)):
            return
        fault = f"The alternative {listing(nameless)} has no column for {name!r}. {strays}"
        if not self.layout.codes:
            raise DataError(f"{fault} If it really has none, list them all in alternatives=.")
        if any(not wide_names.stems(self.frame.columns, [x], self.layout.sep) for x in nameless):
            warn(f"{fault} It gets the value of absent=.", DataWarning)

    def _joined(self, names: list[str], stem: str) -> Clean:
        """These columns, case by case."""
        parts = [column_of(self.frame, each) for each in names]
        cleaned = [columns.clean(part, str(part.name)) for part in parts]
        if any(kind == "number" and not is_missing(values).all() for values, kind in cleaned):
            for part, column in zip(parts, cleaned, strict=True):
                columns.require_meant_as_factor(column, str(part.name))
        if all(isinstance(part.dtype, np.dtype) and part.dtype.kind in "iuf" for part in parts):
            return Clean(_interleaved([column.values for column in cleaned]), "number")
        values, kind = columns.clean(pd.concat(parts, ignore_index=True), stem)
        if kind == "text" and all(column.kind == "category" for column in cleaned):
            kind = "category"
        by_case = np.arange(len(values)).reshape(len(parts), -1).T.ravel()
        return Clean(values[by_case], kind)

    def _has_columns(self, stem: str) -> bool:
        options = (x for y in self.classes for x in wide_names.options(stem, y, self.layout.sep))
        return any(x in self.frame.columns and x not in self.layout.panel for x in options)

    def _columns(self, stem: str) -> list[str]:
        return wide_names.columns_of(stem, self.frame.columns, self.classes, self.layout.sep)

    def _is_blank(self, name: str, cases: Array) -> bool:
        return not name or is_blank(column_of(self.frame, name), cases)

    def _names(self, stem: str) -> list[str]:
        """Each alternative's column; "" for one that need not have any."""
        names = self._columns(stem)
        for j, name in enumerate(names):
            if not name and j not in self.lacking.get(stem, ()):
                given = self.frame.columns, self.classes, self.layout.sep
                if any(names):
                    self.require_well_named(stem, [j])
                hint = "" if any(names) else wide_hints.no_columns(stem, *given)
                raise DataError(hint or self._no_column(stem, j))
        return names

    def _no_column(self, stem: str, alternative: int) -> str:
        sep = self.layout.sep
        name = wide_names.options(stem, self.classes[alternative], sep)[0]
        if (other := next(filter(None, self._columns(stem)), "")) and not other.startswith(stem):
            name = wide_names.options(stem, self.classes[alternative], sep)[-1]
        return (
            f"The data have no column {name!r}. {stem!r} needs a column for each alternative, "
            f"joined by sep={sep!r}."
        )

    def _strays(self, stem: str) -> str:
        found = wide_hints.strays(stem, self.frame.columns, self.classes, self.layout.sep)
        if not found:
            return ""
        return (
            f"The column {listing(found.values(), 4)} is named for {listing(found, 4)} instead. If "
            "the response's codes are not the columns' names, map them: "
            "alternatives={code: name, ...}."
        )


def _interleaved(numbers: list[Array]) -> Array:
    """The first of each column, then the second of each, and so on."""
    grid = np.empty((len(numbers[0]), len(numbers)))
    for part in parallel.slices(len(grid), 2**16 / len(numbers)):
        np.stack([column[part] for column in numbers], axis=1, out=grid[part])
    return grid.ravel()
