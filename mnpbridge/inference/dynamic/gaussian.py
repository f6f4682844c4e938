"""The random walk's prior times Gaussian sites. Its time and memory are linear in the periods.

A backward information filter leaves θ's own Gaussian, and each u_t given θ and the u before it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic import kernels
from mnpbridge.problem.dual import ill_conditioned, invert
from mnpbridge.problem.series import Series


class Information(NamedTuple):
    """The sum of the sites, as W of `kernels`."""

    local: Array  # (T, m, m + q + 1)
    whole: Array  # (q + 1, q + 1), with zeros in its last row

    @classmethod
    def part(
        cls, series: Series, cases: slice, precision: Array, linear: Array
    ) -> tuple[list[tuple[int, Array]], Array]:
        """What the sites of a run of cases add, in a form that adds up for `joined`."""
        rows, periods, moving = series.rows[cases], series.periods[cases], series.moving
        width, weights = rows.shape[2] + 1, np.ascontiguousarray(series.problem.weights[cases])
        local = np.zeros((periods[-1] - periods[0] + 1, moving, width))
        whole = np.zeros((width - moving, width - moving))
        sites = np.ascontiguousarray(precision), np.ascontiguousarray(linear)
        kernels.add_sites(rows, periods, weights, *sites, local, whole, np.empty(width))
        return [(periods[0], local)], whole

    @classmethod
    def joined(cls, series: Series, runs: list[tuple[int, Array]], whole: Array) -> "Information":
        """Two runs may share a period."""
        local = np.zeros((len(series.times), *runs[0][1].shape[1:]))
        for first, own in runs:
            local[first : first + len(own)] += own
        return cls(local, whole)

    @classmethod
    def of(cls, series: Series, precision: Array, linear: Array) -> "Information":
        """For all the sites."""
        parts = series.problem.add_up(lambda _, x: cls.part(series, x, precision[x], linear[x]))
        return cls.joined(series, *parts)

    def towards(self, other: "Information", share: float) -> "Information":
        """That share of the way."""
        return Information(*(x + share * (y - x) for x, y in zip(self, other, strict=True)))


@dataclass(frozen=True)
class PathGaussian:
    """θ ~ N(mean, cov), and u_t = gains_t (u_{t−1}, θ, −1) + roots_t ε_t."""

    mean: Array
    cov: Array
    root: Array  # of `cov`
    gains: Array
    roots: Array
    #: The log of the sites' mean under the prior.
    log_normaliser: float

    @classmethod
    def of(cls, information: Information, steps: Array) -> "PathGaussian":
        """Raises DataError if it has no positive definite covariance."""
        local, whole = information.local, information.whole.copy()
        gains, roots = np.empty(local.shape), np.empty((*steps.shape, steps.shape[1]))
        work = np.zeros((3, *local.shape[1:]))
        log_det = kernels.eliminate(local, np.ascontiguousarray(steps), whole, gains, roots, work)
        if math.isnan(log_det):
            raise ill_conditioned()
        (cov, factor), linear = invert(whole[:-1, :-1] + np.eye(len(whole) - 1)), whole[:-1, -1]
        log_det += np.log(factor.diagonal()).sum()
        mean, root = cov @ linear, linalg.lapack.dtrtri(factor, lower=True)[0].T
        return cls(mean, cov, root, gains, roots, (linear @ mean - whole[-1, -1]) / 2 - log_det)

    @property
    def size(self) -> int:
        """The number of standard normals behind a draw."""
        return len(self.mean) + len(self.gains) * self.gains.shape[1]

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        """Each u_t given θ alone: its gains and its covariance."""
        return self._composed(np.arange(len(self.gains)), False)

    def at(self, periods: Array) -> "PathGaussian":
        """Of θ and these ascending periods alone."""
        gains, covs = self._composed(periods, True)
        return replace(self, gains=gains, roots=square_roots(covs))

    def _composed(self, periods: Array, restarts: bool) -> tuple[Array, Array]:
        gains, covs = (np.empty((len(periods), *x.shape[1:])) for x in (self.gains, self.roots))
        work = np.zeros((4, *gains.shape[1:]))
        kernels.compose(self.gains, self.roots, periods, restarts, gains, covs, work)
        return gains, covs

    def project(self, rows: Array, periods: Array) -> tuple[Array, Array]:
        """The means (n, d) and covariances (n, d, d) of rows times the states of their periods."""
        count, dim, size = rows.shape
        found, work = (np.empty((count, dim)), np.empty((count, dim, dim))), (3, dim, size + 1)
        kernels.project(rows, periods, *self.marginals, self.mean, self.cov, *found, np.empty(work))
        return found

    def moments(self, rows: Array) -> tuple[Array, Array]:
        """(T, r): the means and SDs of the same r rows in every period."""
        (gains, covs), moving = self.marginals, self.gains.shape[1]
        own = rows[:, :moving]
        direct = np.tensordot(gains[:, :, moving:], own, (1, 1)).swapaxes(1, 2)
        by_theta = (direct[:, :, :-1] + rows[:, moving:]).reshape(-1, len(self.mean))
        white = by_theta @ self.root
        variances = (
            covs.reshape(len(covs), -1) @ (own[:, :, None] * own[:, None]).reshape(len(own), -1).T
        )
        variances += np.einsum("ij,ij->i", white, white).reshape(variances.shape)
        return (by_theta @ self.mean).reshape(variances.shape) - direct[:, :, -1], np.sqrt(
            variances
        )

    def last(self) -> tuple[Array, Array]:
        """The mean and the covariance of the last period's state."""
        end = self.at(np.array([len(self.gains) - 1]))
        mean, cov = end.project(np.eye(self.gains.shape[2] - 1)[None], np.zeros(1, np.int64))
        return mean[0], cov[0]

    def states(self, white: Array) -> tuple[Array, Array]:
        """θ (S, q) and u (S, T, m), from standard normal rows."""
        theta = self.mean + white[:, : len(self.mean)] @ self.root.T
        noise = np.ascontiguousarray(white[:, len(self.mean) :]).reshape(
            len(white), len(self.gains), -1
        )
        paths = np.zeros(noise.shape)
        kernels.walk(self.gains, self.roots, theta, noise, paths)
        return theta, paths

    def pulled_back(self, by_theta: Array, by_path: Array) -> Array:
        """Gradients in one draw of `states`, which are used up, as that in its standard normals."""
        by_white = np.empty(by_path.shape)
        kernels.walk_back(self.gains, self.roots, by_path, by_theta, by_white)
        return np.concatenate([by_theta @ self.root, by_white.ravel()])


def square_roots(covs: Array) -> Array:
    """Of matrices that may be singular, and whose entries may be in very different units."""
    sd = np.sqrt(np.maximum(np.einsum("...jj->...j", covs), 1e-300))
    values, vectors = np.linalg.eigh(covs / sd[..., :, None] / sd[..., None, :])
    return np.ascontiguousarray(
        sd[..., None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    )
