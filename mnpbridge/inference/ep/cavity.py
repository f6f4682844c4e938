"""EP's cavity: the Gaussian approximation of a case's margins, with its own site removed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem

_NEAR_FACTOR = 0.15


@dataclass(frozen=True)
class Approximation:
    """EP's approximation of a problem, and the sites that it is the product of."""

    problem: Problem
    mean: Array
    cov: Array
    precision: Array  # T, (n, d, d)
    linear: Array  # ν, (n, d)

    @cached_property
    def root(self) -> Array:
        """R, with R Rᵀ the covariance."""
        return np.linalg.cholesky(self.cov)


def of(precision: Array, linear: Array, margins: Array, spread: Array) -> tuple[Array, ...]:
    """The mean, the covariance, and how much the site shrinks the log volume; a fused formula.

    `spread`, the covariance of the margins, is never inverted, since it may be singular.
    """
    widening, log_det = stacks.invert(np.eye(spread.shape[1]) - spread @ precision)
    cov = widening @ spread
    return margins + stacks.apply(cov, stacks.apply(precision, margins) - linear), cov, -log_det


def of_share(
    precision: Array, linear: Array, margins: Array, spread: Array, share: Array
) -> tuple[Array, ...]:
    """Likewise, without `share` of the site. Removing more than is there may leave no Gaussian."""
    return of(precision * share[:, None, None], linear * share[:, None], margins, spread)


def matching_site(
    cavity_mean: Array,
    cavity_cov: Array,
    centre: Array,
    total: Array,
    truncated_mean: Array,
    truncated_cov: Array,
) -> tuple[Array, Array]:
    """The site that matches the moments, where z ~ N(centre, total) under the cavity."""
    gradient, hessian = batch.tallis(
        stacks.invert(total)[0], centre, total, truncated_mean, truncated_cov
    )
    gain = stacks.invert(np.eye(total.shape[1]) + hessian @ cavity_cov)[0]
    precision = -stacks.symmetrised(gain @ hessian)
    return precision, stacks.apply(gain, gradient) + stacks.apply(precision, cavity_mean)


def simplified(total: Array, problem: Problem) -> Array:
    """Covariances of z, as a diagonal plus a constant where that is near: ten times as fast."""
    real = ~problem.contrasts.by_case(problem.contrasts.padding)
    pairs = real[:, :, None] & real[:, None, :] & ~np.eye(real.shape[1], dtype=bool)
    common = (total * pairs).sum(axis=(1, 2)) / np.maximum(pairs.sum(axis=(1, 2)), 1)
    own = np.einsum("nii->ni", total) - common[:, None] * real
    misfit = (total - common[:, None, None]) * pairs
    is_near = (misfit**2 <= _NEAR_FACTOR**2 * own[:, :, None] * own[:, None, :]).all(axis=(1, 2))
    is_near &= (common > 0) & (own > 0).all(axis=1)
    return total - misfit * is_near[:, None, None]
