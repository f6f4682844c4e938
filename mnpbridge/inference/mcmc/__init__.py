"""Markov chains: which sampler runs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.errors import SlowWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.inference import ep, error_cov_parameters, given_utilities
from mnpbridge.inference.mcmc import collapsed, hamiltonian, running
from mnpbridge.inference.mcmc.case_segments import arrange
from mnpbridge.inference.mcmc.running import Schedule
from mnpbridge.inference.run import Run
from mnpbridge.numerics import chains as diagnostics
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Chains, JointChains
from mnpbridge.problem.dual import Problem, invert

#: `fit()` avoids a run that is forecast to take longer, and any other says so.
LONG_SECONDS = 600.0
_MAX_AUTOMATIC_THIN = 50
# Rankings seldom share a pattern, so few of their paths run side by side.
_RANKED_SLOWDOWN = 3
# `fit_finely` runs so many times as long, if it has so many draws for each coefficient.
_FINER, _DRAWS_EACH = 3, 20


def fit(
    problem: Problem,
    run: Run,
    *,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
) -> Posterior:
    """For a known Ω. `warmup` is for each chain; the draws are rounded up to equal chains."""
    schedule = running.schedule_for(run, chains, warmup, thin)
    warn_if_long(problem, schedule, "ep")
    repeated = problem.expanded()
    if problem.size >= problem.constraints and not problem.has_ties:
        draws, found = _collapsed(repeated, run, schedule)
    else:
        at = ep.iterate(repeated, tol=0.02, maxiter=100)[0]
        target = arrange(repeated, at.mean, None)
        draws, found = running.hamiltonian_draws(target, at.mean, at.cov, run, schedule, False)
    return Chains.of(problem, "mcmc", draws, chains=schedule.chains, diagnostics=found)


def fit_finely(problem: Problem, run: Run, *, chains: int) -> Posterior:
    """Of longer chains, every few draws, moved a little to have the mean and covariance of all."""
    if run.draws < _DRAWS_EACH * problem.size:
        return fit(problem, run, chains=chains)
    length = -(-run.draws // chains)
    whole = fit(problem, replace(run, draws=_FINER * length * chains), chains=chains)
    kept = whole.held[::_FINER] - whole.held[::_FINER].mean(axis=0)
    roots = (np.linalg.cholesky(np.atleast_2d(np.cov(x.T))).T for x in (kept, whole.held))
    draws = whole.held.mean(axis=0) + kept @ np.linalg.solve(*roots)
    diagnostics = whole.diagnostics | {"thin": _FINER * whole.diagnostics["thin"]}
    return Chains.of(problem, "mcmc", draws, chains=chains, diagnostics=diagnostics)


def fit_full(
    problem: Problem,
    run: Run,
    *,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
) -> Posterior:
    """For an estimated Ω."""
    schedule = running.schedule_for(run, chains, warmup, thin)
    warn_if_long(problem, schedule, "laplace")
    repeated, classes, size = problem.expanded(), len(problem.mix), problem.size
    guess = np.eye(size + error_cov_parameters.count(classes)) / math.sqrt(len(repeated))
    guess[:size, :size] = np.linalg.inv(given_utilities.Conditional.of(repeated).precision_factor)
    mode = np.zeros(len(guess))
    for _ in range(3):  # The best arrangement depends on the mode, which depends a little on it.
        error_cov = error_cov_parameters.matrices(mode[None, size:], classes)[0]
        target = arrange(repeated, mode[:size], error_cov)
        mode, cov = hamiltonian.laplace(target, mode, guess)
        guess = np.linalg.cholesky(cov).T
    points, found = running.hamiltonian_draws(target, mode, cov, run, schedule, learns_metric=True)
    draws = points[:, :size].copy()
    error_covs = error_cov_parameters.matrices(points[:, size:], classes)
    return JointChains.of(
        problem, "mcmc", draws, chains=schedule.chains, diagnostics=found, error_covs=error_covs
    )


def seconds(problem: Problem, moves: int) -> float:
    """A rough forecast, on two cores."""
    steps = 10 * moves * (1 if problem.contrasts.tiers is None else _RANKED_SLOWDOWN)
    return steps * running.seconds_a_gradient(problem.constraints, problem.size) / 2


def warn_if_long(problem: Problem, schedule: Schedule, faster: str, factor: float = 1.0) -> None:
    """`factor` is how much longer a move takes than in the plain model."""
    # `seconds` has the usual warm-up in it, and a lone chain leaves one core idle.
    moves = schedule.length * (schedule.thin or 1) + (schedule.warmup or 0)
    forecast = factor * seconds(problem, max(schedule.chains, 2) * moves)
    if forecast > LONG_SECONDS:
        time = (
            f"{forecast / 60:.0f} minutes" if forecast < 7200 else f"{forecast / 3600:,.0f} hours"
        )
        repeats = problem.weights.sum() > len(problem)
        warn(
            f"MCMC on {problem.weights.sum():,.0f} cases is forecast to take about {time} on two "
            f"cores{'; weights cost as much as repeated rows' * bool(repeats)}. "
            f"method={faster!r} is much faster.",
            SlowWarning,
        )


def _collapsed(problem: Problem, run: Run, schedule: Schedule) -> tuple[Array, dict[str, Any]]:
    given, (mean, cov) = given_utilities.Conditional.of(problem), given_utilities.marginal(problem)
    size, warmup = len(mean), 500 if schedule.warmup is None else schedule.warmup
    checks.require_memory(4 * run.draws * (size + problem.size), "MCMC", "Ask for fewer draws.")
    precision, root = invert(cov)
    states = [
        collapsed.Chain(mean, precision, np.abs(mean + root @ rng.standard_normal(size)), rng)
        for rng in running.streams(run, schedule)
    ]

    def sample(count: int, thin: int, name: str) -> Array:
        each = size * (1e-7 + 2e-10 * size)
        return running.in_rounds(
            name, states, lambda state, moves: state.advance(len(moves)), count, thin, each
        )

    thin = schedule.thin or 1
    pilot = sample(warmup, 1, "Warm-up")[:, warmup // 2 :] if warmup else np.zeros((0, 0, size))
    if schedule.thin is None and pilot.shape[1] >= 8:
        # The sampler is slowest along the widest axes.
        slowest = diagnostics.effective_size(pilot @ np.linalg.eigh(cov)[1][:, -20:]).min()
        thin = min(math.ceil(pilot[..., 0].size / slowest), _MAX_AUTOMATIC_THIN)
        sample(warmup // 5, thin, "Warm-up")
    draws = given.means(sample(schedule.length, thin, "MCMC").reshape(-1, size))
    draws += run.backend.normal_draws(given.cov, len(draws), run.rng)
    return draws, {"sampler": "collapsed Gibbs", "warmup": warmup, "thin": thin}
