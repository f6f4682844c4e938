"""Willingness to pay: coefficients in units of the price."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, DataError, suggestion, warn
from mnpbridge.core.types import Array
from mnpbridge.results import tables
from mnpbridge.results.estimates import Estimates


@dataclass(frozen=True, repr=False)
class WillingnessToPay(tables.Displayable):
    """−β/β_price: the rise in price that offsets one more unit of each term.

    A ratio of two uncertain numbers has no mean, so the estimate is its median.
    """

    _ratios: Array  # (S, Q − 1)
    _centre: Array
    _index: pd.Index
    _price: str

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `median`, `lower` and `upper`."""
        lower, upper = np.quantile(self._ratios, checks.tail_levels(alpha), axis=0)
        return pd.DataFrame({"median": self._centre, "lower": lower, "upper": upper}, self._index)

    def summary(self, alpha: float = 0.05) -> tables.Report:
        """A block for each class, and one for the shared terms."""
        blocks, notes = tables.blocks(self.summary_frame(alpha), alpha, is_mle=False)
        meaning = f"Each value is the rise in {self._price} that offsets one more unit of the term."
        return tables.Report(
            "Willingness to Pay", [("Price", self._price)], blocks, [meaning, *notes]
        )


def willingness_to_pay(estimates: Estimates, price: str) -> WillingnessToPay:
    """Ratios to the shared coefficient of `price`."""
    layout = estimates.spec.data.coefficients
    if price not in layout.shared_terms:
        hint = suggestion(price, layout.shared_terms) if layout.shared_terms else "This has none."
        raise DataError(
            f"The price must be a term with a shared coefficient, and {price!r} is not. {hint}"
        )
    at = layout.shared_at[list(layout.shared_terms).index(price)]
    count = len(estimates.theta_draws) if estimates.has_quantiles else 20_000
    beta = estimates.sample(count, np.random.default_rng(estimates.key)).beta
    if (positive := (beta[:, at] > 0).mean()) > 0.025:
        warn(
            f"The coefficient of {price!r} is positive with probability {positive:.0%}, so these "
            "ratios do not measure a willingness to pay.",
            AccuracyWarning,
        )
    ratios = -np.delete(beta, at, axis=1) / beta[:, [at]]
    at_estimate = -np.delete(estimates.mean, at) / estimates.mean[at]
    centre = at_estimate if estimates.is_mle else np.median(ratios, axis=0)
    return WillingnessToPay(ratios, centre, layout.index.delete(at), price)
