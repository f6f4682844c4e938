"""The log likelihood at a fit's estimates, where quasi-Monte Carlo for each case would be slow."""

from dataclasses import replace

import numpy as np

from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import ErrorSpace, Factored, Known
from mnpbridge.inference.laplace.likelihood import likelihood_of
from mnpbridge.inference.laplace.posteriors import Laplace, WithErrors
from mnpbridge.orthant import batch, ghk
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.parameter_cloud import Cloud, FactorCloud

# Forecasts on one core: for a pass of `batch` that is too slow, and for one of the simulator for
# any Ω, with so many draws.
_SLOW_SECONDS, _ANY_SECONDS, _ANY_DRAWS = 0.05, 1.0, 256
_ROUGH = 0.5


def is_simulated(posterior: Posterior) -> bool:
    """Whether the fit came from the simulators of whole choices, and its likelihood needs them."""
    problem = posterior.problem
    is_slow = len(problem) * problem.seconds_each() > _SLOW_SECONDS
    is_own = isinstance(posterior, Laplace | WithErrors)
    return is_own and is_slow and problem.dim > batch.MAX_EXACT_DIM


def log_likelihood(posterior: Posterior, error_cov: Array, cloud: Cloud | None) -> float:
    """At the mean of θ, and this Ω, which is the mean of any cloud."""
    problem, classes = replace(posterior.problem, error_cov=error_cov), len(error_cov)
    errors: ErrorSpace = Known(classes, error_cov)
    natural = posterior.mean
    is_slow = len(problem) * ghk.seconds_each(problem.dim, _ANY_DRAWS) > _ANY_SECONDS
    if isinstance(cloud, FactorCloud) and problem.factors and (is_slow or cloud.step):
        errors = Factored(classes, problem.factors)
        natural = np.append(natural, _mean_parts(cloud))
    likelihood = likelihood_of(problem, errors)
    likelihood.adapt(natural)
    log_probs, error = likelihood.precisely(natural)
    if error > _ROUGH:
        warn(f"The log likelihood has a simulation error of about {error:.1g}.", AccuracyWarning)
    return float(problem.weights @ log_probs)


def _mean_parts(cloud: FactorCloud) -> Array:
    """Own SDs and loadings with nearly the mean of Σ, which itself has more than k factors."""
    loadings, factors = cloud.parts[:, :, 1:], cloud.parts.shape[2] - 1
    if cloud.step:
        return cloud.parts[0]
    common = np.tensordot(loadings, loadings, ([0, 2], [0, 2])) / len(cloud)
    values, vectors = np.linalg.eigh(common)
    kept = vectors[:, -factors:] * np.sqrt(np.maximum(values[-factors:], 0.0))
    own = np.square(cloud.parts[:, :, 0]).mean(axis=0) + np.diag(common - kept @ kept.T)
    return np.column_stack([np.sqrt(own), kept])
