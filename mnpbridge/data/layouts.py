"""The layouts of a user's table, and how each is brought into the shape of a Table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns, wide_names
from mnpbridge.data.column_stats import row_runs
from mnpbridge.data.columns import Clean, Column, Label, column_of, is_missing
from mnpbridge.data.table import positions_among
from mnpbridge.threads import parallel


@dataclass(frozen=True)
class Layout:
    """How to find cases and alternatives. `kind` is "arrays", "formula", "long" or "wide"."""

    kind: str
    case: str = ""
    alt: str = ""
    sep: str = "."
    available: str | None = None
    #: The columns or levels of the index that tell the persons.
    panel: tuple[str, ...] = ()

    def arrange(self, frame: pd.DataFrame, classes: Sequence[Label]) -> "Rows":
        """A reader of `frame`."""
        return {"long": LongRows, "wide": WideRows}.get(self.kind, Rows)(frame, self, classes)


class Rows:
    """One row a case."""

    def __init__(self, frame: pd.DataFrame, layout: Layout, classes: Sequence[Label]) -> None:
        self.frame, self.layout, self.classes = frame, layout, tuple(classes)
        self.index: pd.Index = frame.index
        self.available: Array = np.ones((len(frame), len(classes)), bool)
        #: Cases made incomplete by a column of the layout itself.
        self.gaps: dict[str, Any] = {}

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
        """A variable, and whether it is an attribute. None leaves that to the data."""
        return columns.clean(column_of(self.frame, name), name), False

    def per_case(self, column: Column, name: str) -> Column:
        """A column with one value for each row, reduced to one for each case."""
        return column

    def case_of_rows(self) -> Array:
        """The position of each row's case, or −1 for a blank row that has none."""
        return np.arange(len(self.frame))

    def _offer(self, flags: Array, name: str) -> None:
        self.available = flags > 0
        self.gaps[name] = np.isnan(flags).any(axis=1)


class WideRows(Rows):
    """One row a case, and a column for each attribute and alternative."""

    def __init__(self, frame: pd.DataFrame, layout: Layout, classes: Sequence[Label]) -> None:
        super().__init__(frame, layout, classes)
        if layout.available is not None:
            names = self._names(layout.available)
            flags = [columns.flags_of(column_of(frame, name), name) for name in names]
            self._offer(np.column_stack(flags), layout.available)

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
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


