"""How far the simulation of rankings with many ties moves an estimate."""

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem

# In SDs, as a root mean square over all directions. The worst coefficient has about twice that.
_MOST = 0.02


def doubts(problem: Problem, theta: Array, cov: Array) -> tuple[str, ...]:
    """From the gradient under two sets of points. Few alternatives need no simulation."""
    if not problem.has_ties or problem.dim <= batch.MAX_EXACT_DIM:
        return ()

    def part(some: Problem, _: slice) -> list[Array]:
        cases = some.orthants(some.margins(theta) + some.offset)
        first, second = (
            batch.gradients(cases._replace(keys=x))[1] for x in (some.keys, ~some.keys)
        )
        return [some.pull(first - second)]

    (gap,) = problem.add_up(part)
    if (noise := float(np.sqrt(gap @ cov @ gap / (2 * problem.size)))) <= _MOST:
        return ()
    return (
        f"The rankings have so many ties that their simulation moves the estimates by about "
        f"{noise:.1g} SD, and some by twice that. Use method='mcmc'.",
    )
