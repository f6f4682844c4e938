"""How the cases are laid out for the simulated likelihood.

Any order of a case's constraints, and any tilt of its proposal, leaves the estimate unbiased. But a
case that the model finds surprising has a heavy-tailed estimate, on which a chain sticks. So such a
case gets the order and tilt of the exact sampler, and the others take their hardest rival first.
A ranking keeps its order, and each has its own tilt.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters
from mnpbridge.inference.error_spaces import ErrorSpace, Triangular
from mnpbridge.inference.mcmc.factor_parameters import Structure
from mnpbridge.orthant import rankings, tilt
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

#: The most cases that are evaluated side by side.
SEGMENT = 64
_SURPRISING_LOG_PROB = -6.0
# A case on its own costs as much as ten in a segment, which is what these two limits weigh.
_SURPRISING_SHARE = 0.02
_CASES_A_GROUP = 32


class Ranked(NamedTuple):
    """What rankings need besides."""

    tiers: Array  # (G, d + 1)
    tilts: Array  # (d, n)


class Target(NamedTuple):
    """The problem in segments of cases that share their contrasts, with margins as d rows of n."""

    rows: Array  # (q, d·n)
    offset: Array  # (d·n,)
    segments: Array  # (S, 4): the first case, the count, the group and its number of rivals
    contrasts: Array  # (G, d, J) D times the Cholesky factor of Ω, or of S if Ω is estimated
    tilts: Array  # (G, d)
    prior_df: float
    error_count: int  # the number of parameters of Ω
    cells: Array  # (d·n,) where each margin stands among the problem's (n, d)
    structure: Structure  # of Ω; empty for any Ω
    #: None for choices, so that numba compiles no paths through tiers for them.
    ranked: Ranked | None


def arrange(
    problem: Problem,
    theta: Array,
    error_cov: Array | None,
    shifts: Array | float = 0.0,
    errors: ErrorSpace | None = None,
) -> Target:
    """For the neighbourhood of θ, and of `error_cov` if Ω is estimated. The weights must be 1.

    `shifts` are about what the persons' tastes add to the margins. `errors` are the coordinates
    of Ω, if not those of `error_cov_parameters`.
    """
    contrasts, classes = problem.contrasts, len(problem.mix)
    error_count = 0 if error_cov is None else (errors or Triangular(classes)).count
    if error_cov is None:
        error_cov, root = problem.error_cov, np.linalg.cholesky(problem.error_cov)
    else:
        root = error_cov_parameters.frame(classes)
    margins, tiers = problem.margins(theta) + problem.offset + shifts, contrasts.tiers
    order, tilts, alone = (_plan if tiers is None else _plan_rankings)(problem, margins, error_cov)
    kinds = contrasts.pattern if tiers is None or error_count else _alike(problem, tiers)
    keys = (kinds * problem.dim + order[:, 0]) * (len(problem) + 1) + alone
    cases = np.argsort(keys, kind="stable")
    _, firsts, counts = np.unique(keys[cases], return_index=True, return_counts=True)
    leaders = cases[firsts]
    patterns = contrasts.pattern[leaders]
    segments = [
        (firsts[group] + part.start, part.stop - part.start, group, size)
        for group, size in enumerate(contrasts.sizes[patterns])
        for part in parallel.slices(counts[group] * (size > 0), SEGMENT)
    ]
    reordered = cases[:, None], order[cases]
    return Target(
        np.ascontiguousarray(problem.rows()[reordered].T).reshape(problem.size, -1),
        problem.offset[reordered].T.flatten(),
        np.array(segments, np.int64).reshape(-1, 4),
        contrasts.matrices[patterns[:, None], order[leaders]] @ root,
        tilts[leaders],
        error_cov_parameters.prior_df(classes),
        error_count,
        (problem.dim * reordered[0] + reordered[1]).T.flatten(),
        Structure.of(errors),
        None if tiers is None else Ranked(tiers[patterns], tilts[cases].T.copy()),
    )


def _alike(problem: Problem, tiers: Array) -> Array:
    """With a known Ω, rankings can share a segment if they share their tiers and Λ."""
    marks = np.hstack([tiers, problem.noise.reshape(len(tiers), -1)]) + 0.0
    keys = marks.view(f"V{marks[0].nbytes}").ravel()
    return problem.contrasts.by_case(np.unique(keys, return_inverse=True)[1])


def _plan_rankings(
    problem: Problem, margins: Array, error_cov: Array
) -> tuple[Array, Array, Array]:
    tilts = rankings.find_tilts(problem.contrasts.rankings(margins, error_cov, problem.keys))
    return np.tile(np.arange(problem.dim), (len(problem), 1)), tilts, np.zeros(len(problem), int)


def _plan(problem: Problem, margins: Array, error_cov: Array) -> tuple[Array, Array, Array]:
    """Each case's order and tilt, and a number of its own if it is surprising, else 0."""
    contrasts, count, dim = problem.contrasts, len(problem), problem.dim
    noise = contrasts.noise(error_cov)
    bounds = margins / contrasts.by_case(np.sqrt(np.einsum("mii->mi", noise)))
    bounds[contrasts.by_case(contrasts.padding)] = np.inf
    order = np.tile(np.arange(dim), (count, 1))
    tilts, alone = np.zeros((count, dim)), np.zeros(count, int)
    if count >= _CASES_A_GROUP * len(noise) * dim:
        hardest = bounds.argmin(axis=1)
        order[np.arange(count), hardest], order[:, 0] = 0, hardest
    rough = special.log_ndtr(bounds).sum(axis=1)
    for i in np.argsort(rough)[: int(_SURPRISING_SHARE * count) + 3]:
        pattern = contrasts.pattern[i]
        size = contrasts.sizes[pattern]
        if rough[i] < _SURPRISING_LOG_PROB and size > 1:
            proposal, log_bound = tilt.find(margins[i, :size], noise[pattern, :size, :size])
            if np.isfinite(log_bound):
                order[i], alone[i] = [*proposal.order, *range(size, dim)], i + 1
                tilts[i, :size] = proposal.vectors[tilt.SHIFT]
    return order, tilts, alone
