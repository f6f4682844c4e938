"""The package's own kernels."""

import math
from dataclasses import dataclass

import numpy as np

from mnpbridge.backends.draws import TruncatedDraws
from mnpbridge.core.types import Array
from mnpbridge.orthant import batch, rejection


@dataclass(frozen=True)
class PythonBackend:
    """Moments by quadrature or quasi-Monte Carlo, and draws by minimax tilting."""

    def label(self, method: str) -> str:
        """How a summary names this backend."""
        return "python"

    def truncated_moments(self, problems: batch.Batch) -> batch.Moments:
        """Step 2.2 of Algorithm 2."""
        return batch.moments(problems)

    def normal_draws(self, cov: Array, size: int, rng: np.random.Generator) -> Array:
        """Step 1 of Algorithm 1."""
        return rng.standard_normal((size, len(cov))) @ np.linalg.cholesky(cov).T

    def truncated_draws(
        self, mean: Array, cov: Array, size: int, rng: np.random.Generator, max_seconds: float
    ) -> TruncatedDraws:
        """Step 2 of Algorithm 1."""
        sampler = rejection.Sampler(mean, cov)
        values, rate = sampler.sample(size, rng, max_seconds)
        diagnostics = {"sampler": "tilting", "acceptance_rate": rate}
        return TruncatedDraws(values, True, diagnostics, sampler.log_bound + math.log(rate))
