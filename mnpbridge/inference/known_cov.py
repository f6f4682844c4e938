"""For a known Ω: where the simulated likelihood takes over from each case's moments."""

from contextlib import suppress

from mnpbridge.core import checks, progress
from mnpbridge.core.errors import DataError
from mnpbridge.inference import laplace, mle
from mnpbridge.inference.laplace import correction, mode, self_check
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.run import Run
from mnpbridge.orthant import ghk, rankings
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem

# Forecasts on one core: the passes of EP with its check, and what they must take to count as slow.
_EP_PASSES, _SLOW_SECONDS = 8, 5.0
# Laplace's own check allows 0.1 SD. For `fit()` the posterior must be as plain as EP's check asks:
# with a sharpness s, the skewness in any direction is at most of the order of √s.
_MOST_SHARPNESS, _MOST_SECOND_ORDER, _MOST_NOISE = 0.01, 0.005, 0.02
# Of maximum likelihood: Newton's passes, and the simulated ones for each coefficient and besides.
_NEWTON_PASSES, _PASSES_EACH, _PASSES_BESIDES, _DRAWS = 6, 2, 60, 8


def plain_laplace(problem: Problem) -> Posterior | None:
    """The Laplace approximation, if EP would be slow and the posterior is all but Gaussian."""
    seconds = _EP_PASSES * len(problem) * problem.seconds_each()
    if not mle.is_slow(problem) or seconds < _SLOW_SECONDS:
        return None
    with progress.bar("Laplace") as advance:
        found = mode.find(problem, Space.known(problem), advance, laplace.MAXITER)
        peak = found.peak
        if not self_check.sharpness(found.surface, peak.at.point, peak.axes) <= _MOST_SHARPNESS:
            return None
        verdict = correction.approximate(found, laplace.MAXITER, gives_up=True)
    posterior = laplace.posterior(found.surface, verdict)
    is_plain = verdict.second_order <= _MOST_SECOND_ORDER and verdict.noise.anchored <= _MOST_NOISE
    return posterior if posterior.converged and is_plain and not verdict.fault else None


def fit_mle(
    problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 200
) -> Posterior:
    """`tol` bounds the length of the next step, in standard errors.

    Newton's method has the last word on whatever simulation cannot settle.
    """
    is_reachable = tol is None or checks.positive_number("tol", tol) >= laplace.MLE_TOL
    if is_reachable and _is_simulation_faster(problem):
        with suppress(DataError):
            found = laplace.fit_mle(problem, Space.known(problem), tol, maxiter)
            if found.converged and not found.doubts:
                return found
    return mle.fit(problem, run, tol=tol, maxiter=maxiter)


def _is_simulation_faster(problem: Problem) -> bool:
    if problem.has_ties:  # Their kinks make a smooth maximum take many draws.
        return False
    passes = _PASSES_EACH * problem.size + _PASSES_BESIDES
    simulator = ghk if problem.contrasts.tiers is None else rankings
    simulated = passes * simulator.seconds_each(problem.dim, _DRAWS)
    return mle.is_slow(problem) and simulated < _NEWTON_PASSES * problem.seconds_each()
