"""The reader of long data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns
from mnpbridge.data.column_stats import row_runs
from mnpbridge.data.columns import Clean, Column, Label, column_of, is_missing
from mnpbridge.data.rows import Rows, pick
from mnpbridge.data.table import positions_among
from mnpbridge.threads import parallel

if TYPE_CHECKING:
    from mnpbridge.data.layouts import Layout


class LongRows(Rows):
    """One row for each case and alternative, in any order. Cases come out sorted."""

    def __init__(self, frame: pd.DataFrame, layout: "Layout", classes: Sequence[Label]) -> None:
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
        """Left to the data, it is an attribute if it varies within some case."""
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
        return pick(column, np.where(gap, -1, offered.max(axis=1)))

    def case_of_rows(self) -> Array:
        """Among the sorted cases."""
        return self._case.astype(np.int64)

    def grid(self, values: Array) -> Array:
        """Numbers as (n, L), with NaN where there is no row."""
        return self._by_cell(values).reshape(-1, len(self.classes))

    def _by_cell(self, column: Column) -> Column:
        return column if self._row is None else pick(column, self._row)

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
