"""Standard errors that are clustered by person (Liang and Zeger, 1986).

With V a fit's own covariance and s_p the sum of person p's scores at the estimate, the sandwich is
V (c Σ s_p s_pᵀ + P) V. P is the prior's curvature, which is I in θ, and 0 for maximum likelihood.
So V comes back where the cases are independent, and where the prior dominates. For G persons, N
cases and k parameters, c = G/(G − 1) · (N − 1)/(N − k), as in Stata and statsmodels.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mnpbridge.backends import RBackend
from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference import auto, ep, known_cov, mle, person_scores
from mnpbridge.inference.laplace.bent import Bent
from mnpbridge.inference.laplace.posteriors import JointLaplace, Laplace, SimulatedMaximum
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.methods import Method
from mnpbridge.inference.mle.posterior import JointMaximumLikelihood
from mnpbridge.inference.run import Run, because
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
        if posterior.method in ("ep", "laplace", "mle"):
            return replace(estimates, posterior=clustered(posterior, self.persons))
        methods = "'laplace' or 'mle'" if estimates.spec.estimates_cov else "'ep' or 'mle'"
        if estimates.spec.estimates_cov and "chosen_because" in posterior.diagnostics:
            methods = "'mle'"  # `fit()` has tried Laplace.
        doubt = (
            f"method={posterior.method!r} cannot cluster by person, so the cases are treated as "
            "independent, and the intervals may be too narrow. "
            f"Use method={methods}{_or_random(posterior.problem)}."
        )
        doubted = replace(estimates, posterior=_doubted(posterior, doubt))
        vars(doubted)["chain_table"] = estimates.chain_table
        return doubted


def clustered(posterior: Posterior, persons: Array) -> Posterior:
    """A fit by EP, Laplace or maximum likelihood, with the sandwich in place of its covariance."""
    problem, count = posterior.problem, int(persons.max()) + 1
    if count == 1:
        return _doubted(posterior, _ONE_PERSON)
    root, scores, prior = _ingredients(posterior, persons)
    scores -= scores.mean(axis=0)  # Under a prior they do not add up to zero.
    # What the prior decides costs the data no degree of freedom.
    cases, spent = problem.weights.sum(), len(prior) - np.trace(prior)
    factor = count / (count - 1) * (cases - 1) / max(cases - spent, 1)
    ratios, axes = np.linalg.eigh(factor * scores.T @ scores + prior)
    root = root @ axes * np.sqrt(np.maximum(ratios, _LEAST))
    members: dict[str, Any] = {"cov": root[: problem.size] @ root[: problem.size].T}
    if isinstance(posterior, JointMaximumLikelihood | SimulatedMaximum | Laplace | JointLaplace):
        members["joint_root"] = root
    if isinstance(posterior, Laplace | JointLaplace):  # Their skewness is of independent cases.
        members["bends"] = posterior.bends[:0]
    diagnostics = posterior.diagnostics | {"cov_type": "clustered"}
    found = replace(posterior, diagnostics=diagnostics, **members)
    doubt = _too_few(problem, count, len(prior), ratios[0])
    return _doubted(found, doubt) if doubt else found


def _ingredients(posterior: Posterior, persons: Array) -> tuple[Array, Array, Array]:
    """A root of V; and the persons' scores and P in its coordinates, where V is I."""
    problem, theta = posterior.problem, posterior.mean
    if isinstance(posterior, JointLaplace | SimulatedMaximum):
        space, point, root = posterior.space, posterior.centre, posterior.joint_root
        if isinstance(posterior, JointLaplace):
            root = np.linalg.cholesky(Bent(point, root, posterior.bends).cov())
        scores = person_scores.simulated(problem, space, point, persons, root)
        return root, scores, _prior_curvature(space, point, root)
    if isinstance(posterior, JointMaximumLikelihood):
        root = posterior.joint_root
        scores = person_scores.by_moments(problem, theta, posterior.error_covs[0], persons, root)
    elif posterior.method != "ep" and mle.is_slow(problem):
        root = np.linalg.cholesky(posterior.cov)
        scores = person_scores.simulated(problem, Space.known(problem), theta, persons, root)
    else:
        root = np.linalg.cholesky(posterior.cov)
        scores = person_scores.by_moments(problem, theta, None, persons, root)
    return root, scores, posterior.is_bayesian * root.T @ root


def _prior_curvature(space: Space, point: Array, root: Array) -> Array:
    """The errors' prior is not concave everywhere, and can decide no more than all of V."""
    slopes = [space.log_prior(point - h)[1] - space.log_prior(point + h)[1] for h in 1e-4 * root.T]
    curvature = np.array(slopes) @ root / 2e-4
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors * np.clip(values, 0.0, 1.0) @ vectors.T


def _too_few(problem: Problem, persons: int, parameters: int, least_ratio: float) -> str:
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
        f"Compare them with cov_type='nonrobust'{_or_random(problem)}."
    )


def _or_random(problem: Problem) -> str:
    """Common factors cannot be combined with random coefficients."""
    return "" if problem.factors else ", or model the persons with random="


def _automatic(problem: Problem, run: Run) -> Posterior:
    if isinstance(run.backend, RBackend):
        return auto.fit(problem, run)
    if plain := known_cov.plain_laplace(problem):
        return because(plain, "EP would be slow, and these standard errors can be clustered too")
    return because(ep.approximate(problem), "EP's standard errors can be clustered by person")


def _doubted(posterior: Posterior, doubt: str) -> Posterior:
    return replace(posterior, doubts=(*posterior.doubts, doubt))
