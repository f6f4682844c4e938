"""The user's variables in one shape, whatever the layout that they came in."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Clean, Column, Label, is_missing, label_index, without_unused
from mnpbridge.threads import parallel


@dataclass(frozen=True)
class Table:
    """Clean columns for n cases and L alternatives."""

    index: pd.Index
    covariates: dict[str, Column]  # each (n,)
    attributes: dict[str, Column]  # each (n·L,), case by case
    available: Array  # (n, L)
    #: Whether the first alternative is an outside option, which no formula sees.
    has_outside: bool = False
    #: (n,) For a dynamic model: when each case chose, in days if those are dates.
    times: Array | None = None

    @property
    def described(self) -> Array:
        """(n, L): the alternatives on offer that have attributes."""
        return without_outside(self.available, self.has_outside)

    def take(self, cases: Array | slice) -> "Table":
        """The cases at these positions. A run of them shares memory with these."""
        index, width, attributes = self.index[cases], self.available.shape[1], {}
        if isinstance(cases, slice) and cases.step is None:
            start, stop, _ = cases.indices(len(self.index))
            attributes = _picked(self.attributes, slice(width * start, width * stop), 0)
        elif self.attributes:
            at = np.arange(*cases.indices(len(self.index))) if isinstance(cases, slice) else cases
            cells = (width * at[:, None] + np.arange(width)).ravel()
            attributes = _picked(self.attributes, cells, len(cells))
        covariates = _picked(self.covariates, cases, len(index))
        times = None if self.times is None else self.times[cases]
        return Table(index, covariates, attributes, self.available[cases], self.has_outside, times)

    def copy(self) -> "Table":
        """A table of contiguous columns, which share no memory with these."""
        return replace(
            self, covariates=_copied(self.covariates), attributes=_copied(self.attributes)
        )

    def positions_in(self, other: "Table") -> Array:
        """Where each case stands in another table, by its label; −1 if that does not tell."""
        if self.index.equals(other.index):
            return np.arange(len(self.index))
        if other.index.is_unique and other.index.nlevels == self.index.nlevels:
            return other.index.get_indexer(self.index)
        return np.full(len(self.index), -1)

    def column(self, name: str) -> Column:
        """A covariate or an attribute."""
        return self.attributes[name] if name in self.attributes else self.covariates[name]

    def with_columns(self, columns: dict[str, Column]) -> "Table":
        """A table in which these columns replace those of the same names."""
        return replace(
            self,
            covariates={name: columns.get(name, old) for name, old in self.covariates.items()},
            attributes={name: columns.get(name, old) for name, old in self.attributes.items()},
        )

    def gaps(self) -> dict[str, Array]:
        """For each column that has missing values, the cases that they belong to."""
        masks = parallel.each_column(is_missing, self.covariates.values(), len(self.index))
        found: dict[str, Any] = dict(zip(self.covariates, masks, strict=True))
        for name, column in self.attributes.items():
            if (missing := is_missing(column)).any():
                found[name] = (missing.reshape(self.available.shape) & self.described).any(axis=1)
        return {name: cases for name, cases in found.items() if cases.any()}


def without_outside(available: Array, has_outside: bool) -> Array:
    """(n, L) flags, with those of the first alternative false if it is an outside option."""
    return available & (np.arange(available.shape[1]) > 0) if has_outside else available


def _picked(columns: dict[str, Column], rows: Array | slice, count: int) -> dict[str, Column]:
    found = parallel.each_column(lambda column: column[rows], columns.values(), count)
    return dict(zip(columns, found, strict=True))


def _copied(columns: dict[str, Column]) -> dict[str, Column]:
    """Numbers go a run of rows at a time, so that the columns of a matrix share its cache lines."""
    numbers = {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}
    block = np.empty((len(numbers), max(map(len, numbers.values()), default=0)))

    def copy(rows: slice) -> None:
        for target, column in zip(block, numbers.values(), strict=True):
            target[rows] = column[rows]

    parallel.each(copy, parallel.slices(block.shape[1], 2**15))
    copies = dict(zip(numbers, block, strict=True))
    return {name: copies[name] if name in copies else x.copy() for name, x in columns.items()}


class ColumnKind(NamedTuple):
    """What a column was when the model was made."""

    kind: str  # "number", "boolean" or "factor"
    levels: tuple[Label, ...] = ()

    def conform(self, column: Clean, name: str) -> Column:
        """New values in the form of the old."""
        values = column.values
        present = ~is_missing(values)
        if self.kind == "factor":
            codes = positions_among(pd.Categorical(values), self.levels, name)
            return pd.Categorical.from_codes(codes, label_index(self.levels))
        if isinstance(values, pd.Categorical):
            levels = list(without_unused(values).categories)
            if text := [level for level in levels if isinstance(level, str)]:
                raise DataError(
                    f"Column {name!r} held numbers when the model was made, and now holds text, "
                    f"such as {text[0]!r}."
                )
            values = np.asarray(values.astype(object), float)
        if self.kind == "boolean" and (wrong := present & (values != 0) & (values != 1)).any():
            raise DataError(
                f"Column {name!r} held True and False when the model was made, and now holds "
                f"{show(values[wrong][0])}."
            )
        return values


def positions_among(
    values: pd.Categorical, levels: tuple[Label, ...], name: str, dtype: type = int
) -> Array:
    """Each value's position among the fitted levels, and −1 where it is missing."""
    values = without_unused(values)
    place = {level: i for i, level in enumerate(levels)}
    for level in values.categories:
        if level not in place:
            raise DataError(
                f"Column {name!r} holds {show(level)}, which is not among the fitted levels "
                f"({listing(levels)}). {suggestion(level, levels, or_list=False)}".strip()
            )
    return np.array([*(place[level] for level in values.categories), -1], dtype)[values.codes]
