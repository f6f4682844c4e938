"""Each person's gradient of the log likelihood, along the columns of a matrix `root`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.likelihood import Likelihood
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Scores
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem

# For each of two runs. The noise of a case's score adds its own variance to the sandwich.
_DRAWS = 32

_Sums = list[tuple[Array, Array]]  # some persons, and their rows


def by_moments(
    problem: Problem, theta: Array, error_cov: Array | None, persons: Array, root: Array
) -> Array:
    """In θ, or in (θ, vec Ω) if Ω is given."""
    if error_cov is not None:
        problem = replace(problem, error_cov=error_cov)

    def part(some: Problem, cases: slice) -> tuple[_Sums]:
        _, slope, hessian = batch.derivatives(some.orthants(some.margins(theta) + some.offset))
        scores = np.einsum("nd,ndq->nq", slope, some.rows())
        if error_cov is not None:
            contrasts = some.contrasts.by_case(some.contrasts.matrices)
            by_noise = (hessian + slope[:, :, None] * slope[:, None, :]) / 2
            by_cov = contrasts.swapaxes(1, 2) @ by_noise @ contrasts
            scores = np.hstack([scores, by_cov.reshape(len(some), -1)])
        return (_sums(scores, some.weights, persons[cases], root),)

    return _joined(problem.add_up(part)[0], persons)


def simulated(problem: Problem, space: Space, point: Array, persons: Array, root: Array) -> Array:
    """In the coordinates of `space`."""
    likelihood, (natural, jacobian) = Likelihood(problem, space.errors), space.tangent(point)
    likelihood.adapt(natural)
    along = jacobian.T @ root

    def part(cases: slice, scores: Callable[[int], Scores]) -> tuple[_Sums]:
        gradients = scores(0).pooled(scores(1)).gradients
        return (_sums(gradients.T, problem.weights[cases], persons[cases], along),)

    draws = max(likelihood.fewest_draws, _DRAWS)
    return _joined(likelihood.add_up_scores(natural, draws, part)[0], persons)


def _sums(scores: Array, weights: Array, persons: Array, root: Array) -> _Sums:
    present, place = np.unique(persons, return_inverse=True)
    adder = sparse.csr_array((weights, (place, np.arange(len(place)))))
    return [(present, adder @ scores @ root)]


def _joined(parts: _Sums, persons: Array) -> Array:
    totals = np.zeros((persons.max() + 1, parts[0][1].shape[1]))
    for present, sums in parts:
        totals[present] += sums
    return totals
