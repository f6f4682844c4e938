"""Expectation propagation (Minka, 2001), with one site a case and parallel updates.

Site i is exp(−mᵀT_i m/2 + ν_iᵀm) in the margins m = A_i θ. Repeats of a case share their site,
and a cavity leaves out one of them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core import checks, progress
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference import tie_noise
from mnpbridge.inference.ep import cavity, self_check
from mnpbridge.inference.run import Run, not_converged
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.gaussian import Gaussian
from mnpbridge.problem.dual import Problem, ill_conditioned, invert
from mnpbridge.threads import parallel

_WARM_START_ABOVE = 50_000
# While the estimates still move by this many SDs, the cavities may be simplified.
_ROUGH_UNTIL, _MOST_ROUGH = 0.01, 15
_EXACT_TOL, _SIMULATED_TOL = 1e-5, 2e-3
# So many passes in a row that come no closer show that the moments jump.
_PATIENCE = 8


@dataclass
class _Sites:
    """The sites, what the last pass proposed for them, and what it saw on the way."""

    precision: Array  # T, (n, d, d)
    linear: Array  # ν, (n, d)
    next_precision: Array
    next_linear: Array
    log_loo: Array  # (n,)
    leverage: Array  # (n,) how much the site shrinks the log volume of its cavity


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
    # np.zeros would leave the first pass to fault on every page twice, to read it and to write it.
    shapes = (d, d), (d,), (d, d), (d,), (), ()
    sites = _Sites(*parallel.each_column(lambda shape: np.full((n, *shape), 0.0), shapes, n))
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
        step = _next_step(step, update, previous)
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


def _next_step(step: float, update: Array, previous: Array | None) -> float:
    """Damp just enough to cancel the part of the update that reverses the one before."""
    if previous is None:
        return step
    ratio = update @ previous / (previous @ previous + 1e-300)
    return float(np.clip(step / max(1 - ratio, 0.7), 0.05, 1.0))


def _damped(now: _Natural, stretch: Array, shift: Array, step: float) -> tuple[_Natural, float]:
    for _ in range(8):
        try:
            return _gaussian(now.precision + step * stretch, now.linear + step * shift), step
        except DataError:
            step /= 2
    raise ill_conditioned()


def _pass(
    problem: Problem, sites: _Sites, mean: Array, cov: Array | None, step: float, is_rough: bool
) -> list[Array]:
    """Move the sites by `step` towards their proposals, then propose anew.

    Returns the proposals' sums Σ AᵀTA and Σ Aᵀν, and the sites' share of the log evidence.
    """

    def part(some: Problem, cases: slice) -> tuple[Array, Array, float]:
        site = sites.precision[cases], sites.linear[cases]
        proposal = sites.next_precision[cases], sites.next_linear[cases]
        spread = np.zeros_like(site[0]) if cov is None else some.project(cov)
        *_, leverage, cavity_mean, cavity_cov, centre, total, removed = fused.run(
            _step_and_remove, step, *site, *proposal, some.margins(mean), spread, some.offset,
            some.contrasts.lookup(some.noise), some.own_shares,
            out=(*site, sites.leverage[cases]),
        )  # fmt: skip
        if np.isnan(leverage).any():
            raise ill_conditioned()
        if is_rough:
            total = cavity.simplified(total, some)
        log_prob, *truncated = batch.moments(some.orthants(centre, total))
        given = cavity_mean, cavity_cov, centre, total
        fused.run(cavity.matching_site, *given, *truncated, out=proposal)
        if not np.isfinite(proposal[0]).all():
            raise ill_conditioned()
        sites.log_loo[cases] = log_prob
        return some.gram(proposal[0]), some.pull(proposal[1]), some.weights @ (log_prob + removed)

    return problem.add_up(part)


def _step_and_remove(
    step: float,
    precision: Array,
    linear: Array,
    next_precision: Array,
    next_linear: Array,
    margins: Array,
    spread: Array,
    offset: Array,
    noise: Array,
    share: Array,
) -> tuple[Array, ...]:
    """The moved site, its leverage and cavity, z under that, and the log of what was removed."""
    precision = precision + (next_precision - precision) * step
    linear = linear + (next_linear - linear) * step
    mean, cov, leverage = cavity.of_share(precision, linear, margins, spread, share)
    slope = stacks.apply(precision, margins) - linear
    removed = stacks.inner(slope, mean) - stacks.inner(linear, margins) + leverage
    return precision, linear, leverage, mean, cov, mean + offset, cov + noise, removed / 2
