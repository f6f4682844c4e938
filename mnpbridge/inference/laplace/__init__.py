"""The corrected Laplace approximation, for a known or an estimated Ω.

`surface`, `search` and `polish` serve random coefficients too.
"""

from mnpbridge.core import checks, progress
from mnpbridge.inference import mle
from mnpbridge.inference.laplace import correction, maximum, mode, search, self_check
from mnpbridge.inference.laplace.correction import Verdict
from mnpbridge.inference.laplace.mode import PlainSurface
from mnpbridge.inference.laplace.posteriors import JointLaplace, Laplace
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.run import Run, not_converged
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem

MAXITER = 500
#: In standard errors. The simulators have single precision.
MLE_TOL = 0.003


def fit(problem: Problem, run: Run, *, maxiter: int = MAXITER) -> Posterior:
    """For a known Ω. It needs no seed."""
    return _fit(problem, Space.known(problem), maxiter)


def fit_joint(problem: Problem, run: Run, *, maxiter: int = MAXITER) -> Posterior:
    """For an estimated Ω."""
    return _fit(problem, Space.estimated(problem, None), maxiter)


def fit_mle(problem: Problem, space: Space, tol: float | None, maxiter: int) -> Posterior:
    """Maximum likelihood by the same search."""
    tol = checks.positive_number("tol", MLE_TOL if tol is None else tol)
    maxiter = checks.whole_number("maxiter", maxiter)
    mle.require_overlap(problem)
    with progress.bar("Maximum likelihood") as advance:
        return maximum.find(problem, space, tol, maxiter, advance)


def _fit(problem: Problem, space: Space, maxiter: int) -> Posterior:
    maxiter = checks.whole_number("maxiter", maxiter)
    with progress.bar("Laplace") as advance:
        found = mode.find(problem, space, advance, maxiter)
        verdict = correction.approximate(found, maxiter, gives_up=False)
        return posterior(found.surface, verdict, maxiter)


def posterior(surface: PlainSurface, verdict: Verdict, maxiter: int = MAXITER) -> Posterior:
    """With any fault as its doubt."""
    problem, space, bent, peak = (
        surface.likelihood.problem,
        surface.space,
        verdict.bent,
        verdict.peak,
    )
    doubt = (
        f"The Laplace approximation fails its own check, since {verdict.fault}. Means may be off "
        f"by more than {self_check.MEAN_LIMIT} SD, and SDs by more than {self_check.SD_LIMIT:.0%}. "
        "Use method='mcmc'."
    )
    members = {"centre": bent.centre, "chart": space.chart} if space.errors.count else {}
    return (JointLaplace if space.errors.count else Laplace)(
        problem=problem,
        method="laplace",
        mean=bent.centre[: problem.size],
        cov=bent.cov()[: problem.size, : problem.size],
        joint_root=bent.root,
        bends=bent.bends,
        converged=peak.change < search.ROUGH_TOL,
        failure=not_converged(
            "Laplace", peak.iterations, peak.change, search.ROUGH_TOL, peak.iterations < maxiter
        ),
        doubts=(doubt,) if verdict.fault else (),
        diagnostics={
            "iterations": peak.iterations,
            "second_order": verdict.second_order,
            "draws_per_case": surface.anchor_draws,
            "simulation_error": verdict.noise.anchored,
        },
        **members,  # type: ignore[arg-type]
    )
