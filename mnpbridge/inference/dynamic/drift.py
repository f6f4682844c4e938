"""The posterior of an estimated drift, with the path integrated out.

While EP's sites stay put, the evidence of any drift costs one pass over the periods, and has the
right slope where the sites were fitted. That surface gives each drift a map from a standard normal.
Importance sampling corrects the maps, and EP run anew to either side corrects the surface.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.core import progress
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic import smoother
from mnpbridge.inference.dynamic.gaussian import Information, PathGaussian
from mnpbridge.inference.dynamic.smoother import Smoothed
from mnpbridge.inference.ep.sites import Sites
from mnpbridge.problem.series import Series

_SCORES = np.linspace(-3.5, 3.5, 57)
# Logs of a drift over its prior's scale, from which the grid of each is refined: wherever the log
# density is within `_DEPTH` of its top, to changes of `_RISE` and intervals of `_WIDTH`.
_FIRST_GRID, _DEPTH, _RISE, _WIDTH = np.arange(-13.0, 6.0, 1.5), 9.0, 1.5, 0.8
# The sites are fitted at the median, to within this normal score.
_CENTRED, _MOST_ROUNDS, _ROUGH_TOL = 0.1, 30, 3e-3
# The normal score to either side at which EP is run anew, and the most that it may change.
_PROBE, _MOST_CORRECTION = 1.5, 0.75
# One set of sites serves every drift if the paths change by less there.
_HARMLESS = 0.05
TOO_OPEN = "the data leave the drift so open that one set of sites cannot serve"
_LEAST_EFFICIENCY, _SAMPLING_SECONDS = 0.1, 1.0


class Maps(NamedTuple):
    """For each estimated drift, its log at `_SCORES`. It is linear between them, and beyond."""

    knots: Array  # (e, len(_SCORES))

    def at(self, series: Series, scores: Array) -> tuple[Array, float]:
        """All k drifts, and the log of their prior density in these scores."""
        spacing, each = _SCORES[1] - _SCORES[0], np.arange(len(scores))
        cell = np.clip((scores - _SCORES[0]) // spacing, 0, len(_SCORES) - 2).astype(int)
        slopes = (self.knots[each, cell + 1] - self.knots[each, cell]) / spacing
        drift = series.drift.copy()
        drift[series.estimated] = np.exp(self.knots[each, cell] + slopes * (scores - _SCORES[cell]))
        return drift, series.log_prior(drift) + float(np.log(slopes).sum())


class Anchor(NamedTuple):
    """EP at about the posterior's median."""

    drift: Array
    fit: Smoothed
    maps: Maps
    converged: bool

    @classmethod
    def known(cls, series: Series, fit: Smoothed) -> "Anchor":
        """Where no drift is estimated."""
        return cls(series.drift, fit, Maps(np.empty((0, len(_SCORES)))), True)


class Integral(NamedTuple):
    """Over the drift."""

    draws: Array  # (N, k) equally likely, in the order of the first estimated drift
    log_evidence: float
    fault: str = ""
    needs_own_sites: bool = False
    doubts: tuple[str, ...] = ()


def log_normaliser(series: Series, information: Information, drift: Array) -> float:
    """The log evidence of a drift, up to a constant."""
    try:
        return PathGaussian.of(information, series.steps(drift)).log_normaliser
    except DataError:
        return -np.inf


