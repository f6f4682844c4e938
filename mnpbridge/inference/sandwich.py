"""Standard errors that are clustered by person (Liang and Zeger, 1986).

With V a fit's own covariance and s_p the sum of person p's scores at the estimate, the sandwich is
V (c Σ s_p s_pᵀ + P) V. The prior's precision P is I for EP and 0 for maximum likelihood, so V comes
back where the cases are independent, and where the prior dominates. For G persons, N cases and k
parameters, c = G/(G − 1) · (N − 1)/(N − k), as in Stata and statsmodels.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mnpbridge.backends import RBackend
from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference import auto, ep
from mnpbridge.inference.methods import Method
from mnpbridge.inference.mle.posterior import JointMaximumLikelihood
from mnpbridge.inference.run import Run, because
from mnpbridge.orthant import batch
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.problem.dual import Problem

_FEW_PERSONS = 30
# As shares of the fit's own variance in some direction: one that shows that the persons' scores
# say nothing of it, and the least that keeps the covariance positive definite.
_COLLAPSED, _LEAST = 1e-3, 1e-8
_ONE_PERSON = (
    "All cases belong to one person, so the standard errors cannot be clustered, and the cases are "
    "treated as independent. Check panel=."
)


@dataclass(frozen=True)
class Clustering:
    """What `fit` does about a panel without random coefficients."""

    persons: Array | None  # (n,) codes; None to do nothing

    @classmethod
    def of(cls, persons: Array | None, method: str, options: dict[str, Any]) -> "Clustering":
        """Takes `cov_type` out of the options, unless it is PFM-B's own."""
        asked = options.get("cov_type", "robust")
        if isinstance(asked, str) and asked == "nonrobust":
            del options["cov_type"]
            return cls(None)
        if persons is not None and method != "pfm":
            checks.one_of("cov_type", asked, ("clustered", "robust", "nonrobust"))
            options.pop("cov_type", None)
        return cls(persons)

    def solver(self, solve: Method) -> Method:
        """The automatic choice must be one that has a sandwich."""
        return _automatic if self.persons is not None and solve is auto.fit else solve

    def applied(self, estimates: Estimates) -> Estimates:
        """With the sandwich, or else a doubt. It follows `assessed`, which resets the doubts."""
        if self.persons is None:
            return estimates
        posterior = estimates.posterior
        if posterior.method in ("ep", "mle"):
            return replace(estimates, posterior=clustered(posterior, self.persons))
        methods = "'mle'" if estimates.spec.estimates_cov else "'ep' or 'mle'"
        doubt = (
            f"method={posterior.method!r} cannot cluster by person, so the cases are treated as "
            "independent, and the intervals may be too narrow. Model the persons with random=, or "
            f"use method={methods}."
        )
        doubted = replace(estimates, posterior=_doubted(posterior, doubt))
        vars(doubted)["chain_table"] = estimates.chain_table
        return doubted


def clustered(posterior: Posterior, persons: Array) -> Posterior:
    """A fit by EP or maximum likelihood, with the sandwich in place of its covariance."""
    problem, count = posterior.problem, int(persons.max()) + 1
    if count == 1:
        return _doubted(posterior, _ONE_PERSON)
    if isinstance(posterior, JointMaximumLikelihood):
        root, error_cov = posterior.joint_root, posterior.error_covs[0]
    else:
        root, error_cov = np.linalg.cholesky(posterior.cov), None
    # In the coordinates of the root, V is I.
    scores = _scores(problem, posterior.mean, error_cov, persons, root)
    scores -= scores.mean(axis=0)  # Under a prior they do not add up to zero.
    prior = posterior.is_bayesian * root.T @ root
    # What the prior decides costs the data no degree of freedom.
    cases, spent = problem.weights.sum(), len(prior) - np.trace(prior)
    factor = count / (count - 1) * (cases - 1) / max(cases - spent, 1)
    ratios, axes = np.linalg.eigh(factor * scores.T @ scores + prior)
    root = root @ axes * np.sqrt(np.maximum(ratios, _LEAST))
    members: dict[str, Any] = {"cov": root[: problem.size] @ root[: problem.size].T}
    if error_cov is not None:
        members["joint_root"] = root
    diagnostics = posterior.diagnostics | {"cov_type": "clustered"}
    found = replace(posterior, diagnostics=diagnostics, **members)
    doubt = _too_few(count, len(prior), ratios[0])
    return _doubted(found, doubt) if doubt else found


def _scores(
    problem: Problem, theta: Array, error_cov: Array | None, persons: Array, root: Array
) -> Array:
    """Each person's gradient along the columns of `root`: in θ, or in (θ, vec Ω) if Ω is given."""
    if error_cov is not None:
        problem = replace(problem, error_cov=error_cov)

    def part(some: Problem, cases: slice) -> tuple[list[tuple[Array, Array]]]:
        _, slope, hessian = batch.derivatives(some.orthants(some.margins(theta) + some.offset))
        scores = np.einsum("nd,ndq->nq", slope, some.rows())
        if error_cov is not None:
            contrasts = some.contrasts.by_case(some.contrasts.matrices)
            by_noise = (hessian + slope[:, :, None] * slope[:, None, :]) / 2
            by_cov = contrasts.swapaxes(1, 2) @ by_noise @ contrasts
            scores = np.hstack([scores, by_cov.reshape(len(some), -1)])
        present, place = np.unique(persons[cases], return_inverse=True)
        adder = sparse.csr_array((some.weights, (place, np.arange(len(some)))))
        return ([(present, adder @ scores @ root)],)

    totals = np.zeros((persons.max() + 1, root.shape[1]))
    for present, sums in problem.add_up(part)[0]:
        totals[present] += sums
    return totals


def _too_few(persons: int, parameters: int, least_ratio: float) -> str:
    if persons <= parameters:
        fault = f"There are only {persons:,} persons for {parameters:,} parameters"
    elif persons < _FEW_PERSONS:
        fault = f"There are only {persons} persons"
    elif least_ratio < _COLLAPSED:
        fault = "Some combination of the coefficients rests on very few persons"
    else:
        return ""
    return (
        f"{fault}, so the clustered standard errors are unreliable, and may be far too small. "
        "Compare them with cov_type='nonrobust', or model the persons with random=."
    )


def _automatic(problem: Problem, run: Run) -> Posterior:
    if isinstance(run.backend, RBackend):
        return auto.fit(problem, run)
    return because(ep.approximate(problem), "EP's standard errors can be clustered by person")


def _doubted(posterior: Posterior, doubt: str) -> Posterior:
    return replace(posterior, doubts=(*posterior.doubts, doubt))
