"""Which differences of utility a choice says are positive."""

from dataclasses import dataclass

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core.types import Array
from mnpbridge.numerics import stacks
from mnpbridge.orthant.batch import Batch
from mnpbridge.orthant.normal import UNBOUNDED


@dataclass(frozen=True)
class Contrasts:
    """The paper's −V̄_[−y]: the chosen utility less each other one on offer.

    Utilities are the J differences from the base. Cases with the same choice and choice set share
    a pattern. A pattern with fewer than d rivals is padded with zero rows, which stand for
    constraints that always hold.
    """

    matrices: Array  # (m, d, J)
    sizes: Array  # (m,) the number of real rows
    pattern: Array  # (n,)

    @classmethod
    def of(cls, choice: Array, available: Array | None, classes: int, base: int) -> "Contrasts":
        """For (n,) chosen classes, and (n, L) flags of what was on offer."""
        if available is None:
            chosen, rivals, pattern = np.arange(classes), ~np.eye(classes, dtype=bool), choice
        else:
            keys = np.column_stack([choice.astype(np.uint8), np.packbits(available, axis=1)])
            packed = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
            _, first, pattern = np.unique(packed, return_index=True, return_inverse=True)
            chosen, rivals = choice[first], available[first]
            rivals[np.arange(len(first)), chosen] = False
        sizes = rivals.sum(axis=1)
        which, rival = np.nonzero(rivals)
        row = np.cumsum(rivals, axis=1)[which, rival] - 1
        matrices = np.zeros((len(chosen), max(sizes.max(initial=0), 1), classes))
        matrices[which, row, chosen[which]], matrices[which, row, rival] = 1.0, -1.0
        return cls(np.delete(matrices, base, axis=2), sizes, pattern.astype(np.int64, copy=False))

    @classmethod
    def identity(cls, others: int, count: int) -> "Contrasts":
        """For `count` cases whose margins are their J utilities themselves."""
        return cls(np.eye(others)[None], np.array([others]), np.zeros(count, np.int64))

    def take(self, cases: Array | slice) -> "Contrasts":
        """The cases at these positions."""
        pattern = self.pattern[cases]
        if len(self.sizes) <= len(pattern):
            return Contrasts(self.matrices, self.sizes, pattern)
        used, pattern = np.unique(pattern, return_inverse=True)
        return Contrasts(self.matrices[used], self.sizes[used], pattern)

    @property
    def padding(self) -> Array:
        """(m, d): True for the rows that are not real."""
        return np.arange(self.matrices.shape[1]) >= self.sizes[:, None]

    def by_case(self, values: Array) -> Array:
        """Values for each pattern, as values for each case."""
        return values.take(self.pattern, axis=0)

    def lookup(self, values: Array) -> fused.Lookup:
        """`by_case`, for `compiler.fused`."""
        return fused.Lookup(values, self.pattern)

    def apply(self, matrices: Array, vectors: Array) -> Array:
        """Each case's vector, times the matrix of its pattern."""
        return fused.run(_apply, self.lookup(matrices), vectors)[0]

    def sandwich(self, outer: Array, middle: Array) -> Array:
        """Each case's symmetric matrix, between that of its pattern and the transpose of that."""
        return fused.run(_sandwich, self.lookup(outer), middle)[0]

    def margins(self, utilities: Array) -> Array:
        """(n, d) differences of (n, J) utilities."""
        return self.apply(self.matrices, utilities)

    def all_margins(self, utilities: Array) -> Array:
        """(S·n, d) differences of S sets of utilities, (S, n, J)."""
        margins = utilities.swapaxes(0, 1) @ self.by_case(self.matrices).swapaxes(1, 2)
        return margins.swapaxes(0, 1).reshape(-1, self.matrices.shape[1])

    def noise(self, error_cov: Array) -> Array:
        """Λ for each pattern, (..., m, d, d), from the differenced errors' covariance Ω."""
        noise = self.matrices @ error_cov[..., None, :, :] @ self.matrices.swapaxes(1, 2)
        return noise + self.padding[:, :, None] * np.eye(noise.shape[-1])

    def orthants(self, margins: Array, noise: Array, keys: Array | None = None) -> Batch:
        """The orthant problems of S sets of margins, (S·n, d).

        `noise` has a matrix for each pattern, (m, d, d), or for each set and pattern, (S, m, d, d).
        """
        sets = len(margins) // max(len(self.pattern), 1)
        pattern, sizes = self.pattern if sets == 1 else np.tile(self.pattern, sets), None
        if self.padding.any():
            sizes = self.sizes[pattern]
            margins = np.where(self.padding[pattern], UNBOUNDED, margins)
        if noise.ndim == 4:
            pattern = pattern + np.repeat(len(self.sizes) * np.arange(sets), len(self.pattern))
        return Batch(margins, noise.reshape(-1, *noise.shape[-2:]), pattern, sizes, keys)


def _apply(matrices: Array, vectors: Array) -> tuple[Array]:
    return (stacks.apply(matrices, vectors),)


def _sandwich(outer: Array, middle: Array) -> tuple[Array]:
    return (stacks.sandwich(outer, middle),)
