"""An accurate method that the problem can afford. The choice never reads the clock."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from mnpbridge.backends import RBackend
from mnpbridge.backends.r import MOST_CONSTRAINTS
from mnpbridge.core.checks import MIN_DRAWS
from mnpbridge.inference import ep, exact, known_cov, mcmc, pfm
from mnpbridge.inference.ep.skewed import SkewedEP
from mnpbridge.inference.mcmc import few_cases
from mnpbridge.inference.run import Run, because
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem

_EXACT_SECONDS = 0.5  # A forecast counts arithmetic alone; the clock shows up to twice as much.
_DEFAULT_DRAWS = 4000
# Up to this forecast, the chains for rankings run on until their moments have less error.
_QUICK_SECONDS = 10.0
_is_large = ContextVar("is_large", default=False)
_ONLY_COEFFICIENTS = (
    "The posterior is too skewed for EP, and MCMC would take over ten minutes. The coefficients "
    "pass EP's check, but effects and predictions, above all of the fitted cases, may be off by "
    "more than 0.05 SD. Use method='mcmc'."
)


@contextmanager
def as_if_large() -> Iterator[None]:
    """In this thread, choose as for a problem on which exact draws would be slow."""
    token = _is_large.set(True)
    try:
        yield
    finally:
        _is_large.reset(token)


def fit(problem: Problem, run: Run) -> Posterior:
    """Exact draws if they are cheap; else EP, skewed if need be; else MCMC where EP fails.

    Laplace comes before an EP that would be slow.
    """
    if isinstance(run.backend, RBackend):
        return (exact if problem.constraints <= MOST_CONSTRAINTS else pfm).fit(problem, run)
    # The method does not change with the number of draws that are asked for.
    no_draws = (
        "these ties allow no exact draws" if problem.has_ties else "exact draws would be slow"
    )
    if not problem.has_ties:
        plan = exact.cheapest(problem, _DEFAULT_DRAWS, _EXACT_SECONDS, skips_hopeless=True)
        if plan.forecast.seconds(_DEFAULT_DRAWS) <= _EXACT_SECONDS and not _is_large.get():
            return because(plan.fit(run, math.inf), "exact draws are affordable")
    if plain := known_cov.plain_laplace(problem):
        return because(plain, "EP would be slow, and the posterior is all but Gaussian")
    found, gaussian, verdict = ep.checked(problem)
    is_settled = found.converged and found.doubts == verdict.doubts  # Ties may add one of noise.
    if is_settled and verdict.is_gaussian:
        return because(found, f"{no_draws}, and EP passes its own check")
    if is_settled and verdict.can_be_mended:
        reason = f"{no_draws}, and EP passes its own check once it is skewed"
        skewed = SkewedEP(**vars(replace(found, doubts=())))
        return because(skewed, reason, skewness=tuple(verdict.skewness.tolist()))
    chains, seen = min(4, run.draws // MIN_DRAWS), {"ep_error": verdict.sd_error}
    reason = f"{no_draws}, and EP cannot be trusted"
    few = few_cases.split(gaussian, verdict.bounds) if is_settled else None
    if few is not None and mcmc.seconds(few.problem, _DEFAULT_DRAWS) <= mcmc.LONG_SECONDS:
        count = f"{few.problem.weights.sum():,.0f} of the cases"
        reason += f" on {count}; it stands in for the others"
        return because(
            few.completed(problem, _drawn(few.problem, run, chains), run), reason, **seen
        )
    if mcmc.seconds(problem, _DEFAULT_DRAWS) <= mcmc.LONG_SECONDS:
        return because(_drawn(problem, run, chains), f"{reason} here", **seen)
    doubted = replace(found, doubts=found.doubts or (_ONLY_COEFFICIENTS,))
    return because(doubted, "exact draws and MCMC would be slow")


def _drawn(problem: Problem, run: Run, chains: int) -> Posterior:
    is_quick = mcmc.seconds(problem, _DEFAULT_DRAWS) <= _QUICK_SECONDS
    sampler = mcmc.fit_finely if is_quick and problem.contrasts.tiers is not None else mcmc.fit
    return sampler(problem, run, chains=chains)
