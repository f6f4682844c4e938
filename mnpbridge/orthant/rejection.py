"""Exact, independent draws: rejection from the tilted proposal, many proposals side by side.

Each proposal draws its allowance E ~ Exp(1) first, and is dropped as soon as Σ D_k passes it.
"""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from mnpbridge.compiler.jit import kernel, routine, variable
from mnpbridge.core import progress
from mnpbridge.core.checks import require_memory
from mnpbridge.core.errors import DataError, TooExpensiveError
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import log, new_key, random_bits, uniform
from mnpbridge.numerics.vectors import add_multiple, fill
from mnpbridge.orthant import tilt
from mnpbridge.orthant.normal import truncated_quantiles
from mnpbridge.orthant.tilt import HAZARD, SCALE, SLACK, Tilt
from mnpbridge.threads import parallel

_WIDTH = 1032  # Not a power of two, whose rows would all fall in the same cache sets.
_BOUND, _LEVEL, _LOG_CDF, _LOSS, _KEPT = range(5)
_PILOT_KEY = 20170101
# Trying other orders takes d² proposals, which pays for small problems that waste many draws.
_MOST_REORDERED, _SLOW_SECONDS = 30, 0.1


@dataclass(frozen=True)
class Forecast:
    """What a pilot with a fixed seed says about a sampler. It never reads the clock."""

    log_acceptance: float
    seconds_a_proposal: float
    setup_seconds: float = 0.0

    def seconds(self, draws: int) -> float:
        """The time for `draws` draws, on two cores of a current processor."""
        proposals = draws * math.exp(min(-self.log_acceptance, 600.0))
        return self.setup_seconds + proposals * self.seconds_a_proposal / 2


class Deadline:
    """Stops a rejection sampler as soon as its own pace shows that it will overrun."""

    def __init__(self, max_seconds: float, wanted: int, forecast: Forecast) -> None:
        self.max_seconds, self.wanted, self.forecast = max_seconds, wanted, forecast
        self.started: float | None = None
        self._refuse_above(forecast.seconds(wanted), forecast.log_acceptance)

    def collect(self, task: Callable[[int], tuple[Array, float, int]]) -> tuple[Array, float]:
        """The wanted draws and the acceptance rate, from tasks 0, 1, … in turn.

        A task gives its draws, how many proposals count as passed, and how many it tried.
        """
        parts, accepted, passed, proposed = [], 0, 0.0, 0
        with (
            progress.bar("Exact draws", self.wanted) as advance,
            closing(parallel.imap(task, itertools.count())) as results,
        ):
            while accepted < self.wanted:
                part, passes, tried = next(results)
                parts.append(part)
                advance(min(len(part), self.wanted - accepted))
                accepted, passed, proposed = accepted + len(part), passed + passes, proposed + tried
                self.check(accepted, proposed)
        return np.concatenate(parts)[: self.wanted], float(passed / proposed)

    def check(self, accepted: int, proposed: int) -> None:
        """Raise TooExpensiveError if the rest cannot be drawn in time."""
        now = time.monotonic()
        if self.started is None:  # The first round may have waited for the compiler.
            self.started = now
        elapsed = now - self.started
        if accepted < self.wanted and elapsed > min(1.0, self.max_seconds):
            hopeful = min(accepted + 3 * math.sqrt(accepted) + 3, self.wanted)
            self._refuse_above(elapsed * self.wanted / hopeful, math.log(hopeful / proposed))

    def _refuse_above(self, seconds: float, log_acceptance: float) -> None:
        if not seconds <= min(self.max_seconds, 1e12):
            time_ = f"{seconds:,.3g} s" if seconds < 1e12 else "more than 1e12 s"
            rate = (
                f"about {math.exp(log_acceptance):.1g}" if log_acceptance > -69 else "below 1e-30"
            )
            raise TooExpensiveError(
                f"{self.wanted:,} exact draws are forecast to take {time_}, above "
                f"max_seconds={self.max_seconds:g}: the acceptance rate is {rate}."
            )


class Sampler:
    """Draws from N(mean, cov) given z > 0."""

    def __init__(self, mean: Array, cov: Array) -> None:
        self.dim = dim = len(mean)
        self._problem = mean, cov
        require_memory(3 * dim**2, f"Tilting in {dim:,} dimensions", "Use fewer.")
        # ψ: the probability of the orthant is exp(ψ) times the acceptance rate.
        self._tilt, self.log_bound = tilt.find(mean, cov)
        if not math.isfinite(self.log_bound):
            raise DataError("The covariance is singular to working precision.")

    def forecast(self) -> Forecast:
        """Follow one round of proposals to the end, to see what each costs and yields."""
        centred, rows = _scratch(self.dim)
        _propose(self._tilt, self.dim, _PILOT_KEY, _WIDTH, False, centred, rows)
        least = rows[_LOSS].min()
        log_acceptance = math.log(np.exp(least - rows[_LOSS]).mean()) - least
        _, work = _propose(self._tilt, self.dim, _PILOT_KEY, _WIDTH, True, centred, rows)
        return Forecast(min(log_acceptance, 0.0), work / _WIDTH, setup_seconds(self.dim))

    def sample(
        self, size: int, rng: np.random.Generator, max_seconds: float
    ) -> tuple[Array, float]:
        """`size` draws as rows, and the acceptance rate. Read `log_bound` only afterwards."""
        require_memory(2 * size * self.dim, f"{size:,} draws", "Ask for fewer.")
        forecast, key = self.forecast(), new_key(rng)
        is_wasteful = forecast.log_acceptance < -2 and forecast.seconds(size) > _SLOW_SECONDS
        if is_wasteful and self.dim <= _MOST_REORDERED:
            self._tilt, self.log_bound = tilt.find_best(*self._problem)
            forecast = self.forecast()
        deadline = Deadline(max_seconds, size, forecast)
        # A task lasts some 10 ms: long enough for threads to pay, short enough for Ctrl-C.
        needed = size * math.exp(-forecast.log_acceptance)
        proposals = int(max(min(0.01 / forecast.seconds_a_proposal, 1.1 * needed), 32))
        room = min(size, proposals)

        def task(index: int) -> tuple[Array, int, int]:
            out = np.empty((room, self.dim))
            counts = _draw(self._tilt, key, index, proposals, out, *_scratch(self.dim))
            return out[: counts[0]].copy(), *counts

        return deadline.collect(task)


