"""Keeping the noise of simulated probabilities well below their posterior SD.

That noise does not shrink as the cases grow, but the SD does. So a function of the parameters is
taken as its value and gradient at the centre, found once with many points, plus a remainder. The
remainder is nearly quadratic: it is measured c times further out, and divided by c² with its noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.orthant import batch
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.problem.contrasts import Contrasts

#: The numbers of points to try for each draw.
POINTS = (64, 512, 4096)
#: Noise of this many SDs adds 1% to an SD, and of the second, 4%.
QUIET, LOUD = 0.14, 0.3
#: Noise is measured on this many draws.
TRIAL_DRAWS = 24
_MOST_POINTS = 2**17
# Up to this many cases, the usual points leave an error of a hundredth of an SD.
_CASES_AT_USUAL_POINTS = 500
# Draws share this many sets of points, each of which is also run at the centre.
_POINT_SETS = 100
# How far utilities are stretched at most, in SDs of the errors.
_FURTHEST = 0.1
_SKETCH = 12


class Points(NamedTuple):
    """The quasi-random points of each problem. Equal keys give equal points."""

    number: int
    cases: Array | int = 0  # a key for each case, or one for all
    draws: Array | int = 0  # likewise, for the values of the cloud
    is_whole: bool = False  # for the simulators of `many_classes`, not for cubature

    @property
    def effort(self) -> batch.Effort:
        """For `orthant.batch`."""
        return batch.Effort(self.number, self.number, 0.0)

    def keys(self, cloud: Cloud, rows: slice, cases: int) -> Array:
        """(S·n,) for these rows of the cloud."""
        draws = np.broadcast_to(self.draws, len(cloud))[rows, None]
        return (draws + 2**14 * np.broadcast_to(self.cases, cases)).ravel()


def points_for(cases: float) -> int:
    """Enough points for a probability that is as certain as this many cases make it."""
    # An SD falls as the root of the cases, and the error a little slower than the points grow.
    doublings = np.ceil(0.6 * np.log2(max(cases / _CASES_AT_USUAL_POINTS, 1)))
    return int(min(batch.SUMMED.least * 2**doublings, _MOST_POINTS))


def warn_of_noise(what: str, noise: float) -> None:
    """Warn if noise of this many SDs spoils the SDs."""
    if noise > LOUD:
        warn(
            f"The probabilities are simulated, and their noise is up to {noise:.0%} of the SD of "
            f"{what}, whose SDs and intervals are therefore too wide.",
            AccuracyWarning,
        )


class Expansion:
    """A cloud, as its centre and the shifts from there."""

    def __init__(self, cloud: Cloud, layout: Coefficients) -> None:
        self.cloud, self.layout, self.centre = cloud, layout, cloud.central()
        #: Whether some probabilities may come from quasi-Monte Carlo.
        self.is_simulated = len(layout.others) > batch.MAX_EXACT_DIM and (
            cloud.error_covs.ndim == 3 or not batch.is_exact(_margin_covs(layout, cloud.error_covs))
        )

    @cached_property
    def shifts(self) -> Array:
        """(S, Q)"""
        return self.cloud.beta - self.centre.beta

    def by_error_cov(self, function: Callable[[Cloud], Array]) -> Array:
        """(A, ...) derivatives along the axes of an estimated Ω; none if it is known."""
        axes, step = self._error_axes[1], 0.02 if self.is_simulated else 1e-4
        error_covs = self.centre.error_covs + step * np.concatenate([axes, -axes])
        beta = np.repeat(self.centre.beta, len(error_covs), axis=0)
        up, down = np.split(function(Cloud(beta, error_covs)), 2)
        return (up - down) / (2 * step)

    @property
    def error_shifts(self) -> Array:
        """(S, A) shifts of Ω along those axes."""
        return self._error_axes[0]

    @cached_property
    def _error_axes(self) -> tuple[Array, Array]:
        """Axes are relative to the centre, so that a short step stays positive definite."""
        centre = self.centre.error_covs
        if self.cloud.error_covs.ndim == 2:
            return np.zeros((len(self.cloud), 0)), np.zeros((0, *centre.shape))
        floor = np.zeros(len(centre))
        if random := self.layout.random:  # A maximum of the likelihood can have a singular W.
            floor[-len(random.at) :] = 1e-6 / random.units**2
        root = np.linalg.cholesky(centre + np.diag(floor))
        inverse = np.linalg.inv(root)
        white = inverse @ (self.cloud.error_covs - centre) @ inverse.T
        white = white.reshape(len(self.cloud), -1)
        _, sizes, axes = np.linalg.svd(white, full_matrices=False)
        axes = axes[sizes > 1e-7 * sizes[0]]
        matrices = root @ axes.reshape(-1, *centre.shape) @ root.T
        return white @ axes.T, (matrices + matrices.swapaxes(1, 2)) / 2

    def reach(self, design: Design, logs: Array) -> Array:
        """(n,) roughly the largest SD of a difference of utilities, in SDs of the errors'."""
        moves = design.utilities(self._sketch, self.layout)
        moves -= moves[:, np.arange(len(design)), logs.argmax(axis=1), None]
        variances = np.where(np.isfinite(logs), np.einsum("snl,snl->nl", moves, moves), 0.0)
        of_errors = np.square(self.error_shifts).mean(axis=0).sum() / len(self.layout.others)
        return np.sqrt(variances.max(axis=1) / self._least_variance + of_errors)

    @cached_property
    def _sketch(self) -> Array:
        """A few rows whose outer products add up to about the covariance."""
        deviations = self.cloud.deviations(self.cloud.beta)
        if self.layout.size <= _SKETCH:
            return np.linalg.qr(deviations)[1]
        mixture = np.random.default_rng(0).standard_normal((_SKETCH, len(deviations)))
        return mixture @ deviations / np.sqrt(_SKETCH)

    @cached_property
    def _least_variance(self) -> float:
        return float(np.einsum("ljj->lj", _margin_covs(self.layout, self.centre.error_covs)).min())

    def stretches(self, reach: Array, logs: Array) -> Array:
        """(n,) powers of two: how much further out each case's remainder is still quadratic."""
        if not self.is_simulated:
            return np.ones(len(reach))
        # In a tail, a probability bends sooner.
        depth = np.sqrt(np.maximum(-np.where(np.isfinite(logs), logs, 0.0).min(axis=1) / 2, 1.0))
        room = _FURTHEST / np.maximum(reach * depth, 1e-6)
        widest = np.linalg.norm(self.error_shifts, axis=1).max()
        room = np.minimum(room, 0.5 / max(widest, 1e-300))  # Ω must stay positive definite.
        return 2.0 ** np.floor(np.log2(np.maximum(room, 1.0)))

    def remainder(
        self,
        function: Callable[[Cloud, Points], Array],
        linear: Array,
        stretch: float,
        points: Points,
    ) -> Array:
        """What `linear`, (S, ...), leaves of the change from the centre, for the first S draws."""
        count, centre = len(linear), self.centre
        sets = min(_POINT_SETS, count) if self.is_simulated else 1
        factors = np.repeat([0.0, stretch], [sets, count])
        rows = np.concatenate([np.arange(sets), np.arange(count)])
        cloud = replace(centre, beta=centre.beta + factors[:, None] * self.shifts[rows])
        if self.cloud.error_covs.ndim == 3:
            shifts = self.cloud.error_covs[rows] - centre.error_covs
            cloud = replace(cloud, error_covs=centre.error_covs + factors[:, None, None] * shifts)
        values = function(cloud, points._replace(draws=points.draws + rows % sets))
        return (values[sets:] - values[rows[sets:] % sets] - stretch * linear) / stretch**2

    def noise(self, remainder: Callable[[int], Array], sd: Array) -> Array:
        """In units of `sd`, from two runs of `remainder` with different keys for the draws."""
        gap = remainder(_POINT_SETS) - remainder(2 * _POINT_SETS)
        return np.sqrt(np.square(gap / np.where(sd > 0, sd, np.inf)).mean(axis=0) / 2)


def _margin_covs(layout: Coefficients, error_cov: Array) -> Array:
    classes = len(layout.classes)
    return Contrasts.of(np.arange(classes), None, classes, layout.base).noise(
        error_cov[: classes - 1, : classes - 1]
    )
