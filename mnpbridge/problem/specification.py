"""Data, prior and error covariance together: a model, without its interface."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data import collinear
from mnpbridge.data.choices import ChoiceData
from mnpbridge.orthant import batch
from mnpbridge.problem import identification, random_cov
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.problem.default_prior import default_basis
from mnpbridge.problem.dual import Problem
from mnpbridge.problem.panel import Panel
from mnpbridge.problem.separation import separating_direction
from mnpbridge.sun import SUN

_LIKELIHOOD_EFFORT = batch.Effort(2048, 2048, 0.0)
# Beyond this the linear programme costs more than a fit.
_MOST_CHECKED_FOR_SEPARATION = 120
# Terms this nearly collinear are beyond the solver for maximum likelihood.
_SINGULAR = 1e-12


@dataclass(frozen=True)
class Specification:
    """`error_cov` is Ω; where that is estimated, it is the value for independent errors."""

    data: ChoiceData
    basis: Basis
    error_cov: Array
    estimates_cov: bool
    prior_label: str
    #: (r,) the scales of the half-normal priors of the SDs across persons, in the user's units.
    random_scale: Array | None = None
    #: (r, r) from the coefficients that those priors are on to the user's, where the two differ.
    random_centring: Array | None = None
    #: The number of common factors in an estimated Ω: 0 for a diagonal Σ, and None for any Ω.
    factors: int | None = None

    @cached_property
    def contrasts(self) -> Contrasts:
        """Those of the observed choices or rankings."""
        layout = self.data.coefficients
        if self.data.ranks is not None:
            return Contrasts.of_ranks(self.data.ranks, layout.base)
        available = self.data.design.available
        return Contrasts.of(self.data.choice, available, len(layout.classes), layout.base)

    @cached_property
    def problem(self) -> Problem:
        """What the solvers are given."""
        data = self.data
        problem = self.basis.problem(
            data.design, data.coefficients, self.contrasts, self.error_cov, data.weights
        )
        return replace(problem, factors=self.factors)

    @cached_property
    def panel(self) -> Panel:
        """What the solvers for random coefficients are given. A weight repeats its case.

        The repeats are the same person's; without persons, each is a person.
        """
        data, problem, random = self.data, self.problem, self.data.coefficients.random
        assert random is not None and self.random_scale is not None
        centring = np.eye(len(random.at)) if self.random_centring is None else self.random_centring
        mixing = centring / random.units
        terms = data.design.differences(data.coefficients, random.at) @ mixing
        total, counts = data.nobs, data.counts.astype(int)
        cells = total * problem.dim * (problem.size + len(random.at))
        checks.require_memory(3 * cells, f"Repeating the rows to {total:,} cases", "Use fewer.")
        order, starts = np.arange(len(counts)), np.arange(total + 1)
        if data.persons is not None:
            order = np.argsort(data.persons.codes, kind="stable")
            starts = np.append(0, np.bincount(data.persons.codes, counts).cumsum()).astype(int)
        if not np.array_equal(cases := np.repeat(order, counts[order]), np.arange(len(counts))):
            problem, terms = problem.take(cases), terms[cases]
        problem = replace(problem, weights=np.ones(total))
        weights = None if data.sampling is None else data.sampling[cases[starts[:-1]]]
        moves = self.basis.linear(np.eye(problem.size))[:, random.at]
        return Panel(
            problem, terms, starts, random.groups, self.random_scale * random.units, mixing,
            moves.T.copy(), self.estimates_cov, weights,
        )  # fmt: skip

    @property
    def given(self) -> Any:
        """What the methods for this kind of model take."""
        return self.panel if self.data.coefficients.random else self.problem

    @property
    def person_labels(self) -> pd.Index:
        """Those of the persons; without any, those of the cases."""
        persons = self.data.persons
        return (self.data.table.index if persons is None else persons.labels).copy()

    @property
    def first_persons(self) -> Array:
        """For each of those labels, the first person of `panel` that has it."""
        if self.data.persons is not None:
            return np.arange(len(self.data.persons.labels))
        return (np.cumsum(self.data.counts) - self.data.counts).astype(int)

    def at(self, beta: Array, error_cov: Array) -> "Specification":
        """The model in which θ = 0 stands for these coefficients, and Ω is known."""
        basis = replace(self.basis, mean=beta)
        return replace(self, basis=basis, error_cov=error_cov, estimates_cov=False, factors=None)

    def require_orthants(self, what: str, remedy: str) -> None:
        """Refuse, by name, what needs the posterior to be a SUN."""
        if not self.contrasts.is_orthant.all():
            cases = self.data.table.index[~self.contrasts.by_case(self.contrasts.is_orthant)]
            raise DataError(
                f"{what} cannot take the ties in the cases {listing(cases, 4)}: with ties in the "
                "middle of a ranking, or two groups of ties that meet, the posterior is no SUN. "
                f"{remedy}"
            )

    @property
    def clusters(self) -> Array | None:
        """Each case's person, if there are persons and the model itself ignores them."""
        persons = self.data.persons
        return None if persons is None or self.data.coefficients.random else persons.codes

    def without_prior(self) -> "Specification":
        """For maximum likelihood. The default prior's basis only makes the problem well scaled."""
        self._require_unique_maximum()
        if self.estimates_cov and self.factors is None:
            self._require_all_pairs()
        if self.estimates_cov and not self.data.coefficients.random:
            self._require_identified_errors()
        if self._random_fault:
            raise DataError(f"The likelihood has no unique maximum. {self._random_fault}")
        basis = default_basis(self.data).rotated_for(self.data)
        scale, centring = random_cov.prior(None, self.data)
        return replace(
            self, basis=basis, prior_label="none", random_scale=scale, random_centring=centring
        )

    @cached_property
    def _random_fault(self) -> str:
        return identification.fault(self.data, self.error_cov, self.estimates_cov)

    def _require_unique_maximum(self) -> None:
        """The solver would refuse as well, but it knows no names."""
        data, faults = self.data.informative, []
        if idle := collinear.idle_terms(data):
            faults.append(f"The columns {listing(idle)} are constant.")
        if (found := collinear.find(data, _SINGULAR)).terms:
            faults.append(f"{found.describe()}.")
        if faults:
            raise DataError(
                f"The likelihood has no unique maximum. {' '.join(faults)} Remove such terms, or "
                "let a prior decide, with method='ep' or 'mcmc'."
            )

    def _require_all_pairs(self) -> None:
        """Ω is the variances of the errors' pairwise differences, and a case sees only its own."""
        offered, classes = self.data.design.offered().astype(float), self.data.classes
        apart = np.argwhere(np.triu(offered.T @ offered == 0, 1))
        if len(apart):
            raise DataError(
                "The likelihood has no unique maximum. The alternatives "
                f"{listing([(classes[j], classes[k]) for j, k in apart])} are never on offer "
                "together, so nothing measures their covariance. Use method='mcmc', or a known "
                "error_cov."
            )

    def _require_identified_errors(self) -> None:
        if identification.leaves_errors_open(self.data, self.error_cov, self.factors):
            raise DataError(
                "The likelihood has no unique maximum. The cases are too much alike to tell the "
                "errors' covariance from the coefficients, so it is flat there. Use "
                "method='mcmc', or a simpler error_cov."
            )

    def log_likelihoods(self, beta: Array, error_covs: Array, effort: batch.Effort) -> Array:
        """Proposition 1, case by case: (S, n) for S rows of β and S (or one) values of Ω."""
        data, contrasts = self.data, self.contrasts
        utilities = data.coefficients.from_base(data.design.utilities(beta, data.coefficients))
        keys = np.tile(np.arange(len(data.design)), len(beta))
        margins, noise = contrasts.all_margins(utilities), contrasts.noise(error_covs)
        cases = contrasts.orthants(margins, noise, keys)
        return batch.log_prob(cases, effort).reshape(len(beta), -1)

    def log_likelihood(self, beta: Array, error_cov: Array) -> float:
        """Proposition 1."""
        by_case = self.log_likelihoods(beta[None], error_cov, _LIKELIHOOD_EFFORT)[0]
        return float(by_case @ self.data.weights)

    def posterior(self) -> SUN:
        """Theorem 1. It leaves out the fixed coefficients."""
        return sun_of(self.problem, self.basis, ~self.data.coefficients.is_fixed)

    def warn_of_weak_data(self) -> None:
        """Say where the prior has to do the data's work."""
        layout, problem = self.data.coefficients, self.problem
        has_attributes = layout.shared_terms or layout.specific_terms
        if self.estimates_cov and not (has_attributes or self.data.shows_orders):
            warn(
                "No attribute varies over the alternatives, so the errors' covariance is barely "
                "identified and its estimate rests on the prior. Consider a known covariance.",
                DataWarning,
            )
        if self._random_fault:
            warn(f"{self._random_fault} As it is, the estimates rest on the prior.", DataWarning)
        random_cov.warn_of_far_origins(self.data, self.random_centring)
        # With as many coefficients as constraints, separation is no news.
        is_small = layout.size <= min(_MOST_CHECKED_FOR_SEPARATION, problem.constraints - 1)
        if is_small and separating_direction(problem) is not None:
            warn(
                "The classes are separated: some combination of the terms predicts part of "
                "the choices perfectly. Only the prior keeps those coefficients finite.",
                DataWarning,
            )


def sun_of(problem: Problem, basis: Basis, kept: Array | slice) -> SUN:
    """Theorem 1, for the prior N(ξ, Ω) of some coefficients: with s² the diagonal of X̄ΩX̄ᵀ + Λ,

    Δ = ω⁻¹ΩX̄ᵀs⁻¹, γ = s⁻¹X̄ξ and Γ = s⁻¹(X̄ΩX̄ᵀ + Λ)s⁻¹.
    """
    cells = (problem.constraints + len(basis.mean)) ** 2
    checks.require_memory(10 * cells, "The SUN of Theorem 1", "Use fit() instead.")
    # With Ω = RRᵀ the rows are X̄R. Through Ω itself, a term far from zero would lose digits.
    rows, margins, noise = problem.expanded().stacked()
    omega = basis.covariance(np.eye(problem.size))[kept][:, kept]
    total = rows @ rows.T + noise
    s = np.sqrt(np.diag(total))
    delta = basis.linear(rows).T[kept] / np.outer(np.sqrt(np.diag(omega)), s)
    return SUN(basis.mean[kept], omega, delta, margins / s, total / np.outer(s, s))
