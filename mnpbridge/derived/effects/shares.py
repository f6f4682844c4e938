"""Market shares: the weighted means of the cases' probabilities, and their changes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from mnpbridge.core.types import Array
from mnpbridge.derived import over_time
from mnpbridge.derived.effects import summands
from mnpbridge.derived.effects.averages import Averager, Quantity
from mnpbridge.derived.effects.many_classes import averager_for
from mnpbridge.derived.markets import Market
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.display import plots, tables
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud, Spread, probit_spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more cases, a sample is the faster way to the same accuracy.
_FEW_CASES = 64


@dataclass(frozen=True, repr=False)
class Shares(tables.Displayable):
    """Each class's share of the market, or its change from a baseline."""

    _step: float  # of the cloud
    _values: Array  # (S, L)
    _classes: pd.Index
    _is_change: bool
    _header: tuple[tuple[str, str], ...]
    _notes: tuple[str, ...]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a class, with `mean`, `sd`, `lower` and `upper`."""
        values, cloud = self._values, Cloud(self._values, np.empty(0), self._step)
        found = cloud.spread(values, alpha)
        if not self._is_change and self._step:
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.log(values[0]) + np.nan_to_num(values / values[0] - 1)
            found = probit_spread(cloud, logs, alpha)
        elif not self._is_change:
            found = Spread(*np.clip(found, 0.0, 1.0))
        return pd.DataFrame(found._asdict(), self._classes.rename("alternative"))

    def summary(self, alpha: float = 0.05) -> tables.Report:
        """As a table."""
        name, title = (
            ("change", "Changes of Market Shares")
            if self._is_change
            else ("share", "Market Shares")
        )
        table = tables.of_estimates(name, self.summary_frame(alpha), alpha, is_mle=False)
        return tables.Report(title, self._header, [table], self._notes)

    def plot(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """A figure of bars with their intervals, in percent."""
        name = "Change of share, in percentage points" if self._is_change else "Share, in percent"
        return plots.bars(
            100 * self.summary_frame(alpha), f"{name}, with {1 - alpha:.0%} interval", ax
        )


@dataclass(frozen=True)
class _Weighted(summands.Probabilities):
    """Each case counts `factors` times its share."""

    factors: Array | None = None

    def take(self, rows: Array | slice) -> Self:
        assert self.factors is not None
        return replace(super().take(rows), factors=self.factors[rows])

    def total(self, shares: Array, cloud: Cloud, points: Points) -> Array:
        return super().total(shares * self.factors, cloud, points)

    def tangent(self, shares: Array, centre: Cloud, points: Points) -> summands.Tangent:
        return super().tangent(shares * self.factors, centre, points)


def of(estimates: Estimates, market: Market, baseline: Market | None = None) -> Shares:
    """Both markets are run at the same values of the parameters, and case by case."""
    markets = [market] if baseline is None else _paired(market, baseline)
    estimates = over_time.at(estimates, *(each.design.times for each in markets))
    data = estimates.spec.data
    weights = np.mean([each.weights / each.weights.sum() for each in markets], axis=0)

    def quantity(own: Market) -> Quantity:
        factors = (own.weights / own.weights.sum() / weights)[:, None]
        return Quantity(
            lambda rows: _Weighted(
                own.design.take(rows), data.coefficients, False, 0.0, factors[rows]
            )
        )

    averager = averager_of(estimates, weights)
    values = averager.average(*map(quantity, markets))[:, :, 0]
    averager.warn_if_rough("the shares")
    header = [("Dep. Variable", data.response), ("No. Cases", f"{len(market.weights):,}")]
    notes = remarks(estimates, market)
    if baseline is not None:
        notes.append(
            "The change is found at each value of the parameters, so the intervals are its own."
        )
    return Shares(
        averager.cloud.step,
        values,
        data.class_index,
        baseline is not None,
        tuple(header),
        tuple(notes),
    )


def averager_of(estimates: Estimates, weights: Array) -> Averager:
    """For a mean over cases with these weights."""
    shares = np.repeat(weights[:, None] / weights.sum(), len(estimates.spec.data.classes), axis=1)
    return averager_for(estimates, weights, shares, of_log=False, few=_FEW_CASES, is_quick=True)


def remarks(estimates: Estimates, market: Market) -> list[str]:
    """What a summary says of any average over a market."""
    notes = ["The cases are weighted."] * bool(np.ptp(market.weights))
    if estimates.spec.data.coefficients.random:
        notes.append("The probabilities are the population's, over all values of the tastes.")
    return notes


def _paired(first: Market, second: Market) -> list[Market]:
    """On one list of cases. Where one lacks a case, it has any other in its place, of no weight."""
    own, other = first.table.index, second.table.index
    if own.equals(other):
        return [first, second]
    at = first.table.positions_in(second.table) if own.is_unique else np.full(len(own), -1)
    rest = np.setdiff1d(np.arange(len(other)), at)
    places = np.append(np.arange(len(own)), np.full(len(rest), -1)), np.append(at, rest)
    return [
        each.take(np.maximum(rows, 0))._replace(weights=each.weights[rows] * (rows >= 0))
        for each, rows in zip((first, second), places, strict=True)
    ]
