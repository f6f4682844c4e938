"""Where the search for the mode starts: at independent errors, and on a sample of the cases."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import Factored
from mnpbridge.inference.laplace import search
from mnpbridge.inference.laplace.likelihood import Likelihood
from mnpbridge.inference.laplace.search import Peak
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.problem.dual import Problem

PlainSurface = Surface[Likelihood, Space]

# A sample has at least so many cases, and so many for each parameter; and a fifth of all at most.
_PILOT_CASES, _PILOT_SHARE, _PILOT_RATIO = 4000, 50, 5
_STARTS, _FIRST_LOADING = 4, 0.3
# Two searches have found two modes if they end this many SDs apart. The lower one matters unless
# its log density is this much lower.
_APART, _NEGLIGIBLE = 2.0, 7.0


class Mode(NamedTuple):
    """The highest one that was found, but for the noise of few draws."""

    surface: PlainSurface
    peak: Peak
    rivals: list[Array]  # others that are nearly as high


def find(problem: Problem, space: Space, advance: Callable[[int], None], maxiter: int) -> Mode:
    """Factors come without a chart, and are given that of the mode."""
    surface = Surface(Likelihood(problem, space.errors), space, advance)
    peak, *others = _peaks(surface, advance, maxiter)
    point, rivals = peak.at.point, [each.at.point for each in others]
    if isinstance(space.errors, Factored):
        charted = _charted(space, point)
        point, *rivals = (_recharted(each, space, charted) for each in (point, *rivals))
        surface = surface.in_space(charted)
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
        pilot = Surface(Likelihood(some, space.errors), space, advance)
        starts = [each.at.point for each in _peaks(pilot, advance, 300)]
    else:
        starts = _starts(problem, space, advance)
    peaks = sorted((search.follow(surface, x, maxiter) for x in starts), key=lambda x: -x.at.value)
    kept: list[Peak] = []
    for peak in peaks:
        is_new = all(_apart(space, each, peak.at.point) > _APART for each in kept)
        if not kept or (is_new and peak.at.value > kept[0].at.value - _NEGLIGIBLE):
            kept.append(peak)
    return kept


def _starts(problem: Problem, space: Space, advance: Callable[[int], None]) -> list[Array]:
    """Loadings of zero are a saddle, with modes in several directions."""
    point, errors = np.zeros(space.size), space.errors
    if errors.count:
        known = Space.known(problem)
        surface = Surface(Likelihood(problem, known.errors), known, advance)
        point[: known.size] = search.follow(surface, point[: known.size], 100).at.point
    if not isinstance(errors, Factored) or not errors.factors:
        return [point]
    starts, first = np.tile(point, (_STARTS, 1)), problem.size + errors.classes
    starts[:, first:] = np.random.default_rng(0).normal(0, _FIRST_LOADING, starts[:, first:].shape)
    return list(starts)


def _apart(space: Space, peak: Peak, point: Array) -> float:
    """In the peak's SDs, once the factors are turned to match its own."""
    errors = space.errors
    assert isinstance(errors, Factored)
    first = space.coefficients + errors.classes
    own, other = (each[first:].reshape(errors.classes, -1) for each in (peak.at.point, point))
    left, _, right = np.linalg.svd(other.T @ own)
    return search.distance(
        peak.axes, np.append(point[:first], other @ left @ right) - peak.at.point
    )


def _charted(space: Space, point: Array) -> Space:
    errors = space.errors
    assert isinstance(errors, Factored)
    chart = errors.chart_at(point[space.coefficients :])
    return replace(space, errors=replace(errors, chart=chart))


def _recharted(point: Array, old: Space, new: Space) -> Array:
    assert isinstance(old.errors, Factored) and isinstance(new.errors, Factored)
    theta, rest = np.split(point, [old.coefficients])
    return np.append(theta, new.errors.recharted(rest, old.errors))
