"""Where the search for the mode starts: at independent errors, and on a sample of the cases."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import Factored, Symmetric
from mnpbridge.inference.laplace import search
from mnpbridge.inference.laplace.likelihood import Likelihood, likelihood_of
from mnpbridge.inference.laplace.search import Peak
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.problem.dual import Problem

PlainSurface = Surface[Likelihood, Space]

# A sample has at least so many cases, and so many for each parameter; and a fifth of all at most.
_PILOT_CASES, _PILOT_SHARE, _PILOT_RATIO = 4000, 50, 5
_MANY_CASES = 100_000
# With fewer cases for each parameter, the highest point may be a spike that holds no mass.
_FEW_EACH = 10
# The most starts for loadings; beyond two, as many as take this long for one pass each.
_STARTS, _START_SECONDS, _FIRST_LOADING = 4, 0.1, 0.3
# The steps before the cases' scores give the curvature anew. Each run is twice the last.
_FIRST_RUN = 8
# The draws that compare modes, of which one matters unless its log density is this much lower.
_JUDGING_DRAWS, _NEGLIGIBLE = 128, 7.0


class Mode(NamedTuple):
    """The highest one that was found, but for the noise of few draws."""

    surface: PlainSurface
    peak: Peak
    rivals: list[Array]  # others that are nearly as high


def find(problem: Problem, space: Space, advance: Callable[[int], None], maxiter: int) -> Mode:
    """Factors come without a chart, and are given that of the mode. Few cases get a barrier."""
    if isinstance(space.errors, Symmetric) and problem.weights.sum() < _FEW_EACH * space.size:
        space = replace(space, has_barrier=True)
    surface = Surface(likelihood_of(problem, space.errors), space, advance)
    peak, *others = _peaks(surface, advance, maxiter)
    point, rivals = peak.at.point, [each.at.point for each in others]
    if isinstance(space.errors, Factored):
        charted = _charted(space, point)
        point, *rivals = (_recharted(each, space, charted) for each in (point, *rivals))
        surface, draws = surface.in_space(charted), surface.draws
        surface.draws = draws
    surface.adapt(point)
    at = surface.evaluate(point)
    found = search.climb(surface, at, surface.score_axes(at), search.ROUGH_TOL, 0)
    return Mode(surface, found._replace(iterations=peak.iterations), rivals)


def _peaks(surface: PlainSurface, advance: Callable[[int], None], maxiter: int) -> list[Peak]:
    """Distinct ones that matter, the highest first."""
    problem, space = surface.likelihood.problem, surface.space
    sample = max(_PILOT_CASES, _PILOT_SHARE * space.size)
    if len(problem) > _PILOT_RATIO * sample:
        some = problem.spaced(max(sample, len(problem) // 25))
        pilot = Surface(likelihood_of(some, space.errors), space, advance)
        starts = [each.at.point for each in _peaks(pilot, advance, 300)]
        # With loadings, the bias of few draws grows with the cases, until the value belies the
        # gradient.
        has_loadings = isinstance(space.errors, Factored) and space.errors.factors
        if has_loadings and surface.likelihood.roughness and len(problem) > _MANY_CASES:
            surface.draws *= 4
    else:
        starts = _starts(problem, space, advance)
    peaks = [_follow(surface, start, maxiter) for start in starts]
    return peaks if len(peaks) == 1 else _distinct(surface, peaks)


def _follow(surface: PlainSurface, point: Array, maxiter: int) -> Peak:
    """The curvature in the loadings changes as they grow, faster than BFGS learns."""
    iterations, run = 0, _FIRST_RUN if isinstance(surface.space.errors, Factored) else maxiter
    while True:
        peak = search.follow(surface, point, min(run, maxiter - iterations))
        iterations += peak.iterations
        if peak.change < search.ROUGH_TOL or peak.iterations < run or iterations >= maxiter:
            return peak._replace(iterations=iterations)
        point, run = peak.at.point, 2 * run


def _distinct(surface: PlainSurface, peaks: list[Peak]) -> list[Peak]:
    """Two are one unless a valley lies between them.

    Turning the factors changes the noise of the draws, so they are turned to match first.
    """
    space, likelihood = surface.space, surface.likelihood

    def height(point: Array) -> float:
        found = likelihood.evaluate(space.natural(point[None])[0], _JUDGING_DRAWS, 0, False)
        return float(found.log_probs[0]) + space.log_prior(point)[0]

    points = [_turned(space, peak.at.point, peaks[0].at.point) for peak in peaks]
    heights = np.array([height(point) for point in points])
    kept = [int(heights.argmax())]
    for index in np.argsort(-heights, kind="stable")[1:]:
        middles = ((points[i] + _turned(space, points[index], points[i])) / 2 for i in kept)
        matters = heights[index] > heights.max() - _NEGLIGIBLE
        if matters and all(height(middle) < heights[index] - 0.5 for middle in middles):
            kept.append(index)
    return [peaks[index] for index in kept]


def _starts(problem: Problem, space: Space, advance: Callable[[int], None]) -> list[Array]:
    """Loadings of zero are a saddle, with modes in several directions."""
    point, errors = np.zeros(space.size), space.errors
    if errors.count:
        known = Space.known(problem)
        surface = Surface(likelihood_of(problem, known.errors), known, advance)
        point[: known.size] = search.follow(surface, point[: known.size], 100).at.point
    if not isinstance(errors, Factored) or not errors.factors:
        return [point]
    count = np.clip(_START_SECONDS // surface.likelihood.seconds(surface.draws), 2, _STARTS)
    starts, first = np.tile(point, (int(count), 1)), problem.size + errors.classes
    starts[:, first:] = np.random.default_rng(0).normal(0, _FIRST_LOADING, starts[:, first:].shape)
    return list(starts)


def _turned(space: Space, point: Array, towards: Array) -> Array:
    """The same errors, with the loadings as near as can be to those of another point."""
    errors = space.errors
    assert isinstance(errors, Factored)
    first = space.coefficients + errors.classes
    own, other = (each[first:].reshape(errors.classes, -1) for each in (towards, point))
    left, _, right = np.linalg.svd(other.T @ own)
    return np.append(point[:first], other @ left @ right)


def _charted(space: Space, point: Array) -> Space:
    errors = space.errors
    assert isinstance(errors, Factored)
    chart = errors.chart_at(point[space.coefficients :])
    return replace(space, errors=replace(errors, chart=chart))


def _recharted(point: Array, old: Space, new: Space) -> Array:
    assert isinstance(old.errors, Factored) and isinstance(new.errors, Factored)
    theta, rest = np.split(point, [old.coefficients])
    return np.append(theta, new.errors.recharted(rest, old.errors))
