"""Derivatives of the terms in one numeric variable of the user's table.

A term may be any function, so these are finite differences. No one step suits log1p(x) at zero
and x² at a million, so each case shrinks its own until two steps agree.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import Design
from mnpbridge.data.table import Table
from mnpbridge.derived.table_variables import Variable
from mnpbridge.threads import parallel

# As a share of the variable's spread. It is not round, so that no step lands on a pole.
_FIRST_STEP = np.pi / 3000
# As shares of the value itself, whose last digits are rounding.
_LEAST_FIRST_STEP, _LEAST_STEP = 1.1e-6, 4e-12
_SHRINK, _MOST_STEPS = 16, 14
# Extrapolation leaves a small part of the gap between two steps.
_AGREEMENT, _SMOOTH = 1e-5, 1e-2
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class TermSlopes:
    """∂ term / ∂ variable, kept only for the terms that move. Infinite where there is none.

    For an attribute, each alternative's terms move with its own value.
    """

    values: Array  # (n, L, k) for an attribute, and (n, 1, k) for a covariate
    columns: Array  # (k,) positions in the last axis of `_flat`
    widths: tuple[int, int, int]  # the numbers of case, shared and specific terms
    available: Array  # (n, L)
    times: Array | None

    def design(self, rows: Array | slice = slice(None)) -> Design:
        """The slopes of some cases, laid out like their terms."""
        values, offered = self.values[rows], self.available[rows]
        (count, classes), (case, shared, specific) = offered.shape, self.widths
        first = case if values.shape[1] == 1 else 0
        width = first + (shared + specific) * classes // values.shape[1]
        flat = np.zeros((count, values.shape[1], width))
        flat[:, :, self.columns] = values
        cells = flat[:, :, first:].reshape(count, classes, shared + specific)
        cells[~offered] = 0.0
        covariates = flat[:, 0, :first] if first else np.zeros((count, case))
        times = None if self.times is None else self.times[rows]
        return Design(covariates, cells[:, :, :shared], cells[:, :, shared:], offered, times)


def term_slopes(data: ChoiceData, table: Table, variable: Variable) -> TermSlopes:
    """For the cases of `table`."""
    layout, count = data.coefficients, len(table.index)
    widths = len(layout.case_terms), len(layout.shared_terms), len(layout.specific_terms)
    shape = count, len(layout.classes) if variable.is_attribute else 1
    if variable.column is not None:
        ones = np.broadcast_to(1.0, (*shape, 1))
        return TermSlopes(ones, np.array([variable.column]), widths, table.available, table.times)
    ladder = _Ladder.of(data, variable)
    parts = parallel.slices(count, np.clip(2**22 / (shape[1] * sum(widths)), 2**10, 2**16))
    found = parallel.each(lambda part: ladder.descend(table.take(part)), parts)
    columns = np.unique(np.concatenate([moving for moving, _ in found]))
    values = np.zeros((*shape, len(columns)))
    for part, (moving, slopes) in zip(parts, found, strict=True):
        values[part, :, np.searchsorted(columns, moving)] = slopes
    return TermSlopes(values, columns, widths, table.available, table.times)


def finite(
    data: ChoiceData, table: Table, variable: Variable, relative: bool
) -> tuple[TermSlopes, Array]:
    """How the terms move with a variable, and for which of its effects they do so infinitely."""
    slopes = term_slopes(data, table, variable)
    values = slopes.values
    if relative:
        inputs = np.nan_to_num(table.column(variable.name)).reshape(len(values), -1, 1)
        values = np.where(inputs == 0, 0.0, values) * inputs
    if (is_steep := np.isinf(values)).any():
        values = np.where(is_steep, 0.0, values)
    return replace(slopes, values=values), is_steep.max(axis=(0, 2), initial=False)


class _Rung(NamedTuple):
    """What one step says of each term."""

    slope: Array  # of the parabola through the three points
    left: Array
    right: Array
    rounding: Array

    def take(self, cases: Array) -> "_Rung":
        return _Rung(*(each[cases] for each in self))

    def limit(self, before: "_Rung") -> Array:
        """The slope, where ever smaller steps never agreed."""
        left, right = np.abs(self.left), np.abs(self.right)
        # At a jump, as in I(age > 40), the flat side counts.
        jumps = np.minimum(left, right) < 1e-3 * np.maximum(left, right)
        grows = np.abs(self.slope) > 1.02 * np.abs(before.slope) + self.rounding
        flatter = np.where(left < right, self.left, self.right)
        return np.where(jumps, flatter, np.where(grows, np.inf, self.slope))


@dataclass(frozen=True)
class _Ladder:
    """Steps stay within the range that was fitted, beyond which a spline or a root may not go."""

    data: ChoiceData
    variable: Variable
    low: float
    high: float
    spread: float

    @classmethod
    def of(cls, data: ChoiceData, variable: Variable) -> "_Ladder":
        values = data.table.column(variable.name)
        low, lower, upper, high = np.nanquantile(values, [0, 0.25, 0.75, 1])
        sd = float(np.nanstd(values))
        spread = max(upper - lower, 1e-4 * sd) if upper > lower else sd
        return cls(data, variable, low, high, spread)

    def descend(self, table: Table) -> tuple[Array, Array]:
        """The columns that move, and their slopes."""
        values = table.column(self.variable.name).reshape(len(table.index), -1)
        values = np.where(np.isnan(values), self.low, values)
        step = np.maximum(_FIRST_STEP * self.spread, _LEAST_FIRST_STEP * np.abs(values))
        step = np.minimum(step, (self.high - self.low) / 4.1)
        here = self._terms(table, values)
        step, points, terms = self._neighbours(table, values, step)
        columns = np.flatnonzero(((terms[0] != here) | (terms[1] != here)).any(axis=(0, 1)))
        here = here[:, :, columns]
        before = _rung(values, here, points, [each[:, :, columns] for each in terms])
        slopes, best, cases = before.slope.copy(), before.slope, np.arange(len(values))
        errors, is_open = np.full(here.shape, np.inf), np.ones(here.shape, bool)
        for number in range(1, _MOST_STEPS):
            step, points, terms = self._neighbours(table, values, step / _SHRINK)
            rung = _rung(values, here, points, [each[:, :, columns] for each in terms])
            gap, size = rung.slope - before.slope, np.abs(rung.left) + np.abs(rung.right)
            slack = _AGREEMENT * size + rung.rounding
            # Both steps can straddle a narrow bump, but the smaller one then finds a sharper bend.
            bend = np.abs(rung.right - rung.left)
            agrees = (np.abs(gap) <= slack) & (bend <= np.abs(before.right - before.left) + slack)
            error = np.maximum(np.abs(gap), bend) / np.where(size > 0, size, np.nan)
            best, errors = np.where(error < errors, rung.slope, best), np.fmin(error, errors)
            is_last = (step < _LEAST_STEP * np.abs(values))[:, :, None] & (number > 1)
            is_last |= number == _MOST_STEPS - 1
            extrapolated = rung.slope + gap / (_SHRINK**2 - 1)
            found = np.where(is_last & ~agrees, rung.limit(before), extrapolated)
            # A function that rounds within itself turns to steps, after a stretch that was smooth.
            found = np.where((errors < _SMOOTH) & ((size == 0) | ~agrees), best, found)
            slopes[cases] = np.where(is_open, found, slopes[cases])
            is_open &= ~agrees & ~is_last
            if not len(rest := np.flatnonzero(is_open.any(axis=(1, 2)))):
                break
            table, before = table.take(rest), rung.take(rest)
            cases, values, step, here, is_open, best, errors = (
                each[rest] for each in (cases, values, step, here, is_open, best, errors)
            )
        return columns, slopes

    def _neighbours(
        self, table: Table, values: Array, step: Array
    ) -> tuple[Array, list[Array], list[Array]]:
        """The step that was possible, two points beside each value, and the terms there."""
        for retries in range(4, -1, -1):
            step = np.maximum(step, np.spacing(np.abs(values)))
            points = [
                values + step * np.where(values - step < self.low, 2, -1),
                values + step * np.where(values + step > self.high, -2, 1),
            ]
            try:
                return step, points, [self._terms(table, each) for each in points]
            except DataError:  # A bound that depends on other variables, as in log(income − price).
                if not retries:
                    break
                step = step / _SHRINK
        raise DataError(
            f"The terms have no derivative in {self.variable.name!r}: some cannot be evaluated "
            "just beside one of its values. Leave it out of variables=, or compare predictions."
        )

    def _terms(self, table: Table, values: Array) -> Array:
        design = self.data.encode(table.with_columns({self.variable.name: values.ravel()}))
        return _flat(design, self.variable.is_attribute)


def _flat(design: Design, is_attribute: bool) -> Array:
    """The terms that each value of a variable can move, in the last axis."""
    cells = np.concatenate([design.shared, design.specific], axis=2)
    if is_attribute:
        return cells
    return np.hstack([design.case, cells.reshape(len(design), -1)])[:, None]


def _rung(values: Array, here: Array, points: list[Array], terms: list[Array]) -> _Rung:
    first, second = ((each - values)[:, :, None] for each in points)
    to_first, to_second = (terms[0] - here) / first, (terms[1] - here) / second
    between = (terms[1] - terms[0]) / (second - first)
    slope = to_first + to_second - between
    left = np.where(first > 0, to_second, np.where(second < 0, between, to_first))
    right = np.where(first > 0, between, np.where(second < 0, to_first, to_second))
    return _Rung(slope, left, right, _ROUNDING * np.abs(here) / np.abs(first))