def anchor(series: Series, maxiter: int = smoother.MAXITER) -> Anchor:
    """Fit the sites, move each drift to its median given the others, and repeat."""
    drift, sites = np.where(np.isnan(series.drift), 0.2 * series.scales, series.drift), None
    knots, moved = np.empty((len(series.estimated), len(_SCORES))), np.zeros(len(series.estimated))
    for _ in progress.track(range(_MOST_ROUNDS if len(knots) else 0), "Drift"):
        fit = smoother.smooth(series, drift, _ROUGH_TOL, maxiter, sites)
        for j, term in enumerate(series.estimated):
            knots[j] = _quantiles(_along(series, fit.information, drift, term), series.scales[term])
            moved[j] = np.interp(np.log(drift[term]), knots[j], _SCORES)
            drift[term] = np.exp(knots[j, len(_SCORES) // 2])
        sites = fit.sites
        if np.abs(moved).max() < _CENTRED:
            break
    fit = smoother.smooth(series, drift, smoother.tolerance(series), maxiter, sites)
    return Anchor(drift, fit, Maps(knots), np.abs(moved).max(initial=0.0) < 5 * _CENTRED)


def _along(
    series: Series, information: Information, drift: Array, term: int
) -> Callable[[float], float]:
    def log_density(log: float) -> float:
        own = np.where(np.arange(len(drift)) == term, np.exp(log), drift)
        return log_normaliser(series, information, own) + series.log_prior(own)

    return log_density


def _quantiles(log_density: Callable[[float], float], scale: float) -> Array:
    from scipy.interpolate import PchipInterpolator

    grid = values = np.empty(0)
    new = np.log(scale) + _FIRST_GRID
    while len(new):
        order = np.argsort(grid := np.append(grid, new))
        grid, values = grid[order], np.append(values, list(map(log_density, new)))[order]
        shape, widths = np.maximum(values - values.max(), -1e6), np.diff(grid)
        # A peak may hide between two equal values, in an interval that is wide for its neighbours.
        beside = np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        is_coarse = (np.abs(np.diff(shape)) > _RISE) | (widths > np.minimum(_WIDTH, 2.5 * beside))
        is_coarse &= (np.maximum(shape[1:], shape[:-1]) > -_DEPTH) & (widths > 1e-5)
        new = (grid[:-1] + widths / 2)[is_coarse]
    fine = np.interp(np.arange(8 * len(grid) - 7) / 8, np.arange(len(grid)), grid)
    density = np.exp(PchipInterpolator(grid, shape)(fine))
    mass = np.append(0.0, np.cumsum((density[1:] + density[:-1]) * np.diff(fine)))
    return np.interp(special.ndtr(_SCORES) * mass[-1], mass, fine)


def integrate(series: Series, found: Anchor, count: int) -> Integral:
    """With `count` draws; with one if no drift is estimated."""
    from scipy.stats import qmc

    if not (size := len(series.estimated)):
        return Integral(found.drift[None], found.fit.log_evidence)
    probes = _Probes.of(series, found)
    each = 1e-4 + 2e-9 * found.fit.information.local.size * (series.rows.shape[2] + 12)
    points = 2 ** int(np.clip(np.log2(_SAMPLING_SECONDS / each), 7, 9 if size == 1 else 12))
    width, levels = 1.0 if size == 1 else 1.1, qmc.Sobol(size, scramble=False).random(points)
    white = special.ndtri(levels + 0.5 / points)
    drifts, logs = np.empty((points, len(found.drift))), np.square(white).sum(axis=1) / 2
    for i in progress.track(range(points), "Drift", points):
        drifts[i], log_prior = found.maps.at(series, width * white[i])
        logs[i] += log_prior + log_normaliser(series, found.fit.information, drifts[i])
    logs += probes.correction((drifts - found.drift)[:, series.estimated])
    logs += size * np.log(width * np.sqrt(2 * np.pi))
    level = found.fit.log_evidence - found.fit.gaussian.log_normaliser
    order = np.argsort(drifts[:, series.estimated[0]])
    weights = special.softmax(logs[order])
    picks = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count)
    fault = ""
    if points * weights @ weights > 1 / _LEAST_EFFICIENCY:
        fault = "the drifts depend too much on each other"
    elif not np.abs(probes.gains).max() < _MOST_CORRECTION:
        fault = TOO_OPEN
    level += special.logsumexp(logs) - np.log(points)
    return Integral(drifts[order[picks]], level, fault, probes.change > _HARMLESS, probes.doubts)


def anew(series: Series, found: Anchor, drift: Array) -> Smoothed:
    """EP at another drift."""
    sites = Sites(*(each.copy() for each in found.fit.sites))
    return smoother.smooth(series, drift, _ROUGH_TOL, sites=sites)


class _Probes(NamedTuple):
    """What new sites change, to either side of each drift."""

    distances: Array  # (2, e)
    gains: Array  # (2, e) in the log evidence
    change: float  # the largest in a mean, in SDs, or in the log of an SD
    doubts: tuple[str, ...]  # with every drift at its upper one

    @classmethod
    def of(cls, series: Series, found: Anchor) -> "_Probes":
        fit, rows, change, wide = found.fit, [], 0.0, found.drift.copy()
        for term, knots in zip(series.estimated, found.maps.knots, strict=True):
            for log in np.interp([-_PROBE, _PROBE], _SCORES, knots):
                drift = np.where(np.arange(len(found.drift)) == term, np.exp(log), found.drift)
                own = anew(series, found, drift)
                kept = PathGaussian.of(fit.information, series.steps(drift))
                gain = own.log_evidence - fit.log_evidence
                gain -= kept.log_normaliser - fit.gaussian.log_normaliser
                rows.append((drift[term] - found.drift[term], gain))
                change = max(change, smoother.distance(series, own.gaussian, kept))
            wide[term] = drift[term]
        distances, gains = np.reshape(rows, (-1, 2, 2)).T
        return cls(
            distances, gains, change, smoother.doubts(series, anew(series, found, wide), wide)
        )

    def correction(self, shifts: Array) -> Array:
        """To the log evidence, for rows of distances from the anchor: a parabola on each side."""
        shares = np.clip(shifts[:, None] / self.distances, 0.0, 2.5)
        return (self.gains * shares**2).sum(axis=(1, 2))