class LongRows(Rows):
    """One row for each case and alternative, in any order. Cases come out sorted."""

    def __init__(self, frame: pd.DataFrame, layout: Layout, classes: Sequence[Label]) -> None:
        self.frame, self.layout, self.classes, self.gaps = frame, layout, tuple(classes), {}
        cases = columns.labels_of(column_of(frame, layout.case), layout.case)
        cases = columns.without_unused(cases)
        orphans = np.flatnonzero(cases.codes < 0)
        if len(stray := orphans[frame.iloc[orphans].notna().any(axis=1).to_numpy()]):
            raise DataError(
                f"Column {layout.case!r} is missing in rows {listing(frame.index[stray])}, so "
                "their cases are unknown. Fill it in, or remove those cases."
            )
        self.index = cases.categories.rename(layout.case)
        self._case = cases.codes
        labels = columns.labels_of(column_of(frame, layout.alt), layout.alt)
        alt = positions_among(labels, self.classes, layout.alt, np.int32)
        unlabelled = self._case[(self._case >= 0) & (alt < 0)]
        self.gaps[layout.alt] = np.bincount(unlabelled, minlength=len(self.index)) > 0
        shape = len(self.index), len(classes)
        #: The row of each case and alternative, or −1; None if the rows are just these, in order.
        self._row = None if _is_grid(self._case, alt, shape) else self._find_rows(alt)
        self.available = (
            np.ones(shape, bool) if self._row is None else (self._row >= 0).reshape(shape)
        )
        if layout.available is not None:
            flags = columns.flags_of(column_of(frame, layout.available), layout.available)
            self._offer(np.where(self.available, self.grid(flags), 0.0), layout.available)

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
        values, kind = columns.clean(column_of(self.frame, name), name)
        if self._varies(values).any() if is_attribute is None else is_attribute:
            return Clean(self._by_cell(values), kind), True
        return Clean(self.per_case(values, name), kind), False

    def per_case(self, column: Column, name: str) -> Column:
        """The one value of each case, which is missing if it is in any row on offer."""
        varies = self._varies(column)
        if varies.any():
            raise DataError(
                f"{name!r} must be the same in all rows of a case, but varies within the cases "
                f"{listing(self.index[varies])}. An attribute of the alternatives belongs in the "
                "first or third part of the formula."
            )
        rows = np.arange(len(self.frame)) if self._row is None else self._row
        offered = np.where(self.available, rows.reshape(self.available.shape), -1)
        gap = (is_missing(column)[offered] & (offered >= 0)).any(axis=1)
        return _pick(column, np.where(gap, -1, offered.max(axis=1)))

    def case_of_rows(self) -> Array:
        return self._case.astype(np.int64)

    def grid(self, values: Array) -> Array:
        """Numbers as (n, L), with NaN where there is no row."""
        return self._by_cell(values).reshape(-1, len(self.classes))

    def _by_cell(self, column: Column) -> Column:
        return column if self._row is None else _pick(column, self._row)

    def _find_rows(self, alt: Array) -> Array:
        width, is_placed = len(self.classes), (self._case >= 0) & (alt >= 0)
        rows = np.full(len(self.index) * width, -1)
        for part in parallel.slices(len(alt), 2**16):
            placed = part.start + np.flatnonzero(is_placed[part])
            rows[self._case[placed].astype(np.int64) * width + alt[placed]] = placed
        if np.count_nonzero(rows >= 0) < np.count_nonzero(is_placed):
            self._require_once(self._case[is_placed].astype(np.int64) * width + alt[is_placed])
        return rows

    def _varies(self, column: Column) -> Array:
        if isinstance(column, pd.Categorical):
            column = np.where(column.codes < 0, np.nan, column.codes)
        grid, varies = self.grid(column), np.empty(len(self.index), bool)
        for part in row_runs(grid):
            # NumPy is slow to reduce many short rows.
            some = np.where(self.available[part], grid[part], np.nan).T.copy()
            varies[part] = np.fmax.reduce(some) > np.fmin.reduce(some)
        return varies

    def _require_once(self, cells: Array) -> None:
        case, alt = np.divmod(np.flatnonzero(np.bincount(cells) > 1), len(self.classes))
        if len(case):
            raise DataError(
                f"The alternative {show(self.classes[alt[0]])} is repeated in case "
                f"{show(self.index[case[0]])}. Cases with a repeated alternative: "
                f"{listing(self.index[np.unique(case)])}. Column {self.layout.case!r} must "
                "identify one choice."
            )


def _is_grid(case: Array, alt: Array, shape: tuple[int, int]) -> bool:
    """Whether the rows run through all the alternatives of each case in turn."""
    return bool(
        len(case) == shape[0] * shape[1]
        and (alt.reshape(shape) == np.arange(shape[1], dtype=alt.dtype)).all()
        and (case.reshape(shape) == np.arange(shape[0], dtype=case.dtype)[:, None]).all()
    )


def _interleaved(numbers: list[Array]) -> Array:
    """The first of each column, then the second of each, and so on."""
    grid = np.empty((len(numbers[0]), len(numbers)))
    for part in parallel.slices(len(grid), 2**16 / len(numbers)):
        np.stack([column[part] for column in numbers], axis=1, out=grid[part])
    return grid.ravel()


def _pick(column: Column, rows: Array) -> Column:
    """`column[rows]`, with a missing value for −1."""
    return pd.api.extensions.take(column, rows, allow_fill=True)
