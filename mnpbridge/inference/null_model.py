"""The highest likelihood of constants alone, with independent errors."""

from dataclasses import replace

import numpy as np

from mnpbridge.inference import newton
from mnpbridge.orthant import batch
from mnpbridge.problem import error_cov
from mnpbridge.problem.dual import Problem
from mnpbridge.problem.specification import Specification

# A class that is never chosen, or always, has no finite constant. A ridge stops the search.
_RIDGE = 1e-9


def log_likelihood(spec: Specification) -> float:
    """Without choice sets or ranks, the constants give each class its share of the choices."""
    data, contrasts = spec.data, spec.contrasts
    if data.design.available is None and data.ranks is None:
        totals = np.bincount(data.choice, data.weights)
        return float(totals[totals > 0] @ np.log(totals[totals > 0] / totals.sum()))
    count, others = len(contrasts.sizes), contrasts.others
    patterns = replace(contrasts, pattern=np.arange(count))
    problem = Problem(
        np.ones((count, 1)), np.eye(others), np.empty((count, others, 0)), None, patterns,
        error_cov.independent(others), np.bincount(contrasts.pattern, data.weights, count),
        np.arange(count),
    )  # fmt: skip
    # Classes that never meet the base are flat in a direction, which rounding must not hide.
    ridge = max(_RIDGE, 1e-12 * data.nobs)
    is_simulated = contrasts.tiers is not None and contrasts.dim >= batch.MAX_EXACT_DIM
    theta = newton.maximise(problem, ridge, 0.02 if is_simulated else 1e-4, 100).theta
    return float(problem.weights @ batch.log_prob(problem.orthants(problem.margins(theta))))
