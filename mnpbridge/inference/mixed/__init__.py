"""The methods for random coefficients. All three start from the same search for the mode."""

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.inference import mcmc, mle
from mnpbridge.inference.laplace import search
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.inference.mcmc import case_segments, random_tastes, running
from mnpbridge.inference.mixed import laplace, maximum
from mnpbridge.inference.mixed.mode import rough_mode
from mnpbridge.inference.mixed.posteriors import MixedChains, MixedLaplace
from mnpbridge.inference.person_gaussians import SiteSums
from mnpbridge.inference.run import Run, because, not_converged
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.panel import Panel

_DEFAULT_DRAWS, _MAXITER = 4000, 500


def fit_auto(panel: Panel, run: Run) -> Posterior:
    """The corrected Laplace approximation where it passes its check, and else MCMC."""
    forecast = _slowdown(panel) * mcmc.seconds(panel.problem, _DEFAULT_DRAWS)
    has_choice = forecast <= mcmc.LONG_SECONDS
    with progress.bar("Laplace") as advance:
        surface, peak = rough_mode(panel, advance)
        verdict = laplace.approximate(surface, peak, _MAXITER, gives_up=has_choice)
    found = _laplace_posterior(surface, verdict)
    if found.converged and not verdict.fault:
        return because(found, "the Laplace approximation passes its own check")
    if not has_choice:
        return because(found, "MCMC would be slow")
    schedule = running.schedule_for(run, min(4, run.draws // checks.MIN_DRAWS), None, None)
    fault = verdict.fault or "its search did not converge"
    return because(
        _chains(surface, peak, run, schedule),
        f"the Laplace approximation cannot be trusted, since {fault}",
    )


def fit_laplace(panel: Panel, run: Run, *, maxiter: int = _MAXITER) -> Posterior:
    """It needs no seed."""
    maxiter = checks.whole_number("maxiter", maxiter)
    with progress.bar("Laplace") as advance:
        surface, peak = rough_mode(panel, advance, maxiter)
        return _laplace_posterior(surface, laplace.approximate(surface, peak, maxiter, False))


def fit_mcmc(
    panel: Panel, run: Run, *, chains: int = 4, warmup: int | None = None, thin: int | None = None
) -> Posterior:
    """Hamiltonian moves of all parameters and all persons' tastes together."""
    schedule = running.schedule_for(run, chains, warmup, thin)
    mcmc.warn_if_long(panel.problem, schedule, "laplace", _slowdown(panel))
    with progress.bar("Mode") as advance:
        surface, peak = rough_mode(panel, advance)
    return _chains(surface, peak, run, schedule)


def fit_mle(panel: Panel, run: Run, *, tol: float = 1e-4, maxiter: int = _MAXITER) -> Posterior:
    """`tol` bounds the length of the next step, in standard errors."""
    tol, maxiter = checks.positive_number("tol", tol), checks.whole_number("maxiter", maxiter)
    mle.require_maximum(panel.problem)
    with progress.bar("Maximum likelihood") as advance:
        return maximum.find(panel, tol, maxiter, advance)


def _slowdown(panel: Panel) -> float:
    """More dimensions need more steps."""
    return 0.5 + 0.15 * (len(panel) * len(panel.groups)) ** 0.25


def _laplace_posterior(surface: Surface, verdict: laplace.Verdict) -> MixedLaplace:
    panel, peak, moments = surface.likelihood.panel, verdict.peak, verdict.moments
    own = moments.axes[:, : panel.problem.size]
    doubt = (
        f"The Laplace approximation fails its own check, since {verdict.fault}. Means may be off "
        "by more than 0.15 SD, and SDs by more than 6%. Use method='mcmc'."
    )
    return MixedLaplace(
        problem=panel.problem,
        panel=panel,
        method="laplace",
        mean=moments.mean[: panel.problem.size],
        cov=own.T @ own,
        centre=moments.mean,
        joint_root=moments.axes.T,
        skewness=np.clip(moments.skewness, -1.0, 1.0),
        converged=peak.change < search.ROUGH_TOL,
        failure=not_converged("Laplace", peak.iterations, peak.change, search.ROUGH_TOL),
        doubts=(doubt,) if verdict.fault else (),
        diagnostics={
            "iterations": peak.iterations,
            "importance_draws": moments.draws,
            "importance_efficiency": moments.efficiency,
            "draws_per_person": 0 if surface.likelihood.is_exact else verdict.anchor_draws,
            "simulation_error": verdict.noise.anchored,
        },
    )


def _chains(
    surface: Surface, peak: search.Peak, run: Run, schedule: running.Schedule
) -> MixedChains:
    likelihood, space, panel = surface.likelihood, surface.space, surface.likelihood.panel
    mode, axes = peak.at.point, search.curvature(surface, peak.at, peak.axes, 0.5).axes
    likelihood.adapt(space.natural(mode[None])[0], for_draws=True)
    parts = zip(*(each.sums for each in likelihood.runs), strict=True)
    sums = SiteSums(*(np.concatenate(part, axis=-1) for part in parts))
    shifts = np.concatenate([each.sites.shifts() for each in likelihood.runs])
    classes, size = len(space.frame), space.coefficients
    error_cov = space.covariances(mode[None])[0, :classes, :classes] if space.error_count else None
    target = case_segments.arrange(panel.problem, mode[:size], error_cov, shifts, space.error_space)
    cells = len(panel) * len(panel.groups) * (5 * len(panel.groups) + 20)
    checks.require_memory(schedule.chains * cells, "MCMC", "Use fewer chains, or method='laplace'.")
    tastes = random_tastes.for_chains(panel, target, sums, schedule.chains)
    # A flat posterior's curvature says little, and a start far out in an SD's log overflows.
    axes = axes / np.append(np.ones(size), np.maximum(np.linalg.norm(axes, axis=0)[size:], 1.0))
    points, found = running.hamiltonian_draws(
        target, mode, axes.T @ axes, run, schedule, True, tastes
    )
    mean, squares = sum(each.totals for each in tastes) / (len(points) * found["thin"])
    return MixedChains.of(
        panel.problem,
        "mcmc",
        points[:, :size].copy(),
        panel=panel,
        chains=schedule.chains,
        diagnostics=found,
        covariance_draws=points[:, size:].copy(),
        taste_moments=np.array([mean.T, np.maximum(squares - mean**2, 0.0).T]),
    )
