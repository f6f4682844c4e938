"""Rough moments of a posterior that is too far from a Gaussian for an expansion.

With g the gradient of the log density, and for any matrix C, Stein's identity gives
E x = E(x + Cg) and Cov x = C + Cov(x, x + Cg). With C near the covariance, the draws of short
chains then go further than they would alone.
"""

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.trajectories import CHAINS, Chains, Sample

_SHARES = 0.1, 0.25, 0.65
# The least and the largest factor by which one round may change a variance.
_CHANGES = 0.3, 6.0


def moments(chains: Chains, mean: Array, axes: Array, passes: float) -> tuple[Array, Array]:
    """The mean and the axes, from a guess at both, in rounds of about so many passes in all."""
    chains.warm_up(mean, axes)
    passes -= chains.passes
    for share in _SHARES:
        moves = max(int(share * passes / (CHAINS * chains.steps)), 2)
        mean, axes = _updated(chains.advance(mean, axes, moves), mean, axes)
    return mean, axes


def _updated(sample: Sample, mean: Array, axes: Array) -> tuple[Array, Array]:
    """Only so much of the change is kept as is no noise, as in Ledoit and Wolf (2004)."""
    size = len(mean)
    white = (sample.points.reshape(-1, size) - mean) @ np.linalg.inv(axes)
    centres = white + sample.gradients.reshape(-1, size) @ axes.T
    # Far from a Gaussian, the gradients add more noise than they take away.
    share = np.clip(1 / (np.square(centres - white).mean(axis=0) + 1e-300), 0.0, 1.0)
    centres = white + share * (centres - white)
    shift, count = centres.mean(axis=0), len(white)
    white, rest = white - shift, centres - shift
    change = (white.T @ rest + rest.T @ white) / (2 * count) + np.diag(share - 1)
    level = np.trace(change) / size * np.eye(size)
    noise = np.square(white).sum(axis=1) @ np.square(rest).sum(axis=1) / count**2
    kept = 1 - min(0.7 * noise / (np.square(change - level).sum() + 1e-300), 1.0)
    values, vectors = np.linalg.eigh(np.eye(size) + level + kept * (change - level))
    return mean + shift @ axes, (vectors * np.sqrt(np.clip(values, *_CHANGES))).T @ axes
