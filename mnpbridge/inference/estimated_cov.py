"""The methods for an estimated Ω without random coefficients: which solver runs."""

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.inference import laplace, mcmc, mle
from mnpbridge.inference.laplace import correction, mode, search
from mnpbridge.inference.laplace.posteriors import FactorChains
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.mcmc import case_segments, running
from mnpbridge.inference.run import Run, because
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem

_DEFAULT_DRAWS = 4000


def fit_auto(
    problem: Problem,
    run: Run,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
) -> Posterior:
    """Laplace where it passes its check, and else MCMC. An option of MCMC asks for that."""
    if not (chains is None and warmup is None and thin is None):
        return fit_mcmc(
            problem, run, chains=4 if chains is None else chains, warmup=warmup, thin=thin
        )
    has_choice = mcmc.seconds(problem, _DEFAULT_DRAWS) <= mcmc.LONG_SECONDS
    with progress.bar("Laplace") as advance:
        found = mode.find(problem, Space.estimated(problem, None), advance, laplace.MAXITER)
        verdict = correction.approximate(found, laplace.MAXITER, gives_up=has_choice)
    posterior = laplace.posterior(found.surface, verdict)
    if posterior.converged and not verdict.fault:
        return because(posterior, "the Laplace approximation passes its own check")
    if not has_choice:
        return because(posterior, "MCMC would be slow")
    count = min(4, run.draws // checks.MIN_DRAWS)
    if problem.factors is None:
        drawn = mcmc.fit_full(problem, run, chains=count)
    else:
        drawn = _factor_chains(found, run, running.schedule_for(run, count, None, None))
    fault = verdict.fault or "its search did not converge"
    return because(drawn, f"the Laplace approximation cannot be trusted, since {fault}")


def fit_mcmc(
    problem: Problem,
    run: Run,
    *,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
) -> Posterior:
    """Hamiltonian moves of θ and Ω together."""
    if problem.factors is None:
        return mcmc.fit_full(problem, run, chains=chains, warmup=warmup, thin=thin)
    schedule = running.schedule_for(run, chains, warmup, thin)
    mcmc.warn_if_long(problem, schedule, "laplace")
    with progress.bar("Mode") as advance:
        found = mode.find(problem, Space.estimated(problem, None), advance, laplace.MAXITER)
    return _factor_chains(found, run, schedule)


def fit_mle(
    problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 500
) -> Posterior:
    """`tol` bounds the length of the next step, in standard errors."""
    if problem.factors is None and not mle.is_slow(problem):
        return mle.fit_full(problem, run, tol=tol, maxiter=maxiter)
    return laplace.fit_mle(problem, Space.estimated(problem, None), tol, maxiter)


def _factor_chains(found: mode.Mode, run: Run, schedule: running.Schedule) -> Posterior:
    surface, peak = found.surface, found.peak
    problem, space, point, size = (
        surface.likelihood.problem,
        surface.space,
        peak.at.point,
        surface.space.coefficients,
    )
    axes = search.curvature(surface, peak.at, peak.axes, 0.5).axes
    # No posterior of these parameters is much wider than their prior.
    axes = axes / np.append(np.ones(size), np.maximum(np.linalg.norm(axes, axis=0)[size:], 1.0))
    error_cov = space.errors.matrices(point[None, size:])[0]
    target = case_segments.arrange(problem.expanded(), point[:size], error_cov, 0.0, space.errors)
    points, seen = running.hamiltonian_draws(
        target, point, axes.T @ axes, run, schedule, True, rivals=found.rivals
    )
    return FactorChains.of(
        problem,
        "mcmc",
        points[:, :size].copy(),
        chains=schedule.chains,
        diagnostics=seen,
        covariance_draws=points[:, size:].copy(),
        chart=space.chart,
    )
