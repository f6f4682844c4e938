"""Each period's coefficients given the data up to it: EP, run anew as each period arrives.

The sites of cases far back no longer change. They are folded into the prior of a window that moves
on, so the cost is linear in the periods, and no later case ever enters.
"""

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic import smoother
from mnpbridge.inference.dynamic.gaussian import Information, PathGaussian, square_roots
from mnpbridge.inference.ep.sites import Sites
from mnpbridge.problem.series import Series

# A window with this many periods and cases loses its older half.
_PERIODS, _CASES = 16, 600
# In SDs, for a series of more than so many periods.
_ROUGH_TOL, _LONG = 3e-3, 300


def moments(series: Series, drift: Array) -> tuple[Array, Array, bool]:
    """(T, m) means, less the prior's, and SDs of the moving coefficients; and if EP converged."""
    (count, dim, size), length, starts = series.rows.shape, len(series.times), series.starts
    sites, found = Sites.zeros(count, dim), np.empty((2, length, series.moving))
    mean, root, first = np.zeros(size), np.eye(size)[:, series.moving :], 0
    tol, converged = max(smoother.tolerance(series), _ROUGH_TOL * (length > _LONG)), True
    for stop in progress.track(range(1, length + 1), "Filtering", length):
        window, own = series.window(first, stop, mean, root), slice(starts[first], starts[stop])
        fit = smoother.smooth(window, drift, tol, sites=sites.take(own))
        found[:, stop - 1] = [each[-1] for each in fit.gaussian.moments(window.reports)]
        found[0, stop - 1] += series.reports @ mean
        converged &= fit.change < tol
        if stop - first >= _PERIODS and own.stop - own.start >= _CASES:
            middle = (first + stop) // 2
            older, own = series.window(first, middle, mean, root), slice(own.start, starts[middle])
            information = Information.of(older, *sites.take(own)[:2])
            shift, cov = PathGaussian.of(information, older.steps(drift)).last()
            lift = np.hstack([np.eye(size, series.moving), root])
            mean, root, first = mean + lift @ shift, square_roots(lift @ cov @ lift.T), middle
    return found[0], found[1], converged
