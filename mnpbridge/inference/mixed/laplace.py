"""A Gaussian at the mode, corrected and checked by importance sampling.

In coordinates z that whiten the Gaussian, let g be the gradient of the log posterior. Stein's
identity gives E z = E(z + g), Cov z = I + Cov(z, z + g) and the like for third moments. z + g
vanishes where the Gaussian is right, so a hundred draws do the work of many thousands.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.core.types import Array
from mnpbridge.inference.mixed import search
from mnpbridge.inference.mixed.posteriors import balanced
from mnpbridge.inference.mixed.search import Peak
from mnpbridge.inference.mixed.surface import Noise, Surface
from mnpbridge.threads import parallel

NOISE = Noise(0.25, 0.03)
#: Beyond these posterior SDs, of the log of an SD and of any other parameter of W or Ω, a posterior
#: has a tail towards an SD of zero or a singular matrix that no Gaussian's draws reach.
WIDEST_LOG_SD, WIDEST_OTHER = 0.25, 0.6
_LEAST_EFFICIENCY, _MOST_SKEWNESS = 0.25, 0.8
# Standard errors of a mean, in SDs, and of an SD. Twice as much fails the check.
_MEAN_ERROR, _SD_ERROR = 0.025, 0.012
_FEWEST, _USUAL, _MOST = 16, 96, 1600
_SECONDS = 60.0


class Moments(NamedTuple):
    """Of the parameters."""

    mean: Array
    axes: Array  # the covariance is axesᵀ axes
    skewness: Array
    efficiency: float  # the effective share of the draws
    error: float  # the largest standard error, as a multiple of the one that is aimed at
    draws: int


class Verdict(NamedTuple):
    """The approximation, and why not to trust it, if so."""

    moments: Moments
    noise: Noise
    peak: Peak
    fault: str


def approximate(surface: Surface, peak: Peak, maxiter: int, gives_up: bool) -> Verdict:
    """From a rough mode. With `gives_up`, a fault that shows early ends the work."""
    peak, noise = search.settle(surface, peak, NOISE, maxiter)
    found = search.curvature(surface, peak.at, peak.axes, 1.0)
    shift = found.shift / max(search.distance(found.axes, found.shift) / len(found.axes) ** 0.5, 1)
    moments = Moments(peak.at.point + shift, found.axes, 0 * shift, 1.0, 0.0, 0)
    if not (gives_up and too_wide(surface, found.axes, 1.1)):
        moments = _corrected(surface, moments)
    return Verdict(moments, noise, peak, _fault(surface, moments, noise))


def too_wide(surface: Surface, axes: Array, slack: float = 1.0) -> str:
    """What the data say too little about, if anything."""
    space, sd = surface.space, np.linalg.norm(axes, axis=0) / slack
    if sd[space.spreads].max() > WIDEST_LOG_SD:
        return "an SD across persons may be near zero, or the persons are few"
    if sd[space.coefficients :].max() > WIDEST_OTHER:
        return "the data say little about some correlation"
    return ""


def _fault(surface: Surface, moments: Moments, noise: Noise) -> str:
    if fault := too_wide(surface, moments.axes):
        return fault
    is_skewed = np.abs(moments.skewness).max() > _MOST_SKEWNESS
    if is_skewed or moments.efficiency < _LEAST_EFFICIENCY or moments.error > 2:
        return "the posterior is far from a Gaussian"
    if noise.anchored > 2 * NOISE.anchored or noise.cheap > 1.4 * NOISE.cheap:
        return "the simulated likelihood is too noisy"
    return ""


def _corrected(surface: Surface, moments: Moments) -> Moments:
    """Rounds of more and more draws, each from the last round's moments."""
    rng = np.random.default_rng(0)
    most = np.clip(_SECONDS / surface.likelihood.seconds(surface.draws), 2 * _FEWEST, _MOST)
    count = int(np.clip(most / 4, _FEWEST, _USUAL))
    for _ in range(5):
        found = _round(surface, moments, balanced(count, len(moments.mean), rng))
        is_last = count >= int(most) or (
            count > _USUAL and found.efficiency < _LEAST_EFFICIENCY / 2
        )
        if is_last or (found.error <= 1 and found.efficiency >= _LEAST_EFFICIENCY):
            break
        moments, count = found, int(min(count * np.clip(1.3 * found.error**2, 2, 4), most))
    return found


def _round(surface: Surface, given: Moments, white: Array) -> Moments:
    count, size = white.shape
    points = list(given.mean + white @ given.axes)
    values, gradients = map(
        np.array, zip(*parallel.each(lambda x: surface.evaluate(x)[1:3], points), strict=True)
    )
    weights = special.softmax(values + np.square(white).sum(axis=1) / 2)
    residuals = white + np.where(np.isfinite(values)[:, None], gradients, 0.0) @ given.axes.T
    shift = weights @ residuals
    centred, residuals = white - shift, residuals - shift
    stretch = (centred.T * weights) @ residuals
    variances, directions = np.linalg.eigh(np.eye(size) + (stretch + stretch.T) / 2)
    axes = (directions * np.sqrt(np.clip(variances, 0.25, 4))).T @ given.axes
    # The same identities along each parameter, whose terms give the standard errors.
    along = given.axes / np.linalg.norm(given.axes, axis=0)
    x, rest = centred @ along, residuals @ along
    errors = []
    for terms, aim in ((rest, _MEAN_ERROR), (x * rest / 2, _SD_ERROR)):
        pairs = np.add(*np.split(weights[:, None] * (terms - weights @ terms), 2))
        errors.append(np.linalg.norm(pairs, axis=0).max() / aim)
    skewness = weights @ ((np.square(x) - 1) * rest)
    efficiency = float(1 / (count * weights @ weights))
    return Moments(given.mean + shift @ given.axes, axes, skewness, efficiency, max(errors), count)
