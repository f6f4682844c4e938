"""The methods for coefficients that move over time."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

from mnpbridge.backends import RBackend
from mnpbridge.core import checks, progress
from mnpbridge.inference import auto, exact, mcmc
from mnpbridge.inference.dynamic import drift, smoother, unrolled
from mnpbridge.inference.dynamic.chains import run_chains
from mnpbridge.inference.dynamic.mixture import PathMixture, nodes_among
from mnpbridge.inference.mcmc import running
from mnpbridge.inference.run import Run, because, not_converged
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.series import Series

_DEFAULT_DRAWS = 4000
# `fit()` tries exact draws up to this many constraints and coefficients, and for so long.
_MOST_EXACT, _EXACT_SECONDS = 400, 0.5
# It keeps to chains whose draws have so many cells.
_MOST_DRAWN = 1e8
# Each drift of a mixture gets sites of its own, if it needs them, up to so many constraints in all.
_MOST_REFITTED = 2e6


def on_whole_path(method: Callable[..., Posterior]) -> Callable[..., Posterior]:
    """A method for the plain model, with its own options, as one for a known drift."""

    @wraps(method)
    def fit(series: Series, run: Run, **options: Any) -> Posterior:
        return unrolled.rolled(series, method(series.unrolled(), run, **options), run)

    return fit


def fit_auto(series: Series, run: Run) -> Posterior:
    """Exact draws if they are cheap; else EP or Laplace where they pass their check; else MCMC."""
    problem, is_known = series.problem, not len(series.estimated)
    if isinstance(run.backend, RBackend):
        return on_whole_path(auto.fit)(series, run)
    is_small = is_known and max(problem.constraints, series.unrolled_size) <= _MOST_EXACT
    if is_small and not problem.has_ties:
        plan = exact.cheapest(
            series.unrolled(), _DEFAULT_DRAWS, _EXACT_SECONDS, skips_hopeless=True
        )
        if plan.forecast.seconds(_DEFAULT_DRAWS) <= _EXACT_SECONDS:
            found = unrolled.rolled(series, plan.fit(run, math.inf), run)
            return because(found, "exact draws are affordable")
    anchor, name = drift.anchor(series), "EP" if is_known else "Laplace"
    mixture = approximate(series, anchor, name)
    if mixture.converged and not mixture.doubts:
        return because(mixture, f"{name} passes its own check")
    is_long = mcmc.seconds(problem, _DEFAULT_DRAWS) > mcmc.LONG_SECONDS
    if is_long or _DEFAULT_DRAWS * len(series.times) * series.moving > _MOST_DRAWN:
        return because(mixture, "MCMC would be slow")
    schedule = running.schedule_for(run, min(4, run.draws // checks.MIN_DRAWS), None, None)
    return because(_chains(series, anchor, run, schedule), f"{name} cannot be trusted here")


def fit_ep(
    series: Series, run: Run, *, tol: float | None = None, maxiter: int = smoother.MAXITER
) -> Posterior:
    """`tol` bounds the change that one more undamped pass would make in any period, in SDs."""
    tol = smoother.tolerance(series) if tol is None else checks.positive_number("tol", tol)
    fit = smoother.smooth(series, series.drift, tol, checks.whole_number("maxiter", maxiter))
    return approximate(series, drift.Anchor.known(series, fit), "EP", tol)


def fit_laplace(series: Series, run: Run, *, maxiter: int = smoother.MAXITER) -> Posterior:
    """EP's Gaussian for the path, averaged over any estimated drift. It needs no seed."""
    return approximate(
        series, drift.anchor(series, checks.whole_number("maxiter", maxiter)), "Laplace"
    )


def fit_mcmc(
    series: Series, run: Run, *, chains: int = 4, warmup: int | None = None, thin: int | None = None
) -> Posterior:
    """Hamiltonian moves of the whole path, and moves of any estimated drift."""
    schedule = running.schedule_for(run, chains, warmup, thin)
    mcmc.warn_if_long(series.problem, schedule, "laplace")
    return _chains(series, drift.anchor(series), run, schedule)


def approximate(
    series: Series, anchor: drift.Anchor, name: str, tol: float | None = None
) -> PathMixture:
    """With its evidence and its doubts. `name` is "EP" or "Laplace"."""
    fit, found = anchor.fit, drift.integrate(series, anchor, _DEFAULT_DRAWS)
    tol = smoother.tolerance(series) if tol is None else tol
    nodes, sums, fault = nodes_among(series, found.draws), [fit.information], found.fault
    if not anchor.converged:
        fault = "its search for the drift did not settle"
    elif found.needs_own_sites and len(nodes) * series.rows[:, :, 0].size > _MOST_REFITTED:
        fault = fault or drift.TOO_OPEN
    elif found.needs_own_sites:
        each = progress.track(nodes, "Paths", len(nodes))
        sums = [drift.anew(series, anchor, node).information for node in each]
    doubts = smoother.doubts(series, fit, anchor.drift) or found.doubts
    if fault:
        doubts += (
            f"The Laplace approximation fails its own check, since {fault}. Use method='mcmc'.",
        )
    return PathMixture.of(
        series,
        sums,
        nodes=nodes,
        drift_draws=found.draws,
        method=name.lower(),
        converged=fit.change < tol,
        failure=not_converged(name, fit.iterations, fit.change, tol),
        doubts=doubts,
        diagnostics={"iterations": fit.iterations},
        log_evidence=float(found.log_evidence),
        evidence_method="expectation propagation" + ", over the drift" * (len(found.draws) > 1),
    )


def _chains(
    series: Series, anchor: drift.Anchor, run: Run, schedule: running.Schedule
) -> Posterior:
    theta, paths, drifts, seen = run_chains(series, anchor, run, schedule)
    found = unrolled.of_draws(
        series, "mcmc", theta, paths, chains=schedule.chains, diagnostics=seen
    )
    return replace(found, drift_draws=drifts) if len(series.estimated) else found
