"""Markov chains: which sampler runs, and how it is warmed up."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.errors import SlowWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.inference import ep, error_cov_parameters, given_utilities
from mnpbridge.inference.mcmc import collapsed, hamiltonian, simulated_likelihood
from mnpbridge.inference.mcmc.case_segments import Target, arrange
from mnpbridge.inference.run import Run
from mnpbridge.numerics import chains as diagnostics
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Chains, JointChains
from mnpbridge.problem.dual import Problem, invert
from mnpbridge.threads import parallel

#: `fit()` avoids a run that is forecast to take longer, and any other says so.
LONG_SECONDS = 600.0
_MAX_CHAINS = 256
_MAX_AUTOMATIC_THIN = 50


class _Schedule(NamedTuple):
    chains: int
    length: int  # draws kept from each chain
    warmup: int | None
    thin: int | None


def fit(
    problem: Problem,
    run: Run,
    *,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
) -> Posterior:
    """For a known Ω. `warmup` is for each chain; the draws are rounded up to equal chains."""
    schedule = _schedule(run, chains, warmup, thin)
    _warn_if_long(problem, schedule, "ep")
    repeated = problem.expanded()
    if problem.size >= problem.constraints:
        draws, found = _collapsed(repeated, run, schedule)
    else:
        at = ep.iterate(repeated, tol=0.02, maxiter=100)[0]
        target = arrange(repeated, at.mean, None)
        draws, found = _hamiltonian(target, at.mean, at.cov, run, schedule, learns_metric=False)
    return Chains.of(problem, "mcmc", draws, chains=schedule.chains, diagnostics=found)


def fit_full(
    problem: Problem,
    run: Run,
    *,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
) -> Posterior:
    """For an estimated Ω."""
    schedule = _schedule(run, chains, warmup, thin)
    _warn_if_long(problem, schedule, "mle")
    repeated, classes, size = problem.expanded(), len(problem.mix), problem.size
    guess = np.eye(size + error_cov_parameters.count(classes)) / math.sqrt(len(repeated))
    guess[:size, :size] = np.linalg.inv(given_utilities.Conditional.of(repeated).precision_factor)
    mode = np.zeros(len(guess))
    for _ in range(3):  # The best arrangement depends on the mode, which depends a little on it.
        error_cov = error_cov_parameters.matrices(mode[None, size:], classes)[0]
        target = arrange(repeated, mode[:size], error_cov)
        mode, cov = hamiltonian.laplace(target, mode, guess)
        guess = np.linalg.cholesky(cov).T
    points, found = _hamiltonian(target, mode, cov, run, schedule, learns_metric=True)
    draws = points[:, :size].copy()
    error_covs = error_cov_parameters.matrices(points[:, size:], classes)
    return JointChains.of(
        problem, "mcmc", draws, chains=schedule.chains, diagnostics=found, error_covs=error_covs
    )


def seconds(problem: Problem, moves: int) -> float:
    """A rough forecast, on two cores."""
    return 10 * moves * _seconds_a_gradient(problem.constraints, problem.size) / 2


def _warn_if_long(problem: Problem, schedule: _Schedule, faster: str) -> None:
    # `seconds` has the usual warm-up in it, and a lone chain leaves one core idle.
    moves = schedule.length * (schedule.thin or 1) + (schedule.warmup or 0)
    forecast = seconds(problem, max(schedule.chains, 2) * moves)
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


def _seconds_a_gradient(constraints: int, size: int) -> float:
    return (
        constraints * (1e-8 * simulated_likelihood.POINTS + 2e-10 * size) + 2e-10 * size**2 + 1e-6
    )


def _schedule(run: Run, chains: int, warmup: int | None, thin: int | None) -> _Schedule:
    chains = checks.whole_number("chains", chains, most=_MAX_CHAINS)
    if run.draws < checks.MIN_DRAWS * chains:
        raise ValueError(
            f"draws={run.draws} is too few for {chains} chains: each needs {checks.MIN_DRAWS}."
        )
    warmup = None if warmup is None else checks.whole_number("warmup", warmup, least=0)
    thin = None if thin is None else checks.whole_number("thin", thin)
    return _Schedule(chains, -(-run.draws // chains), warmup, thin)


def _streams(run: Run, schedule: _Schedule) -> list[np.random.Generator]:
    return [np.random.default_rng(key) for key in run.rng.integers(2**63, size=schedule.chains)]


def _in_rounds(
    name: str,
    states: list[Any],
    advance: Callable[..., Array],
    count: int,
    thin: int,
    seconds_a_move: float,
) -> Array:
    """`count` draws from each chain, in rounds that are short enough for Ctrl-C.

    `advance` takes a chain and the numbers of some moves, and gives a row for each move.
    """
    rounds, total, size = [], count * thin, max(int(0.1 / seconds_a_move), 1)
    with progress.bar(name, total * len(states)) as report:
        for first in range(0, total, size):
            moves = np.arange(first, min(first + size, total))
            rows = parallel.each(partial(advance, moves=moves), states)
            rounds.append(np.array(rows)[:, moves % thin == thin - 1])
            report(len(moves) * len(states))
    return np.concatenate(rounds, axis=1)


def _hamiltonian(
    target: Target,
    mean: Array,
    cov: Array,
    run: Run,
    schedule: _Schedule,
    learns_metric: bool,
) -> tuple[Array, dict[str, Any]]:
    size, thin = len(mean), schedule.thin or 1
    warmup = (250 if learns_metric else 100) if schedule.warmup is None else schedule.warmup
    cells = 3 * simulated_likelihood.POINTS * len(target.offset) + 4 * schedule.length * size
    remedy = "Use fewer chains or draws, or method='ep'."
    checks.require_memory(schedule.chains * cells, "MCMC", remedy)
    axes = np.linalg.cholesky(cov).T.copy()
    states = [
        hamiltonian.Chain(target, mean + rng.standard_normal(size) @ axes, rng, size**-0.25 / 2)
        for rng in _streams(run, schedule)
    ]
    each = 6 * _seconds_a_gradient(len(target.offset), size)

    def adapt(state: hamiltonian.Chain, moves: Array) -> Array:
        return state.advance(axes, 1.0 / np.sqrt(moves + 2.0))[0]

    shares = np.array([0, 0.1, 0.35, 0.8, 1] if learns_metric else [0, 1])
    stages = np.diff(np.rint(warmup * shares))
    for stage, moves in enumerate(stages.astype(int)):
        if moves == 0:
            continue
        points = _in_rounds("Warm-up", states, adapt, moves, 1, each).reshape(-1, size)
        if 0 < stage < len(stages) - 1 and len(points) > 1:
            # The metric so far counts as 3 draws for each dimension.
            share = len(points) / (len(points) + 3 * size)
            cov = share * np.cov(points.T) + (1 - share) * cov
            axes = np.linalg.cholesky(cov).T.copy()
    step = float(np.exp(np.median(np.log([state.step for state in states]))))
    for state in states:
        state.step = min(step, 2 * state.step)

    def sample(state: hamiltonian.Chain, moves: Array) -> Array:
        return np.column_stack(state.advance(axes, np.zeros(len(moves))))

    found = _in_rounds("MCMC", states, sample, schedule.length, thin, each).reshape(-1, size + 1)
    return np.ascontiguousarray(found[:, :-1]), {
        "sampler": "Hamiltonian",
        "acceptance_rate": float(found[:, -1].mean()),
        "step_size": step,
        "warmup": warmup,
        "thin": thin,
    }


def _collapsed(problem: Problem, run: Run, schedule: _Schedule) -> tuple[Array, dict[str, Any]]:
    given, (mean, cov) = given_utilities.Conditional.of(problem), given_utilities.marginal(problem)
    size, warmup = len(mean), 500 if schedule.warmup is None else schedule.warmup
    checks.require_memory(4 * run.draws * (size + problem.size), "MCMC", "Ask for fewer draws.")
    precision, root = invert(cov)
    states = [
        collapsed.Chain(mean, precision, np.abs(mean + root @ rng.standard_normal(size)), rng)
        for rng in _streams(run, schedule)
    ]

    def sample(count: int, thin: int, name: str) -> Array:
        each = size * (1e-7 + 2e-10 * size)
        return _in_rounds(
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
