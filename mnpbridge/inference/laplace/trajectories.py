"""Short Hamiltonian chains on a `Surface` that is nearly a Gaussian.

The Gaussian's own motion is a rotation, which is exact. Only the rest needs steps (Shahbaba, Lan,
Johnson and Neal, 2014), so a quarter turn, which leads to a fresh point, takes one to four passes.
Importance sampling would need exponentially many in the number of parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.mode import PlainSurface
from mnpbridge.inference.laplace.surface import Evaluation
from mnpbridge.threads import parallel

CHAINS = 4
_MOST_STEPS = 12
# The mean size of the energy's error, which is aimed at; and an error that ends a trajectory.
_ENERGY_ERROR, _DIVERGED = 0.45, 30.0


class Sample(NamedTuple):
    """The first two axes are the chain and the move."""

    points: Array
    gradients: Array
    values: Array
    energy_errors: Array

    def joined(self, other: "Sample") -> "Sample":
        """With the moves that followed."""
        return Sample(*(np.concatenate(x, axis=1) for x in zip(self, other, strict=True)))

    @property
    def diverged(self) -> float:
        """The share of the trajectories that left the posterior."""
        return float(np.mean(~(np.abs(self.energy_errors) < _DIVERGED)))


class Chains:
    """They all start at one point, and their random numbers are fixed."""

    def __init__(self, surface: PlainSurface, start: Evaluation) -> None:
        self.surface, self.steps, self.passes = surface, 1, 0
        self._states = [start] * CHAINS
        self._streams = [np.random.default_rng([0, i]) for i in range(CHAINS)]

    def warm_up(self, mean: Array, axes: Array) -> None:
        """Until the number of steps suits, and each chain has left its start."""
        start = self._states[0]
        for attempt in range(12):
            steps = self.steps
            self.advance(mean, axes, 1)
            has_left = all(state is not start for state in self._states)
            if has_left and self.steps <= steps and attempt >= 2 * (steps > 1):
                break

    def advance(self, mean: Array, axes: Array, moves: int) -> Sample:
        """Each chain by so many moves, about the Gaussian with the covariance axesᵀ axes."""
        inverse = np.linalg.inv(axes)

        def run(chain: int) -> list[tuple[Array, Array, float, float]]:
            rows = []
            for _ in range(moves):
                error = self._move(chain, mean, axes, inverse)
                at = self._states[chain]
                rows.append((at.point, at.gradient, at.value, error))
            return rows

        is_serial = self.surface.likelihood.fills_threads
        chains = list(map(run, range(CHAINS))) if is_serial else parallel.each(run, range(CHAINS))
        found = Sample(*(np.array([[x[i] for x in rows] for rows in chains]) for i in range(4)))
        self.passes += CHAINS * moves * self.steps
        # The error falls with the square of the step.
        errors = np.fmin(np.abs(found.energy_errors), 3.0) - self.surface.likelihood.rounding
        wanted = self.steps * math.sqrt(max(errors.mean(), 0.0) / _ENERGY_ERROR)
        self.steps = int(np.clip(np.ceil(wanted - 0.2), max(self.steps - 1, 1), _MOST_STEPS))
        return found

    def _move(self, chain: int, mean: Array, axes: Array, inverse: Array) -> float:
        """One trajectory, and the error of its energy."""
        at, rng = self._states[chain], self._streams[chain]
        white, momentum = (at.point - mean) @ inverse, rng.standard_normal(len(mean))
        angle, threshold = rng.uniform(1.35, 1.85) / self.steps, rng.exponential()
        energy, (cos, sin) = momentum @ momentum / 2 - at.value, (math.cos(angle), math.sin(angle))
        for _ in range(self.steps):
            momentum = momentum + angle / 2 * (white + axes @ at.gradient)
            white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            at = self.surface.evaluate(mean + white @ axes)
            if at.value == -np.inf:
                return np.inf
            momentum = momentum + angle / 2 * (white + axes @ at.gradient)
            error = float(momentum @ momentum / 2 - at.value - energy)
            if error > 10 * _DIVERGED + self.surface.likelihood.rounding:
                return np.inf
        if error < threshold + self.surface.likelihood.rounding:
            self._states[chain] = at
        return error
