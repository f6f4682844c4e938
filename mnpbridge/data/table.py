"""The user's variables in one shape, whatever the layout that they came in."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Clean, Column, Label, is_missing, label_index


@dataclass(frozen=True)
class Table:
    """Clean columns for n cases and L alternatives."""

    index: pd.Index
    covariates: dict[str, Column]  # each (n,)
    attributes: dict[str, Column]  # each (n·L,), case by case
    available: Array  # (n, L)

    def take(self, cases: Array | slice) -> "Table":
        """The cases at these positions."""
        covariates = {name: column[cases] for name, column in self.covariates.items()}
        width = self.available.shape[1]
        positions = (
            np.arange(*cases.indices(len(self.index))) if isinstance(cases, slice) else cases
        )
        cells = (width * positions[:, None] + np.arange(width)).ravel()
        attributes = {name: column[cells] for name, column in self.attributes.items()}
        return Table(self.index[cases], covariates, attributes, self.available[cases])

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
        found: dict[str, Any] = {
            name: is_missing(column) for name, column in self.covariates.items()
        }
        for name, column in self.attributes.items():
            missing = is_missing(column).reshape(self.available.shape)
            found[name] = (missing & self.available).any(axis=1)
        return {name: cases for name, cases in found.items() if cases.any()}


class Variable(NamedTuple):
    """What a column was when the model was made."""

    kind: str  # "number", "boolean" or "factor"
    levels: tuple[Label, ...] = ()

    def conform(self, column: Clean, name: str) -> Column:
        """New values in the form of the old."""
        values = column.values
        present = ~is_missing(values)
        if self.kind == "factor":
            return self._recode(values, name)
        if isinstance(values, pd.Categorical):
            levels = list(values.remove_unused_categories().categories)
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

    def _recode(self, values: Column, name: str) -> pd.Categorical:
        return pd.Categorical.from_codes(
            positions_among(pd.Categorical(values), self.levels, name), label_index(self.levels)
        )


def positions_among(values: pd.Categorical, levels: tuple[Label, ...], name: str) -> Array:
    """Each value's position among the fitted levels, and −1 where it is missing."""
    values = values.remove_unused_categories()
    place = {level: i for i, level in enumerate(levels)}
    for level in values.categories:
        if level not in place:
            raise DataError(
                f"Column {name!r} holds {show(level)}, which is not among the fitted levels "
                f"({listing(levels)}). {suggestion(level, levels, or_list=False)}".strip()
            )
    return np.array([*(place[level] for level in values.categories), -1])[values.codes]
