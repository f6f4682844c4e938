"""The map between the user's coefficients β and the solvers' θ.

The prior is folded in as β = mean + R θ. Where there are more coefficients than the data can
see, θ keeps only the directions that they can. In the others the posterior is the prior, which
is added back here, so that no solver meets a matrix larger than the number of constraints.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mnpbridge.core.checks import require_memory
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.column_stats import row_runs
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

_MOST_REPORTED = 1000


@dataclass(frozen=True)
class PriorBlock:
    """β[at] = mix Θ rootᵀ, where Θ has independent standard normal entries a priori."""

    at: Array  # (J, p) positions in β
    mix: Array  # (J, J)
    root: sparse.csr_array  # (p, w), where w is p less the fixed coefficients
    rotation: Array | None = None  # (w, k) orthonormal; the solvers see Θ rotation

    @cached_property
    def loading(self) -> Array:
        """(p, k): β[at] = mix θ loadingᵀ + the part that the data cannot see."""
        return self.root.toarray() if self.rotation is None else self.root @ self.rotation

    @property
    def size(self) -> int:
        """The number of entries in θ."""
        return len(self.mix) * (self.root if self.rotation is None else self.rotation).shape[1]

    @property
    def is_reduced(self) -> bool:
        """Whether some directions are left out."""
        return self.size < len(self.mix) * self.root.shape[1]

    def mixed(self, theta: Array) -> Array:
        """mix θ for S rows of θ, as (S, J, k)."""
        return self.mix @ theta.reshape(len(theta), len(self.mix), self.size // len(self.mix))

    def unseen_variance(self) -> Array:
        """(J, p): the prior variance in the directions left out."""
        if not self.is_reduced:
            return np.zeros(self.at.shape)
        left = self.root.power(2).sum(axis=1) - (self.loading**2).sum(axis=1)
        return np.outer((self.mix**2).sum(axis=1), np.maximum(left, 0.0))

    def unseen_part(self, rows: Array) -> Array:
        """Rows (..., w) in the space of Θ, less their projection on the directions kept."""
        assert self.rotation is not None
        return rows - np.tensordot(np.tensordot(rows, self.rotation, 1), self.rotation.T, 1)

    def rotated_for(
        self, rows: int, design: Callable[[], Array], gram_of: Callable[[sparse.csr_array], Array]
    ) -> "PriorBlock":
        """This block with a rotation that suits the matrix `design()`, (rows, p).

        `gram_of(root)` gives the cross-products of the columns of `design() @ root`.
        """
        width = self.root.shape[1]
        if width > rows:
            require_memory(4 * rows * width, "Reducing the design", "Use fewer terms.")
            directions, triangle = linalg.qr((design() @ self.root).T, mode="economic")
            return replace(self, rotation=directions @ linalg.svd(triangle)[0])
        require_memory(8 * width**2, f"A model with {width:,} terms", "Use fewer terms.")
        if width < 2:
            return self
        gram = gram_of(self.root)
        scale = np.sqrt(np.diag(gram) + 1.0)
        if linalg.eigvalsh((gram + np.eye(width)) / np.outer(scale, scale))[0] > 1e-6:
            return self
        # Orthogonal columns keep Cholesky's method accurate, whatever their scales.
        matrix = design()
        triangles = [np.linalg.qr(matrix[part] @ self.root, mode="r") for part in row_runs(matrix)]
        return replace(self, rotation=linalg.svd(np.vstack(triangles), full_matrices=False)[2].T)


@dataclass(frozen=True)
class Basis:
    """A Gaussian prior, as a block of case covariates and a block (J = 1) of all the rest."""

    mean: Array  # (Q,)
    case: PriorBlock
    rest: PriorBlock

    def _parts(self) -> list[tuple[PriorBlock, slice]]:
        split = self.case.size
        return [(self.case, slice(split)), (self.rest, slice(split, None))]

    def rotated_for(self, data: ChoiceData) -> "Basis":
        """The same prior, in the directions that these data can see."""
        design, layout, positions = data.design, data.coefficients, self.rest.at[0]
        covariates, height = self._covariates(design), len(design) * len(layout.others)

        def rows(cases: slice) -> Array:
            dense = design.take(cases).differences(layout, positions)
            return dense.reshape(len(dense) * dense.shape[1], -1)

        def case_gram(root: sparse.csr_array) -> Array:
            centre = data.case_stats.mean @ root
            about_centre = (data.case_products @ root).T @ root
            return about_centre + data.weights.sum() * np.outer(centre, centre)

        def rest_gram(root: sparse.csr_array) -> Array:
            runs = self._runs(design, layout)
            return parallel.totals(lambda part: [(x := rows(part) @ root).T @ x], runs)[0]

        self._require_room(design, layout, 2)
        case = self.case.rotated_for(len(design), lambda: covariates, case_gram)
        rest = self.rest.rotated_for(height, lambda: rows(slice(None)), rest_gram)
        return Basis(self.mean, case, rest)

    def problem(
        self,
        design: Design,
        layout: Coefficients,
        contrasts: Contrasts,
        error_cov: Array,
        weights: Array,
    ) -> Problem:
        """The dual model of these cases."""
        self._require_room(design, layout, 2)
        shape, loading = (len(design), len(layout.others)), self.rest.loading
        dense = np.empty((*shape, loading.shape[1]))
        shift = np.empty(shape) if self.mean.any() else None

        def fill(cases: slice) -> None:
            some = design.take(cases)
            if dense.size:
                dense[cases] = np.tensordot(some.differences(layout, self.rest.at[0]), loading, 1)
            if shift is not None:
                shift[cases] = layout.from_base(some.utilities(self.mean[None], layout)[0])

        parallel.each(fill, self._runs(design, layout))
        return Problem(
            _product(self._covariates(design), self.case.loading),
            self.case.mix,
            dense,
            shift,
            contrasts,
            error_cov,
            weights,
            np.arange(len(design)),
            self.standardised,
        )

    def standardised(self, cov: Array) -> Array:
        """Each coefficient over its SD, as a row in θ, for this covariance of θ.

        Of very many, those are taken that the data see best: the rest are mostly the prior's.
        """
        variances, unseen = self.variances(cov), np.zeros(len(self.mean))
        variances[variances == 0] = 1.0  # A fixed coefficient gets a row of zeros.
        for block, _ in self._parts():
            unseen[block.at] = block.unseen_variance()
        kept = np.sort(np.argsort(unseen / variances)[: max(_MOST_REPORTED, len(cov))])
        place = np.full(len(self.mean), -1)
        place[kept] = np.arange(len(kept))
        rows = np.zeros((len(kept), len(cov)))
        for block, part in self._parts():
            j, term = np.nonzero(place[block.at] >= 0)
            entries = block.mix[j, :, None] * block.loading[term, None, :]
            rows[place[block.at[j, term]], part] = entries.reshape(len(j), block.size)
        return rows / np.sqrt(variances[kept, None])

    def _covariates(self, design: Design) -> Array:
        return design.case[:, : self.case.at.shape[1]]

    def _runs(self, design: Design, layout: Coefficients) -> list[slice]:
        """Runs of cases, so that the dense block is never held twice."""
        width = max(self.rest.at.size, 1)
        return parallel.slices(len(design), max(2**17 / width, 4 * width) / len(layout.classes))

    def _require_room(self, design: Design, layout: Coefficients, copies: int) -> None:
        cells = len(design) * len(layout.classes) * self.rest.at.size
        require_memory(copies * cells, "The design", "Use fewer rows or terms.")

    def unseen_utility_cov(self, design: Design, layout: Coefficients) -> Array | float:
        """(n, J, J): what the directions left out add to the covariance of new utilities."""
        self._require_room(design, layout, 3)
        covariates, dense = self._covariates(design), design.differences(layout, self.rest.at[0])
        total: Array | float = 0.0
        if self.case.is_reduced:
            lengths = (self.case.unseen_part(covariates @ self.case.root) ** 2).sum(axis=1)
            total = lengths[:, None, None] * (self.case.mix @ self.case.mix.T)
        if self.rest.is_reduced:
            rows = dense.reshape(-1, dense.shape[2]) @ self.rest.root
            unseen = self.rest.unseen_part(rows).reshape(*dense.shape[:2], -1)
            total = total + unseen @ unseen.swapaxes(1, 2)
        return total

    def linear(self, theta: Array) -> Array:
        """R θ for S rows of θ, as (S, Q)."""
        require_memory(3 * len(theta) * len(self.mean), "The result", "Ask for less.")
        beta = np.empty((len(theta), len(self.mean)))
        for block, part in self._parts():
            beta[:, block.at] = np.tensordot(block.mixed(theta[:, part]), block.loading.T, 1)
        return beta

    def draws(self, theta: Array, rng: np.random.Generator) -> Array:
        """Draws of β, from draws of θ and fresh ones of the directions left out."""
        beta = self.linear(theta)
        beta += self.mean
        for block, _ in self._parts():
            if not block.is_reduced:
                continue
            for rows in parallel.slices(len(theta), 2**21 / block.at.size):
                width = block.root.shape[1]
                white = rng.standard_normal((rows.stop - rows.start, len(block.mix), width))
                unseen = (block.mix @ block.unseen_part(white)).reshape(-1, width)
                beta[rows, block.at] += (unseen @ block.root.T).reshape(-1, *block.at.shape)
        return beta

    def marginal_draws(
        self, theta: Array, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Positions in β and their draws, a few at a time. Only their marginals are right."""
        for block, part in self._parts():
            mixed, unseen = block.mixed(theta[:, part]), np.sqrt(block.unseen_variance())
            for j, positions in enumerate(block.at):
                for columns in parallel.slices(len(positions), 2**20 / len(theta)):
                    draws = self.mean[positions[columns]] + mixed[:, j] @ block.loading[columns].T
                    if block.is_reduced:
                        draws += unseen[j, columns] * rng.standard_normal(draws.shape)
                    yield positions[columns], draws

    def variances(self, cov: Array) -> Array:
        """The variances of β, from the covariance of θ."""
        variances = np.empty(len(self.mean))
        for block, part in self._parts():
            half = block.mixed(cov[part, part])
            for j, positions in enumerate(block.at):
                own = block.mixed(half[:, j].T)[:, j]
                variances[positions] = ((block.loading @ own) * block.loading).sum(axis=1)
            variances[block.at] += block.unseen_variance()
        return variances

    def covariance(self, cov: Array) -> Array:
        """The covariance of β, from that of θ."""
        count = len(self.mean)
        what = f"The covariance of {count:,} coefficients"
        require_memory(4 * count**2, what, "Use bse, or draws from sample().")
        full = self.linear(self.linear(cov).T)
        for block, _ in self._parts():
            if block.is_reduced:
                unseen = (block.root @ block.root.T).toarray() - block.loading @ block.loading.T
                at = block.at.ravel()
                full[np.ix_(at, at)] += np.kron(block.mix @ block.mix.T, unseen)
        return (full + full.T) / 2


def _product(tall: Array, small: Array) -> Array:
    """tall @ small in threads, row by row in memory so that a run of cases is contiguous."""
    out = np.empty((len(tall), small.shape[1]))
    parallel.each(lambda part: np.matmul(tall[part], small, out=out[part]), row_runs(tall))
    return out
