"""Maximum likelihood on the simulated likelihood, from the posterior's mode."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import FlatFactored, FlatSymmetric
from mnpbridge.inference.laplace import mode, polish, search
from mnpbridge.inference.laplace.likelihood import likelihood_of
from mnpbridge.inference.laplace.mode import PlainSurface
from mnpbridge.inference.laplace.posteriors import SimulatedMaximum
from mnpbridge.inference.laplace.search import Peak
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.inference.mle.posterior import MaximumLikelihood
from mnpbridge.inference.run import not_converged
from mnpbridge.problem.dual import Problem

# Wide enough for single precision.
_WIDTH = 0.05
# The ratio of the eigenvalues of a singular Ω, and a standard error of any parameter that
# shows the likelihood to be flat.
_SINGULAR, _FLAT = 1e-4, 30.0
_EDGE = (
    "The likelihood is highest at or near an own SD of zero or a factor without loadings, where "
    "the standard errors and intervals do not hold. Use a simpler error_cov, or method='mcmc'."
)
_RIVALS = "The likelihood has several maxima that are nearly as high. Use method='mcmc'."


def find(
    problem: Problem, start: Space, tol: float, maxiter: int, advance: Callable[[int], None]
) -> MaximumLikelihood:
    """`start` has the prior. Raises DataError if the likelihood has no maximum."""
    found = mode.find(problem, start, advance, maxiter)
    space = Space.known(problem, has_prior=False)
    if start.errors.count:
        space = Space.estimated(problem, found.surface.space.chart, has_prior=False)
    surface = Surface(likelihood_of(problem, space.errors), space, advance)
    starts = [_without_prior(space, each) for each in (found.peak.at.point, *found.rivals)]
    peak, *others = sorted(
        (search.follow(surface, each, maxiter) for each in starts), key=lambda x: -x.at.value
    )
    has_rivals = any(_is_rival(surface, peak, other) for other in others)
    for _ in range(2):  # The last steps may be long ones, towards an own SD of zero.
        surface.adapt(peak.at.point)
        uneven = polish.smoothen(surface, peak, _WIDTH)
        peak, noise, curvature = polish.to_maximum(
            surface, peak, tol, maxiter, _WIDTH, lambda point: _require_regular(space, point)
        )
        if surface.likelihood.suits(space.natural(peak.at.point[None])[0]):
            break
        peak = peak._replace(axes=surface.score_axes(peak.at))
    point, axes, size = peak.at.point, curvature.axes, problem.size
    if peak.iterations < maxiter and np.linalg.norm(axes, axis=0).max() > _FLAT:
        raise _no_maximum()
    doubts = [_EDGE] * _is_at_edge(space, point, axes) + [_RIVALS] * has_rivals
    members: dict[str, Any] = {"centre": point, "joint_root": axes.T, "chart": space.chart}
    return (SimulatedMaximum if space.errors.count else MaximumLikelihood)(
        problem=problem,
        method="mle",
        mean=point[:size],
        cov=axes[:, :size].T @ axes[:, :size],
        converged=peak.change < tol,
        failure=not_converged(
            "Maximum likelihood", peak.iterations, peak.change, tol, peak.iterations < maxiter
        ),
        diagnostics={
            "iterations": peak.iterations,
            "draws_per_case": surface.anchor_draws,
            "simulation_error": noise.anchored,
        },
        doubts=(*doubts, *polish.doubts(noise), *uneven),
        **(members if space.errors.count else {}),
    )


def _without_prior(space: Space, point: Array) -> Array:
    theta, rest = np.split(point, [space.coefficients])
    errors = space.errors
    return np.append(theta, errors.from_logs(rest)) if isinstance(errors, FlatFactored) else point


def _is_rival(surface: PlainSurface, peak: Peak, other: Peak) -> bool:
    """Whether it is in the other's 95% region, yet has another Ω."""
    size = surface.space.coefficients
    first, second = surface.space.errors.matrices(
        np.array([peak.at.point, other.at.point])[:, size:]
    )
    return other.at.value > peak.at.value - 2 and np.abs(first - second).max() > 0.1


def _is_at_edge(space: Space, point: Array, axes: Array) -> bool:
    """Whether an own SD, or the size of a factor, is within a standard error of zero."""
    errors, size = space.errors, space.coefficients
    if not isinstance(errors, FlatFactored):
        return False
    diagonal = errors.classes + np.flatnonzero(np.equal(*np.nonzero(errors.is_free)))
    rows = np.hstack([errors.linear[:, :, 0], np.eye(errors.count)[:, diagonal]])
    values = point[size:] @ rows + (np.arange(rows.shape[1]) <= errors.classes)
    return bool((np.abs(values) < np.linalg.norm(axes[:, size:] @ rows, axis=0)).any())


def _require_regular(space: Space, point: Array) -> None:
    errors = space.errors
    if isinstance(errors, FlatFactored | FlatSymmetric):
        spectrum = np.linalg.svd(errors.roots(point[None, space.coefficients :])[0])[1] ** 2
        if spectrum[-1] < _SINGULAR * spectrum[0]:
            raise _no_maximum()


def _no_maximum() -> DataError:
    return DataError(
        "The likelihood has no maximum with a regular covariance: it is flat there, or still "
        "rising as the covariance becomes singular. Use method='mcmc', or a simpler error_cov."
    )
