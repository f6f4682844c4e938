"""An accurate method that the problem can afford. The choice never reads the clock."""

import math
from dataclasses import replace

from mnpbridge.backends import RBackend
from mnpbridge.backends.r.backend import MOST_CONSTRAINTS
from mnpbridge.core.checks import MIN_DRAWS
from mnpbridge.inference import ep, exact, mcmc, pfm
from mnpbridge.inference.posterior import Posterior, Run
from mnpbridge.problem.dual import Problem

_EXACT_SECONDS = 0.5  # A forecast counts arithmetic alone; the clock shows up to twice as much.
_MCMC_SECONDS = 600.0
_DEFAULT_DRAWS = 4000


def fit(problem: Problem, run: Run) -> Posterior:
    """Exact draws if they are cheap; else EP; else, where EP cannot be trusted, MCMC."""
    if isinstance(run.backend, RBackend):
        return (exact if problem.constraints <= MOST_CONSTRAINTS else pfm).fit(problem, run)
    # The method does not change with the number of draws that are asked for.
    plan = exact.cheapest(problem, _DEFAULT_DRAWS, _EXACT_SECONDS, skips_hopeless=True)
    if plan.forecast.seconds(_DEFAULT_DRAWS) <= _EXACT_SECONDS:
        return _because(plan.fit(run, math.inf), "exact draws are affordable")
    approximation = ep.approximate(problem)
    if approximation.converged and not approximation.doubts:
        return _because(approximation, "exact draws would be slow, and EP passes its own check")
    if mcmc.seconds(problem, _DEFAULT_DRAWS) > _MCMC_SECONDS:
        return _because(approximation, "exact draws and MCMC would be slow")
    found = mcmc.fit(problem, run, chains=min(4, run.draws // MIN_DRAWS))
    return _because(found, "exact draws would be slow, and EP cannot be trusted here")


def _because(posterior: Posterior, reason: str) -> Posterior:
    return replace(posterior, diagnostics={**posterior.diagnostics, "chosen_because": reason})
