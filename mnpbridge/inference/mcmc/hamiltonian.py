"""Hamiltonian Monte Carlo (Neal, 2011) on θ, and on Ω and the tastes if there are such.

The metric is a Gaussian approximation of the posterior, in which a quarter period, π/2, leads to a
nearly independent point. Trajectories have a random length about that, and a random step size,
so that a chain gets out of narrow places such as a nearly singular Ω.
"""

import math
from dataclasses import dataclass

import numpy as np

from mnpbridge.compiler.jit import kernel, variable
from mnpbridge.core.types import Array
from mnpbridge.inference.mcmc import random_tastes, simulated_likelihood
from mnpbridge.inference.mcmc.case_segments import Target
from mnpbridge.inference.mcmc.random_tastes import Tastes
from mnpbridge.inference.mcmc.simulated_likelihood import Scratch
from mnpbridge.numerics.elementary import new_key, random_bits, uniform
from mnpbridge.numerics.vectors import add_multiple, add_rows, copy, dot

_ACCEPTANCE = 0.85
_SHORTEST, _LONGEST = 1.1, 2.8
_MOST_STEPS = 256


@dataclass
class Chain:
    """One chain's state."""

    target: Target
    tastes: Tastes | None
    point: Array
    rng: np.random.Generator
    step: float

    def __post_init__(self) -> None:
        self._work = simulated_likelihood.scratch(self.target, new_key(self.rng))

    def advance(self, axes: Array, gains: Array) -> tuple[Array, Array]:
        """One move for each gain, by which the step size adapts: the points and acceptance rates.

        The rows of `axes` are a square root of the metric's covariance. The persons' ε, which
        follow, have the identity as theirs, and are left out of the points that are returned.
        """
        points = self.rng.standard_normal((len(gains), len(self.point)))
        rates, vectors = np.empty(len(gains)), np.empty((3, len(self.point)))
        kept = np.empty(self._work.log_probs.shape[1])
        self.step = _advance(
            self.target, self.tastes, self.point, axes, self.step, gains, new_key(self.rng),
            points, rates, vectors, kept, self._work,
        )  # fmt: skip
        return points[:, : len(axes)].copy(), rates


def laplace(target: Target, start: Array, axes: Array) -> tuple[Array, Array]:
    """The mode, and the inverse Hessian there, from a rough guess of both."""
    from scipy.optimize import minimize

    work, gradient = simulated_likelihood.scratch(target, 0), np.zeros(len(start))

    def objective(white: Array) -> tuple[float, Array]:
        point = start + white @ axes
        value = simulated_likelihood.log_density(target, None, point, gradient, 0, work)
        return (-value, -axes @ gradient) if math.isfinite(value) else (1e300, 0 * white)

    top = minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B").x
    nudges = 1e-3 * np.eye(len(top))
    hessian = np.array([objective(top + h)[1] - objective(top - h)[1] for h in nudges]) / 2e-3
    curvature, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    root = (directions / np.sqrt(np.maximum(np.abs(curvature), 1e-6))).T @ axes
    return start + top @ axes, root.T @ root


@kernel
def _advance(
    target: Target,
    tastes: Tastes | None,
    point: Array,
    axes: Array,
    step: float,
    gains: Array,
    key: int,
    momenta: Array,
    rates: Array,
    vectors: Array,
    kept: Array,
    work: Scratch,
) -> float:
    """Each row of `momenta` is used up, and replaced by the point that its move ends at."""
    size, trial, gradient, drift = len(point), vectors[0], vectors[1], vectors[2]
    dense = len(axes)
    for move in range(len(gains)):
        momentum, draws = momenta[move], 4 * move
        duration = _SHORTEST + (_LONGEST - _SHORTEST) * uniform(key, draws)
        length = step * (0.4 + 0.8 * uniform(key, draws + 1))
        steps = int(min(max(duration / length + 0.5, 1.0), _MOST_STEPS))
        copy(point, trial, size)
        start = value = 0.0
        for leap in range(steps + 1):
            value = simulated_likelihood.log_density(
                target, tastes, trial, gradient, variable(0), work
            )
            if leap == 0:
                start = value - 0.5 * dot(momentum, momentum, size)
                simulated_likelihood.remember(work, kept)
            if not value > start - 1e4:
                value = -np.inf
                break
            kick = length if 0 < leap < steps else 0.5 * length
            for j in range(dense):
                momentum[j] += kick * dot(axes[j], gradient, dense)
                drift[j] = 0.0
            add_multiple(momentum[dense:], kick, gradient[dense:], size - dense)
            if leap < steps:
                add_rows(drift, momentum, axes, dense, dense)
                copy(momentum[dense:], drift[dense:], size - dense)
                add_multiple(trial, length, drift, size)
        gain = value - 0.5 * dot(momentum, momentum, size) - start
        rates[move] = math.exp(min(gain, 0.0)) if gain > -700.0 else 0.0
        if uniform(key, draws + 2) < rates[move]:
            copy(trial, point, size)
            simulated_likelihood.remember(work, kept)
        step = min(step * math.exp(gains[move] * (rates[move] - _ACCEPTANCE)), 1.5)
        lattice = random_bits(key, draws + 3) << 11
        simulated_likelihood.refresh(target, tastes, point, lattice, kept, work)
        if tastes is not None:
            random_tastes.record(tastes, point)
        copy(point, momentum, size)
    return step
