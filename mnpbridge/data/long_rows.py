"""The reader of long data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns, long_keys
from mnpbridge.data.column_stats import row_runs
from mnpbridge.data.columns import Clean, Column, Label, column_of, is_missing
from mnpbridge.data.identifiers import column_or_level
from mnpbridge.data.rows import Rows, is_blank, pick
from mnpbridge.data.table import positions_among
from mnpbridge.threads import parallel

if TYPE_CHECKING:
    from mnpbridge.data.layouts import Layout


class LongRows(Rows):
    """One row for each case and alternative, in any order. Cases come out sorted."""

    def __init__(
        self, frame: pd.DataFrame, layout: "Layout", classes: Sequence[Label] | None = None
    ) -> None:
        """Without `classes`, they are those that the rows name."""
        self.frame, self.layout, self.gaps = frame, layout, {}
        self.lacking, self.at_first_level = layout.lacking_by_name(), []
        self._case, self.index = long_keys.cases(frame, layout.case)
        labels = long_keys.alternatives(frame, layout.alt, self._case)
        self.classes = self._named(labels) if classes is None else tuple(classes)
        alt, classes = self._positions(labels), self.classes
        unlabelled = self._case[(self._case >= 0) & (alt < 0)]
        self.gaps[", ".join(layout.alt)] = np.bincount(unlabelled, minlength=len(self.index)) > 0
        shape = len(self.index), len(classes)
        #: The row of each case and alternative, or −1; None if the rows are just these, in order.
        self._row = None if _is_grid(self._case, alt, shape) else self._find_rows(alt)
        self.available = (
            np.ones(shape, bool) if self._row is None else (self._row >= 0).reshape(shape)
        )
        if layout.available is not None:
            flags = columns.flags_of(column_of(frame, layout.available), layout.available)
            self._offer(np.where(self.available, self.grid(flags), 0.0), layout.available)
        if layout.outside is not None:
            self.available[:, 0] = True

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
        """Left to the data, it is an attribute if it varies within some case."""
        if name == self.layout.alt_variable and (name,) != self.layout.alt:
            return self._alternatives(), True
        values, kind = columns.clean(self._column(name), name)
        if self.varies(values).any() if is_attribute is None else is_attribute:
            return Clean(self._by_cell(values), kind), True
        remedy = (
            "An attribute of the alternatives belongs in the first or third part of the formula."
        )
        return Clean(self.per_case(values, name, remedy), kind), False

    def blank_alternatives(self, name: str, is_attribute: bool | None) -> list[int]:
        """Only their rows on offer count."""
        if name == self.layout.alt_variable:
            return []
        series, first = self._column(name), (described := self.described).argmax(axis=0)
        offered = np.flatnonzero(described[first, np.arange(len(first))]).tolist()
        cells = first[offered] * len(first) + offered
        sample = series.iloc[cells if self._row is None else self._row[cells]]
        suspects = np.array(offered, int)[is_missing(columns.clean(sample, name).values)].tolist()
        blank = [j for j in suspects if is_blank(series, self._rows()[described[:, j], j])]
        return blank if len(blank) < len(offered) else []

    def may_be_covariate(self, name: str) -> bool:
        """Blanks do not count as differences."""
        values = columns.clean(self._column(name), name).values
        is_given = ~is_missing(self._by_cell(values)).reshape(self.available.shape) & self.available
        return bool(is_given.sum(axis=1).max() > 1 and not self.varies(values).any())

    def per_case(self, column: Column, name: str, remedy: str = "") -> Column:
        """The one value of each case, which is missing if it is in any row on offer."""
        varies = self.varies(column)
        if varies.any():
            raise DataError(
                f"{name!r} must be the same in all rows of a case, but varies within the cases "
                f"{listing(self.index[varies])}. {remedy}".strip()
            )
        counts = self.described
        if self.layout.outside is not None:  # It may be all that is on offer.
            counts |= ~counts.any(axis=1, keepdims=True)
        offered = np.where(counts, self._rows(), -1)
        for j in self.lacking.get(name, ()):
            offered[is_missing(column)[offered[:, j]], j] = -1
        gap = (is_missing(column)[offered] & (offered >= 0)).any(axis=1)
        return pick(column, np.where(gap, -1, offered.max(axis=1)))

    def case_of_rows(self) -> Array:
        """Among the sorted cases."""
        return self._case.astype(np.int64)

    def grid(self, values: Array) -> Array:
        """Numbers as (n, L), with NaN where there is no row."""
        return self._by_cell(values).reshape(-1, len(self.classes))

    def _named(self, labels: pd.Categorical) -> tuple[Label, ...]:
        long_keys.require_few(labels, self.layout.alt, self._case, self.index)
        named, outside = tuple(map(columns.plain_label, labels.categories)), self.layout.outside
        if outside is not None and str(outside) in map(str, named):
            raise DataError(
                f"outside={outside!r} adds an alternative, and the data have rows for one of that "
                f"name. If its attributes are blank, pass absent=0 and base={outside!r} instead."
            )
        if outside is not None:
            return outside, *named
        if not self.layout.alt and len(named) == 1:
            raise DataError(
                "Each case has one row, so there is no choice. With alt=None, the rows of a "
                f"choice must share their value of {listing(self.layout.case)}."
            )
        return named

    def _positions(self, labels: pd.Categorical) -> Array:
        first = int(self.layout.outside is not None)
        inside = self.classes[first:]
        if first and self.layout.outside in list(labels.categories):
            raise DataError(f"The outside option {self.layout.outside!r} has no rows. Remove them.")
        if not self.layout.alt and (count := len(labels.categories)) > len(inside):
            raise DataError(
                f"Case {show(self.index[self._case[labels.codes.argmax()]])} has {count:,} rows, "
                f"and the fitted cases had at most {len(inside)}. {long_keys.ONE_CHOICE}"
            )
        found = positions_among(labels, inside, ", ".join(self.layout.alt), np.int32)
        return found + (found >= 0) if first else found

    def _column(self, name: str) -> pd.Series:
        is_key = name in (*self.layout.case, *self.layout.alt)
        return (column_or_level if is_key else column_of)(self.frame, name)

    def _rows(self) -> Array:
        rows = np.arange(len(self.frame)) if self._row is None else self._row
        return rows.reshape(self.available.shape)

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

    def varies(self, column: Column) -> Array:
        """The cases whose rows on offer hold different values."""
        grid, varies = self.grid(columns.as_numbers(column)), np.empty(len(self.index), bool)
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
                f"{listing(self.index[np.unique(case)])}. {long_keys.ONE_CHOICE} If the "
                "alternatives have no labels of their own, pass alt=None."
            )


def _is_grid(case: Array, alt: Array, shape: tuple[int, int]) -> bool:
    """Whether the rows run through all the alternatives of each case in turn."""
    return bool(
        len(case) == shape[0] * shape[1]
        and (alt.reshape(shape) == np.arange(shape[1], dtype=alt.dtype)).all()
        and (case.reshape(shape) == np.arange(shape[0], dtype=case.dtype)[:, None]).all()
    )
