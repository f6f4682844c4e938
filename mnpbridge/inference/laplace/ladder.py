"""The evidence, by bridges from a Gaussian to the posterior (Meng and Wong, 1996).

A bridge uses draws from both of its ends, so long tails at either do no harm. With many parameters
the ends hardly overlap, and rungs are put between them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace import density_ratio
from mnpbridge.inference.laplace.guesses import Guess
from mnpbridge.inference.laplace.rungs import CHAINS, Independent, Rung, Stored, Tempered
from mnpbridge.numerics import chains

# Each is a standard error, and what may be spent to reach it: a forecast on one core, or else
# so many passes over the cases.
_AIMS = (0.03, 1.5, 0), (0.08, 5.0, 300), (0.2, 12.0, 900)
# Moves of each chain at first: as many as this forecast allows, within these bounds.
_FIRST_SECONDS, _FIRST_MOVES = 0.15, (8, 64)
_WARM_SECONDS, _WARM_PASSES = 2.0, 100
# Likewise, the draws for leaving cases out.
_DRAWS_SECONDS, _DRAWS = 3.0, (64, 2000)
# Of two rungs: an overlap that calls for one between them, and one too small to be measured.
_THIN, _BROKEN = 0.15, 0.02


class Bridge(NamedTuple):
    """From one rung to the next."""

    log_ratio: float  # of their normalisers
    overlap: float  # 1 if they are the same
    #: At each draw of the lower and of the upper rung; their means are the error of `log_ratio`.
    influences: tuple[Array, Array]

    @classmethod
    def of(cls, lower: Rung, upper: Rung) -> "Bridge":
        """Both rungs count alike, whatever their lengths."""
        low, high = ((upper.power - lower.power) * x.values for x in (lower, upper))

        def shares(log_ratio: float) -> tuple[Array, Array]:
            return special.expit(low - log_ratio), special.expit(log_ratio - high)

        def excess(log_ratio: float) -> float:
            ahead = special.logsumexp(special.log_expit(low - log_ratio)) - math.log(low.size)
            behind = special.logsumexp(special.log_expit(log_ratio - high)) - math.log(high.size)
            return ahead - behind

        both = np.append(low, high)
        both = both[np.isfinite(both)]
        if not np.isfinite(low).any():
            return cls(float(both.min()), 0.0, (np.zeros(low.shape), np.zeros(high.shape)))
        log_ratio = optimize.brentq(excess, both.min() - 30, both.max() + 30, xtol=1e-6)
        ahead, behind = shares(log_ratio)
        mean = max(ahead.mean(), 1e-300)
        return cls(log_ratio, 2 * mean, (ahead / mean - 1, 1 - behind / mean))


class Ladder:
    """Draws are added, by a forecast of their time, until the standard error is small."""

    def __init__(self, guess: Guess, advance: Callable[[int], None]) -> None:
        self.ratio = ratio = density_ratio.of(guess, advance)
        self._stored = guess.draws
        self._moves = int(np.clip(_FIRST_SECONDS / (CHAINS * ratio.seconds), *_FIRST_MOVES))
        bottom = Independent(ratio)
        bottom.grow(self._moves)
        top: Rung
        if guess.draws is None:
            white, values = bottom.white.reshape(-1, len(ratio.mean)), bottom.values.ravel()
            best = np.argsort(-values)[:CHAINS]
            starts = np.where(np.isfinite(values[best, None]), white[best], 0.0)
            top = self._tempered(1.0, starts, 1 + int(values[best[0]] > values[best[-1]] + 1))
        else:
            top = Stored(ratio, guess.draws[:, guess.draws.shape[1] // 2 :])
            top.grow(self._moves)
        self.rungs: list[Rung] = [bottom, top]
        self._fill()
        self._lengthen()
        self.log_evidence, self.error = self._evidence()

    @cached_property
    def draws(self) -> Array:
        """(chains, moves, k) points from the posterior, as many as can be weighed case by case."""
        wanted, top = np.clip(_DRAWS_SECONDS / self.ratio.seconds, *_DRAWS), self.rungs[-1]
        if self._stored is not None:
            count, length = self._stored.shape[:2]
            moves = min(max(int(2 * wanted / count), 4), length)
            return self._stored[:, np.arange(moves) * length // moves]
        if (missing := int(max(wanted / top.steps, _DRAWS[0]) - top.values.size) // CHAINS) > 0:
            top.grow(missing)
        return self.ratio.points(top.white[:, -int(wanted / CHAINS) :])

    def _evidence(self) -> tuple[float, float]:
        """Its log, and the standard error of that."""
        bridges, top = self._bridges(), self.rungs[-1].white
        shift, error = self.ratio.correction(top.reshape(-1, top.shape[2]))
        variance = self._variances().sum() + error**2
        # Draws that never meet say only that the answer lies somewhere between them.
        for bridge in bridges:
            if bridge.overlap < _BROKEN:
                variance += max(math.log(_BROKEN / max(bridge.overlap, 1e-300)), 1.0) ** 2
        return float(sum(x.log_ratio for x in bridges) + shift), math.sqrt(variance)

    def _bridges(self) -> list[Bridge]:
        return [Bridge.of(*pair) for pair in pairwise(self.rungs)]

    def _variances(self) -> Array:
        """What each rung adds to that of the log evidence."""
        influences = [np.zeros(rung.values.shape) for rung in self.rungs]
        for at, bridge in enumerate(self._bridges()):
            influences[at] += bridge.influences[0]
            influences[at + 1] += bridge.influences[1]
        sizes = [min(chains.effective_size(x[..., None])[0], x.size) for x in influences]
        return np.array([x.var() for x in influences]) / sizes

    def _room(self, seconds: float, passes: int) -> float:
        """In passes."""
        return max(seconds / self.ratio.seconds, passes) - sum(x.passes for x in self.rungs)

    def _tempered(self, power: float, starts: Array, steps: int) -> Rung:
        rung = Tempered(self.ratio, power, starts, steps)
        rung.warm_up(self._moves // 4, max(_WARM_SECONDS / self.ratio.seconds, _WARM_PASSES))
        rung.grow(self._moves)
        return rung

    def _fill(self) -> None:
        """Halve the step of the weakest bridge, while that is thin."""
        while True:
            overlaps = [bridge.overlap for bridge in self._bridges()]
            lower, upper = self.rungs[(at := int(np.argmin(overlaps))) : at + 2]
            cost = CHAINS * self._moves * upper.steps
            if overlaps[at] > _THIN or self._room(*_AIMS[-1][1:]) < cost:
                return
            white = upper.white.reshape(-1, upper.white.shape[2])
            starts = white[np.arange(1, CHAINS + 1) * len(white) // CHAINS - 1]
            power = (lower.power + upper.power) / 2
            self.rungs.insert(at + 1, self._tempered(power, starts, upper.steps))

    def _lengthen(self) -> None:
        """Each time the rung where a pass takes most off the variance."""
        for aim, *budget in _AIMS:
            while (variances := self._variances()).sum() > max(
                aim, self.ratio.level_error / 2
            ) ** 2:
                gains = variances / [x.values.size * x.steps for x in self.rungs]
                gains *= [not x.is_spent for x in self.rungs]
                rung = self.rungs[int(gains.argmax())]
                affordable = self._room(*budget) / (CHAINS * rung.steps)  # type: ignore[arg-type]
                moves = int(min(rung.values.size / CHAINS / 2, affordable))
                is_futile = variances @ (gains > 0) < variances.sum() / 5
                if moves < 1 or is_futile:
                    break
                rung.grow(moves)
