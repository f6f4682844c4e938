"""The paper's dual model, which is all that a solver sees.

    θ ~ N(0, I),   z_i = A_i θ + c_i + e_i,   e_i ~ N(0, Λ_i),   and the data say that z_i > 0.

A_i = D_i [K ⊗ x_iᵀ | W_i] is kept as its factors: the contrasts D_i, a mixing matrix K of the
classes, the covariates x_i, and a dense block W_i for all that has no such structure.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mnpbridge.compiler import fused
from mnpbridge.core.checks import require_memory
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch
from mnpbridge.orthant.normal import UNBOUNDED
from mnpbridge.problem import kronecker
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.threads import parallel


@dataclass(frozen=True)
class Problem:
    """n cases, each with d constraints on q parameters. Case i counts `weights[i]` times.

    Only EP, Laplace and maximum likelihood take weights that are not whole.
    """

    covariates: Array  # (n, k)
    mix: Array  # (J, J)
    dense: Array  # (n, J, r), so that q = J k + r
    shift: Array | None  # (n, J) the utilities at θ = 0, unless they are zero
    contrasts: Contrasts
    error_cov: Array  # (J, J) Ω
    weights: Array  # (n,)
    keys: Array  # (n,) each case's own quasi-random shift
    #: From a covariance of θ to the user's coefficients, as rows in θ that have that unit of SD.
    reported: Callable[[Array], Array] | None = None
    is_chunk: bool = False  # of a larger problem, and so not to be cut again
    #: Where Ω is estimated: the number of the errors' common factors, or None for any Ω.
    factors: int | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        """d."""
        return self.contrasts.dim

    @property
    def size(self) -> int:
        """q."""
        return self._split + self.dense.shape[2]

    @cached_property
    def constraints(self) -> int:
        """h, the number of real constraints, each counted as often as its case."""
        return int(self.weights @ self.contrasts.by_case(self.contrasts.sizes))

    @property
    def has_ties(self) -> bool:
        """Whether some case is a ranking whose ties make it more than z > 0."""
        return not self.contrasts.is_orthant.all()

    def seconds_each(self, effort: batch.Effort = batch.SUMMED) -> float:
        """A rough cost of one case's moments, on one core."""
        if self.contrasts.tiers is None or not self.has_ties:
            return batch.seconds_each(self.dim, effort)
        some = self.contrasts.pattern[:: max(len(self) // 200, 1)]
        return batch.tied_seconds_each(self.contrasts.tiers[some], effort)

    @cached_property
    def own_shares(self) -> Array:
        """(n,) how much of a case EP can leave out: one repeat, or all of a weight below one."""
        return np.minimum(self.weights, 1.0)

    @property
    def _split(self) -> int:
        return len(self.mix) * self.covariates.shape[1]

    @cached_property
    def noise(self) -> Array:
        """Λ for each pattern, (m, d, d)."""
        return self.contrasts.noise(self.error_cov)

    @cached_property
    def noise_precision(self) -> Array:
        """Λ⁻¹ for each pattern, (m, d, d)."""
        return np.linalg.inv(self.noise)

    @cached_property
    def offset(self) -> Array:
        """c, as (n, d)."""
        offset = self.contrasts.by_case(UNBOUNDED * self.contrasts.padding)
        return offset if self.shift is None else offset + self.contrasts.margins(self.shift)

    @cached_property
    def _loadings(self) -> Array:
        """D K for each pattern, (m, d, J)."""
        return self.contrasts.matrices @ self.mix

    def take(self, cases: Array | slice) -> "Problem":
        """The problem of some cases."""
        return replace(
            self,
            covariates=self.covariates[cases],
            dense=self.dense[cases],
            shift=None if self.shift is None else self.shift[cases],
            contrasts=self.contrasts.take(cases),
            weights=self.weights[cases],
            keys=self.keys[cases],
        )

    def inequalities(self) -> "Problem":
        """With a margin for each constraint that ties add. Only its rows and margins hold."""
        return replace(self, contrasts=self.contrasts.inequalities()) if self.has_ties else self

    def spaced(self, count: int) -> "Problem":
        """About `count` of the cases, drawn in proportion to their weights, each once."""
        total = self.weights.sum()
        picks = np.random.default_rng(0).choice(int(total), min(count, int(total)), replace=False)
        cases = np.sort(picks)
        if (self.weights != 1).any():
            cases = np.searchsorted(np.cumsum(self.weights), cases, side="right")
        return replace(self.take(cases), weights=np.ones(len(cases)))

    def expanded(self) -> "Problem":
        """The same problem with each case repeated in place of its weight."""
        if (self.weights == 1).all():
            return self
        total = int(self.weights.sum())
        what = f"Repeating the rows to {total:,} cases"
        require_memory(total * self.size * self.dim, what, "Use method='ep'.")
        repeated = self.take(np.repeat(np.arange(len(self)), self.weights.astype(int)))
        return replace(repeated, weights=np.ones(total), keys=np.arange(total))

    @cached_property
    def _chunks(self) -> list[slice]:
        """Runs of cases that bound the memory, yet are so long that threads seldom need the GIL."""
        if self.is_chunk:
            return [slice(0, len(self))]
        by_memory = 2**22 / (len(self.mix) * self.size + 8 * self.dim**2)
        by_time = 0.02 / self.seconds_each()
        to_share = min(max(len(self) / 4, 10_000), 50_000)
        return parallel.slices(len(self), max(min(by_memory, by_time, to_share), 64))

    @cached_property
    def _parts(self) -> list[tuple["Problem", slice]]:
        return [(replace(self.take(cases), is_chunk=True), cases) for cases in self._chunks]

    def add_up(self, function: Callable[["Problem", slice], Sequence[Any]]) -> list[Any]:
        """The sums of what `function` returns for each chunk's problem and cases, in threads."""
        if len(self._chunks) == 1:
            return list(function(self, self._chunks[0]))
        return parallel.totals(lambda part: function(*part), self._parts)

    def margins(self, theta: Array) -> Array:
        """A_i θ, as (n, d)."""
        return self.contrasts.margins(self._moves(theta))

    def utilities(self, theta: Array) -> Array:
        """Their differences from the base, (n, J)."""
        return self._moves(theta) if self.shift is None else self._moves(theta) + self.shift

    def _moves(self, theta: Array) -> Array:
        by_class = self.mix @ theta[: self._split].reshape(len(self.mix), -1)
        utilities = np.dot(self.covariates, by_class.T)
        if self.dense.size:
            utilities += np.tensordot(self.dense, theta[self._split :], 1)
        return utilities

    def pull(self, values: Array) -> Array:
        """Σ w_i A_iᵀ v_i, for (n, d) values."""
        transposed = self.contrasts.lookup(self.contrasts.matrices.swapaxes(1, 2))
        (pulled,) = fused.run(_weighted_product, transposed, values, self.weights)
        return self.pull_utilities(pulled)

    def scores(self, by_utilities: Array) -> Array:
        """(n, J) gradients in the utilities, as (n, q) gradients in θ."""
        structured = (by_utilities @ self.mix)[:, :, None] * self.covariates[:, None, :]
        dense = (by_utilities[:, None, :] @ self.dense)[:, 0]
        return np.hstack([structured.reshape(len(self), self._split), dense])

    def pull_utilities(self, pulled: Array) -> Array:
        """The sum of `scores`."""
        structured = (self.mix.T @ np.dot(pulled.T, self.covariates)).ravel()
        if not self.dense.size:
            return structured
        return np.concatenate([structured, np.tensordot(pulled, self.dense, 2)])

    def rows(self) -> Array:
        """A_i, as (n, d, q)."""
        what = f"A matrix of {len(self) * self.dim:,} constraints on {self.size:,} coefficients"
        require_memory(3 * len(self) * self.dim * self.size, what, "Use method='ep'.")
        loadings = self.contrasts.by_case(self._loadings)
        structured = loadings[:, :, :, None] * self.covariates[:, None, None, :]
        dense = self.contrasts.by_case(self.contrasts.matrices) @ self.dense
        return np.concatenate([structured.reshape(*dense.shape[:2], self._split), dense], axis=2)

    def scaled_rows(self) -> Array:
        """Λ_i⁻¹A_i, as (n, d, q)."""
        return self.contrasts.by_case(self.noise_precision) @ self.rows()

    def noise_gram(self) -> Array:
        """Σ w_i A_iᵀ Λ_i⁻¹ A_i."""
        return self.add_up(
            lambda some, _: [some.gram(some.contrasts.by_case(some.noise_precision))]
        )[0]

    def gram(self, precision: Array) -> Array:
        """Σ w_i A_iᵀ T_i A_i, for (n, d, d) matrices T."""
        if len(self._chunks) > 1:
            return self.add_up(lambda some, cases: [some.gram(precision[cases])])[0]
        if self.dense.size:
            rows, weighted = self.rows(), precision * self.weights[:, None, None]
            return np.tensordot(rows, weighted @ rows, ([0, 1], [0, 1]))
        transposed = self.contrasts.lookup(self._loadings.swapaxes(1, 2))
        (inner,) = fused.run(_weighted_sandwich, transposed, precision, self.weights)
        return kronecker.gram(self.covariates, inner)

    def project(self, cov: Array) -> Array:
        """A_i V A_iᵀ, as (n, d, d)."""
        if len(self._chunks) > 1:
            return np.concatenate(parallel.each(lambda part: part[0].project(cov), self._parts))
        if self.dense.size:
            rows = self.rows()
            return stacks.symmetrised(np.tensordot(rows, cov, 1) @ rows.swapaxes(1, 2))
        return self.contrasts.sandwich(self._loadings, kronecker.project(self.covariates, cov))

    def orthants(self, margins: Array, cov: Array | None = None) -> batch.Batch:
        """The problems N(margins, cov) > 0, where `cov` is (n, d, d), or Λ by default."""
        if cov is None:
            return self.contrasts.orthants(margins, self.noise, self.keys)
        return self.contrasts.orthants(margins, cov, self.keys)._replace(which=None)

    def stacked(self) -> tuple[Array, Array, Array]:
        """A (h, q), c (h,) and Λ (h, h), with no padding. The weights must be 1."""
        h = self.constraints
        require_memory(6 * h * h, f"A covariance of {h:,} constraints", "Use method='ep'.")
        real = ~self.contrasts.by_case(self.contrasts.padding)
        noise = linalg.block_diag(*self.contrasts.by_case(self.noise))
        return self.rows()[real], self.offset[real], noise[np.ix_(real.ravel(), real.ravel())]


def _weighted_product(matrices: Array, vectors: Array, weights: Array) -> tuple[Array]:
    return (stacks.apply(matrices, vectors) * weights[:, None],)


def _weighted_sandwich(outer: Array, middle: Array, weights: Array) -> tuple[Array]:
    return (stacks.sandwich(outer, middle) * weights[:, None, None],)


def invert(precision: Array) -> tuple[Array, Array]:
    """The inverse of a posterior precision, and the precision's lower Cholesky factor."""
    factor, failure = linalg.lapack.dpotrf(precision, lower=True, clean=True)
    if failure or not (np.diag(factor) ** 2 > 1e-14 * np.diag(precision)).all():
        raise ill_conditioned()
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return np.add(lower, np.tril(lower, -1).T, order="C"), factor


def ill_conditioned() -> DataError:
    """The error for a problem that rounding has made singular."""
    return DataError(
        "The prior is so wide, in the units of the covariates, that the posterior is singular to "
        "working precision. Standardise the covariates, or use the default prior."
    )
