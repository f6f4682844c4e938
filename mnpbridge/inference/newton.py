"""The log likelihood in θ, and its maximum by Newton's method."""

from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem, invert


class Maximum(NamedTuple):
    """The maximum of log likelihood − prior_precision |θ|²/2."""

    theta: Array
    information: Array  # of the likelihood alone
    iterations: int
    change: float  # the length of the next step, in SDs


def maximise(problem: Problem, prior_precision: float, tol: float, maxiter: int) -> Maximum:
    """The objective is concave, so halving a step always leads uphill."""
    prior = prior_precision * np.eye(problem.size)

    def evaluate(theta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = _log_likelihood(problem, theta)
        return value - theta @ prior @ theta / 2, gradient - prior @ theta, information

    theta, iteration, change = np.zeros(problem.size), 0, np.inf
    value, gradient, information = evaluate(theta)
    for iteration in progress.track(range(maxiter + 1), "Newton"):
        cov = invert(information + prior)[0]
        step = cov @ gradient
        change = np.sqrt(abs(step @ gradient))
        if change < tol or iteration == maxiter:
            break
        for _ in range(30):
            trial = evaluate(theta + step)
            # Near the top a gain is below the objective's own error, and the gradient must tell.
            if trial[0] >= value or (change < 0.5 and trial[1] @ cov @ trial[1] < change**2):
                break
            step /= 2
        theta, (value, gradient, information) = theta + step, trial
    return Maximum(theta, information, iteration, change)


def _log_likelihood(problem: Problem, theta: Array) -> list[Any]:
    """Its value, its gradient and its negative Hessian."""

    def part(some: Problem, _: slice) -> tuple[Array, Array, Array]:
        cases = some.orthants(some.margins(theta) + some.offset)
        log_prob, gradient, hessian = batch.derivatives(cases)
        return some.weights @ log_prob, some.pull(gradient), some.gram(-hessian)

    return problem.add_up(part)
