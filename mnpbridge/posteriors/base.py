"""What every kind of posterior has, and how it summarises itself by its draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.orthant import batch
from mnpbridge.posteriors.parameter_cloud import Cloud, Scale
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.dual import Problem

CLOUD_CELLS = 2e7


@dataclass(frozen=True, kw_only=True)
class Posterior(ABC):
    """A method's answer, in terms of θ. Given the basis, it speaks of the user's coefficients."""

    problem: Problem
    method: str
    mean: Array  # (q,)
    cov: Array  # (q, q)
    converged: bool = True
    diagnostics: dict[str, Any] = field(default_factory=dict)
    #: Reasons to doubt the numbers. Each becomes an AccuracyWarning and a note in the summary.
    doubts: tuple[str, ...] = ()
    #: Why it did not converge, for a ConvergenceWarning.
    failure: str = ""
    log_evidence: float | None = None
    evidence_method: str = ""
    #: The seed and the number of the draws that are made on demand.
    key: int = 0
    count: int = 4000

    chains = 0  # of dependent draws
    is_bayesian = True
    #: Whether the predictive probabilities have a closed form.
    predicts_as_gaussian = False

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """(size, q) draws of θ."""

    def sample(self, basis: Basis, size: int, rng: np.random.Generator, scale: Scale) -> Cloud:
        """Draws of β and Ω on this scale."""
        return Cloud(basis.draws(self.draw(size, rng), rng), self.problem.error_cov).rescaled(scale)

    def summary_cloud(self, basis: Basis) -> Cloud:
        """The values of β and Ω behind the summary, the traces and the exports."""
        return Cloud(basis.draws(self.held, self._rng(0)), self._error_covs(slice(None)))

    def ample_cloud(self, basis: Basis) -> Cloud | None:
        """For a cheap function of the coefficients, if there is a better one than the summary's."""
        return None

    def cloud(self, basis: Basis) -> Cloud:
        """As many values as probabilities and effects can afford."""
        count = min(self._affordable(basis), len(self.held))
        rows = np.arange(count) * len(self.held) // count
        return Cloud(basis.draws(self.held[rows], self._rng(3)), self._error_covs(rows))

    def mean_cloud(self, basis: Basis) -> Cloud | None:
        """Fewer values than `cloud` has, if there are such that give a mean as well."""
        return None

    def fine_cloud(self, basis: Basis) -> Cloud | None:
        """More values than `cloud` has, for what rests on the tails; if more are to be had."""
        return None

    def ends(self, basis: Basis, mean: Array, sd: Array, alpha: float) -> Array:
        """(2, Q): the central intervals of coefficients that have these means and SDs."""
        ends, levels = np.empty((2, len(mean))), checks.tail_levels(alpha)
        for at, draws in basis.marginal_draws(self.held, self._rng(1)):
            ends[:, at] = np.quantile(np.sort(draws.T), levels, axis=1)
        return ends

    def chain_table(self, basis: Basis) -> Array | None:
        """(4, Q) diagnostics of the coefficients, if the draws are dependent."""
        return None

    def diagnose(self, values: Array) -> Array | None:
        """Likewise, of some functions (N, k) of the draws."""
        return None

    def assessed(self, basis: Basis, table: Array | None) -> Self:
        """With the doubts that concern the coefficients, given the diagnostics of all chains."""
        return self

    def misjudges_own_cases(self, share: float) -> bool:
        """Whether the probabilities of more than this share of the fitted cases are off."""
        return False

    @property
    def ample_size(self) -> int:
        """How many draws to take for a cheap function of the coefficients."""
        return len(self.held)

    @cached_property
    def held(self) -> Array:
        """The draws of θ that stand for it."""
        return self.draw(self.count, self._rng(2))

    @property
    def _is_cheap(self) -> bool:
        return len(self.problem.error_cov) <= batch.MAX_EXACT_DIM

    def _affordable(self, basis: Basis) -> int:
        return int(max(min(10_000 if self._is_cheap else 1000, CLOUD_CELLS / len(basis.mean)), 500))

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.key, purpose])

    def _error_covs(self, rows: Array | slice) -> Array:
        """The Ω that goes with these of the held draws."""
        return self.problem.error_cov
