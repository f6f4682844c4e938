"""Truncated moments that need none of the package's code, in any dimension.

Given two common factors the coordinates are independent, which leaves an integral over a plane.
"""

import numpy as np
from scipy import special, stats


def moments(mean: np.ndarray, loadings: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """log P, the mean and the covariance of N(mean, I + loadings loadingsᵀ) given z > 0."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(100)
    bound = mean[:, None] + loadings @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    log_inside = special.log_ndtr(bound)
    hazard = np.exp(stats.norm.logpdf(bound) - log_inside)
    weights = np.outer(masses, masses).ravel() * np.exp(log_inside.sum(axis=0)) / (2 * np.pi)
    means = bound + hazard
    within = np.diag(np.average(1 - hazard * means, 1, weights))
    between = np.cov(means, aweights=weights, bias=True)
    return np.log(weights.sum()), np.average(means, 1, weights), within + between
