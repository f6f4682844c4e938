"""Elasticities of the market shares: Σ w x ∂P/∂x over Σ w P, for each class's P."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mnpbridge.core.errors import AccuracyWarning, DataError, warn
from mnpbridge.core.types import Array
from mnpbridge.derived import over_time, probabilities, table_variables, term_slopes
from mnpbridge.derived.effects import shares, summands
from mnpbridge.derived.effects.averages import Quantity
from mnpbridge.derived.effects.summands import Summand, Tangent
from mnpbridge.derived.many_classes import simulation
from mnpbridge.derived.markets import Market
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.display import tables
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.threads import parallel

_GUESSING_CASES = 4000


@dataclass(frozen=True, repr=False)
class Elasticities(tables.Displayable):
    """The percentage change of each share, as one alternative's attribute rises by 1% for all."""

    _step: float  # of the cloud
    _values: Array  # (S, L, K)
    _classes: pd.Index
    _changed: pd.Index
    _header: tuple[tuple[str, str], ...]
    _notes: tuple[str, ...]

    @property
    def matrix(self) -> pd.DataFrame:
        """The estimates. A row says whose share, and a column whose attribute."""
        means = self.summary_frame()["mean"].to_numpy().reshape(len(self._classes), -1)
        return pd.DataFrame(
            means, self._classes.rename("alternative"), self._changed.rename("changed")
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `sd`, `lower` and `upper`, by (`alternative`, `changed`)."""
        values = self._values.reshape(len(self._values), -1)
        codes = np.divmod(np.arange(values.shape[1]), len(self._changed))
        index = pd.MultiIndex(
            [self._classes, self._changed], codes, names=["alternative", "changed"]
        )  # type: ignore[arg-type]
        return pd.DataFrame(
            Cloud(values, np.empty(0), self._step).spread(values, alpha)._asdict(), index
        )

    def summary(self, alpha: float = 0.05) -> tables.Report:
        """A table for each share."""
        frame, name = self.summary_frame(alpha), dict(self._header)["Variable"]
        changed = [x if x == name else f"{name} of {x}" for x in self._changed]
        frame.index = frame.index.set_levels([[f"share of {x}" for x in self._classes], changed])  # type: ignore[attr-defined]
        body, notes = tables.by_alternative(frame, alpha, is_mle=False)
        return tables.Report(
            "Elasticities of Market Shares", self._header, body, [*self._notes, *notes]
        )


@dataclass(frozen=True)
class _Ratio(Summand):
    """The numerators less `guess` times the share, then the share.

    A rare class's numerators and share rise and fall together. What is left of them varies as
    little as the elasticities do, so that is what a sample of the cases must get right.
    """

    slopes: summands.Derivatives
    guess: Array  # (L, K)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, design=self.design.take(rows), slopes=self.slopes.take(rows))

    def total(self, shares: Array, cloud: Cloud, points: Points) -> Array:
        levels = self._levels.total(shares, cloud, points)
        tops = self.slopes.total(shares, cloud, points) - self.guess * levels
        return np.concatenate([tops, levels], axis=2)

    def tangent(self, shares: Array, centre: Cloud, points: Points) -> Tangent:
        top, level = (each.tangent(shares, centre, points) for each in (self.slopes, self._levels))
        value = np.hstack([top.value - self.guess * level.value, level.value])
        gradient = top.gradient - self.guess[:, :, None] * level.gradient
        return Tangent(value, np.hstack([gradient, level.gradient]), level.logs)

    def loads(self, size: Array) -> Array:
        return np.hstack([self.slopes.loads(size), self._levels.loads(size)])

    @property
    def _levels(self) -> Summand:
        return summands.Probabilities(self.design, self.layout, False)


def of(estimates: Estimates, name: str, market: Market) -> Elasticities:
    """For a numeric attribute; or for a covariate, which has one column."""
    estimates = over_time.at(estimates, market.design.times)
    data, table = estimates.spec.data, market.table
    variable = table_variables.find(table_variables.variables_of(data), name)
    if variable.levels:
        raise DataError(
            f"{name!r} is a factor, so it has no elasticity. Compare its levels with "
            "shares(data, baseline=)."
        )
    layout, (moves, is_steep) = data.coefficients, term_slopes.finite(data, table, variable, True)
    kind = summands.MixedDerivatives if layout.random else summands.Derivatives
    width = len(data.classes) if variable.is_attribute else 1

    def quantity(guess: Array) -> Quantity:
        def summand(rows: Array | slice) -> _Ratio:
            given = market.design.take(rows), layout, False
            slopes = kind(
                *given, np.zeros(0, int), True, (moves.design(rows),), (variable.is_attribute,)
            )
            return _Ratio(*given, slopes, guess)

        return Quantity(summand, width + 1)

    averager, none = (
        shares.averager_of(estimates, market.weights),
        np.zeros((len(data.classes), width)),
    )
    guess = none if averager.cloud.step else _guess(estimates, quantity(none), averager.shares)
    found = averager.average(quantity(guess))
    averager.warn_if_rough("the elasticities")
    is_sold = market.design.offered().max(axis=0)[:, None]
    values = guess + found[:, :, :-1] / np.where(
        is_sold & (found[:, :, -1:] > 0), found[:, :, -1:], np.nan
    )
    values[:, :, is_steep] = np.nan
    if np.isnan(values[:, is_sold[:, 0]]).any():
        warn(
            "Some elasticities are NaN: a share is too small to compute, or the derivative in "
            f"{name!r} is infinite for some cases.",
            AccuracyWarning,
        )
    can_move = variable.can_move(table)
    changed = data.class_index[can_move] if variable.is_attribute else pd.Index([name])
    header = ("Dep. Variable", data.response), ("Variable", name)
    meaning = (
        f"Each value is the percentage change of a share, as {name} rises by 1% in every case."
    )
    absent = ["Where it is absent, it is the value of absent= that rises."]
    notes = (
        meaning,
        *absent * (name in data.layout.lacking_by_name()),
        *table_variables.notes_on_time(data, [name]),
        *shares.remarks(estimates, market),
    )
    return Elasticities(
        averager.cloud.step, values[:, :, can_move], data.class_index, changed, header, notes
    )


def _guess(estimates: Estimates, quantity: Quantity, weights: Array) -> Array:
    """The elasticities at the centre, roughly. Any guess gives the same answer, but more slowly."""
    cloud, is_whole = estimates.cloud, probabilities.has_many_classes(estimates)
    centre = simulation.centre_of(simulation.prepared(cloud)) if is_whole else cloud.central()
    cases = np.arange(0, len(weights), len(weights) // _GUESSING_CASES + 1)
    runs = [cases[part] for part in parallel.slices(len(cases), 2**19 / weights.shape[1] ** 2)]
    totals = parallel.each(
        lambda run: quantity.of(run).total(
            weights[run], centre, Points(64, run, is_whole=is_whole)
        ),
        runs,
    )
    found = np.sum(totals, axis=0)[0]
    return found[:, :-1] / np.where(found[:, -1:] > 0, found[:, -1:], np.inf)
