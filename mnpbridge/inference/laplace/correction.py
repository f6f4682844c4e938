"""From the mode to the posterior's moments, in rounds of draws, with a verdict on the result.

After changing a limit here, run `make bench ONLY=laplace_promise`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import Symmetric
from mnpbridge.inference.laplace import expansion, search, self_check, stein
from mnpbridge.inference.laplace.bent import Bent
from mnpbridge.inference.laplace.expansion import Expansion
from mnpbridge.inference.laplace.mode import Mode, PlainSurface
from mnpbridge.inference.laplace.search import Peak
from mnpbridge.inference.laplace.self_check import Found
from mnpbridge.inference.laplace.surface import Noise
from mnpbridge.inference.laplace.trajectories import Chains
from mnpbridge.inference.point_posteriors import balanced

NOISE = Noise(0.3, 0.02)
# The standard error that is aimed at, as a share of the check's limits; and one that will do once
# the forecast of the passes so far is this long.
_AIM, _ENOUGH, _AMPLE_SECONDS = 0.22, 0.3, 3.0
# Passes over the cases: so many in any case, or more while their forecast on one core is this.
_PASSES, _MOST_PASSES, _SECONDS = 900, 3000, 4.0
# A forecast that bounds them, but for one frame and the rounds of few pairs that centre it.
_LONG_SECONDS, _CENTRINGS = 250.0, 3
# Likewise for chains, which are a last resort: a forecast that bounds them, and the fewest.
_CHAIN_SECONDS, _CHAIN_PASSES = 32.0, 150
# Pairs: the fewest; and those that show long tails, which are taken where they cost this little.
_FEWEST, _MANY, _CHEAP_SECONDS = 8, 150, 0.5
# Of `self_check.sharpness`: one that calls for many pairs, and one that no number makes up for.
_SHARP, _WALL = 0.4, 4.0
# Of `Expansion.distance`: beyond this, the draws are made again about the new Gaussian.
_NEAR = 0.35
_MOST_SKEWNESS, _MOST_OUTSIDE = 0.7, 0.01
# As shares of a variance: the second and third orders together, and the third, which is left out.
_MOST_ORDERS, _MOST_THIRD_ORDER = 0.22, 0.08
_TOO_FEW = "the draws that it can afford leave too much doubt"


class Verdict(NamedTuple):
    """The approximation, and why not to trust it, if so."""

    bent: Bent
    peak: Peak
    noise: Noise
    second_order: float  # the largest share of a variance that the correction adds
    fault: str


class _Expanded(NamedTuple):
    moments: Expansion
    found: Found
    passes: int


def approximate(mode: Mode, maxiter: int, gives_up: bool) -> Verdict:
    """With `gives_up`, a fault ends the work."""
    surface = mode.surface
    peak, noise = search.settle(surface, mode.peak, NOISE, maxiter)
    if surface.space.has_barrier:
        surface.space = replace(surface.space, has_barrier=False)
        peak = peak._replace(at=surface.evaluate(peak.at.point))
    seconds, mean, axes = surface.likelihood.seconds(surface.draws), peak.at.point, peak.axes
    most = int(np.clip(_SECONDS / seconds, _PASSES, _MOST_PASSES))
    most = min(most, max(int(_LONG_SECONDS / seconds), 2 * (len(mean) + _CENTRINGS * _FEWEST)))
    fewest = int(np.clip(_CHEAP_SECONDS / seconds / 2, _FEWEST, _MANY))
    sharpness = self_check.sharpness(surface, mean, axes)
    if sharpness > _SHARP:
        fewest = _MANY
    if fewest >= len(mean):
        mean, axes = _from_curvature(surface, peak)
    else:
        mean, axes = _from_scores(surface, peak)
    moments, found, passes = _expanded(surface, mean, axes, fewest, most)
    is_far = _is_far(moments, found)
    if fewest == _MANY or sharpness > _SHARP / 4:
        sharpness = self_check.sharpness(surface, moments.mean, moments.axes)
    fault, bent = "", found.bent
    if mode.rivals:
        fault = "the posterior has several modes"
    elif is_far:
        is_noise = not _is_far(moments, found._replace(error=0.0)) and found.noise > _ENOUGH
        fault = _TOO_FEW if is_noise else "the posterior is far from a Gaussian"
    elif sharpness > _WALL:
        fault = "a far value or a rare level leaves the posterior with a sharp edge"
    elif noise.anchored > 2 * NOISE.anchored or noise.cheap > 1.4 * NOISE.cheap:
        fault = "the simulated likelihood is too noisy"
    if not gives_up and _is_far(moments, found, 2.0):
        mean, axes = _by_chains(surface, peak, mean, axes, max(most - passes, most / 2))
        bent = Bent(mean, axes.T, np.empty((0, len(mean))))
    return Verdict(bent, peak, noise, found.second_order, fault)


def _by_chains(
    surface: PlainSurface, peak: Peak, mean: Array, axes: Array, passes: float
) -> tuple[Array, Array]:
    """Where time is short, more moves are worth more than more draws a case."""
    likelihood = surface.likelihood
    if passes * likelihood.seconds(surface.draws) > _CHAIN_SECONDS:
        surface.draws = max(surface.draws // 2, likelihood.fewest_draws)
    passes = min(passes, max(_CHAIN_SECONDS / likelihood.seconds(surface.draws), _CHAIN_PASSES))
    return stein.moments(Chains(surface, surface.evaluate(peak.at.point)), mean, axes, passes)


def _expanded(surface: PlainSurface, mean: Array, axes: Array, fewest: int, most: int) -> _Expanded:
    """Few pairs find the mean, and show how many it takes. Most is spent on whole frames."""
    size, rng, pairs, passes = len(mean), np.random.default_rng(0), None, 0
    centrings, seconds = 1, surface.likelihood.seconds(surface.draws)
    count = max(size, fewest // 3, _FEWEST) if fewest >= size else _FEWEST
    while True:
        fresh = expansion.draw(surface, mean, axes, count, rng)
        pairs, passes = fresh if pairs is None else pairs.joined(fresh), passes + 2 * count
        moments, held, room = expansion.expand(pairs), len(pairs.white), (most - passes) // 2
        found = self_check.assess(surface, moments)
        needed = max(1.2 * held * (found.noise / _AIM) ** 2 * (found.noise > _AIM), fewest)
        if passes * seconds > _AMPLE_SECONDS and found.noise < _ENOUGH and found.error < 1:
            needed = fewest
        is_near = moments.distance < _NEAR
        is_hopeless = moments.even.var(axis=0).mean() > 1.4 * _MOST_ORDERS or (
            held >= max(size, _MANY // 2) and is_near and _orders(found) > 1.3
        )
        if (is_near and held >= needed) or is_hopeless or room < max(min(size, held), _FEWEST):
            return _Expanded(moments, found, passes)
        if held < size and needed < size / 2 and is_near:
            count = int(np.ceil(needed)) - held
        elif held < size:
            level = pairs.even.mean(axis=0)
            is_off = level @ level > 4 * pairs.even.var(axis=0).sum() / held
            count = _FEWEST if is_off and centrings < _CENTRINGS else size
            mean, pairs, centrings = mean + level @ axes, None, centrings + 1
        elif not is_near:
            mean, axes, pairs = moments.mean, moments.curvature_axes, None
            count = int(np.clip(needed, size, 2 * held))
        else:
            count = int(np.clip(np.ceil(needed) - held, size, 3 * held))
        # What a frame would leave is too little for another.
        count = room if count >= size > room - count else min(max(count, _FEWEST), room)


def _is_far(moments: Expansion, found: Found, slack: float = 1.0) -> bool:
    shares = (
        found.error,
        found.skewness / _MOST_SKEWNESS,
        _orders(found),
        moments.distance / (2 * _NEAR),
        moments.outside / _MOST_OUTSIDE,
    )
    return not all(share <= slack for share in shares)


def _orders(found: Found) -> float:
    """As shares of their limits."""
    both = found.second_order + found.third_order
    return max(both / _MOST_ORDERS, found.third_order / _MOST_THIRD_ORDER)


def _from_scores(surface: PlainSurface, peak: Peak) -> tuple[Array, Array]:
    """Likewise, in one pass. The prior costs nothing, so its curvature is averaged over draws."""
    mean, axes = peak.at.point, surface.score_axes(peak.at)
    size, rng = len(mean), np.random.default_rng(0)
    scores = np.linalg.inv(axes.T @ axes) - np.eye(size)
    for _ in range(3 * isinstance(surface.space.errors, Symmetric)):
        white = balanced(8 * size, size, rng)
        slopes = np.array([surface.space.log_prior(x)[1] for x in mean + white @ axes])
        prior = -np.linalg.solve(axes, white.T @ slopes / len(white))
        values, vectors = np.linalg.eigh(axes @ (scores + (prior + prior.T) / 2) @ axes.T)
        axes = (vectors / np.sqrt(np.clip(values, 0.5, 4.0))).T @ axes
    return mean, axes


def _from_curvature(surface: PlainSurface, peak: Peak) -> tuple[Array, Array]:
    """The mean and the axes. A shift of over one SD along each axis is not believed."""
    found = search.curvature(surface, peak.at, peak.axes, 1.0)
    shift = np.nan_to_num(found.shift)
    length = search.distance(found.axes, shift) / len(found.axes) ** 0.5
    return peak.at.point + shift / max(length, 1), found.axes
