"""What a finished fit says of its posterior, for the evidence and for leaving cases out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import Factored, Symmetric
from mnpbridge.inference.laplace import MAXITER, mode, search
from mnpbridge.inference.laplace.bent import Bent
from mnpbridge.inference.laplace.posteriors import FactorChains, JointLaplace, Laplace
from mnpbridge.inference.laplace.space import Space
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import JointChains
from mnpbridge.problem.dual import Problem

# A covariance from draws is trusted by half once there are so many for each parameter.
_DRAWS_EACH = 3


class Guess(NamedTuple):
    """A Gaussian near the posterior, and any chains, on whose first halves alone it depends."""

    problem: Problem
    space: Space
    mean: Array
    cov: Array
    trust: float  # the share of `cov` in a blend with what the cases' scores suggest
    draws: Array | None = None  # (chains, moves, k)


def of(posterior: Posterior) -> Guess:
    """From a Laplace approximation, or from chains that have drawn Ω."""
    problem = posterior.problem
    if isinstance(posterior, FactorChains):
        points = posterior.typical(len(posterior.draws))
        return _of_chains(problem, posterior.space, points, posterior.chains)
    if isinstance(posterior, JointChains):
        errors = Symmetric(len(problem.mix))
        points = np.hstack([posterior.draws, errors.points_of(posterior.error_covs)])
        return _of_chains(problem, Space(problem.size, errors), points, posterior.chains)
    if isinstance(posterior, JointLaplace):
        space, mean = posterior.space, posterior.centre
    else:
        assert isinstance(posterior, Laplace)
        space, mean = Space.known(problem), posterior.mean
    signs = _signs(space, mean[None])[0]
    cov = Bent(mean, posterior.joint_root, posterior.bends).cov() * np.outer(signs, signs)
    # A sandwich is not the posterior's covariance.
    is_own = posterior.diagnostics.get("cov_type", "nonrobust") == "nonrobust"
    return Guess(problem, space, signs * mean, cov, float(is_own))


def from_mode(problem: Problem, estimates_cov: bool, advance: Callable[[int], None]) -> Guess:
    """Where there is no fit."""
    space = Space.estimated(problem, None) if estimates_cov else Space.known(problem)
    surface, peak, _ = mode.find(problem, space, advance, MAXITER)
    axes = search.curvature(surface, peak.at, peak.axes, 1.0).axes
    return Guess(
        problem, replace(surface.space, has_barrier=False), peak.at.point, axes.T @ axes, 1.0
    )


def pivots(space: Space) -> Array:
    """The places of the diagonal of any loadings, which is positive in one mirror image."""
    return np.unique(_pivot_of_each(space))[1:]


def _of_chains(problem: Problem, space: Space, points: Array, chains: int) -> Guess:
    """A Gaussian that was fitted to the very draws that weigh it would bias the evidence."""
    points = (points * _signs(space, points)).reshape(chains, -1, space.size)
    first = points[:, : points.shape[1] // 2].reshape(-1, space.size)
    trust = len(first) / (len(first) + _DRAWS_EACH * space.size)
    return Guess(problem, space, first.mean(axis=0), np.cov(first.T), trust, points)


def _signs(space: Space, points: Array) -> Array:
    """What takes each row to the mirror image whose pivots are positive."""
    places = _pivot_of_each(space)
    return np.where((places >= 0) & (points[:, places] < 0), -1.0, 1.0)


def _pivot_of_each(space: Space) -> Array:
    """For a loading, the place of its factor's pivot; −1 for any other parameter."""
    places, errors = np.full(space.size, -1), space.errors
    if isinstance(errors, Factored):
        (rows, columns), first = np.nonzero(errors.is_free), space.coefficients + errors.classes
        places[first:] = first + np.flatnonzero(rows == columns)[columns]
    return places
