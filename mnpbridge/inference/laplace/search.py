"""The highest point of a `Surface`, and its curvature there."""

from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.surface import Evaluation, Noise, Surface
from mnpbridge.threads import parallel

# Squared, in one unit's information: a move after which the proposals need to follow.
_STALE = 0.5
# Likewise, one after which the anchor does.
_NEAR, _MOST_ANCHORS = 0.005, 6
# Steps after which the anchor follows in any case, since another simulator may suit by then.
_LONGEST_CLIMB = 40
# The share of a step that shows it to have been far too long.
_CUT_SHORT = 0.02
ROUGH_TOL = 0.3


class Peak(NamedTuple):
    """A point whose covariance is about axesᵀ axes."""

    at: Evaluation
    axes: Array
    change: float  # the length of the next step, in SDs
    iterations: int


class Curvature(NamedTuple):
    """What central differences of the gradient show."""

    axes: Array  # in which the negative Hessian is I
    values: Array  # its eigenvalues in the axes that were given, before any sign was dropped
    shift: Array  # from the mode to the mean, to the third derivatives


def follow(surface: Surface, point: Array, maxiter: int) -> Peak:
    """Climb, and let the proposals follow."""
    units, axes, iterations = surface.likelihood.count, None, 0
    while True:
        surface.adapt(point)
        at = surface.evaluate(point)
        axes = surface.score_axes(at) if axes is None else axes
        reach = np.inf if surface.likelihood.is_exact else np.sqrt(8 * _STALE * units)
        peak = climb(surface, at, axes, ROUGH_TOL, maxiter - iterations, reach)
        iterations += max(peak.iterations, 1)
        moved = distance(peak.axes, peak.at.point - point)
        if moved**2 < _STALE * units or iterations >= maxiter:
            return peak._replace(iterations=iterations)
        point, axes = peak.at.point, peak.axes if peak.change < ROUGH_TOL else None


def climb(
    surface: Surface, at: Evaluation, axes: Array, tol: float, maxiter: int, reach: float = np.inf
) -> Peak:
    """BFGS on a root of the inverse Hessian, until it is `reach` SDs from its start."""
    start, iteration = at.point, 0
    while (change := float(np.linalg.norm(slope := axes @ at.gradient))) >= tol:
        if iteration >= maxiter or distance(axes, at.point - start) > reach:
            break
        following, share = _line_search(surface, at, slope @ axes)
        if following is None:
            break
        step, bend = share * slope, slope - axes @ following.gradient
        if (curvature := step @ bend) > 1e-2 * (step @ step):
            towards = step / np.sqrt(curvature * (step @ step)) - bend / curvature
            axes = axes + np.outer(towards, step @ axes)
        elif share > _CUT_SHORT:  # Flat or convex along the step, so the next can be longer.
            axes = axes + np.outer(step, step @ axes) / (step @ step)
        at, iteration = following, iteration + 1
    return Peak(at, axes, change, iteration)


def settle(surface: Surface, peak: Peak, wanted: Noise, maxiter: int) -> tuple[Peak, Noise]:
    """Take the noise off, and move to where the peak then is."""
    iterations, units = peak.iterations, surface.likelihood.count
    for attempt in range(_MOST_ANCHORS):
        anchor = peak.at.point
        if attempt:
            surface.adapt(anchor)
        noise = surface.anchor(anchor, peak.axes, wanted)
        is_last = surface.likelihood.is_exact or attempt == _MOST_ANCHORS - 1
        steps = min(maxiter - iterations, maxiter if is_last else _LONGEST_CLIMB)
        peak = climb(surface, surface.evaluate(anchor), peak.axes, 0.1, steps)
        iterations += peak.iterations
        # The correction holds as far as the cheap draws have the right curvature.
        moved = distance(peak.axes, peak.at.point - anchor)
        is_near = moved * noise.cheap**2 < 2 * wanted.anchored and moved**2 < _NEAR * units + 0.1
        if is_last or iterations >= maxiter:
            break
        if (
            is_near
            and peak.iterations < steps
            and (not moved or _drift(surface, peak) < 2 * wanted.anchored)
        ):
            break
    return peak._replace(iterations=iterations), noise


def curvature(
    surface: Surface, at: Evaluation, axes: Array, width: float, key: int = 0
) -> Curvature:
    """With steps of `width` SDs. They are taken again if `axes` turn out far from SDs."""
    at = surface.evaluate(at.point, key) if key else at
    for _ in range(4):
        points = at.point + width * np.vstack([axes, -axes])
        gradients = parallel.each(lambda point: _gradient(surface, point, key), list(points))
        ups, downs = np.split(np.array(gradients), 2)
        if not np.isfinite(gradients).all():
            axes, values, bend = axes / 4, np.zeros(len(axes)), 0 * at.gradient
            continue
        information = (downs - ups) @ axes.T / (2 * width)
        values, directions = np.linalg.eigh((information + information.T) / 2)
        turn = (directions / np.sqrt(np.maximum(np.abs(values), 1e-3))).T
        # Each axis's third derivatives count by its variance, which is about 1.
        bend = np.square(turn).sum(axis=0) @ (ups + downs - 2 * at.gradient) / (2 * width**2)
        axes = turn @ axes
        if np.abs(values).min() > 0.25 and np.abs(values).max() < 4:
            break
    return Curvature(axes, values, axes @ (at.gradient + bend) @ axes)


def distance(axes: Array, move: Array) -> float:
    """In SDs."""
    return float(np.linalg.norm(np.linalg.solve(axes.T, move)))


def _drift(surface: Surface, peak: Peak) -> float:
    """The noise that has come back since the anchor, in SDs of the parameter that it moves most.

    It is large where few cases decide a parameter, as a rare class does or a large weight.
    """
    gap = surface.evaluate(peak.at.point, 1).gradient - peak.at.gradient
    moves = (peak.axes @ gap) @ peak.axes / np.linalg.norm(peak.axes, axis=0)
    return float(np.abs(moves).max() / np.sqrt(2))


def _gradient(surface: Surface, point: Array, key: int) -> Array:
    found = surface.evaluate(point, key)
    return found.gradient if np.isfinite(found.value) else found.gradient + np.nan


def _line_search(surface: Surface, at: Evaluation, step: Array) -> tuple[Evaluation | None, float]:
    """A higher point, and its share of the step."""
    relative = np.abs(step) / np.maximum(np.abs(at.point) / 2, 1.0)
    reach, promised = relative[surface.space.coefficients :].max(initial=0.0), step @ at.gradient
    share = surface.space.longest_step / max(reach, surface.space.longest_step)
    likelihood = surface.likelihood
    for _ in range(12):
        trial = surface.evaluate(at.point + share * step)
        if (gain := trial.value - at.value) > 1e-4 * share * promised:
            return trial, share
        # Near the top a gain is below the rounding, and the slope must tell.
        slope, stray = step @ trial.gradient, likelihood.roughness * share * np.sqrt(promised)
        is_better = slope > -0.9 * promised and (stray > 0 or slope < 0.9 * promised)
        if gain > -likelihood.rounding - stray and is_better:
            return trial, share
        parabola = share * promised / (2 * (share * promised - gain))
        share *= min(parabola, 0.5) if parabola > 0.1 else 0.1
    return None, 0.0
