"""The dual model with tastes that differ between persons. For case i of person p,

    z_i = A_i θ + B_i u_p + c_i + e_i,   u_p ~ N(0, W).

The tastes u are the deviations of the coefficients from their means, on terms of unit spread that
may also be centred.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.problem.dual import Problem


@dataclass(frozen=True)
class Panel:
    """P persons with r tastes. A person's cases are neighbours, and each has the weight 1."""

    problem: Problem
    terms: Array  # (n, J, r), so that B_i = D_i terms_i
    starts: Array  # (P + 1,) each person's first case, then n
    groups: Array  # (r,) tastes are correlated only within a group
    scales: Array  # (r,) of the half-normal priors of their SDs
    mixing: Array  # (r, r) from the tastes to the deviations of the user's coefficients
    centres: Array  # (r, q) how θ moves those coefficients
    estimates_cov: bool
    weights: Array | None = None  # (P,) sampling weights

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def owners(self) -> Array:
        """(n,) the person of each case."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def rows(self) -> Array:
        """B_i, as (n, d, r)."""
        return self.problem.contrasts.by_case(self.problem.contrasts.matrices) @ self.terms

    def by_person(self, values: Array) -> Array:
        """The sums of (n, ...) values over each person's cases."""
        return np.add.reduceat(values, self.starts[:-1])

    def take(self, persons: Array | slice) -> "Panel":
        """The panel of some persons, with the cases of a slice as views."""
        counts = np.diff(self.starts)[persons]
        starts = np.concatenate([[0], np.cumsum(counts)])
        cases: Array | slice
        if isinstance(persons, slice):
            cases = slice(self.starts[persons.start], self.starts[persons.stop])
        else:
            cases = np.repeat(self.starts[persons] - starts[:-1], counts) + np.arange(starts[-1])
        problem, weights = (
            self.problem.take(cases),
            None if self.weights is None else self.weights[persons],
        )
        return replace(
            self, problem=problem, terms=self.terms[cases], starts=starts, weights=weights
        )

    def runs(self, cases: float) -> list[slice]:
        """The persons, in runs of about this many cases or fewer."""
        total = len(self.problem)
        marks = np.linspace(0, total, int(np.ceil(total / cases)) + 1)
        ends = np.unique(np.searchsorted(self.starts, marks)).tolist()
        return [slice(first, last) for first, last in zip(ends[:-1], ends[1:], strict=True)]
