"""Expectation propagation (Minka, 2001), with one site a case and parallel updates.

Site i is exp(−mᵀT_i m/2 + ν_iᵀm) in the margins m = A_i θ. Repeats of a case share their site,
and a cavity leaves out one of them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core import blocks, checks, progress
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference import ep_error
from mnpbridge.inference.posterior import Posterior, Run, not_converged
from mnpbridge.orthant import batch, quadrature
from mnpbridge.problem.dual import Problem, ill_conditioned, invert

_WARM_START_ABOVE = 50_000


@dataclass
class _Sites:
    """The sites, what the last pass proposed for them, and what it saw on the way."""

    precision: Array  # T, (n, d, d)
    linear: Array  # ν, (n, d)
    next_precision: Array
    next_linear: Array
    log_loo: Array  # (n,)
    leverage: Array  # (n,) how much the site shrinks the log volume of its cavity


class _Gaussian(NamedTuple):
    precision: Array
    linear: Array
    mean: Array
    cov: Array
    factor: Array


def default_tolerance(problem: Problem) -> float:
    """In posterior SDs. Quasi-Monte Carlo moments jump a little when their variables reorder."""
    return 1e-5 if problem.dim <= quadrature.MAX_DIM else 2e-3


def fit(problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 500) -> Posterior:
    """`tol` bounds the change that one more undamped pass would make, in posterior SDs."""
    tol = None if tol is None else checks.positive_number("tol", tol)
    return approximate(problem, tol, checks.whole_number("maxiter", maxiter))


def approximate(problem: Problem, tol: float | None = None, maxiter: int = 500) -> Posterior:
    """The Gaussian approximation, its evidence and its leave-one-out predictions."""
    n, d, q = len(problem), problem.dim, problem.size
    checks.require_memory(2 * n * (d + 1) ** 2 + 16 * q * q, "EP", "Use fewer cases or terms.")
    tol = default_tolerance(problem) if tol is None else tol
    sites = _Sites(*(np.zeros((n, *shape)) for shape in ((d, d), (d,), (d, d), (d,), (), ())))
    # The first pass expands the likelihood about a point, as Newton's method would.
    sums = _pass(problem, sites, _start(problem), None, 0.0)
    now, step, change, previous = _gaussian(sums[0] + np.eye(q), sums[1]), 1.0, np.inf, None
    for iteration in progress.track(range(1, maxiter + 1), "EP"):
        gram, linear, site_terms = _pass(problem, sites, now.mean, now.cov, step)
        log_evidence = site_terms + now.linear @ now.mean / 2 - np.log(np.diag(now.factor)).sum()
        shift, stretch = linear - now.linear, gram + np.eye(q) - now.precision
        pull = shift - stretch @ now.mean
        update = np.concatenate([now.factor.T @ (now.cov @ pull), (now.cov * stretch).sum(1) / 2])
        change = np.abs(update).max()
        step = _next_step(step, update, previous)
        now, step = _damped(now, stretch, shift, step)
        previous = update
        if change < tol or iteration == maxiter:
            break
    error = ep_error.estimate(
        problem, now.mean, now.cov, sites.precision, sites.linear, sites.leverage
    )
    return Posterior(
        "ep",
        now.mean,
        now.cov,
        converged=bool(change < tol),
        failure=not_converged("EP", iteration, change, tol),
        diagnostics={"iterations": iteration, "ep_error": error},
        doubts=ep_error.doubts(error),
        log_evidence=float(log_evidence),
        evidence_method="expectation propagation",
        log_loo=sites.log_loo,
    )


def _start(problem: Problem) -> Array:
    """For many cases, the answer for a few that stand for them all."""
    if len(problem) <= _WARM_START_ABOVE:
        return np.zeros(problem.size)
    few = problem.spaced(len(problem) // 20)
    return approximate(replace(few, keys=np.arange(len(few))), tol=0.3, maxiter=30).mean


def _gaussian(precision: Array, linear: Array) -> _Gaussian:
    cov, factor = invert(precision)
    return _Gaussian(precision, linear, cov @ linear, cov, factor)


def _next_step(step: float, update: Array, previous: Array | None) -> float:
    """Damp just enough to cancel the part of the update that reverses the one before."""
    if previous is None:
        return step
    ratio = update @ previous / (previous @ previous + 1e-300)
    return float(np.clip(step / max(1 - ratio, 0.7), 0.05, 1.0))


def _damped(now: _Gaussian, stretch: Array, shift: Array, step: float) -> tuple[_Gaussian, float]:
    for _ in range(8):
        try:
            return _gaussian(now.precision + step * stretch, now.linear + step * shift), step
        except DataError:
            step /= 2
    raise ill_conditioned()


def _pass(
    problem: Problem, sites: _Sites, mean: Array, cov: Array | None, step: float
) -> list[Array]:
    """Move the sites by `step` towards their proposals, then propose anew.

    Returns the proposals' sums Σ AᵀTA and Σ Aᵀν, and the sites' share of the log evidence.
    """
    identity = np.eye(problem.dim)

    def part(some: Problem, cases: slice) -> tuple[Array, Array, float]:
        precision, linear = sites.precision[cases], sites.linear[cases]
        precision += step * (sites.next_precision[cases] - precision)
        linear += step * (sites.next_linear[cases] - linear)
        margins = some.margins(mean)
        spread = np.zeros_like(precision) if cov is None else some.project(cov)

        widening, log_det = blocks.invert(identity - blocks.product(spread, precision))
        if np.isnan(log_det).any():
            raise ill_conditioned()
        cavity_cov = blocks.product(widening, spread)
        slope = blocks.apply(precision, margins) - linear
        moved = blocks.apply(cavity_cov, slope)
        cavity_mean = margins + moved

        total = cavity_cov + some.contrasts.by_case(some.noise)
        log_prob, gradient, hessian = batch.derivatives(
            some.orthants(cavity_mean + some.offset, total)
        )
        if not np.isfinite(hessian).all():
            raise ill_conditioned()
        gain = blocks.invert(identity + blocks.product(hessian, cavity_cov))[0]
        new_precision = -blocks.symmetrised(blocks.product(gain, hessian))
        new_linear = blocks.apply(gain, gradient) + blocks.apply(new_precision, cavity_mean)

        sites.next_precision[cases], sites.next_linear[cases] = new_precision, new_linear
        sites.log_loo[cases], sites.leverage[cases] = log_prob, -log_det
        removed = blocks.inner(margins, slope - linear) + blocks.inner(slope, moved) - log_det
        site_terms = some.weights @ (log_prob + removed / 2)
        return some.gram(new_precision), some.pull(new_linear), site_terms

    return problem.add_up(part)
