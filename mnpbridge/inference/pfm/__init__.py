"""PFM-B, by Algorithm 2 or by Newton's method. The ELBO is strictly concave, so both agree."""

from collections.abc import Callable

import numpy as np

from mnpbridge.backends import Backend, RBackend
from mnpbridge.core import checks, progress
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference import ep
from mnpbridge.inference.pfm.algorithm2 import Sweeper
from mnpbridge.inference.pfm.family import Family, State, Step
from mnpbridge.inference.pfm.posterior import Variational
from mnpbridge.inference.run import Run, not_converged
from mnpbridge.orthant import batch
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem
from mnpbridge.r.session import RError
from mnpbridge.threads import parallel

# R's moments are simulated from three dimensions on.
_R_TOLERANCE = 3e-4


def fit(
    problem: Problem,
    run: Run,
    *,
    solver: str = "auto",
    cov_type: str = "pfm",
    tol: float | None = None,
    maxiter: int | None = None,
) -> Posterior:
    """`tol` bounds the distance from the optimum, in SDs, as Newton's method reckons it."""
    checks.one_of("solver", solver, ("auto", "cavi", "newton"))
    checks.one_of("cov_type", cov_type, ("pfm", "linear_response"))
    in_r = isinstance(run.backend, RBackend)
    solver = ("cavi" if in_r else "newton") if solver == "auto" else solver
    if tol is None:
        tol = max(ep.default_tolerance(problem) / 10, _R_TOLERANCE * in_r)
    if maxiter is None:
        maxiter = 200 if solver == "newton" else 1000 if in_r else 100_000
    tol, maxiter = checks.positive_number("tol", tol), checks.whole_number("maxiter", maxiter)

    family = Family(problem.expanded() if solver == "cavi" else problem)
    try:
        state, step, elbos = _ascend(family, run.backend, solver, tol, maxiter)
    except DataError:
        if not isinstance(run.backend, RBackend):
            raise
        raise RError(
            f"{run.backend.moments} returned moments that are not those of any distribution, as "
            "it can in the tails. Use backend='python'."
        ) from None
    locations = state.locations
    if solver == "cavi":
        locations = locations[(np.cumsum(problem.weights) - problem.weights).astype(int)]
    return Variational(
        problem=problem,
        method="pfm",
        mean=state.theta,
        cov=family.covariance(state) if cov_type == "pfm" else step.response_cov,
        converged=step.distance < tol,
        failure=not_converged("PFM-B", len(elbos) - 1, step.distance, tol),
        diagnostics={
            "solver": solver,
            "cov_type": cov_type,
            "iterations": len(elbos) - 1,
            "elbo": state.elbo,
            "elbo_history": tuple(elbos),
        },
        doubts=_doubts_of_r(family, state) if in_r else (),
        locations=locations,
        response_cov=step.response_cov,
    )


def _ascend(
    family: Family, backend: Backend, solver: str, tol: float, maxiter: int
) -> tuple[State, Step, list[float]]:
    def at(locations: Array) -> State:
        return family.state(locations, backend.truncated_moments(family.orthants(locations)))

    sweeper = Sweeper(family, backend) if solver == "cavi" else None
    state = at(family.problem.offset)
    step, elbos = family.newton(state), [state.elbo]
    for _ in progress.track(range(maxiter), "PFM-B"):
        state = sweeper.sweep(state) if sweeper else _line_search(state, step, at)
        step = family.newton(state)
        elbos.append(state.elbo)
        if step.distance < tol:
            break
    return state, step, elbos


def _line_search(state: State, step: Step, at: Callable[[Array], State]) -> State:
    for halvings in range(12):
        trial = at(_moved(state.locations, step.locations, 0.5**halvings))
        if trial.elbo >= state.elbo:
            break
        # Near the top a gain is below the ELBO's own error, and the gradient must tell.
        if step.distance < 0.3 and np.linalg.norm(trial.gradient) < np.linalg.norm(state.gradient):
            break
    return trial


def _moved(start: Array, change: Array, share: float) -> Array:
    end = np.empty_like(start)
    parallel.each(
        lambda part: np.add(start[part], share * change[part], out=end[part]),
        parallel.slices(len(start), 2**16),
    )
    return end


def _doubts_of_r(family: Family, state: State) -> tuple[str, ...]:
    ours = batch.moments(family.orthants(state.locations))
    errors = np.abs(state.moments.mean - ours.mean) / np.sqrt(np.einsum("nii->ni", ours.cov))
    if errors.max() < 0.05:
        return ()
    return (
        f"R's truncated means are off by up to {errors.max():.2g} SD, as they can be in the "
        "tails. Use backend='python'.",
    )
