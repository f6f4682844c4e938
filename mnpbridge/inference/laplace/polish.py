"""From near the top of a `Surface` without a prior to its maximum."""

from collections.abc import Callable

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace import search
from mnpbridge.inference.laplace.search import Curvature, Peak
from mnpbridge.inference.laplace.surface import Noise, Surface

_NOISE = Noise(0.15, 0.02)
_NOISY = "The likelihood is simulated, and its noise moves the estimates by {:.1g} standard errors."
# Relative noise in the curvature's worst direction: one that is borne, and one that is told.
_BORNE, _TOLD = 0.06, 0.25
# The most draws, and a forecast on one core, for one curvature.
_MOST_DRAWS, _CURVATURE_SECONDS = 2**11, 15.0
_UNEVEN = "The likelihood is simulated, and its noise may move a standard error by {:.0%}."


def to_maximum(
    surface: Surface,
    peak: Peak,
    tol: float,
    maxiter: int,
    width: float,
    require_regular: Callable[[Array], None],
) -> tuple[Peak, Noise, Curvature]:
    """`width` is that of the differences for the curvature, in standard errors."""
    for _ in range(3):
        require_regular(peak.at.point)
        peak, noise = search.settle(surface, peak, _NOISE, maxiter)
        peak, found = _polished(surface, peak, tol, maxiter, width)
        if found.values[0] > 0 or peak.iterations >= maxiter:
            break
        # A saddle: the first axis leads uphill on both sides.
        at = surface.evaluate(peak.at.point + 0.5 * found.axes[0])
        further = search.climb(surface, at, found.axes, 0.01, maxiter - peak.iterations)
        if further.at.value < peak.at.value + 1e-3:
            break
        peak = further._replace(iterations=peak.iterations + further.iterations)
    require_regular(peak.at.point)
    return peak, noise, found


def doubts(noise: Noise) -> list[str]:
    """Where the draws that could be afforded were too few."""
    return [_NOISY.format(noise.anchored)] * (noise.anchored > 5 * _NOISE.anchored)


def smoothen(surface: Surface, peak: Peak, width: float) -> list[str]:
    """Double the draws while two keys disagree on the curvature; a doubt if they still do."""
    passes = 2 * len(peak.axes)
    while (noise := _unevenness(surface, peak, width)) > _BORNE:
        draws = 2 * surface.draws
        if draws > _MOST_DRAWS or passes * surface.likelihood.seconds(draws) > _CURVATURE_SECONDS:
            break
        surface.draws = draws
    return [_UNEVEN.format(noise / 2)] * (noise > _TOLD)


def _unevenness(surface: Surface, peak: Peak, width: float) -> float:
    """By the power method on the difference of the two curvatures."""

    def gap(step: Array) -> Array:
        first, second = (surface.evaluate(peak.at.point + step @ peak.axes, key) for key in (0, 1))
        return peak.axes @ (first.gradient - second.gradient)

    change = np.random.default_rng(0).standard_normal(len(peak.axes))
    centre = gap(0 * change)
    for _ in range(3):
        change = gap(width * change / (np.linalg.norm(change) + 1e-300)) - centre
    return float(np.linalg.norm(change) / (width * np.sqrt(2)))


def _polished(
    surface: Surface, peak: Peak, tol: float, maxiter: int, width: float
) -> tuple[Peak, Curvature]:
    """The curvature is taken again while the last steps are long enough to change it."""
    for _ in range(4):
        peak = _on(surface, peak, max(tol, 0.003), maxiter)
        found, before = search.curvature(surface, peak.at, peak.axes, width), peak.at.point
        peak = _on(surface, peak._replace(axes=found.axes), tol, maxiter)
        if search.distance(found.axes, peak.at.point - before) < width:
            break
    return peak, found


def _on(surface: Surface, peak: Peak, tol: float, maxiter: int) -> Peak:
    found = search.climb(surface, peak.at, peak.axes, tol, maxiter - peak.iterations)
    return found._replace(iterations=peak.iterations + found.iterations)
