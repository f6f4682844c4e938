"""The dual model with coefficients that follow a random walk. For case i in period t,

    z_i = B_i u_t + A_i θ + c_i + e_i,   u_0 = 0,   u_t = u_{t−1} + diag(s_t) ε_t.

θ has the first period's coefficients. The steps s_t are the drifts times the root of the time that
has passed, and any correlation of the classes' steps is in B. A state is u followed by θ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mnpbridge.core.checks import require_memory
from mnpbridge.core.errors import TooExpensiveError
from mnpbridge.core.types import Array
from mnpbridge.problem.dual import Problem

#: Of the half-Student prior of an estimated drift.
DRIFT_DF = 3
# The paper's algorithms invert a matrix of this size.
_MOST_UNROLLED = 6000


@dataclass(frozen=True)
class Series:
    """n cases in the order of their T periods, with m moving coefficients in k terms."""

    problem: Problem  # in the state of each case's own period
    rows: Array  # [B A], (n, d, m + q)
    offset: Array  # (n, d)
    periods: Array  # (n,)
    times: Array  # (T,)
    gaps: Array  # (T,) the time since the period before; 0 for the first
    groups: Array  # (m,) the term of each
    drift: Array  # (k,) NaN where it is estimated
    scales: Array  # (k,) of the priors of those
    reports: Array  # (m, m + q) how a state moves the user's moving coefficients

    @property
    def moving(self) -> int:
        """m."""
        return len(self.groups)

    @property
    def estimated(self) -> Array:
        """The terms whose drift is."""
        return np.flatnonzero(np.isnan(self.drift))

    @cached_property
    def starts(self) -> Array:
        """(T + 1,) each period's first case, then n."""
        return np.searchsorted(self.periods, np.arange(len(self.times) + 1))

    def steps(self, drift: Array, gaps: Array | None = None) -> Array:
        """s, (T, m), for these drifts; on request over other gaps."""
        return np.sqrt(self.gaps if gaps is None else gaps)[:, None] * drift[self.groups]

    def log_prior(self, drift: Array) -> float:
        """The normalised density of the logs of the estimated drifts."""
        sizes = (drift / self.scales)[self.estimated] / np.sqrt(DRIFT_DF)
        constant = np.log(2) - special.betaln(0.5, DRIFT_DF / 2)
        return float((constant + np.log(sizes) - (DRIFT_DF + 1) / 2 * np.log1p(sizes**2)).sum())

    def take(self, cases: Array | slice) -> "Series":
        """Some of the cases, in all the periods."""
        own = self.rows[cases], self.offset[cases], self.periods[cases]
        return replace(
            self, problem=self.problem.take(cases), rows=own[0], offset=own[1], periods=own[2]
        )

    def window(self, first: int, stop: int, mean: Array, root: Array) -> "Series":
        """Some periods, given that the state before them is `mean` + `root` θ for a new θ."""
        some = self.take(slice(self.starts[first], self.starts[stop]))
        lift = np.hstack([np.eye(len(mean), self.moving), root])
        return replace(
            some, rows=some.rows @ lift, offset=some.offset + some.rows @ mean,
            periods=some.periods - first, times=self.times[first:stop], gaps=self.gaps[first:stop],
            reports=self.reports @ lift,
        )  # fmt: skip

    @property
    def unrolled_size(self) -> int:
        """The length of θ followed by every ε that moves anything."""
        return self.problem.size - self.moving + int(np.count_nonzero(self.steps(self.drift)))

    def unrolled(self) -> Problem:
        """The paper's own model, in those. The drift must be known."""
        problem, size, moving = self.problem, self.unrolled_size, self.moving
        what, remedy = f"A path of {size:,} coefficients as one SUN", "Use method='ep' or 'mcmc'."
        if size > _MOST_UNROLLED:
            raise TooExpensiveError(f"{what} is above the limit of {_MOST_UNROLLED:,}. {remedy}")
        require_memory(size * (6 * len(problem) * len(problem.mix) + 16 * size), what, remedy)
        steps = self.steps(self.drift)
        period, which = np.nonzero(steps)
        reach = (period <= self.periods[:, None]) * steps[period, which]
        parts = problem.dense[:, :, moving:], problem.dense[:, :, which] * reach[:, None]
        return replace(problem, dense=np.concatenate(parts, axis=2), reported=None)

    def rolled(self, values: Array) -> tuple[Array, Array]:
        """θ (S, q) and u (S, T, m), from S rows of the unrolled model's coefficients."""
        steps, size = self.steps(self.drift), self.problem.size - self.moving
        require_memory(4 * len(values) * steps.size, "The paths", "Use fewer draws or method='ep'.")
        moves = np.zeros((len(values), *steps.shape))
        moves[:, steps > 0] = values[:, size:] * steps[steps > 0]
        return values[:, :size], moves.cumsum(axis=1)

    def reported(self, theta: Array, paths: Array) -> Array:
        """(S, T, m): the user's moving coefficients, less their prior means."""
        by_path, by_theta = np.hsplit(self.reports, [self.moving])
        return np.tensordot(paths, by_path.T, 1) + (theta @ by_theta.T)[:, None]
