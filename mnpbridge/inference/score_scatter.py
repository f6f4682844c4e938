"""The filling of a sandwich: Σ (s − s̄)(s − s̄)ᵀ over the independent units.

s is a unit's weighted gradient of the log likelihood, along the columns of a matrix `root`. Under a
prior these do not add up to zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.likelihood import likelihood_of
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Scores
from mnpbridge.inference.mixed.likelihood import Likelihood as MixedLikelihood
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem

# For each of two runs. The noise of a case's score adds its own variance to the sandwich.
_DRAWS, _DRAWS_A_PERSON = 32, 256


@dataclass(frozen=True)
class ByPerson:
    """Each person is a unit."""

    codes: Array  # (n,)

    def part(self, scores: Array, weights: Array, cases: slice, root: Array) -> tuple[Any, ...]:
        """What some cases add: a list of their persons and those persons' sums."""
        present, place = np.unique(self.codes[cases], return_inverse=True)
        adder = sparse.csr_array((weights, (place, np.arange(len(place)))))
        return ([(present, adder @ scores @ root)],)

    def scatter(self, parts: list[tuple[Array, Array]]) -> Array:
        """From what all cases add up to."""
        totals = np.zeros((self.codes.max() + 1, parts[0][1].shape[1]))
        for present, sums in parts:
            totals[present] += sums
        return _scatter(totals)


@dataclass(frozen=True)
class ByCase:
    """Each repeat of each case is a unit. They are too many to keep a row for each."""

    counts: Array  # (n,)

    def part(self, scores: Array, weights: Array, cases: slice, root: Array) -> tuple[Any, ...]:
        """What some cases add: Σ s sᵀ and Σ s."""
        own = scores @ root
        rows = own * (weights / np.sqrt(self.counts[cases]))[:, None]
        return rows.T @ rows, weights @ own

    def scatter(self, products: Array, total: Array) -> Array:
        """From what all cases add up to."""
        return products - np.outer(total, total) / self.counts.sum()


Units = ByPerson | ByCase


def by_moments(
    problem: Problem, theta: Array, error_cov: Array | None, units: Units, root: Array
) -> Array:
    """In θ, or in (θ, vec Ω) if Ω is given."""
    if error_cov is not None:
        problem = replace(problem, error_cov=error_cov)

    def part(some: Problem, cases: slice) -> tuple[Any, ...]:
        _, slope, hessian = batch.derivatives(some.orthants(some.margins(theta) + some.offset))
        scores = np.einsum("nd,ndq->nq", slope, some.rows())
        if error_cov is not None:
            contrasts = some.contrasts.by_case(some.contrasts.matrices)
            by_noise = (hessian + slope[:, :, None] * slope[:, None, :]) / 2
            by_cov = contrasts.swapaxes(1, 2) @ by_noise @ contrasts
            scores = np.hstack([scores, by_cov.reshape(len(some), -1)])
        return units.part(scores, some.weights, cases, root)

    return units.scatter(*problem.add_up(part))


def simulated(problem: Problem, space: Space, point: Array, units: Units, root: Array) -> Array:
    """In the coordinates of `space`."""
    likelihood, (natural, jacobian) = likelihood_of(problem, space.errors), space.tangent(point)
    likelihood.adapt(natural)
    along = jacobian.T @ root

    def part(cases: slice, scores: Callable[[int], Scores]) -> tuple[Any, ...]:
        gradients = scores(0).pooled(scores(1)).gradients
        return units.part(gradients.T, problem.weights[cases], cases, along)

    draws = max(likelihood.fewest_draws, _DRAWS)
    return units.scatter(*likelihood.add_up_scores(natural, draws, part))


def of_tastes(posterior: Mixed, point: Array, root: Array) -> Array:
    """With random coefficients the units are the model's own persons."""
    likelihood, (natural, jacobian) = (
        MixedLikelihood(posterior.panel),
        posterior.space.tangent(point),
    )
    likelihood.adapt(natural)
    gradients = likelihood.pair(natural, _DRAWS_A_PERSON).unbiased.gradients
    return _scatter(gradients.T @ jacobian.T @ root)


def _scatter(scores: Array) -> Array:
    centred = scores - scores.mean(axis=0)
    return centred.T @ centred
