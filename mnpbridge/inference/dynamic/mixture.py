"""The posterior of EP and of Laplace: a Gaussian path for each value of the drift."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic.gaussian import Information, PathGaussian, square_roots
from mnpbridge.inference.point_posteriors import balanced
from mnpbridge.posteriors.parameter_cloud import Cloud, Spread, normal_spread
from mnpbridge.posteriors.paths import OfPaths
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.series import Series

# As many Gaussians stand for the mixture as have so many cells. Long series fix the drift well.
_CELLS, _FEWEST, _MOST = 2e6, 8, 200


def spaced(values: Array, count: float) -> Array:
    """At most that many rows, evenly spaced."""
    count = int(min(max(count, _FEWEST), len(values)))
    return values[(2 * np.arange(count) + 1) * len(values) // (2 * count)]


def nodes_among(series: Series, draws: Array) -> Array:
    """The drifts that stand for all."""
    return spaced(draws, min(_CELLS / (len(series.times) * series.moving), _MOST))


@dataclass(frozen=True, kw_only=True)
class PathMixture(OfPaths):
    """The Gaussians are equally likely."""

    nodes: Array  # (K, k) their drifts
    #: Of `Information`, stacked: one for each Gaussian, or one for all.
    local: Array
    whole: Array

    ample_size = 20_000

    @classmethod
    def of(cls, series: Series, sums: list[Information], **members: Any) -> Self:
        """With the moments of the last state."""
        local, whole = map(np.array, zip(*sums, strict=True))
        found = cls(
            problem=series.problem, series=series, local=local, whole=whole,
            mean=np.empty(0), cov=np.empty(0), **members,
        )  # fmt: skip
        means, covs = found._ends
        gaps = means - (mean := means.mean(axis=0))
        found = replace(found, mean=mean, cov=covs.mean(axis=0) + gaps.T @ gaps / len(gaps))
        vars(found)["_ends"] = means, covs
        return found

    def gaussians(self, times: Array | None = None, most: float = _MOST) -> Iterator[PathGaussian]:
        """Over the periods, or over these ascending times. A new one is a period without sites."""
        every = self.series.times if times is None else np.union1d(self.series.times, times)
        gaps, fitted = np.diff(every, prepend=every[0]), np.searchsorted(every, self.series.times)
        local = np.zeros((len(every), *self.local.shape[2:]))
        for count, k in enumerate(spaced(np.arange(len(self.nodes)), most)):
            if not count or len(self.local) > 1:
                local[fitted], whole = (x[k % len(x)] for x in (self.local, self.whole))
            steps = self.series.steps(self.nodes[k], gaps)
            found = PathGaussian.of(Information(local, whole), steps)
            if times is not None and len(times) < len(every):
                found = found.at(np.searchsorted(every, times))
            yield found

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        means, covs = zip(*(each.last() for each in self.gaussians()), strict=True)
        return np.array(means), np.array(covs)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws of the last state."""
        which = rng.integers(len(self._ends[0]), size=size)
        return self._last_states(rng.standard_normal((size, len(self.mean))), which)

    def held_drifts(self) -> Array:
        """`draw` picks them first."""
        return self.nodes[self._rng(2).integers(len(self.nodes), size=self.count)]

    def ample_cloud(self, basis: Basis) -> Cloud:
        """Balanced draws get a linear function's mean and SD all but right."""
        white = balanced(max(self.count, 4000), len(self.mean), rng := np.random.default_rng(0))
        which = np.arange(len(white)) % (len(white) // 2) % len(self._ends[0])
        return Cloud(basis.draws(self._last_states(white, which), rng), self.problem.error_cov)

    def _last_states(self, white: Array, which: Array) -> Array:
        for k, (mean, root) in enumerate(
            zip(self._ends[0], square_roots(self._ends[1]), strict=True)
        ):
            white[which == k] = mean + white[which == k] @ root.T
        return white

    def ends(self, basis: Basis, mean: Array, sd: Array, alpha: float) -> Array:
        """The mixture's quantiles."""
        means, covs = self._ends
        sds = np.sqrt(np.maximum(list(map(basis.variances, covs)), 0.0))
        return np.array(_mixed(basis.mean + basis.linear(means), sds, alpha)[2:])

    def path(self, alpha: float) -> Spread:
        """Likewise."""
        found = np.array([each.moments(self.series.reports) for each in self.gaussians()])
        return _mixed(found[:, 0], found[:, 1], alpha)

    def over(self, times: Array, size: int) -> tuple[Array, Array]:
        """In mirrored pairs, with exactly the right covariance if they are enough."""
        width = self.whole.shape[1] - 1 + len(times) * self.series.moving
        white = balanced(size * (1 + (4 * width > size)), width, np.random.default_rng(0))
        which = np.arange(len(white)) % (len(white) // 2) % len(self.nodes)
        theta = np.empty((len(white), self.whole.shape[1] - 1))
        paths = np.empty((len(white), len(times), self.series.moving))
        for k, gaussian in enumerate(self.gaussians(times)):
            theta[which == k], paths[which == k] = gaussian.states(white[which == k])
        return theta, paths


def _mixed(means: Array, sds: Array, alpha: float) -> Spread:
    """Of equally likely normals along the first axis, by Newton's method on the probit scale."""
    mean, sd = means.mean(axis=0), np.sqrt(np.square(sds).mean(axis=0) + means.var(axis=0))
    found, sds = normal_spread(mean, sd, alpha), np.maximum(sds, 1e-150)
    for end, level in zip(found[2:], checks.tail_levels(alpha), strict=True):
        sign = np.sign(0.5 - level)
        for _ in range(8 * (len(means) > 1)):
            scores = sign * (end - means) / sds
            score = special.ndtri(np.maximum(special.ndtr(scores).mean(axis=0), 1e-300))
            slope = (np.exp((score**2 - scores**2) / 2) / sds).mean(axis=0)
            end += sign * np.clip((special.ndtri(min(level, 1 - level)) - score) / slope, -sd, sd)
    return found
