"""The default prior with another scale for its slopes, as `prior="evidence"` needs.

The constants keep theirs. They hold the classes' shares, which are as far from equal as they like,
however little the other terms matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.column_stats import within_case_deviations
from mnpbridge.problem.basis import Basis, PriorBlock
from mnpbridge.problem.default_prior import default_basis

_MOST_TERMS = 2000
# So few terms add up to a constant by design, however few of the cases differ.
_FEW_TERMS = 20
# Shares of a sum of squares: that of collinear terms, and what a constant may leave unexplained.
_COLLINEAR, _UNEXPLAINED = 1e-10, 1e-8


@dataclass(frozen=True)
class Shrinkage:
    """For each block of the prior, the projection on the directions of θ that are constants."""

    data: ChoiceData
    basis: Basis
    projections: tuple[sparse.csr_array, sparse.csr_array]

    @classmethod
    def of(cls, data: ChoiceData) -> "Shrinkage":
        """Find the constants, however the formula spells them."""
        basis, layout, design = default_basis(data), data.coefficients, data.design
        # Combinations of coefficients that add the same to an alternative in every case.
        constants: list[tuple[Array, Array]] = []
        terms, values = _constant_among(design.case)
        if len(terms):
            constants += [(at[terms], values) for at in layout.case_at]
        offered = design.offered()[:, :, None]
        for at, attributes in (
            (layout.shared_at, design.shared),
            (layout.specific_at, design.specific),
        ):
            highest = attributes.max(axis=0, where=offered, initial=-np.inf)
            is_flat = highest <= attributes.min(axis=0, where=offered, initial=np.inf)
            flat = at[is_flat.all(axis=0)] if at.ndim == 1 else at[is_flat]
            constants += [(np.array([position]), np.ones(1)) for position in flat]
        if not len(terms):
            constants += _constants_among_attributes(data)
        case, rest = (_projection(block, constants) for block in (basis.case, basis.rest))
        return cls(data, basis, (case, rest))

    def at(self, factor: float) -> Basis:
        """The prior whose slopes have `factor` times their default SDs."""
        blocks = self.basis.case, self.basis.rest
        case, rest = (
            replace(block, root=(factor * block.root + (1 - factor) * block.root @ kept).tocsr())
            for block, kept in zip(blocks, self.projections, strict=True)
        )
        return Basis(self.basis.mean, case, rest).rotated_for(self.data)


def _constant_among(matrix: Array) -> tuple[Array, Array]:
    """Columns and multiples with a constant sum: an intercept, dummies, shares, a spline."""
    flat = np.flatnonzero((np.ptp(matrix, axis=0) <= 1e-14 * np.abs(matrix[0])) & (matrix[0] != 0))
    if len(flat):
        return flat[:1], 1 / matrix[0, flat[:1]]
    dummies = np.flatnonzero(((matrix == 0) | (matrix == 1)).all(axis=0))
    # As many dummies as cases add up to one by accident.
    if 0 < len(dummies) < min(len(matrix), _MOST_TERMS):
        columns = matrix[:, dummies]
        values = linalg.lstsq(columns.T @ columns, columns.sum(axis=0), cond=1e-12)[0]
        if np.abs(columns @ values - 1).max() < 1e-6:
            return dummies[np.abs(values) > 1e-6], values[np.abs(values) > 1e-6]
    overlap = matrix.sum(axis=0, keepdims=True) / np.sqrt(len(matrix))
    found = _sums_within(matrix, overlap, len(matrix))
    return next(found, (np.zeros(0, int), np.zeros(0)))


def _constants_among_attributes(data: ChoiceData) -> list[tuple[Array, Array]]:
    """Combinations of coefficients whose utilities differ in the same way in every case."""
    layout, offered = data.coefficients, data.design.offered()
    at = np.concatenate([layout.shared_at, layout.specific_at.T.ravel()])
    if not len(at):
        return []
    differences = np.insert(data.design.differences(layout, at), layout.base, 0.0, axis=1)
    deviations = within_case_deviations(differences, offered)
    # The cross-products of the alternatives' dummies, centred in the same way.
    gram = np.diag(offered.sum(axis=0)) - offered.T @ (offered / offered.sum(axis=1)[:, None])
    overlap = _whitening(gram).T @ deviations.sum(axis=0)
    found = _sums_within(deviations.reshape(-1, len(at)), overlap, offered.sum() - len(offered))
    return [(at[terms], values) for terms, values in found]


def _sums_within(matrix: Array, overlap: Array, freedom: int) -> Iterator[tuple[Array, Array]]:
    """Columns and their multiples whose sum is in the span of some orthonormal vectors.

    `overlap` has those vectors' products with the columns, which have `freedom` free entries. That
    many columns span anything by accident, so of a wide matrix, shorter runs are tried in turn.
    """
    count = matrix.shape[1]
    if count > _FEW_TERMS:
        freedom = min(freedom, len(np.unique(matrix, axis=0)))
    width = int(np.clip(0.9 * freedom - len(overlap), 2, _MOST_TERMS))
    for start in range(0, max(count - width, 0) + width // 2, width // 2):
        run = slice(start, min(start + width, count))
        gram = matrix[:, run].T @ matrix[:, run]
        white = _whitening(gram)
        _, cosines, axes = np.linalg.svd(overlap[:, run] @ white, full_matrices=False)
        for values in axes[cosines**2 > 1 - _UNEXPLAINED] @ white.T:
            sizes = np.abs(values) * np.sqrt(np.diag(gram))
            terms = np.flatnonzero(sizes > 1e-6 * sizes.max())
            yield start + terms, values[terms]
        if run.stop == count:
            return


def _whitening(gram: Array) -> Array:
    """Orthonormal combinations of the columns that have these cross-products, as its columns."""
    size = np.sqrt(np.diag(gram))
    scale = 1 / np.where(size > 0, size, np.inf)
    squares, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = squares > _COLLINEAR * squares.max(initial=0.0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(squares[kept])


def _projection(block: PriorBlock, constants: list[tuple[Array, Array]]) -> sparse.csr_array:
    """Centring lets a slope move the intercept, but never the reverse; so the diagonal suffices."""
    place, diagonal = {at: j for j, at in enumerate(block.at[0].tolist())}, block.root.diagonal()
    own = [
        ([place[at] for at in positions.tolist()], values)
        for positions, values in constants
        if int(positions[0]) in place
    ]
    projection = sparse.lil_array(block.root.shape)
    if own:
        used = np.unique(np.concatenate([columns for columns, _ in own]))
        directions = np.zeros((len(used), len(own)))
        for j, (columns, values) in enumerate(own):
            directions[np.searchsorted(used, columns), j] = values / diagonal[columns]
        # One constant may have been found twice.
        axes = linalg.orth(directions / np.linalg.norm(directions, axis=0), rcond=1e-4)
        projection[np.ix_(used, used)] = axes @ axes.T
    return projection.tocsr()
