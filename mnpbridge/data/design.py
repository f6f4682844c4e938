"""Design matrices, and where each coefficient stands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Label, label_index

SHARED = "(all)"


@dataclass(frozen=True)
class RandomTerms:
    """The r coefficients that are normal across persons."""

    at: Array  # (r,) positions in β, ascending
    groups: Array  # (r,) two coefficients are correlated if theirs are equal
    units: Array  # (r,) the spread of each one's term, so that SD × unit is free of units


@dataclass(frozen=True)
class MovingTerms:
    """The m coefficients that follow a random walk over time."""

    at: Array  # (m,) positions in β, ascending
    groups: Array  # (m,) the number of each one's term, which has one drift


@dataclass(frozen=True)
class Coefficients:
    """The names and order of the coefficients: class by class, then the shared ones."""

    classes: tuple[Label, ...]
    base: int
    case_terms: Sequence[str]
    shared_terms: Sequence[str] = ()
    specific_terms: Sequence[str] = ()
    random: RandomTerms | None = None
    #: (Q,) the values at which some are held, and NaN for the others.
    fixed: Array | None = None
    moving: MovingTerms | None = None

    def __post_init__(self) -> None:
        names = pd.Index([*self.case_terms, *self.specific_terms])
        if names.has_duplicates:
            raise DataError(f"The term {listing(names[names.duplicated()])} is in the model twice.")
        if self.shared_terms and SHARED in self.classes:
            raise DataError(f"The label {SHARED!r} is kept for shared coefficients. Rename it.")

    @cached_property
    def others(self) -> Array:
        """The J = L − 1 classes that are not the base."""
        return np.delete(np.arange(len(self.classes)), self.base)

    def from_base(self, utilities: Array) -> Array:
        """Utilities (..., L) as their J differences from the base."""
        return utilities[..., self.others] - utilities[..., [self.base]]

    @cached_property
    def _starts(self) -> Array:
        widths = np.full(len(self.classes), len(self.case_terms) + len(self.specific_terms))
        widths[self.base] = len(self.specific_terms)
        return np.concatenate([[0], np.cumsum(widths)])

    @property
    def size(self) -> int:
        """Q, the number of coefficients."""
        return int(self._starts[-1]) + len(self.shared_terms)

    @cached_property
    def is_fixed(self) -> Array:
        """(Q,) flags."""
        return np.zeros(self.size, bool) if self.fixed is None else ~np.isnan(self.fixed)

    @property
    def fixed_terms(self) -> list[str]:
        """Those of which no coefficient is estimated."""
        if self.fixed is None:
            return []
        terms = self.index.get_level_values("term")
        return list(terms.difference(terms[~self.is_fixed]))

    def with_fixed(self, beta: Array) -> Array:
        """These values, but for the fixed ones."""
        return beta if self.fixed is None else np.where(self.is_fixed, self.fixed, beta)

    @cached_property
    def case_at(self) -> Array:
        """(J, p) positions of the coefficients of case covariates."""
        return self._starts[self.others, None] + np.arange(len(self.case_terms))

    @cached_property
    def specific_at(self) -> Array:
        """(L, k) positions of the attributes' coefficients for each alternative."""
        return self._starts[1:, None] + np.arange(-len(self.specific_terms), 0)

    @cached_property
    def shared_at(self) -> Array:
        """(s,) positions of the shared coefficients."""
        return self._starts[-1] + np.arange(len(self.shared_terms))

    @cached_property
    def index(self) -> pd.MultiIndex:
        """(alternative, term) for each coefficient."""
        alternative, term = np.empty(self.size, int), np.empty(self.size, object)
        alternative[self.case_at], term[self.case_at] = self.others[:, None], self.case_terms
        alternative[self.specific_at] = np.arange(len(self.classes))[:, None]
        term[self.specific_at] = self.specific_terms
        alternative[self.shared_at], term[self.shared_at] = len(self.classes), self.shared_terms
        return pair_index([*self.classes, SHARED], alternative, term)


