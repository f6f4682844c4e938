"""Expectation propagation for a given drift, and its check. Each pass is linear in the periods."""

from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic.gaussian import Information, PathGaussian
from mnpbridge.inference.ep import default_tolerance, self_check
from mnpbridge.inference.ep.sites import Sites, next_step
from mnpbridge.problem.dual import Problem
from mnpbridge.problem.series import Series

MAXITER = 500
# It is the largest change in any period, and the last step is taken on top of it.
_TOL = 1e-4
# A step this long is taken whole, which saves a pass over the periods.
_WHOLE_STEP = 0.85
# Limits on the bounds of `ep.self_check`, set on the designs of `benchmarks/dynamic.py`.
_MOST_SKEWNESS, _MOST_WALL = 1.0, 0.75
_SKEWED = (
    "The posterior is far from Gaussian, as when the drift or the prior is wide for the few cases "
    "of a period, or a class is rare. So SDs may be too small by 5% or more, and intervals "
    "misplaced. Use method='mcmc'."
)


class Smoothed(NamedTuple):
    """EP's Gaussian, and the sites that it is the product of."""

    gaussian: PathGaussian
    information: Information
    sites: Sites
    log_evidence: float
    iterations: int
    change: float  # that the last pass proposed, in SDs


def tolerance(series: Series) -> float:
    """The default."""
    return max(_TOL, default_tolerance(series.problem))


def smooth(
    series: Series, drift: Array, tol: float, maxiter: int = MAXITER, sites: Sites | None = None
) -> Smoothed:
    """From scratch, or from these sites, which are overwritten."""
    (count, dim, size), steps = series.rows.shape, series.steps(drift)
    cells = 2 * count * (dim + 1) ** 2 + 10 * steps.size * size
    checks.require_memory(cells, "EP over time", "Use fewer periods or terms.")
    if sites is None:  # The first pass expands the likelihood about a point, as Newton would.
        information = _pass(series, sites := Sites.zeros(count, dim), None, 0.0)[0]
    else:
        information = Information.of(series, sites.next_precision, sites.next_linear)
    now, step, previous = PathGaussian.of(information, steps), 1.0, None
    before = _moments(series, now)
    for iteration in range(1, maxiter + 1):
        proposal, site_terms = _pass(series, sites, now, step)
        log_evidence, now = site_terms + now.log_normaliser, PathGaussian.of(proposal, steps)
        after = _moments(series, now)
        update = _changes(before, after)
        step, previous = next_step(step, update, previous), update
        if step < _WHOLE_STEP:
            proposal = information.towards(proposal, step)
            after = _moments(series, now := PathGaussian.of(proposal, steps))
        information, before, step = proposal, after, step if step < _WHOLE_STEP else 1.0
        if (change := float(np.abs(update).max())) < tol or iteration == maxiter:
            break
    for own, proposed in zip(sites[:2], sites[2:4], strict=True):
        own += step * (proposed - own)
        proposed[...] = own
    return Smoothed(now, information, sites, float(log_evidence), iteration, change)


def _moments(series: Series, gaussian: PathGaussian) -> tuple[Array, Array]:
    mean, sd = gaussian.moments(series.reports)
    return np.append(mean, gaussian.mean), np.append(sd, np.sqrt(gaussian.cov.diagonal()))


def _changes(before: tuple[Array, Array], after: tuple[Array, Array]) -> Array:
    return np.concatenate([(after[0] - before[0]) / before[1], np.log(after[1] / before[1])])


def distance(series: Series, first: PathGaussian, second: PathGaussian) -> float:
    """The largest difference in a mean, in SDs, or in the log of an SD."""
    return float(np.abs(_changes(_moments(series, first), _moments(series, second))).max())


def _pass(
    series: Series, sites: Sites, gaussian: PathGaussian | None, step: float
) -> tuple[Information, float]:
    """The sum of the new proposals, and the sites' share of the log evidence."""

    def part(some: Problem, cases: slice) -> tuple[Any, ...]:
        own = sites.take(cases)
        moments = np.zeros_like(own.linear), np.zeros_like(own.precision)
        if gaussian is not None:
            moments = gaussian.project(series.rows[cases], series.periods[cases])
        terms = own.update(some, *moments, series.offset[cases], step)
        return *Information.part(series, cases, own.next_precision, own.next_linear), terms

    runs, whole, terms = series.problem.add_up(part)
    return Information.joined(series, runs, whole), terms


def left_out(series: Series, sites: Sites, drift: Array) -> Array:
    """(n,) each case's log probability under its cavity, with the sites as they are."""
    information = Information.of(series, sites.precision, sites.linear)
    sites = sites._replace(next_precision=0 * sites.precision, next_linear=0 * sites.linear)
    _pass(series, sites, PathGaussian.of(information, series.steps(drift)), 0.0)
    return sites.log_loo.copy()


def doubts(series: Series, found: Smoothed, drift: Array) -> tuple[str, ...]:
    """The skewness is within its limit if the precision less its bound is positive definite."""

    def part(some: Problem, cases: slice) -> tuple[Any, ...]:
        precision, linear = found.sites.take(cases)[:2]
        moments = found.gaussian.project(series.rows[cases], series.periods[cases])
        sharp, share = self_check.sharpness_of(
            some, precision, linear, *moments, series.offset[cases]
        )
        rest = precision - self_check.weighted_by(sharp, precision) / _MOST_SKEWNESS
        wall = float((sharp**2 * share * some.weights[:, None]).max())
        return *Information.part(series, cases, rest, linear), [wall]

    runs, whole, walls = series.problem.add_up(part)
    try:
        PathGaussian.of(Information.joined(series, runs, whole), series.steps(drift))
    except DataError:
        return (_SKEWED,)
    return (_SKEWED,) * (max(walls) > _MOST_WALL)
