"""Posteriors that are the draws of a sampler."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.numerics import chains
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.parameter_cloud import Cloud, Scale
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

_MAX_RHAT = 1.05
# With 200 independent draws an SD has a standard error of 5%, and a mean one of 0.07 SD.
_MIN_EFFECTIVE_SIZE = 200


@dataclass(frozen=True, kw_only=True)
class Draws(Posterior):
    """Independent draws."""

    draws: Array  # (N, q)

    @classmethod
    def of(cls, problem: Problem, method: str, draws: Array, **members: Any) -> Self:
        """The posterior that these draws describe."""
        centred = draws - (mean := draws.mean(axis=0))
        cov = centred.T @ centred / (len(draws) - 1)
        return cls(problem=problem, method=method, mean=mean, cov=cov, draws=draws, **members)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Some of the stored draws."""
        return self.draws[self._rows(size, rng)]

    def assessed(self, basis: Basis, table: Array | None) -> Self:
        """They may be too few."""
        is_short = len(self.draws) < _MIN_EFFECTIVE_SIZE
        return replace(self, doubts=(_too_few(len(self.draws)),)) if is_short else self

    @property
    def held(self) -> Array:  # type: ignore[override]
        """All of them."""
        return self.draws

    def _rows(self, size: int, rng: np.random.Generator) -> Array:
        if size > (stored := len(self.draws)):
            warn(
                f"The fit holds {stored:,} draws, so {size:,} of them include repeats. Fit again "
                "with more draws.",
                AccuracyWarning,
            )
        return rng.choice(stored, size, replace=size > stored)


@dataclass(frozen=True, kw_only=True)
class Chains(Draws):
    """Dependent draws, one chain after another."""

    chains: int = 1

    def chain_table(self, basis: Basis) -> Array:
        """A few coefficients at a time."""
        table = np.empty((len(chains.NAMES), len(basis.mean)))
        pieces = basis.marginal_draws(self.draws, self._rng(1))
        for at, found in parallel.imap(lambda piece: (piece[0], self.diagnose(piece[1])), pieces):
            table[:, at] = found
        return table

    def diagnose(self, values: Array) -> Array:
        """In the order of `chains.NAMES`."""
        return chains.diagnose(values.reshape(self.chains, -1, values.shape[1]))

    def assessed(self, basis: Basis, table: Array | None) -> Self:
        """The chains may disagree, or hold too few effective draws."""
        assert table is not None
        bulk, tail, rhat = float(table[1].min()), float(table[2].min()), float(table[3].max())
        failure = (
            f"The chains disagree (R-hat {rhat:.3g}, above {_MAX_RHAT}). Raise warmup, thin or "
            "draws."
        )
        is_short = rhat > _MAX_RHAT or min(bulk, 2 * tail) < _MIN_EFFECTIVE_SIZE
        seen = {"ess_bulk_min": bulk, "ess_tail_min": tail, "rhat_max": rhat}
        return replace(
            self,
            converged=rhat <= _MAX_RHAT,
            failure=failure if rhat > _MAX_RHAT else "",
            doubts=(_too_few(min(bulk, tail)),) if is_short else (),
            diagnostics=self.diagnostics | seen,
        )


@dataclass(frozen=True, kw_only=True)
class JointChains(Chains):
    """Chains that have drawn Ω as well."""

    error_covs: Array  # (N, J, J)

    def sample(self, basis: Basis, size: int, rng: np.random.Generator, scale: Scale) -> Cloud:
        """Each draw of β with its own Ω."""
        rows = self._rows(size, rng)
        return Cloud(basis.draws(self.draws[rows], rng), self.error_covs[rows]).rescaled(scale)

    def _error_covs(self, rows: Array | slice) -> Array:
        return self.error_covs[rows]


def _too_few(effective: float) -> str:
    return (
        f"The effective sample size is only {effective:,.0f}, so the means and SDs have a large "
        "Monte Carlo error. Ask for more draws."
    )
