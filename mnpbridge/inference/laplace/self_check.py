"""How far the bent Gaussian is from the posterior, in all that a summary reports.

Each quantity is a linear function of the parameters plus a rest. The expansion gives the moments
of the first. The second is small, but adds to the variance wherever the posterior is skewed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.bent import Bent
from mnpbridge.inference.laplace.expansion import Expansion
from mnpbridge.inference.laplace.mode import PlainSurface
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.point_posteriors import balanced
from mnpbridge.threads import parallel

#: What is promised: a mean within so many SDs, and an SD within this share.
MEAN_LIMIT, SD_LIMIT = 0.1, 0.05
# So many standard errors are added to what is measured.
_SAFETY = 2.5
# Of more pairs of alternatives, these many are checked, in which each has an equal part.
_MOST_PAIRS = 200
_PROBES, _CANDIDATES = 6, 200


class Found(NamedTuple):
    """Each is the largest of any quantity. Errors are shares of the limits."""

    bent: Bent
    noise: float  # the standard error
    misfit: float  # what the bends do not reproduce
    error: float  # that, and some standard errors
    skewness: float
    second_order: float  # the variance of r
    third_order: float  # that of the odd rest


def assess(surface: PlainSurface, found: Expansion) -> Found:
    """The bent Gaussian that has these moments."""
    mean, axes, (count, size) = found.mean, found.axes, found.white.shape
    problem, space = surface.likelihood.problem, surface.space
    assert problem.reported is not None
    own = axes[:, : space.coefficients]
    rows = problem.reported(own.T @ own)
    rows = rows[rows.any(axis=1)]  # Without the fixed coefficients.

    def reported(points: Array) -> Array:
        theta, rest = np.split(points, [space.coefficients], axis=1)
        return np.hstack([theta @ rows.T, _covariances(space, rest)])

    normal = balanced(max(4 * size, 1000 * (space.errors.count > 0)), size, _rng())
    values = reported(mean + normal @ axes)
    centre, slopes = values.mean(axis=0), normal.T @ values / len(normal)
    lengths = np.linalg.norm(slopes, axis=0) + 1e-300
    x, even, odd = (each @ slopes / lengths for each in (found.white, found.even, found.odd))
    skewness = (np.square(x) * even).mean(axis=0)
    bent = Bent.of(mean, axes, (slopes / lengths).T, skewness)
    # The rest's covariance with the linear part is E(r · rest), and the bends' r is three times
    # what they add.
    mirrored = [reported(mean + side * found.white @ axes) for side in (1, -1)]
    rest = ((mirrored[0] + mirrored[1]) / 2 - centre) / lengths
    missed = even - 3 * bent.bending(found.white) @ slopes / lengths
    misfit = np.abs((rest * missed).mean(axis=0)) / (values.var(axis=0) / lengths**2) / SD_LIMIT
    # A balanced sample has the mean of a quadratic right, and so has only the noise of quartics.
    of_mean = np.hypot(odd.std(axis=0), even.std(axis=0) * (1.0 if count < size else 0.3))
    of_sd = (x * odd + np.square(even)).std(axis=0) / 2
    noise = np.array([of_mean / MEAN_LIMIT, of_sd / SD_LIMIT]) / np.sqrt(count - 1)
    return Found(
        bent,
        float(noise.max()),
        float(misfit.max()),
        float((_SAFETY * noise + [0 * misfit, misfit]).max()),
        float(np.abs(skewness).max()),
        float(even.var(axis=0).max()),
        float(odd.var(axis=0).max()) * (count >= size),
    )


def sharpness(surface: PlainSurface, mean: Array, axes: Array) -> float:
    """The largest posterior variance of a margin that may be negative, over that of its error.

    A case with a large one is a wall in the posterior, which few draws may never meet. Random
    probes find the candidates, whose variances are then exact.
    """
    problem, size = surface.likelihood.problem, surface.space.coefficients
    theta, axes, error_cov = (
        mean[:size],
        axes[:, :size],
        surface.space.errors.matrices(mean[None, size:])[0],
    )
    probes = _rng().standard_normal((_PROBES, len(axes))) @ axes

    def spreads(cases: slice) -> Array:
        some = replace(problem.take(cases), shift=None)
        return np.square([some.utilities(x) for x in probes]).sum(axis=0).max(axis=1)

    parts = parallel.slices(len(problem), 2**15 / len(problem.mix))
    rough = np.concatenate(parallel.each(spreads, parts))
    some = problem.take(np.argpartition(-rough, min(_CANDIDATES, len(rough) - 1))[:_CANDIDATES])
    some = some.inequalities()
    contrasts = some.contrasts.by_case(some.contrasts.matrices)
    noise = np.einsum("ndj,ndj->nd", contrasts @ error_cov, contrasts) + 1e-300
    variances = np.square(some.rows() @ axes.T).sum(axis=2)
    is_near = some.margins(theta) + some.offset < 3.5 * np.sqrt(variances + noise)
    return float((is_near * variances / noise).max())


def _covariances(space: Space, points: Array) -> Array:
    """The variances of Ω, then its covariances and correlations."""
    if not space.errors.count:
        return points
    classes = space.errors.classes
    gaps = range(1, min(max(_MOST_PAIRS // classes, 1), classes // 2) + 1)
    pairs = {tuple(sorted((j, (j + gap) % classes))) for gap in gaps for j in range(classes)}
    first, second = np.array(sorted(pairs)).T

    def entries(rows: slice) -> Array:
        matrices = space.errors.matrices(points[rows])
        variances, covariances = np.einsum("njj->nj", matrices), matrices[:, first, second]
        correlations = covariances / np.sqrt(variances[:, first] * variances[:, second])
        return np.hstack([variances, covariances, correlations])

    return np.vstack(list(map(entries, parallel.slices(len(points), 2**20 / classes**2))))


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)
