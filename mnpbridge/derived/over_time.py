"""A dynamic fit at the times of some cases, in a form that predictions and effects can take.

Its coefficients are those of the first period, followed by the moving ones' shifts at each time.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design, Unrolled
from mnpbridge.derived import probabilities, probability_intervals
from mnpbridge.inference.dynamic.gaussian import PathGaussian
from mnpbridge.inference.dynamic.mixture import PathMixture, spaced
from mnpbridge.posteriors.estimates import Estimates, MovingEstimates
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.posteriors.paths import OfPaths
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.threads import parallel

_DRAWS = 2000
# Predictions need no joint draws, so they take so many times at once.
_TIMES_AT_ONCE = 64
# Of the closed form: cases times values of the drift.
_MOST_PREDICTIONS = 1e6


@dataclass(frozen=True)
class _AtTimes(Estimates):
    """Only its clouds mean anything."""

    @cached_property
    def cloud(self) -> Cloud:
        layout, basis, posterior = self.spec.data.coefficients, self.spec.basis, self.posterior
        assert isinstance(layout, Unrolled) and isinstance(posterior, OfPaths)
        what = f"Following the coefficients through {len(layout.times):,} times at once"
        remedy = "Give cases of fewer times, or one time in at=."
        checks.require_memory(12 * _DRAWS * layout.size, what, remedy)
        (theta, paths), series = posterior.over(layout.times, _DRAWS), posterior.series
        first = basis.mean + basis.linear(np.pad(theta, [(0, 0), (series.moving, 0)]))
        shifts = series.reported(0 * theta, paths).reshape(len(theta), -1)
        return Cloud(np.hstack([first, shifts]), self.spec.error_cov)

    @cached_property
    def mean_cloud(self) -> Cloud:
        return self.cloud

    @cached_property
    def fine_cloud(self) -> None:
        return None


def at(estimates: Estimates, *times: Array | None) -> Estimates:
    """For cases with any of these times. A static fit serves as it is."""
    if not isinstance(estimates, MovingEstimates):
        return estimates
    data = copy.copy(estimates.spec.data)
    members = {each.name: getattr(data.coefficients, each.name) for each in fields(Coefficients)}
    vars(data)["coefficients"] = Unrolled(**members, times=np.unique(np.hstack(times)))  # type: ignore[arg-type]
    return _AtTimes(replace(estimates.spec, data=data), estimates.posterior)


def coefficients_at(estimates: MovingEstimates, time: float) -> Cloud:
    """Draws of the user's coefficients at one time."""
    cloud, size = at(estimates, np.array([time])).cloud, len(estimates.mean)
    cloud.beta[:, estimates.spec.moving.at] += cloud.beta[:, size:]
    return replace(cloud, beta=cloud.beta[:, :size])


def log_likelihood(estimates: MovingEstimates) -> float:
    """Of each case at the mean of its own period."""
    spec, shifts = (
        estimates.spec,
        estimates.path(0.5).mean - estimates.mean[estimates.spec.moving.at],
    )
    there = at(estimates, spec.series.times).spec
    return there.log_likelihood(np.append(estimates.mean, shifts), spec.error_cov)


def predictions(estimates: MovingEstimates, design: Design, alpha: float | None) -> Array:
    """(n, 4, L) means, SDs and intervals; without `alpha`, (n, 1, L)."""
    posterior = estimates.posterior
    if alpha is None and isinstance(posterior, PathMixture):
        return _closed_form(estimates, posterior, design)[:, None]
    if alpha is None:
        return _by_times(estimates, design, probabilities.predictive)[:, None]
    found = _by_times(
        estimates, design, partial(probability_intervals.of_probabilities, alpha=alpha)
    )
    if isinstance(posterior, PathMixture):
        found[:, 0] = _closed_form(estimates, posterior, design)
    return found


def _by_times(
    estimates: Estimates, design: Design, function: Callable[[Estimates, Design], Array]
) -> Array:
    groups = np.unique(np.asarray(design.times), return_inverse=True)[1] // _TIMES_AT_ONCE
    order = np.argsort(groups, kind="stable")
    parts = [design.take(x) for x in np.split(order, np.cumsum(np.bincount(groups))[:-1])]
    found = [
        function(at(estimates, some.times), some)
        for some in progress.track(parts, "Times", len(parts))
    ]
    return np.concatenate(found)[np.argsort(order)]


def _closed_form(estimates: MovingEstimates, posterior: PathMixture, design: Design) -> Array:
    """At each value of the drift, the utilities are Gaussian."""
    spec, layout, count = estimates.spec, estimates.spec.data.coefficients, len(design)
    identity = Contrasts.identity(len(layout.others), count)
    utilities = spec.basis.problem(design, layout, identity, spec.error_cov, np.ones(count))
    times, periods = np.unique(np.asarray(design.times), return_inverse=True)
    most, points = (
        min(_MOST_PREDICTIONS / count, 64),
        probabilities.precise_points(estimates, 2 / count),
    )
    total, parts = np.zeros((count, len(layout.classes))), parallel.slices(count, 2**14)

    def add(gaussian: PathGaussian, cases: slice) -> None:
        mean, cov = gaussian.project(utilities.dense[cases], periods[cases])
        given = design.take(cases), layout, spec.error_cov, points
        total[cases] += probabilities.of_gaussian(mean + offset[cases], cov, *given)

    offset = utilities.offset
    for gaussian in posterior.gaussians(times, most):
        parallel.each(partial(add, gaussian), parts)
    total /= len(spaced(posterior.nodes, most))
    return np.maximum(total, probabilities.LOWEST * design.offered())
