"""Expectation propagation (Minka, 2001), with one site a case and parallel updates.

Site i is exp(−mᵀT_i m/2 + ν_iᵀm) in the margins m = A_i θ. Repeats of a case share their site,
and a cavity leaves out one of them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference import tie_noise
from mnpbridge.inference.ep import cavity, self_check
from mnpbridge.inference.ep.sites import Sites, next_step
from mnpbridge.inference.run import Run, not_converged
from mnpbridge.orthant import batch
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.gaussian import Gaussian
from mnpbridge.problem.dual import Problem, ill_conditioned, invert

_WARM_START_ABOVE = 50_000
# While the estimates still move by this many SDs, the cavities may be simplified.
_ROUGH_UNTIL, _MOST_ROUGH = 0.01, 15
_EXACT_TOL, _SIMULATED_TOL = 1e-5, 2e-3
# So many passes in a row that come no closer show that the moments jump.
_PATIENCE = 8


class _Natural(NamedTuple):
    precision: Array
    linear: Array
    mean: Array
    cov: Array
    factor: Array


@dataclass(frozen=True, kw_only=True)
class EPGaussian(Gaussian):
    """EP's Gaussian, as it is."""

    log_loo: Array  # (n,) each case's log probability under its cavity

    def misjudges_own_cases(self, share: float) -> bool:
        """A case that decides much by itself has skewed margins, and these are not."""
        if "skewed_cases" not in self.diagnostics:  # Older saved fits lack it.
            return self.problem.constraints < 2 * self.problem.size
        return self.diagnostics["skewed_cases"] > share * self.problem.weights.sum()


def default_tolerance(problem: Problem) -> float:
    """In posterior SDs. Quasi-Monte Carlo moments jump a little when their variables reorder."""
    return _EXACT_TOL if problem.dim <= batch.MAX_EXACT_DIM else _SIMULATED_TOL


def fit(problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 500) -> Posterior:
    """`tol` bounds the change that one more undamped pass would make, in posterior SDs."""
    tol = None if tol is None else checks.positive_number("tol", tol)
    return approximate(problem, tol, checks.whole_number("maxiter", maxiter))


def approximate(problem: Problem, tol: float | None = None, maxiter: int = 500) -> Posterior:
    """The Gaussian approximation, its evidence and its doubts."""
    return checked(problem, tol, maxiter)[0]


def checked(
    problem: Problem, tol: float | None = None, maxiter: int = 500
) -> tuple[EPGaussian, cavity.Approximation, self_check.Verdict]:
    """`approximate`, with the sites and the verdict behind it."""
    found, gaussian = iterate(problem, tol, maxiter)
    verdict = self_check.check(gaussian)
    doubts = verdict.doubts + tie_noise.doubts(problem, found.mean, found.cov)
    diagnostics = {
        **found.diagnostics,
        "ep_error": verdict.sd_error,
        "skewed_cases": int(problem.weights[verdict.bounds.skewed_cases].sum()),
    }
    return replace(found, diagnostics=diagnostics, doubts=doubts), gaussian, verdict


def iterate(
    problem: Problem,
    tol: float | None = None,
    maxiter: int = 500,
    start: tuple[Array, Array] | None = None,
) -> tuple[EPGaussian, cavity.Approximation]:
    """EP without its check, from scratch or from the sites `start`."""
    n, d, q = len(problem), problem.dim, problem.size
    may_jump = tol is None and d == batch.MAX_EXACT_DIM  # Its far tails are simulated.
    tol = default_tolerance(problem) if tol is None else tol
    checks.require_memory(2 * n * (d + 1) ** 2 + 16 * q * q, "EP", "Use fewer cases or terms.")
    sites = Sites.zeros(n, d)
    if start is None:  # The first pass expands the likelihood about a point, as Newton would.
        sums = _pass(problem, sites, _start(problem), None, 0.0, is_rough=False)
    else:
        sites.next_precision[...], sites.next_linear[...] = start
        sums = [problem.gram(start[0]), problem.pull(start[1])]
    now, step, change, previous = _gaussian(sums[0] + np.eye(q), sums[1]), 1.0, np.inf, None
    is_rough, changes = start is None and d > batch.MAX_EXACT_DIM, []
    for iteration in progress.track(range(1, maxiter + 1), "EP"):
        is_rough &= change > _ROUGH_UNTIL and iteration < min(maxiter, _MOST_ROUGH)
        gram, linear, site_terms = _pass(problem, sites, now.mean, now.cov, step, is_rough)
        log_evidence = site_terms + now.linear @ now.mean / 2 - np.log(np.diag(now.factor)).sum()
        shift, stretch = linear - now.linear, gram + np.eye(q) - now.precision
        pull = shift - stretch @ now.mean
        update = np.concatenate([now.factor.T @ (now.cov @ pull), (now.cov * stretch).sum(1) / 2])
        changes.append(change := np.abs(update).max())
        if may_jump and np.argmin(changes) < len(changes) - _PATIENCE:
            tol = _SIMULATED_TOL
        step = next_step(step, update, previous)
        # The sites are one step behind the last Gaussian, and are the factors of this one.
        gaussian = cavity.Approximation(problem, now.mean, now.cov, sites.precision, sites.linear)
        now, step = _damped(now, stretch, shift, step)
        previous = update
        if (change < tol and not is_rough) or iteration == maxiter:
            break
    found = EPGaussian(
        problem=problem,
        method="ep",
        mean=now.mean,
        cov=now.cov,
        converged=bool(change < tol),
        failure=not_converged("EP", iteration, change, tol),
        diagnostics={"iterations": iteration},
        log_evidence=float(log_evidence),
        evidence_method="expectation propagation",
        log_loo=sites.log_loo,
    )
    return found, gaussian


def _start(problem: Problem) -> Array:
    """For many cases, the answer for a few that stand for them all."""
    if len(problem) <= _WARM_START_ABOVE:
        return np.zeros(problem.size)
    few = problem.spaced(len(problem) // 20)
    return iterate(replace(few, keys=np.arange(len(few))), tol=0.3, maxiter=30)[0].mean


def _gaussian(precision: Array, linear: Array) -> _Natural:
    cov, factor = invert(precision)
    return _Natural(precision, linear, cov @ linear, cov, factor)


def _damped(now: _Natural, stretch: Array, shift: Array, step: float) -> tuple[_Natural, float]:
    for _ in range(8):
        try:
            return _gaussian(now.precision + step * stretch, now.linear + step * shift), step
        except DataError:
            step /= 2
    raise ill_conditioned()


def _pass(
    problem: Problem, sites: Sites, mean: Array, cov: Array | None, step: float, is_rough: bool
) -> list[Array]:
    """Move the sites by `step` towards their proposals, then propose anew.

    Returns the proposals' sums Σ AᵀTA and Σ Aᵀν, and the sites' share of the log evidence.
    """

    def part(some: Problem, cases: slice) -> tuple[Array, Array, float]:
        own = sites.take(cases)
        spread = np.zeros_like(own.precision) if cov is None else some.project(cov)
        terms = own.update(some, some.margins(mean), spread, some.offset, step, is_rough)
        return some.gram(own.next_precision), some.pull(own.next_linear), terms

    return problem.add_up(part)
