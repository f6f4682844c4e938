"""A posterior that is its mean and covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.posteriors.base import CLOUD_CELLS, Posterior
from mnpbridge.posteriors.parameter_cloud import Cloud, normal_spread
from mnpbridge.problem.basis import Basis


@dataclass(frozen=True, kw_only=True)
class Gaussian(Posterior):
    """Normal intervals, closed-form predictions, and clouds that need no seed."""

    predicts_as_gaussian = True
    ample_size = 20_000

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws."""
        white = rng.standard_normal((size, len(self.mean)))
        return self.mean + (white + self._skewing(white)) @ self._root.T

    def ends(self, basis: Basis, mean: Array, sd: Array, alpha: float) -> Array:
        """Symmetric intervals."""
        return np.array(normal_spread(mean, sd, alpha)[2:])

    def cloud(self, basis: Basis) -> Cloud:
        """Balanced draws are worth twice their number."""
        return self._balanced(basis, self._cloud_size(basis))

    def ample_cloud(self, basis: Basis) -> Cloud | None:
        """Balanced draws get a linear function's mean and SD exactly right."""
        size = int(min(max(self.count, 4000), max(CLOUD_CELLS / len(basis.mean), 500)))
        return self._balanced(basis, size) if self.predicts_as_gaussian else None

    def fine_cloud(self, basis: Basis) -> Cloud | None:
        """Unless memory allows too few more."""
        size = int(min(30_000 if self._is_cheap else 5000, CLOUD_CELLS / len(basis.mean)))
        return self._balanced(basis, size) if size >= 2 * self._cloud_size(basis) else None

    def _cloud_size(self, basis: Basis) -> int:
        return min(self._affordable(basis), max(2000, self.count // 2)) // 2 * 2

    def _balanced(self, basis: Basis, size: int) -> Cloud:
        """Draws in mirrored pairs, with exactly the right covariance if they are enough."""
        rng, pairs = np.random.default_rng(0), size // 2
        white = rng.standard_normal((pairs, len(self.mean)))
        if pairs >= 2 * white.shape[1]:
            white = np.linalg.qr(white)[0] * np.sqrt(pairs)
        skewing = self._skewing(white)
        theta = self.mean + np.vstack([skewing + white, skewing - white]) @ self._root.T
        return Cloud(basis.draws(theta, rng), self.problem.error_cov)

    def _skewing(self, white: Array) -> Array | float:
        """What a subclass adds to standard normal draws; the same for a draw and its mirror."""
        return 0.0

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.cov)
