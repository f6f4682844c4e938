"""The default prior with another scale for its slopes, as `prior="evidence"` needs.

The constants keep theirs. They hold the classes' shares, which are as far from equal as they like,
however little the other terms matter.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.problem.basis import Basis, Block
from mnpbridge.problem.prior import default_basis

_MOST_DUMMIES = 2000


@dataclass(frozen=True)
class Shrinkage:
    """For each block of the prior, the projection on the directions of θ that are constants."""

    data: ChoiceData
    basis: Basis
    projections: tuple[Any, Any]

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
        case, rest = (_projection(block, constants) for block in (basis.case, basis.rest))
        return cls(data, basis, (case, rest))

    def at(self, factor: float) -> Basis:
        """The prior whose slopes have `factor` times their default SDs."""
        case, rest = (
            replace(block, root=(factor * block.root + (1 - factor) * block.root @ kept).tocsr())
            for block, kept in zip(
                (self.basis.case, self.basis.rest), self.projections, strict=True
            )
        )
        return Basis(self.basis.mean, case, rest).rotated_for(self.data)


def _constant_among(matrix: Array) -> tuple[Array, Array]:
    """Columns and their multiples that add up to one: an intercept, or a full set of dummies."""
    flat = np.flatnonzero((np.ptp(matrix, axis=0) <= 1e-14 * np.abs(matrix[0])) & (matrix[0] != 0))
    if len(flat):
        return flat[:1], 1 / matrix[0, flat[:1]]
    dummies = np.flatnonzero(((matrix == 0) | (matrix == 1)).all(axis=0))
    # As many dummies as cases add up to one by accident.
    if 0 < len(dummies) < min(len(matrix), _MOST_DUMMIES):
        columns = matrix[:, dummies]
        values = linalg.lstsq(columns.T @ columns, columns.sum(axis=0), cond=1e-12)[0]
        if np.abs(columns @ values - 1).max() < 1e-6:
            return dummies[np.abs(values) > 1e-6], values[np.abs(values) > 1e-6]
    return np.zeros(0, int), np.zeros(0)


def _projection(block: Block, constants: list[tuple[Array, Array]]) -> Any:
    """Centring lets a slope move the intercept, but never the reverse; so the diagonal suffices."""
    place, diagonal = {at: j for j, at in enumerate(block.at[0].tolist())}, block.root.diagonal()
    projection = sparse.lil_array(block.root.shape)
    for positions, values in constants:
        if int(positions[0]) in place:
            columns = np.array([place[at] for at in positions.tolist()])
            direction = values / diagonal[columns]
            projection[np.ix_(columns, columns)] = np.outer(direction, direction) / (
                direction @ direction
            )
    return projection.tocsr()
