"""EP's sites, and their one update."""

from typing import NamedTuple

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core.types import Array
from mnpbridge.inference.ep import cavity
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem, ill_conditioned
from mnpbridge.threads import parallel


class Sites(NamedTuple):
    """The sites, what the last pass proposed for them, and what it saw on the way."""

    precision: Array  # T, (n, d, d)
    linear: Array  # ν, (n, d)
    next_precision: Array
    next_linear: Array
    log_loo: Array  # (n,)
    leverage: Array  # (n,) how much the site shrinks the log volume of its cavity

    @classmethod
    def zeros(cls, count: int, dim: int) -> "Sites":
        """With np.zeros, the first pass would fault on every page twice: to read and to write."""
        shapes = (dim, dim), (dim,), (dim, dim), (dim,), (), ()
        return cls(
            *parallel.each_column(lambda shape: np.full((count, *shape), 0.0), shapes, count)
        )

    def take(self, cases: Array | slice) -> "Sites":
        """Those of a slice share their memory with these."""
        return Sites(*(each[cases] for each in self))

    def update(
        self,
        problem: Problem,
        margins: Array,
        spread: Array,
        offset: Array,
        step: float,
        is_rough: bool = False,
    ) -> float:
        """Move by `step` towards the proposals; then propose anew, for margins of these moments.

        Returns the sites' share of the log evidence.
        """
        site, proposal = self[:2], self[2:4]
        *_, leverage, cavity_mean, cavity_cov, centre, total, removed = fused.run(
            _step_and_remove, step, *site, *proposal, margins, spread, offset,
            problem.contrasts.lookup(problem.noise), problem.own_shares, out=(*site, self.leverage),
        )  # fmt: skip
        if np.isnan(leverage).any():
            raise ill_conditioned()
        if is_rough:
            total = cavity.simplified(total, problem)
        log_prob, *truncated = batch.moments(problem.orthants(centre, total))
        given = cavity_mean, cavity_cov, centre, total
        fused.run(cavity.matching_site, *given, *truncated, out=proposal)
        if not np.isfinite(proposal[0]).all():
            raise ill_conditioned()
        self.log_loo[...] = log_prob
        return float(problem.weights @ (log_prob + removed))


def next_step(step: float, update: Array, previous: Array | None) -> float:
    """Damp just enough to cancel the part of the update that reverses the one before."""
    if previous is None:
        return step
    ratio = update @ previous / (previous @ previous + 1e-300)
    return float(np.clip(step / max(1 - ratio, 0.7), 0.05, 1.0))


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
