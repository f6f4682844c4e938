"""Willingness to pay: changes in utility, in units of the price."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Label
from mnpbridge.data.design import SHARED, pair_index
from mnpbridge.derived import over_time, table_variables
from mnpbridge.derived.table_variables import At
from mnpbridge.derived.wtp import across_persons, ratios
from mnpbridge.derived.wtp.ratios import Linear
from mnpbridge.derived.wtp.tradeoffs import Point, Tradeoffs
from mnpbridge.display import tables
from mnpbridge.posteriors.estimates import Estimates, MixedEstimates, MovingEstimates
from mnpbridge.posteriors.parameter_cloud import Cloud


@dataclass(frozen=True, repr=False)
class WillingnessToPay(tables.Displayable):
    """−(∂U/∂x)/(∂U/∂price): the rise in price that offsets one more unit of x.

    A ratio of two uncertain numbers has no mean, so the estimate is its median.
    """

    _ratios: Array  # (S, rows)
    _centre: Array
    _index: pd.Index
    _price: str
    _place: str = "any"
    _notes: tuple[str, ...] = ()
    #: With random coefficients, what `across_persons.describe` gives.
    _persons: tuple[Array, Array] | None = None

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `median`, `lower` and `upper`.

        With random coefficients these are for a person of mean tastes, and `spread`,
        `spread_lower` and `spread_upper` follow: half the range of the central 68% of persons,
        which is their SD if the price's coefficient is fixed.
        """
        lower, upper = np.quantile(self._ratios, checks.tail_levels(alpha), axis=0)
        columns = {"median": self._centre, "lower": lower, "upper": upper}
        if self._persons is not None:
            lower, upper = np.quantile(self._persons[0], checks.tail_levels(alpha), axis=0)
            columns |= {"spread": self._persons[1][0], "spread_lower": lower, "spread_upper": upper}
        return pd.DataFrame(columns, self._index)

    def across_persons(self) -> pd.DataFrame:
        """Its quantiles over the population at the estimates, and the share that is `positive`."""
        if self._persons is None:
            raise ValueError("All persons are alike in this model. Make it with random=.")
        names = [*(f"{level:.0%}" for level in across_persons.LEVELS), "positive"]
        return pd.DataFrame(self._persons[1][1:].T, self._index, names, copy=True)

    def summary(self, alpha: float = 0.05) -> tables.Report:
        """A table for each class, and one for the shared terms."""
        body, notes = tables.by_alternative(self.summary_frame(alpha), alpha, is_mle=False)
        meaning = f"Each value is the rise in {self._price} that offsets one more unit of the term."
        header = [("Price", self._price), ("At", self._place)]
        return tables.Report("Willingness to Pay", header, body, [meaning, *self._notes, *notes])


def willingness_to_pay(estimates: Estimates, price: str, at: At) -> WillingnessToPay:
    """For an attribute of the table, or else for one term."""
    tradeoffs = Tradeoffs(estimates.spec.data, price)
    own = tradeoffs.point(at, pooled=False)
    pooled = tradeoffs.point(at, pooled=True) if at in ("mean", "median") else own
    count = estimates.posterior.ample_size
    # Ratios do not depend on the scale, so neither may their draws.
    unscaled = replace(estimates, scale=None) if estimates.scale else estimates
    draws = unscaled.sample(count, np.random.default_rng(estimates.posterior.key))
    time = table_variables.time_in(estimates.spec.data, at)
    if isinstance(unscaled, MovingEstimates) and time is not None:
        count = len(draws := over_time.coefficients_at(unscaled, time))
    beta, random, spreads = draws.beta, estimates.spec.data.coefficients.random, []
    if not estimates.posterior.is_bayesian:
        beta = np.vstack([beta, unscaled.mean])
    labels, found, rising = [*estimates.spec.data.classes, SHARED], [], {}
    codes: list[int] = []
    names: list[str] = []
    for code, label in enumerate(labels):
        point, alternative = (own, code) if code < len(labels) - 1 else (pooled, None)
        rows, slope, weights = tradeoffs.rows(point, alternative)
        if rows:
            values, rising[label] = ratios.averages(beta, list(rows.values()), slope, weights)
            found.append(-values)
            codes, names = codes + [code] * len(rows), names + list(rows)
            if random:
                worth = partial(_worth, list(rows.values()), slope, weights)
                is_normal = not np.isin(slope.at, random.at).any()
                spreads.append(
                    across_persons.describe(worth, draws, _centre(unscaled), random.at, is_normal)
                )
    if not found:
        raise DataError(f"The model has no term but those of {price!r}, so nothing to pay for.")
    values, index = np.hstack(found), pair_index(labels, np.array(codes), names)
    _check(price, index, np.isnan(values[-1]), rising, tradeoffs.is_common)
    centre = values[-1] if len(values) > count else np.median(values, axis=0)
    notes = _notes(tradeoffs, at, pooled)
    if isinstance(estimates, MovingEstimates):
        when = "the last period" if time is None else "the time in at="
        notes += (f"The coefficients are those of {when}.",)
    persons = None
    if spreads:
        kept = min(len(each) for each, _ in spreads)
        persons = np.hstack([x[:kept] for x, _ in spreads]), np.hstack([x for _, x in spreads])
        notes += _notes_on_persons(estimates, tradeoffs)
    place = table_variables.place(at)
    return WillingnessToPay(values[:count], centre, index, price, place, notes, persons)