@dataclass(frozen=True, kw_only=True)
class Unrolled(Coefficients):
    """Those of a dynamic model, followed by the shifts of the m moving ones at each of K times."""

    moving: MovingTerms
    times: Array  # (K,) ascending

    @property
    def size(self) -> int:
        """Q + K m."""
        return super().size + len(self.times) * len(self.moving.at)

    def shifts(self, beta: Array) -> Array:
        """A view, (S, K, m), of S rows of coefficients."""
        return beta[:, super().size :].reshape(len(beta), len(self.times), -1)


def pair_index(
    labels: Sequence[Label], codes: Array, terms: Sequence[str] | Array
) -> pd.MultiIndex:
    """An index of (labels[code], term), whose levels keep their order and types."""
    used, alternative = np.unique(codes, return_inverse=True)
    term, names = pd.factorize(pd.Index(terms))
    levels = [label_index(labels[i] for i in used), names]
    return pd.MultiIndex(levels, [alternative, term], names=["alternative", "term"])  # type: ignore[arg-type]


def matching_terms(found: Array, expected: Array, whole: Array) -> Array:
    """Which terms (the last axis) are as expected, but for rounding at the size of `whole`."""
    if found.shape != expected.shape:
        return np.zeros(max(expected.shape[-1], 1), bool)
    margin = 1e-9 * np.maximum(whole.max(axis=0), -whole.min(axis=0))
    return ~(np.abs(found - expected) > margin).any(axis=tuple(range(found.ndim - 1)))


@dataclass(frozen=True)
class Design:
    """The terms of n cases. Attributes of an alternative that is not on offer are zero."""

    case: Array  # (n, p)
    shared: Array  # (n, L, s)
    specific: Array  # (n, L, k)
    available: Array | None  # (n, L); None if everything is
    times: Array | None = None  # (n,) as a Table's

    def __len__(self) -> int:
        return len(self.case)

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        """`case`, `shared` and `specific`."""
        return self.case, self.shared, self.specific

    def take(self, cases: Array | slice) -> "Design":
        """The cases at these positions."""
        available = None if self.available is None else self.available[cases]
        times = None if self.times is None else self.times[cases]
        return Design(self.case[cases], self.shared[cases], self.specific[cases], available, times)

    def offered(self) -> Array:
        """`available`, spelt out."""
        return np.ones(self.shared.shape[:2], bool) if self.available is None else self.available

    def utilities(self, beta: Array, layout: Coefficients) -> Array:
        """Mean utilities (S, n, L) for S rows of coefficients."""
        utility = np.zeros((len(beta), *self.shared.shape[:2]))
        utility[:, :, layout.others] = self.case @ beta[:, layout.case_at].swapaxes(1, 2)
        if layout.shared_terms:
            utility += np.tensordot(beta[:, layout.shared_at], self.shared, (1, 2))
        if layout.specific_terms:
            utility += np.einsum("nlk,slk->snl", self.specific, beta[:, layout.specific_at])
        if isinstance(layout, Unrolled) and self.times is not None:
            shifts = layout.shifts(beta).swapaxes(0, 1)[np.searchsorted(layout.times, self.times)]
            moved = shifts @ self.columns(layout, layout.moving.at).swapaxes(1, 2)
            utility += moved.swapaxes(0, 1)
        return utility

    def differences(self, layout: Coefficients, positions: Array) -> Array:
        """(n, J, len(positions)): how these coefficients enter the differences from the base."""
        is_shared = np.array_equal(positions, layout.shared_at)
        rows = self.shared if is_shared else self.columns(layout, positions)
        found = rows.take(layout.others, axis=1)
        found -= rows[:, [layout.base]].repeat(len(layout.others), axis=1)
        return found

    def columns(self, layout: Coefficients, positions: Array) -> Array:
        """(n, L, len(positions)): how they enter the utilities."""
        column = np.full(layout.size, -1)
        column[positions] = np.arange(len(positions))
        rows = np.zeros((*self.shared.shape[:2], len(positions)))

        def put(alternative: int, at: Array, values: Array) -> None:
            wanted = column[at] >= 0
            rows[:, alternative, column[at][wanted]] = values[:, wanted]

        for j, alternative in enumerate(layout.others):
            put(alternative, layout.case_at[j], self.case)
        for alternative in range(len(layout.classes)):
            put(alternative, layout.shared_at, self.shared[:, alternative])
            put(alternative, layout.specific_at[alternative], self.specific[:, alternative])
        return rows
