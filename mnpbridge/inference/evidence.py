"""The marginal likelihood where no sampler has measured it, and the prior that maximises it."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mnpbridge.core import progress
from mnpbridge.core.errors import DataWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.inference import ep
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

_SMALLEST, _LARGEST = 1e-3, 20.0
_DF = 6
_ROUNDS, _SECONDS_A_ROUND = 4, 1.0


def by_importance(problem: Problem, mean: Array, cov: Array) -> tuple[float, float]:
    """The log evidence and its standard error, from Student proposals that adapt in rounds."""
    size, rng = problem.size, np.random.default_rng(0)
    each = len(problem) * problem.seconds_each(batch.AVERAGED) + 1e-9 * size**2
    count = int(np.clip(_SECONDS_A_ROUND / each, 500, 20_000))
    constant = (
        special.gammaln((_DF + size) / 2) - special.gammaln(_DF / 2) - size * np.log(_DF / 2) / 2
    )
    for _ in progress.track(range(_ROUNDS), "Evidence", _ROUNDS):
        root = np.linalg.cholesky(cov)
        white = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        theta = mean + white @ root.T
        log_proposal = constant - np.log(np.diag(root)).sum()
        log_proposal -= (_DF + size) / 2 * np.log1p((white**2).sum(axis=1) / _DF)
        log_ratio = _log_likelihoods(problem, theta) - (theta**2).sum(axis=1) / 2 - log_proposal
        weights = special.softmax(log_ratio)
        effective = 1 / (weights @ weights)
        share, centred = effective / (effective + 5 * size), theta - weights @ theta
        mean = mean + share * (weights @ theta - mean)
        cov = cov + share * ((centred.T * weights) @ centred - cov)
    error = math.sqrt(max(1 / effective - 1 / count, 0.0))
    return float(special.logsumexp(log_ratio) - math.log(count)), error


def _log_likelihoods(problem: Problem, thetas: Array) -> Array:
    def part(rows: slice) -> Array:
        margins = np.concatenate(
            [problem.margins(theta) + problem.offset for theta in thetas[rows]]
        )
        log_probs = batch.log_prob(problem.orthants(margins)._replace(keys=None), batch.AVERAGED)
        return log_probs.reshape(-1, len(problem)) @ problem.weights

    return np.concatenate(parallel.each(part, parallel.slices(len(thetas), 2**16 / len(problem))))


def best_factor(problem_at: Callable[[float], Problem]) -> float:
    """The factor for the prior's SDs at which EP's evidence is highest."""
    from scipy.optimize import minimize_scalar

    def loss(log_factor: float) -> float:
        found = ep.iterate(problem_at(math.exp(log_factor)), tol=5e-3, maxiter=200)[0]
        assert found.log_evidence is not None
        return -found.log_evidence

    # The evidence flattens out at both ends, where a local search alone can be stranded.
    low, high = math.log(_SMALLEST), math.log(_LARGEST)
    spacing = (high - low) / 8
    best = min((low + spacing * i for i in range(9)), key=loss)
    bounds = max(best - spacing, low), min(best + spacing, high)
    best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.01}).x
    if not low + 0.05 < best < high - 0.05:
        meaning = "show no signal" if best < 0 else "separate the classes"
        warn(
            f"The evidence is highest at the end of the range searched, {math.exp(best):.1g} "
            f"times the default scale: the data {meaning}.",
            DataWarning,
        )
    return math.exp(best)
