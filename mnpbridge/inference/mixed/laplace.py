"""A Gaussian at the mode, corrected and checked by importance sampling.

In coordinates z that whiten the Gaussian, let g be the gradient of the log posterior. Stein's
identity gives E z = E(z + g), Cov z = I + Cov(z, z + g) and the like for third moments. z + g
vanishes where the Gaussian is right, so a hundred draws do the work of many thousands.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace import search
from mnpbridge.inference.laplace.search import Peak
from mnpbridge.inference.laplace.surface import Noise, Surface
from mnpbridge.inference.mixed.space import RootSpace
from mnpbridge.inference.point_posteriors import balanced
from mnpbridge.threads import parallel

NOISE = Noise(0.25, 0.03)
#: Beyond these posterior SDs, of the log of an SD and of any other parameter of W or Ω, a posterior
#: has a tail towards an SD of zero or a singular matrix that no Gaussian's draws reach.
WIDEST_LOG_SD, WIDEST_OTHER = 0.2, 0.5
# Beyond this share of those, the tails are long enough to need many draws, of Student's t.
_LONG_TAILS, _DF, _MANY = 0.63, 4, 600
_LEAST_EFFICIENCY, _MOST_SKEWNESS = 0.25, 0.8
# Standard errors of a mean, in SDs, and of an SD. Twice as much fails the check.
_MEAN_ERROR, _SD_ERROR = 0.03, 0.014
_FEWEST, _USUAL, _MOST = 16, 64, 1600
_SECONDS, _MOST_KEYS = 30.0, 96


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
    anchor_draws: int
    fault: str


def approximate(surface: Surface, peak: Peak, maxiter: int, gives_up: bool) -> Verdict:
    """From a rough mode. With `gives_up`, a fault that shows early ends the work."""
    surface = surface.in_space(space := RootSpace.of(surface.likelihood.panel))
    point, axes = space.from_logs(peak.at.point, peak.axes)
    peak = peak._replace(at=surface.evaluate(point), axes=axes)
    moments = Moments(point, axes, 0 * point, 1.0, 0.0, 0)
    if gives_up and (fault := _too_wide(surface, moments, 1.5)):
        return Verdict(moments, NOISE, peak, 0, fault)
    peak, noise = search.settle(surface, peak, NOISE, maxiter)
    found = search.curvature(surface, peak.at, peak.axes, 1.0)
    shift = found.shift / max(search.distance(found.axes, found.shift) / len(found.axes) ** 0.5, 1)
    moments = Moments(peak.at.point + shift, found.axes, 0 * shift, 1.0, 0.0, 0)
    if not (gives_up and _too_wide(surface, moments, 1.1)):
        moments = _corrected(surface, moments)
    return Verdict(moments, noise, peak, surface.anchor_draws, _fault(surface, moments, noise))


def _too_wide(surface: Surface, moments: Moments, slack: float = 1.0) -> str:
    """What the data say too little about, if anything."""
    space, sd = surface.space, np.linalg.norm(moments.axes, axis=0) / slack
    if (2 * sd > WIDEST_LOG_SD * np.abs(moments.mean))[space.spreads].any():
        return "an SD across persons may be near zero, or the persons are few"
    if np.append(sd[space.errors], sd[space.spreads.stop :]).max(initial=0.0) > WIDEST_OTHER:
        return "the data say little about some correlation"
    return ""


def _fault(surface: Surface, moments: Moments, noise: Noise) -> str:
    if fault := _too_wide(surface, moments):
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
    count = int(np.clip(most / 2, _FEWEST, max(_USUAL, 4 * len(moments.mean))))
    has_tails = bool(_too_wide(surface, moments, _LONG_TAILS))
    if _too_wide(surface, moments, 1.1):  # No number of draws would pass the check.
        most = min(most, 4 * count)
    elif has_tails:
        count = int(np.clip(_MANY, count, most))
    for _ in range(5):
        found = _round(surface, moments, *_proposals(count, len(moments.mean), has_tails, rng))
        is_last = count >= int(most) or (
            count > 4 * _USUAL and found.efficiency < _LEAST_EFFICIENCY / 2
        )
        if is_last or (found.error <= 1 and found.efficiency >= _LEAST_EFFICIENCY):
            break
        moments, count = found, int(min(count * np.clip(1.3 * found.error**2, 2, 4), most))
    return found


def _proposals(
    count: int, size: int, has_tails: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Mirrored draws, and the log of their density up to a constant."""
    white = balanced(count, size, rng)
    if not has_tails:
        return white, -np.square(white).sum(axis=1) / 2
    df, pairs = _DF + size, len(white) // 2
    chi_squares = special.chdtri(df, (rng.permutation(pairs) + 0.5) / pairs)
    white *= np.tile(np.sqrt(df / chi_squares), 2)[:, None]
    return white, -(df + size) / 2 * np.log1p(np.square(white).sum(axis=1) / df)


def _round(surface: Surface, given: Moments, white: Array, log_density: Array) -> Moments:
    count, size = white.shape
    points, keys = given.mean + white @ given.axes, min(max(count // 6, 2), _MOST_KEYS)
    values, gradients = np.empty(count), np.empty(white.shape)

    def evaluate(key: int) -> None:
        for row in np.flatnonzero(np.arange(count) % (count // 2) % keys == key):
            values[row], gradients[row] = surface.evaluate(points[row], key)[1:3]

    parallel.each(evaluate, range(keys))
    weights = special.softmax(values - log_density)
    residuals = white + np.where(np.isfinite(values)[:, None], gradients, 0.0) @ given.axes.T
    shift = weights @ residuals
    centred, residuals = white - shift, residuals - shift
    stretch = (centred.T * weights) @ residuals
    variances, directions = np.linalg.eigh(np.eye(size) + (stretch + stretch.T) / 2)
    axes = (directions * np.sqrt(np.clip(variances, 0.25, 4))).T @ given.axes
    # The same identities along each parameter, whose terms give the standard errors.
    along = given.axes / np.linalg.norm(given.axes, axis=0)
    x, rest = centred @ along, residuals @ along
    of_mean, of_sd = weights[:, None] * rest, weights[:, None] * x * rest / 2
    if np.allclose(white.T @ white, count * np.eye(size)):
        # Balanced draws make no error in the mean of a quadratic.
        of_mean -= 0.8 * rest / count
        of_sd -= x * (centred @ stretch @ along) / (2 * count)
    errors = [
        np.add(*np.split(terms, 2)).std(axis=0).max() * np.sqrt(count / 2) / aim
        for terms, aim in ((of_mean, _MEAN_ERROR), (of_sd, _SD_ERROR))
    ]
    skewness = weights @ ((np.square(x) - 1) * rest)
    efficiency = float(1 / (count * weights @ weights))
    return Moments(
        given.mean + shift @ given.axes, axes, skewness, efficiency, float(max(errors)), count
    )
