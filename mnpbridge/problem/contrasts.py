"""Which differences of utility a choice or a ranking says are positive."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core.types import Array
from mnpbridge.numerics import stacks
from mnpbridge.orthant import tiers as tiered
from mnpbridge.orthant.batch import Batch
from mnpbridge.orthant.normal import UNBOUNDED
from mnpbridge.orthant.rankings import Rankings

# With more utilities, picking two is faster than a product with a matrix for each case.
_MOST_MULTIPLIED = 4


@dataclass(frozen=True)
class Contrasts:
    """The paper's −V̄_[−y]: the chosen utility less each other one on offer.

    Utilities are the J differences from the base. Cases with the same choice and choice set share
    a pattern. A pattern with fewer than d rivals is padded with zero rows, which stand for
    constraints that always hold. The rows of a ranking are the margins of `orthant.tiers`.
    """

    #: (2, m, d) the winner and the loser of each row, with J for the base; in padding, both are J.
    pairs: Array
    others: int  # J
    sizes: Array  # (m,) the number of real rows
    pattern: Array  # (n,)
    #: (m, d + 1) as in `orthant.tiers`; None if each pattern has one winner and says no more.
    tiers: Array | None = None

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
        places = np.insert(np.arange(classes - 1), base, classes - 1).astype(np.int16)
        pairs = np.full((2, len(chosen), max(sizes.max(initial=0), 1)), classes - 1, np.int16)
        is_real = np.arange(pairs.shape[2]) < sizes[:, None]
        np.copyto(pairs[0], places[chosen, None], where=is_real)
        pairs[1][is_real] = np.broadcast_to(places, rivals.shape)[rivals]
        return cls(pairs, classes - 1, sizes, pattern.astype(np.int64, copy=False))

    @classmethod
    def of_ranks(cls, ranks: Array, base: int) -> "Contrasts":
        """For (n, L) tiers from 0, with −1 off offer. A case with a single tier says nothing."""
        ranks, classes = np.ascontiguousarray(ranks, np.int16), ranks.shape[1]
        keys = ranks.view(f"V{2 * classes}").ravel()
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        tiers, members = tiered.arranged(ranks[first])
        tiers[tiers.max(axis=1) == 0, 1:] = -1
        sizes = (tiers[:, 1:] >= 0).sum(axis=1)
        tiers = np.ascontiguousarray(tiers[:, : max(sizes.max(), 1) + 1])
        places = np.insert(np.arange(classes - 1), base, classes - 1).astype(np.int16)[members]
        pairs = np.take_along_axis(places[None], tiered.ends(tiers), 2)
        pairs[:, tiers[:, 1:] < 0] = classes - 1
        are_choices = (np.abs(tiers[:, 1:]) == 1).all()
        return cls(pairs, classes - 1, sizes, pattern, None if are_choices else tiers)

    @classmethod
    def identity(cls, others: int, count: int) -> "Contrasts":
        """For `count` cases whose margins are their J utilities themselves."""
        pairs = np.array([[np.arange(others)], [np.full(others, others)]])
        return cls(pairs, others, np.array([others]), np.zeros(count, np.int64))

    def __setstate__(self, state: dict[str, Array]) -> None:
        """Older pickles hold the matrices alone."""
        vars(self).update(state)
        if "pairs" not in state:
            others = state["matrices"].shape[2]
            ends = [state["matrices"] > 0, state["matrices"] < 0]
            pairs = np.where(np.any(ends, axis=3), np.argmax(ends, axis=3), others)
            vars(self).update(pairs=pairs, others=others)

    @property
    def dim(self) -> int:
        """d."""
        return self.pairs.shape[2]

    @cached_property
    def matrices(self) -> Array:
        """(m, d, J). With many classes and choice sets, these are larger than the data."""
        units = np.eye(self.others + 1, self.others)
        return units[self.pairs[0]] - units[self.pairs[1]]

    def take(self, cases: Array | slice) -> "Contrasts":
        """The cases at these positions."""
        pattern = self.pattern[cases]
        if len(self.sizes) <= len(pattern):
            some = replace(self, pattern=pattern)
            vars(some).update(
                {x: vars(self)[x] for x in ("matrices", "is_orthant") & vars(self).keys()}
            )
            return some
        used, pattern = np.unique(pattern, return_inverse=True)
        tiers = None if self.tiers is None else self.tiers[used]
        return Contrasts(self.pairs[:, used], self.others, self.sizes[used], pattern, tiers)

    @cached_property
    def is_orthant(self) -> Array:
        """(m,) whether the rows are all the constraints, as the paper's algorithms need."""
        return self.sizes >= 0 if self.tiers is None else tiered.is_orthant(self.tiers)

    def inequalities(self) -> "Contrasts":
        """With a row for every constraint. Where ties make them more than d, Λ is singular."""
        if self.tiers is None or self.is_orthant.all():
            return self
        tiers, (winners, losers) = self.tiers, self.pairs
        members = np.column_stack([winners[:, 0], np.where(tiers[:, 1:] > 0, losers, winners)])
        beats = (tiers[:, :, None] >= 0) & (tiers[:, :, None] + 1 == tiers[:, None, :])
        sizes, (pattern, better, worse) = beats.sum(axis=(1, 2)), np.nonzero(beats)
        pairs = np.full((2, len(sizes), sizes.max()), self.others, np.int16)
        pairs[:, np.arange(sizes.max()) < sizes[:, None]] = members[pattern, [better, worse]]
        return Contrasts(pairs, self.others, sizes, self.pattern)

    def only(self, rows: Array) -> "Contrasts":
        """With one constraint for each case: that at its place in `rows`, (n,)."""
        pairs, sizes = self.pairs[:, self.pattern, rows, None], rows < self.by_case(self.sizes)
        return Contrasts(pairs, self.others, sizes.astype(int), np.arange(len(rows)))

    @property
    def padding(self) -> Array:
        """(m, d): True for the rows that are not real."""
        return np.arange(self.dim) >= self.sizes[:, None]

    def classes(self) -> tuple[Array, Array]:
        """Each pattern's chosen class (m,) and rivals (m, d). The base is J, and padding −1."""
        rivals = np.where(self.padding, -1, self.pairs[1])
        return self.pairs[0, :, 0].astype(np.int64), rivals.astype(np.int16, copy=False)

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
        if self.others <= _MOST_MULTIPLIED:
            return self.apply(self.matrices, utilities)
        padded = np.column_stack([utilities, np.zeros(len(utilities))])
        winners, losers = (np.take_along_axis(padded, self.by_case(x), 1) for x in self.pairs)
        return winners - losers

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
        tiers = None if self.tiers is None or self.is_orthant.all() else self.tiers[pattern]
        if noise.ndim == 4:
            pattern = pattern + np.repeat(len(self.sizes) * np.arange(sets), len(self.pattern))
        return Batch(margins, noise.reshape(-1, *noise.shape[-2:]), pattern, sizes, keys, tiers)

    def rankings(self, margins: Array, error_cov: Array, keys: Array) -> Rankings:
        """The cases of a ranking, for their simulator."""
        assert self.tiers is not None
        return Rankings(
            margins, self.noise(error_cov), self.pattern, self.by_case(self.tiers), keys
        )


def _apply(matrices: Array, vectors: Array) -> tuple[Array]:
    return (stacks.apply(matrices, vectors),)


def _sandwich(outer: Array, middle: Array) -> tuple[Array]:
    return (stacks.sandwich(outer, middle),)
