"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

Draw parameters from the prior and choices given them. If a sampler is right, the rank of each
true value among its posterior draws is uniform.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mnpbridge as mnp

SAMPLERS = {
    "tilting": {"method": "exact", "sampler": "tilting", "draws": 39},
    "envelope": {"method": "exact", "sampler": "envelope", "draws": 39},
    "mcmc": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 4},
    "mcmc, wide": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 10, "warmup": 100},
    "mcmc, full covariance": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 8},
    "mcmc, panel": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 6, "warmup": 120},
    "mcmc, panel, full covariance": {
        "method": "mcmc", "chains": 1, "draws": 39, "thin": 8, "warmup": 120,
    },
    "mcmc, diagonal covariance": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 8},
    "mcmc, panel, diagonal covariance": {
        "method": "mcmc", "chains": 1, "draws": 39, "thin": 8, "warmup": 120,
    },
    "mcmc, 1 factor, L = 5": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 8},
    "mcmc, 2 factors, L = 6": {"method": "mcmc", "chains": 1, "draws": 39, "thin": 8},
}  # fmt: skip
#: The number of common factors of the samplers whose errors have a structure.
FACTORS = {
    "mcmc, diagonal covariance": 0,
    "mcmc, panel, diagonal covariance": 0,
    "mcmc, 1 factor, L = 5": 1,
    "mcmc, 2 factors, L = 6": 2,
}
_BINS, _PERSONS = 10, 6


def p_value(sampler: str, repeats: int, classes: int = 3, seed: int = 0) -> float:
    """The smallest p value of the tests of uniformity, corrected for their number."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Tiny data sets and short chains are the point here.
        ranks = np.array([_ranks(sampler, classes, rng) for _ in range(repeats)])
    levels = (ranks + 0.5) / (SAMPLERS[sampler]["draws"] + 1)
    counts = np.array([np.histogram(column, _BINS, (0, 1))[0] for column in levels.T])
    by_bins = stats.chisquare(counts, axis=1).pvalue
    by_mean = 2 * stats.norm.sf(np.abs(levels.mean(axis=0) - 0.5) * np.sqrt(12 * repeats))
    p_values = np.concatenate([by_bins, by_mean])
    return float(min(p_values.min() * len(p_values), 1.0))


def _ranks(sampler: str, classes: int, rng: np.random.Generator) -> np.ndarray:
    is_full, factors = "full" in sampler, FACTORS.get(sampler)
    classes = 4 + factors if factors else classes  # The fewest that have room for them.
    others, error_cov = classes - 1, "full" if factors is None else mnp.Factors(factors)
    is_estimated = is_full or factors is not None
    cases, width = (4, 3 * classes) if "wide" in sampler else (20, 1)
    omega = scale = np.eye(others) + 1
    if is_full:
        omega = stats.invwishart.rvs(classes, scale, random_state=rng)
    elif factors is not None:
        logs = rng.normal(0, 0.5, classes)
        root = np.hstack([np.diag(np.exp(logs - logs.mean())), rng.normal(size=(classes, factors))])
        omega = (root[1:] - root[0]) @ (root[1:] - root[0]).T
    if is_estimated:
        omega *= others / np.trace(np.linalg.solve(scale, omega))
    beta, x = rng.normal(size=others + width), rng.normal(size=(cases, classes, width))
    utility = x @ beta[others:]
    utility[:, 1:] += beta[:others] + rng.multivariate_normal(np.zeros(others), omega, cases)
    options: dict[str, Any] = {}
    if "panel" in sampler:  # All coefficients are random. The slope is a group of its own.
        sd, corr = np.abs(rng.normal(size=len(beta))), np.eye(len(beta))
        corr[:others, :others] = _uniform_correlations(others, rng)
        person = np.append(np.arange(_PERSONS), rng.integers(4, size=cases - _PERSONS))
        tastes = (sd * rng.multivariate_normal(0 * sd, corr, _PERSONS))[person]
        utility += x[:, :, 0] * tastes[:, others:] + np.insert(tastes[:, :others], 0, 0.0, axis=1)
        options = {"panel": np.repeat(person, classes), "random": ["Intercept", "x0"]}
    data = pd.DataFrame(x.reshape(-1, width)).add_prefix("x")
    data["case"], data["alt"] = np.divmod(np.arange(len(data)), classes)
    data["y"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    options |= {"prior": 1, "error_cov": error_cov if is_estimated else None}
    model = mnp.MNProbit.from_long("y ~ .", data, "case", "alt", **options)
    cloud = model.fit(seed=rng, **SAMPLERS[sampler])._estimates.summary_cloud
    ranks = (cloud.beta < beta).sum(axis=0)
    if "panel" in sampler:
        covs = cloud.error_covs[:, others:, others:]
        sds = np.sqrt(np.einsum("sjj->sj", covs))
        pairs = (covs / (sds[:, :, None] * sds[:, None, :]) < corr).sum(axis=0)
        ranks = np.array([*ranks, *(sds < sd).sum(axis=0), *pairs[np.tril_indices(others, -1)]])
    if not is_estimated:
        return ranks
    error_covs = cloud.error_covs[:, :others, :others]
    entries = (error_covs < omega).sum(axis=0)[np.tril_indices(others)]
    return np.array([*ranks, *entries, (np.linalg.det(error_covs) < np.linalg.det(omega)).sum()])


def _uniform_correlations(size: int, rng: np.random.Generator) -> np.ndarray:
    """By rejection from the cube, which shares nothing with the package's parameters."""
    while True:
        below = np.tril(rng.uniform(-1, 1, (size, size)), -1)
        if np.linalg.eigvalsh(found := np.eye(size) + below + below.T)[0] > 0:
            return found