def _worth(numerators: list[Linear], slope: Linear, weights: Array, beta: Array) -> Array:
    return -ratios.averages(beta, numerators, slope, weights)[0]


def _centre(estimates: Estimates) -> Cloud:
    assert isinstance(estimates, MixedEstimates)
    return Cloud(estimates.mean[None], estimates.random_cov)


def _notes_on_persons(estimates: Estimates, tradeoffs: Tradeoffs) -> tuple[str, ...]:
    assert isinstance(estimates, MixedEstimates)
    notes = [
        "The first three columns are for a person of mean tastes. The spread is half the range of "
        "the central 68% of persons; across_persons() has quantiles."
    ]
    if any(term in tradeoffs.price_terms for _, term in estimates.random_index):
        notes.append(
            "The price's coefficient is normal across persons, so some have one near zero or of "
            "the other sign, and the ratio has neither a mean nor an SD over persons."
        )
    else:
        notes.append("The price's coefficient is the same for all, so the spread is an SD.")
    return tuple(notes)


def _check(
    price: str, index: pd.Index, is_void: Array, rising: dict[Label, float], is_common: bool
) -> None:
    cause = (
        f"utility's derivative in {price!r} is zero for some of the cases, or a derivative is "
        "infinite. Choose other values with at=."
    )
    if is_void.all():
        raise DataError(f"There is no willingness to pay: {cause}")
    if is_void.any():
        warn(f"The rows {listing(index[is_void])} are NaN: {cause}", DataWarning)
    if wrong := [label for label, share in rising.items() if share > 0.025]:
        where = "" if is_common and len(wrong) == len(rising) else f" for {listing(wrong)}"
        warn(
            f"Utility's slope in {price!r} is positive with probability {max(rising.values()):.0%}"
            f"{where}, at some or all of the values in at=, so these ratios do not measure a "
            "willingness to pay.",
            AccuracyWarning,
        )


def _notes(tradeoffs: Tradeoffs, at: At, pooled: Point) -> tuple[str, ...]:
    """Say what the numbers depend on, and where those variables stand."""
    relevant, values = tradeoffs.relevant(pooled), {}
    if not relevant:
        return ("These are ratios of coefficients, and so the same at all values.",)
    for each in relevant:
        if isinstance(at, Mapping) and each.name in at:
            values[each.name] = str(at[each.name])
        elif tradeoffs.data.periods is not None and each.name == tradeoffs.data.layout.time:
            values[each.name] = str(tradeoffs.data.periods[-1])
        elif at in ("mean", "median") and not each.levels:
            values[each.name] = f"{pooled.table.column(each.name)[0]:.6g}"
    notes = []
    if values:
        notes.append(f"Evaluated at {', '.join(f'{x} = {value}' for x, value in values.items())}.")
    if isinstance(at, str) and any(each.is_attribute for each in relevant if each.name in values):
        notes.append(f"An alternative's rows use its own {at} of each attribute instead.")
    if observed := [each.name for each in relevant if each.name not in values]:
        notes.append(f"The ratios are averaged over the observed {listing(observed)}.")
    if pooled.wholes:
        notes.append(
            f"The rows of {listing(pooled.wholes)} go through all the variable's terms. Do not add "
            "the rows of those terms to them."
        )
    return tuple(notes)
