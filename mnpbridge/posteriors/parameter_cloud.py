"""Parameter values through which the uncertainty of any function of them is found."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.core import checks
from mnpbridge.core.types import Array

#: The scale where this diagonal entry of Ω has this value, or None for the one that was fitted.
Scale = tuple[int, float] | None


class Spread(NamedTuple):
    """Estimates with their SDs and intervals."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Cloud:
    """Posterior draws; or, for the delta method, the estimate, then steps up and down each axis.

    With r random coefficients, `error_covs` is the covariance of all that is random in a utility,
    Ω ⊕ W, as (S, J + r, J + r). A change of scale treats both parts alike.
    """

    beta: Array  # (S, Q)
    error_covs: Array  # (S, J, J), or (J, J) if Ω is known
    step: float = 0.0  # the length of those steps, in standard errors; 0 for draws

    def __len__(self) -> int:
        return len(self.beta)

    def take(self, rows: Array | slice) -> "Cloud":
        """Some of the values."""
        error_covs = self.error_covs if self.error_covs.ndim == 2 else self.error_covs[rows]
        return replace(self, beta=self.beta[rows], error_covs=error_covs)

    def central(self) -> "Cloud":
        """The one value at the centre."""
        error_cov = self.error_covs if self.error_covs.ndim == 2 else self.mean(self.error_covs)
        return Cloud(self.mean(self.beta)[None], error_cov)

    def rescaled(self, scale: Scale) -> "Cloud":
        """Each value on that scale."""
        if scale is None:
            return self
        ratio = scale[1] / self.error_covs[..., scale[0], scale[0], None]
        return Cloud(self.beta * np.sqrt(ratio), self.error_covs * ratio[..., None], self.step)

    def mean(self, values: Array) -> Array:
        """The estimate of a function, from its values (S, ...) over the cloud."""
        return values[0] if self.step else values.mean(axis=0)

    def deviations(self, values: Array) -> Array:
        """Rows whose outer products add up to the covariance."""
        if self.step:
            up, down = np.split(values[1:], 2)
            return (up - down) / (2 * self.step)
        return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)

    def spread(self, values: Array, alpha: float) -> Spread:
        """With quantile intervals for draws, and normal ones for the delta method."""
        mean, sd = self.mean(values), np.sqrt((self.deviations(values) ** 2).sum(axis=0))
        if self.step:
            return normal_spread(mean, sd, alpha)
        return Spread(mean, sd, *np.quantile(values, checks.tail_levels(alpha), axis=0))


@dataclass(frozen=True, kw_only=True)
class FactorCloud(Cloud):
    """For errors that are k common factors plus independent parts, which Ω alone does not show."""

    #: (S, L, 1 + k): each class's own SD and its loadings, with the base as the last class.
    parts: Array

    def take(self, rows: Array | slice) -> "Cloud":
        """Some of the values."""
        error_covs, parts = self.error_covs[rows], self.parts[rows]
        return replace(self, beta=self.beta[rows], error_covs=error_covs, parts=parts)

    def rescaled(self, scale: Scale) -> "Cloud":
        """Each value on that scale."""
        if scale is None:
            return self
        ratio = np.sqrt(scale[1] / self.error_covs[:, scale[0], scale[0], None, None])
        return FactorCloud(**vars(super().rescaled(scale)), parts=self.parts * ratio)


def probit_spread(cloud: Cloud, logs: Array, alpha: float) -> Spread:
    """The delta method for probabilities, from their logs (S, ..., L) to first order.

    Intervals are normal for Φ⁻¹(P), which is linear in the coefficients with two classes and
    nearly so with more. P itself bends too much near 0 and 1.
    """
    deviations = cloud.deviations(np.where(np.isfinite(logs), logs, 0.0))
    index, tail, rate, changes = probit_index(logs[0], deviations)
    relative = np.sqrt(np.square(changes).sum(axis=0))
    ends = normal_spread(index, relative * np.abs(rate), alpha)[2:]
    return Spread(np.exp(logs[0]), np.exp(tail) * relative, *special.ndtr(ends))


class ProbitIndex(NamedTuple):
    """Φ⁻¹(P), by way of a tail: P itself, or 1 − P for the likeliest class."""

    value: Array
    log_tail: Array
    rate: Array  # of the value, in the log of the tail
    changes: Array  # (D, ..., L) of the log of the tail


def probit_index(centre: Array, deviations: Array) -> ProbitIndex:
    """From log probabilities (..., L), and D small changes of them."""
    # 1 − P of the likeliest class is lost to rounding, but is the sum of the other classes'.
    is_top = np.arange(centre.shape[-1]) == centre.argmax(axis=-1)[..., None]
    others = np.where(is_top, -np.inf, centre)
    rest = np.logaddexp.reduce(others, axis=-1, keepdims=True)
    parts = np.exp(others - np.where(np.isfinite(rest), rest, 0.0))
    deviations = np.where(is_top, (deviations * parts).sum(axis=-1, keepdims=True), deviations)
    tail, sign = np.where(is_top, rest, centre), np.where(is_top, -1.0, 1.0)
    index = special.ndtri_exp(tail)
    mills = np.sqrt(np.pi / 2) * special.erfcx(-index / np.sqrt(2))
    return ProbitIndex(sign * index, tail, sign * mills, deviations)


def normal_spread(mean: Array, sd: Array, alpha: float) -> Spread:
    """With intervals from the normal distribution."""
    reach = -special.ndtri(checks.tail_levels(alpha)[0]) * sd
    return Spread(mean, sd, mean - reach, mean + reach)
