"""How the terms change with one variable of the user's table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data import columns, syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Label
from mnpbridge.data.design import Design
from mnpbridge.data.table import Table


@dataclass(frozen=True)
class Variable:
    """A variable that has effects. A factor has `levels`; its first is the reference."""

    name: str
    is_attribute: bool
    levels: tuple[Label, ...] = ()
    #: Its column among the case terms, if it enters the model only there, as itself.
    column: int | None = None

    def labels(self, classes: tuple[Label, ...]) -> list[str]:
        """One name for each effect: by level, then by the alternative whose attribute moves."""
        names = [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]
        if not self.is_attribute:
            return names
        return [f"{name}[{alternative}]" for name in names for alternative in classes]


def variables_of(data: ChoiceData) -> dict[str, Variable]:
    """All variables that vary, in the order of the formula."""
    parts = [part for part in data.encoder.parts if part]
    uses = Counter(use.name for part in parts for use in syntax.uses(part))
    declared, found = syntax.declared_factors(parts), {}
    terms = {name: j for j, name in enumerate(data.coefficients.case_terms)}
    in_products = {name for term in terms if ":" in term for name in term.split(":")}
    for name, kind in data.variables.items():
        values, levels = data.table.column(name), kind.levels
        if kind.kind == "boolean":
            levels = (False, True)
        elif kind.kind == "number" and name in declared:
            levels = tuple(
                int(x) if x % 1 == 0 else x for x in np.unique(values[~np.isnan(values)]).tolist()
            )
        varies = len(levels) > 1 if levels else np.nanmax(values) > np.nanmin(values)
        if varies and name != data.layout.alt:
            is_plain = not levels and uses[name] <= 1 and name not in in_products
            found[name] = Variable(
                name, name in data.table.attributes, levels, terms.get(name) if is_plain else None
            )
    return found


def find(variables: Mapping[str, Variable], name: str) -> Variable:
    """The variable of that name."""
    if name not in variables:
        raise DataError(
            f"The model has no variable {name!r} that varies. {suggestion(name, variables)}"
        )
    return variables[name]


def set_to(
    data: ChoiceData, table: Table, name: str, value: Any, alternative: int | None = None
) -> Table:
    """The table with a variable at one value: everywhere, or for one alternative."""
    given = columns.clean(pd.Series([value]), name)
    new = data.variables[name].conform(given, name)
    if columns.is_missing(new)[0]:
        raise DataError(f"{name!r} cannot be set to a missing value.")
    if isinstance(new, np.ndarray):
        columns.require_finite(new, name)
    column = table.column(name).copy()
    column[slice(None) if alternative is None else slice(alternative, None, len(data.classes))] = (
        new[0]
    )
    return table.with_columns({name: column})


def reference_cases(
    data: ChoiceData, variables: Mapping[str, Variable], at: Any
) -> tuple[Table, Array]:
    """The cases, and their weights, over which `get_margeff(at=...)` averages."""
    table = data.table
    if isinstance(at, Mapping):
        for name, value in at.items():
            table = set_to(data, table, find(variables, name).name, value)
        return table, data.weights
    checks.one_of("at", at, ("overall", "mean", "median"))
    if at == "overall":
        return table, data.weights
    centres = {}
    for name in (each.name for each in variables.values() if not each.levels):
        values = table.column(name).reshape(len(data.weights), -1)
        centres[name] = np.array([_centre(column, data.weights, at) for column in values.T])
    # What still differs among the cases is their factors and choice sets.
    factors = [name for name in data.variables if name not in centres]
    codes = [pd.factorize(table.column(name))[0].reshape(len(data.weights), -1) for name in factors]
    group = pd.DataFrame(np.hstack([table.available, *codes])).groupby(
        list(range(table.available.shape[1] + sum(each.shape[1] for each in codes)))
    ).ngroup().to_numpy()  # fmt: skip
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
    middle = (weights.sum() + np.array([0, 1])) / 2
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), middle)].mean())


@dataclass(frozen=True)
class Differentiator:
    """Derivatives of the design in one numeric variable, by finite differences."""

    data: ChoiceData
    name: str
    low: float
    high: float
    sd: float

    @classmethod
    def of(cls, data: ChoiceData, name: str) -> "Differentiator":
        """For the range that was fitted, beyond which a spline or a logarithm may not go."""
        values = data.table.column(name)
        return cls(data, name, np.nanmin(values), np.nanmax(values), float(np.nanstd(values)))

    def slopes(self, table: Table, design: Design) -> Design:
        """∂ term / ∂ variable. For an attribute, each alternative's terms in its own value."""
        values = table.column(self.name)
        size = np.clip(np.abs(values), 1e-6 * self.sd, self.sd) if self.low > 0 else self.sd
        step = np.maximum(1e-5 * size, 1e-12 * np.abs(values))
        up = np.minimum(values + step, np.where(values <= self.high, self.high, np.inf))
        down = np.maximum(values - step, np.where(values >= self.low, self.low, -np.inf))
        above, below = (self.data.encode(table.with_columns({self.name: x})) for x in (up, down))

        def slope(part: str) -> Array:
            here = getattr(design, part)
            if here.ndim == 2 and len(values) > len(here):
                return np.zeros_like(here)
            shape = (len(here), -1, 1)[: here.ndim]
            rise, fall = (np.nan_to_num(gap).reshape(shape) for gap in (up - values, values - down))
            forward = (getattr(above, part) - here) / np.where(rise > 0, rise, 1.0)
            backward = (here - getattr(below, part)) / np.where(fall > 0, fall, 1.0)
            # At a jump, as in I(age > 40), the flat side counts.
            jumps = np.abs(forward - backward) > 0.5 * (np.abs(forward) + np.abs(backward))
            flatter = np.where(np.abs(forward) < np.abs(backward), forward, backward)
            central = np.where(jumps, flatter, (forward + backward) / 2)
            return np.where((rise > 0) & (fall > 0), central, forward + backward)

        return Design(slope("case"), slope("shared"), slope("specific"), design.available)