def setup_seconds(dim: int) -> float:
    """The time to find a proposal: some twenty Cholesky factorisations."""
    return 6e-10 * dim**3


def sample_each(
    mean: Array, cov: Array, size: int, key: int, first: int, max_seconds: float = 120
) -> Array:
    """`size` draws from each of n small problems, as (n, size, d), on streams from `first` on."""
    count, dim = mean.shape
    out = np.empty((count, size, dim))
    mean, cov = np.array(mean, order="C"), np.array(cov, order="C")
    is_left = np.zeros(count, bool)
    if not _draw_each(mean, cov, key, first, out, is_left, tilt.allocate(dim), *_scratch(dim)):
        raise DataError("A truncated normal is too nearly singular, or too far out, to draw from.")
    for i in np.flatnonzero(is_left).tolist():
        rng = np.random.default_rng([key % 2**64, first + i])
        out[i] = Sampler(mean[i], cov[i]).sample(size, rng, max_seconds)[0]
    return out


def _scratch(dim: int) -> tuple[Array, Array]:
    return np.empty((dim, _WIDTH)), np.empty((5, _WIDTH))


@kernel
def _propose(
    proposal: Tilt, dim: int, key: int, count: int, rejecting: bool, centred: Array, rows: Array
) -> tuple[int, float]:
    """One round. Returns how many columns of `centred` survive, and a model of the time spent."""
    bound, level, log_cdf, loss = rows[_BOUND], rows[_LEVEL], rows[_LOG_CDF], rows[_LOSS]
    fill(loss, 0.0, count)
    for i in range(count if rejecting else 0):
        loss[i] = log(uniform(key, i))
    seconds = 0.0
    for k in range(dim):
        x, at_saddle, first = centred[k], proposal.vectors[HAZARD, k], (k + 1) * _WIDTH
        for i in range(count):
            level[i] = uniform(key, first + i)
        if tilt.is_far(proposal, k):
            tilt.far_step(proposal, k, centred, level, count, loss)
            at_saddle = 0.0
        else:
            tilt.next_bounds(proposal, k, centred, count, bound)
            truncated_quantiles(bound, level, count, log_cdf, x)
            tilt.add_loss(proposal, k, bound, log_cdf, count, loss)
        alive = 0
        for i in range(count):
            x[i] -= at_saddle
            alive += loss[i] <= 0.0
        seconds += (count + 8) * (6e-9 + 1.5e-10 * k)
        # Closing the gaps costs about one step, so wait until a good part is dead.
        if rejecting and alive < count and (4 * alive < 3 * count or k == dim - 1):
            count = _drop_dead(centred, k + 1, count, rows)
            if count == 0:
                break
    return count, seconds


@routine
def _drop_dead(centred: Array, height: int, count: int, rows: Array) -> int:
    loss, kept, alive = rows[_LOSS], rows[_KEPT].view(np.uint64), 0
    for i in range(count):
        kept[alive], loss[alive] = i, loss[i]
        alive += loss[i] <= 0.0
    for k in range(height):
        row = centred[k]
        for i in range(alive):
            row[i] = row[kept[i]]
    return alive


@kernel
def _draw(
    proposal: Tilt, key: int, index: int, proposals: int, out: Array, centred: Array, rows: Array
) -> tuple[int, int]:
    """Fill `out` from up to `proposals` proposals; return how many passed and were tried."""
    size, dim = out.shape
    stream, accepted, tried = random_bits(key, index), 0, 0
    v, z = proposal.vectors, rows[_BOUND]
    while tried < proposals and accepted < size:
        wanted = (size - accepted) * (tried + 1.0) / (accepted + 1.0)
        count = min(_WIDTH, proposals - tried, int(min(1.05 * wanted, 1e9)) + 8)
        round_key = random_bits(stream, tried) << 11
        alive, _ = _propose(proposal, dim, round_key, count, size > 0, centred, rows)
        taken = min(alive, size - accepted)
        for k in range(dim if taken else 0):
            tilt.next_offsets(proposal, k, centred, taken, z)
            add_multiple(z, 1.0, centred[k], taken)
            column, scale, at_saddle = proposal.order[k], v[SCALE, k], v[SLACK, k]
            for i in range(taken):
                # Rounding can put a draw that lies on the bound just beyond it.
                out[accepted + i, column] = max(scale * (z[i] + at_saddle), 1e-300)
        accepted, tried = accepted + alive, tried + count
    return accepted, tried


@kernel
def _draw_each(
    mean: Array,
    cov: Array,
    key: int,
    first: int,
    out: Array,
    is_left: Array,
    proposal: Tilt,
    centred: Array,
    rows: Array,
) -> bool:
    """False if a problem is out of range. Those that reject too much are marked as left."""
    size = out.shape[1]
    for i in range(len(mean)):
        if (
            not tilt.prepare(mean[i], cov[i], mean.shape[1], variable(0), proposal)
            > tilt.LOWEST_LOG_PROB
        ):
            return False
        passed, _ = _draw(proposal, key, first + i, 200 * (size + 100), out[i], centred, rows)
        is_left[i] = passed < size
    return True
