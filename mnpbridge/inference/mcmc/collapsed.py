"""A Gibbs sampler on the latent utilities with θ integrated out (Holmes and Held, 2006).

With at least as many coefficients as constraints, the utilities are nearly independent and this
mixes in a few sweeps, whereas each constraint is a steep wall to a sampler that moves θ.
"""

import math
from dataclasses import dataclass

import numpy as np

from mnpbridge.compiler.jit import kernel
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import new_key, uniform
from mnpbridge.numerics.vectors import add_multiple
from mnpbridge.orthant.normal import truncated_quantiles


@dataclass
class Chain:
    """One chain on N(mean, precision⁻¹) given z > 0."""

    mean: Array
    precision: Array
    latent: Array
    rng: np.random.Generator

    def advance(self, count: int) -> Array:
        """The state after each of `count` sweeps."""
        out = np.empty((count, len(self.mean)))
        pull = self.precision @ (self.latent - self.mean)
        _sweep(self.precision, self.latent, pull, new_key(self.rng), out, np.empty((4, 1)))
        return out


@kernel
def _sweep(precision: Array, latent: Array, pull: Array, key: int, out: Array, cell: Array) -> None:
    """`pull` is precision · (latent − mean), and is kept so."""
    size = len(latent)
    for sweep in range(len(out)):
        for k in range(size):
            root = math.sqrt(precision[k, k])
            cell[0, 0] = latent[k] * root - pull[k] / root
            cell[1, 0] = uniform(key, sweep * size + k)
            truncated_quantiles(cell[0], cell[1], cell.shape[1], cell[2], cell[3])
            new = (cell[0, 0] + cell[3, 0]) / root
            add_multiple(pull, new - latent[k], precision[k], size)
            latent[k] = out[sweep, k] = new
