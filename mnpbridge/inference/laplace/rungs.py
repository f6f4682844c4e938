"""Draws from the Gaussian of a `DensityRatio` times a power of that ratio.

The power 0 gives the Gaussian, and 1 the posterior.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.density_ratio import DensityRatio

CHAINS = 4
_MOST_STEPS, _DIVERGED = 10, 300.0
# The mean size of the energy's error. A small one takes the chains into long tails, and is aimed at
# while a pass is forecast to be this short.
_ENERGY_ERROR, _SMALL_ERROR, _SHORT_SECONDS = 0.6, 0.2, 1.5e-3
# Moves between two changes of the number of steps, and the most such rounds of a warm-up.
_ROUND, _MOST_ROUNDS = 2, 5


class Rung(ABC):
    """`white` is (chains, moves, k), and `values` has the log ratio at each row."""

    def __init__(self, ratio: DensityRatio, power: float, chains: int = CHAINS) -> None:
        self.ratio, self.power = ratio, power
        self.white, self.values = np.empty((chains, 0, len(ratio.mean))), np.empty((chains, 0))
        #: Over the cases: those made so far, and those that one more draw takes.
        self.passes, self.steps = 0, 1

    @abstractmethod
    def grow(self, moves: int) -> None:
        """Lengthen each chain, if that can be done."""

    @property
    def is_spent(self) -> bool:
        """Whether there are no more draws to be had."""
        return False

    def _add(self, white: Array, values: Array) -> None:
        self.white = np.concatenate([self.white, white], axis=1)
        self.values = np.concatenate([self.values, values], axis=1)


class Independent(Rung):
    """The Gaussian itself."""

    def __init__(self, ratio: DensityRatio) -> None:
        super().__init__(ratio, 0.0)
        self._rng = np.random.default_rng(0)

    def grow(self, moves: int) -> None:
        white = self._rng.standard_normal((CHAINS, moves, len(self.ratio.mean)))
        self._add(white, self.ratio.values(white))
        self.passes += CHAINS * moves


class Stored(Rung):
    """A fit's own chains. The moves in use are spread over their whole length."""

    def __init__(self, ratio: DensityRatio, draws: Array) -> None:
        super().__init__(ratio, 1.0, len(draws))
        self._all = ratio.white(draws)
        self._order = np.argsort(np.arange(draws.shape[1]) * (math.sqrt(5) - 1) / 2 % 1)

    @property
    def is_spent(self) -> bool:
        return self.values.shape[1] == len(self._order)

    def grow(self, moves: int) -> None:
        held = self.values.shape[1]
        count = held + max(math.ceil(moves * CHAINS / len(self._all)), 4)
        white = self._all[:, self._order[held:count]]
        self._add(white, self.ratio.values(white))
        self.passes += white[..., 0].size
        # Autocorrelations are measured in the chains' own order.
        order = np.argsort(np.append(np.sort(self._order[:held]), self._order[held:count]))
        self.white, self.values = self.white[:, order], self.values[:, order]


class _State(NamedTuple):
    white: Array
    value: float
    slope: Array


class Tempered(Rung):
    """Hamiltonian chains that turn with the Gaussian, like those of `trajectories`."""

    def __init__(self, ratio: DensityRatio, power: float, starts: Array, steps: int) -> None:
        super().__init__(ratio, power)
        self.steps = steps
        self._states = list(map(self._state, starts))
        self._streams = [np.random.default_rng([int(power * 2**30), i]) for i in range(CHAINS)]

    def warm_up(self, fewest: int, most: float) -> None:
        """Until the number of steps suits, and the chains have stopped climbing.

        It takes at least `fewest` moves, unless `most` passes are spent.
        """
        level, moves = np.inf, max(fewest // 3, _ROUND)
        aim = _SMALL_ERROR if self.ratio.seconds < _SHORT_SECONDS else _ENERGY_ERROR
        for attempt in range(1, _MOST_ROUNDS + 1):
            steps, (_, values, errors) = self.steps, self._advance(moves)
            # A wall stops a trajectory however short its steps are. Other errors fall with their
            # square.
            errors = np.fmin(np.abs(errors[errors < np.inf]), 3.0)
            error = errors.mean() - self.ratio.likelihood.rounding if len(errors) else 3.0
            wanted = steps * math.sqrt(max(error, 0.0) / aim)
            self.steps = int(np.clip(np.ceil(wanted - 0.2), max(steps - 1, 1), _MOST_STEPS))
            is_level = abs(values.mean() - level) < values.std() or values.std() < 1
            is_done = is_level and self.steps <= steps and attempt * moves >= fewest
            if is_done or self.passes > most:
                break
            level = values.mean()

    def grow(self, moves: int) -> None:
        self._add(*self._advance(moves)[:2])

    def _state(self, white: Array) -> _State:
        rough, slope = self.ratio.with_slope(white)
        return _State(white, self.ratio.confirmed(white, rough), slope)

    def _advance(self, moves: int) -> tuple[Array, ...]:
        def run(chain: int) -> list[tuple[Array, float, float]]:
            return [self._move(chain) for _ in range(moves)]

        chains = list(self.ratio.imap(run, list(range(CHAINS))))
        self.passes += CHAINS * moves * self.steps
        return tuple(np.array([[x[i] for x in rows] for rows in chains]) for i in range(3))

    def _move(self, chain: int) -> tuple[Array, float, float]:
        """The state after one trajectory, and the error of its energy."""
        start, rng, power = self._states[chain], self._streams[chain], self.power
        (white, value, slope), momentum = start, rng.standard_normal(len(start.white))
        # Now and then a short trajectory frees a chain from where the posterior is stiff.
        turn = rng.uniform(1.35, 1.85) * (0.3 if rng.random() < 0.15 else 1.0)
        angle, threshold = turn / self.steps, rng.exponential()
        energy = (momentum @ momentum + white @ white) / 2 - power * value
        cos, sin = math.cos(angle), math.sin(angle)
        for _ in range(self.steps):
            momentum = momentum + angle / 2 * power * slope
            white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            value, slope = self.ratio.with_slope(white)
            if value == -np.inf:
                return start.white, start.value, np.inf
            momentum = momentum + angle / 2 * power * slope
            gaussian = (momentum @ momentum + white @ white) / 2
            if gaussian - power * value - energy > _DIVERGED + self.ratio.likelihood.count**0.5:
                return start.white, start.value, _DIVERGED
        value = self.ratio.confirmed(white, value)
        error = float(gaussian - power * value - energy)
        if error < threshold:
            self._states[chain] = start = _State(white, value, slope)
        return start.white, start.value, error
