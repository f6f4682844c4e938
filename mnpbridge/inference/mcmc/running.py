"""How chains are scheduled, warmed up and run."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.types import Array
from mnpbridge.inference.mcmc import hamiltonian, simulated_likelihood
from mnpbridge.inference.mcmc.case_segments import Target
from mnpbridge.inference.mcmc.random_tastes import Tastes
from mnpbridge.inference.run import Run
from mnpbridge.threads import parallel

_MAX_CHAINS = 256


class Schedule(NamedTuple):
    """The options of a run, checked."""

    chains: int
    length: int  # draws kept from each chain
    warmup: int | None
    thin: int | None


def seconds_a_gradient(constraints: int, size: int) -> float:
    """A rough forecast, on one core."""
    return (
        constraints * (1e-8 * simulated_likelihood.POINTS + 2e-10 * size) + 2e-10 * size**2 + 1e-6
    )


def schedule_for(run: Run, chains: int, warmup: int | None, thin: int | None) -> Schedule:
    """The draws are rounded up to equal chains."""
    chains = checks.whole_number("chains", chains, most=_MAX_CHAINS)
    if run.draws < checks.MIN_DRAWS * chains:
        raise ValueError(
            f"draws={run.draws} is too few for {chains} chains: each needs {checks.MIN_DRAWS}."
        )
    warmup = None if warmup is None else checks.whole_number("warmup", warmup, least=0)
    thin = None if thin is None else checks.whole_number("thin", thin)
    return Schedule(chains, -(-run.draws // chains), warmup, thin)


def streams(run: Run, schedule: Schedule) -> list[np.random.Generator]:
    """One for each chain."""
    return [np.random.default_rng(key) for key in run.rng.integers(2**63, size=schedule.chains)]


def in_rounds(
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


def hamiltonian_draws(
    target: Target,
    mean: Array,
    cov: Array,
    run: Run,
    schedule: Schedule,
    learns_metric: bool,
    tastes: Sequence[Tastes] = (),
    rivals: Sequence[Array] = (),
) -> tuple[Array, dict[str, Any]]:
    """Draws and diagnostics, from a guess at the posterior. `tastes` has one for each chain.

    Some chains start at the `rivals`, which are other modes, so that R-hat shows if they stay.
    """
    size, thin = len(mean), schedule.thin or 1
    warmup = (250 if learns_metric else 100) if schedule.warmup is None else schedule.warmup
    cells = 3 * simulated_likelihood.POINTS * len(target.offset) + 4 * schedule.length * size
    remedy = "Use fewer chains or draws, or method='ep'."
    checks.require_memory(schedule.chains * cells, "MCMC", remedy)
    axes = np.linalg.cholesky(cov).T.copy()
    persons = tastes[0].totals[0].size if tastes else 0
    states = []
    for i, rng in enumerate(streams(run, schedule)):
        centre = [mean, *rivals][i % (1 + len(rivals))]
        point = np.append(centre + rng.standard_normal(size) @ axes, rng.standard_normal(persons))
        own = tastes[i] if tastes else None
        states.append(hamiltonian.Chain(target, own, point, rng, len(point) ** -0.25 / 2))
    each = (6 + 2 * persons**0.25) * seconds_a_gradient(len(target.offset), size)

    def adapt(state: hamiltonian.Chain, moves: Array) -> Array:
        return state.advance(axes, 1.0 / np.sqrt(moves + 2.0))[0]

    shares = np.array([0, 0.1, 0.35, 0.8, 1] if learns_metric else [0, 1])
    stages = np.diff(np.rint(warmup * shares))
    for stage, moves in enumerate(stages.astype(int)):
        if moves == 0:
            continue
        points = in_rounds("Warm-up", states, adapt, moves, 1, each).reshape(-1, size)
        if 0 < stage < len(stages) - 1 and len(points) > 1:
            # The metric so far counts as 3 draws for each dimension.
            share = len(points) / (len(points) + 3 * size)
            cov = share * np.cov(points.T) + (1 - share) * cov
            axes = np.linalg.cholesky(cov).T.copy()
    step = float(np.exp(np.median(np.log([state.step for state in states]))))
    for state in states:
        state.step = min(step, 2 * state.step)
    for own in tastes:
        own.totals[...] = 0.0

    def sample(state: hamiltonian.Chain, moves: Array) -> Array:
        return np.column_stack(state.advance(axes, np.zeros(len(moves))))

    found = in_rounds("MCMC", states, sample, schedule.length, thin, each).reshape(-1, size + 1)
    return np.ascontiguousarray(found[:, :-1]), {
        "sampler": "Hamiltonian",
        "acceptance_rate": float(found[:, -1].mean()),
        "step_size": step,
        "warmup": warmup,
        "thin": thin,
    }
