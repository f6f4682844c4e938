"""The variables of the user's table, and the cases at which their effects are found."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data import columns, syntax, times
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Label
from mnpbridge.data.table import Table

#: "overall", "mean" or "median"; or values for some variables.
At = str | Mapping[str, Any]


@dataclass(frozen=True)
class Variable:
    """A variable that has effects. A factor has `levels`."""

    name: str
    is_attribute: bool
    levels: tuple[Label, ...] = ()
    #: If it enters the model only once, as itself: its column among the case terms, or for an
    #: attribute among the shared and then the specific terms.
    column: int | None = None

    def labels(self, classes: tuple[Label, ...], reference: Label | None = None) -> list[str]:
        """One name for each effect: by level, then by the alternative whose attribute moves."""
        names = [f"{self.name}[{level}]" for level in self.levels if level != reference]
        names = names or [self.name]
        if not self.is_attribute:
            return names
        return [f"{name}[{alternative}]" for name in names for alternative in classes]

    def can_move(self, table: Table) -> Array:
        """A flag for each of those names. An outside option has no attribute to move."""
        width = table.available.shape[1] if self.is_attribute else 1
        flags = np.arange(width) >= (table.has_outside and self.is_attribute)
        return np.tile(flags, max(len(self.levels) - 1, 1))


def variables_of(data: ChoiceData) -> dict[str, Variable]:
    """All variables that vary, in the order of the formula."""
    parts = [part for part in data.encoder.parts if part]
    uses = Counter(use.name for part in parts for use in syntax.uses(part))
    declared, found = syntax.declared_factors(parts), {}
    layout = data.coefficients
    of_cases, of_alternatives = (
        {name: j for j, name in enumerate(terms)}
        for terms in (layout.case_terms, [*layout.shared_terms, *layout.specific_terms])
    )
    products = [term for term in (*of_cases, *of_alternatives) if ":" in term]
    in_products = {name for term in products for name in term.split(":")}
    for name, kind in data.variables.items():
        values, levels = data.table.column(name), kind.levels
        if kind.kind == "boolean":
            levels = (False, True)
        elif kind.kind == "number" and name in declared:
            seen = np.unique(values[~np.isnan(values)]).tolist()
            levels = tuple(int(x) if x % 1 == 0 else x for x in seen)
        varies = len(levels) > 1 if levels else np.nanmax(values) > np.nanmin(values)
        if varies and name != data.layout.alt_variable:
            is_plain = not levels and uses[name] <= 1 and name not in in_products
            is_attribute = name in data.table.attributes
            column = (of_alternatives if is_attribute else of_cases).get(name)
            found[name] = Variable(name, is_attribute, levels, column if is_plain else None)
    return found


def find(variables: Mapping[str, Variable], name: str) -> Variable:
    """The variable of that name."""
    if name not in variables:
        raise DataError(
            f"The model has no variable {name!r} that varies. {suggestion(name, variables)}"
        )
    return variables[name]


def conformed(data: ChoiceData, name: str, value: Any) -> Any:
    """One value of a variable, as the table holds it."""
    given = columns.clean(pd.Series([value]), name)
    new = data.variables[name].conform(given, name)
    if columns.is_missing(new)[0]:
        raise DataError(f"{name!r} cannot be set to a missing value.")
    if isinstance(new, np.ndarray):
        columns.require_finite(new, name)
    return new[0]


def set_to(
    data: ChoiceData, table: Table, name: str, value: Any, alternative: int | None = None
) -> Table:
    """The table with a variable at one value: wherever it exists, or for one alternative."""
    column = table.column(name).copy()
    cells: Array | slice = slice(
        alternative, None, None if alternative is None else len(data.classes)
    )
    if alternative is None and name in table.attributes:
        cells = np.tile(~data.lacks(name), len(table.index))
    column[cells] = conformed(data, name, value)
    return table.with_columns({name: column})


def place(at: At) -> str:
    """`at`, for a summary."""
    if isinstance(at, str):
        return at
    return ", ".join(f"{name} = {value}" for name, value in at.items()) or "overall"


def time_in(data: ChoiceData, at: At) -> float | None:
    """The time of a dynamic model, if `at` sets it."""
    if data.periods is None or not isinstance(at, Mapping) or (name := data.layout.time) not in at:
        return None
    if np.isnan(time := times.like(data.periods, pd.Series([at[name]]), name)[0]):
        raise DataError(f"{name!r} cannot be set to a missing value.")
    return float(time)


def notes_on_time(data: ChoiceData, names: Sequence[str]) -> list[str]:
    """If a dynamic model's time is among the variables whose effects are shown."""
    note = f"The effect of {data.layout.time!r} is that of its terms alone, without the walk."
    return [note] * (data.periods is not None and data.layout.time in names)


def reference_cases(
    data: ChoiceData, variables: Mapping[str, Variable], at: At, pooled: bool = False
) -> tuple[Table, Array]:
    """The cases, and their weights, over which `at=...` averages.

    An attribute's mean or median is each alternative's own, or if `pooled`, that of all.
    """
    table = data.table
    if isinstance(at, Mapping):
        if (time := time_in(data, at)) is not None:
            table = replace(table, times=np.full(len(table.index), time))
        for name, value in at.items():
            if name != data.layout.time or name in variables:
                table = set_to(data, table, find(variables, name).name, value)
        return table, data.weights
    checks.one_of("at", at, ("overall", "mean", "median"))
    if at == "overall":
        return table, data.weights
    centres = {}
    # A case keeps its time, in the formula as in the walk.
    for each in (x for x in variables.values() if not x.levels and x.name != data.layout.time):
        values = table.column(each.name).reshape(len(data.weights), -1)
        if each.is_attribute:
            values = np.where(table.available, values, np.nan)
        centres[each.name] = np.array([_centre(x, data.weights, at) for x in values.T])
        if pooled and each.is_attribute:
            has = ~data.lacks(each.name)
            weights = np.repeat(data.weights, has.sum())
            centres[each.name][has] = _centre(values[:, has].ravel(), weights, at)
    # What still differs among the cases is their factors, choice sets and times.
    factors = [name for name in data.variables if name not in centres]
    codes = [pd.factorize(table.column(name))[0].reshape(len(data.weights), -1) for name in factors]
    if table.times is not None:
        codes.append(table.times[:, None])
    keys = pd.DataFrame(np.hstack([table.available, *codes]))
    group = keys.groupby(list(keys)).ngroup().to_numpy()
    first = np.unique(group, return_index=True)[1]
    tiled = {name: np.tile(centre, len(first)) for name, centre in centres.items()}
    return table.take(first).with_columns(tiled), np.bincount(group, data.weights)


def _centre(values: Array, weights: Array, kind: str) -> float:
    present = ~np.isnan(values)
    values, weights = values[present], weights[present]
    if not len(values):
        return np.nan
    if kind == "mean":
        return float(np.average(values, weights=weights))
    order = np.argsort(values)
    middle = weights.sum() * np.array([1 - 1e-12, 1 + 1e-12]) / 2
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), middle)].mean())
