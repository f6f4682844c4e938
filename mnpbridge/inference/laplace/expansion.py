"""The moments of a posterior, to second order in its distance from a Gaussian.

In coordinates u that whiten the Gaussian, let g be the gradient of the log posterior, at mirrored
pairs of draws. Its odd part gives the mean curvature H, and its even part r the third derivatives
T, as r = T(u, u)/2 less a constant. With H = I, Stein's identities give

    the mean E r,   the covariance I + Cov r,   the third cumulants T = E r (u uᵀ − I).

The first two alone, without Cov r, are the Gaussian variational approximation (Opper and
Archambeau, 2009). What is left out is of the order of (Cov r)², so the expansion measures its own
error. Importance sampling would need exponentially many draws in the number of parameters.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.mode import PlainSurface
from mnpbridge.threads import parallel

# Far from a Gaussian: the bounds on one change of the curvature, and on what Cov r adds.
_CURVATURES, _MOST_ADDED = (0.3, 8.0), 1.5
# The simulator's keys take turns, so that their noise in the curvature shows and averages out.
# Each costs a pass: the most, and a forecast for all.
_MOST_KEYS, _KEYS_SECONDS = 32, 1.0


class Pairs(NamedTuple):
    """Draws about the Gaussian with this mean and the covariance axesᵀ axes; a row is a pair."""

    mean: Array
    axes: Array
    white: Array
    odd: Array  # of u + g
    even: Array
    outside: int  # the number of pairs that have left the posterior's support

    def joined(self, other: "Pairs") -> "Pairs":
        """With more about the same Gaussian."""
        white, odd, even = (np.vstack(x) for x in zip(self[2:5], other[2:5], strict=True))
        return Pairs(self.mean, self.axes, white, odd, even, self.outside + other.outside)


class Expansion(NamedTuple):
    """Rows are pairs, in the coordinates of `axes`."""

    mean: Array
    axes: Array  # of the posterior's covariance
    curvature_axes: Array  # in which H is I
    white: Array
    even: Array  # r less its mean
    odd: Array  # what H does not explain
    #: How far the draws' Gaussian was from the variational one: in SDs, or as a log of their ratio.
    distance: float
    outside: float  # the share of the pairs that have left the posterior's support


def draw(
    surface: PlainSurface, mean: Array, axes: Array, count: int, rng: np.random.Generator
) -> Pairs:
    """As many pairs as parameters make an orthogonal frame, in which a Gaussian's H is exact."""
    size = len(mean)
    frame = np.linalg.qr(rng.standard_normal((max(count, size), min(count, size)))).Q
    white = (frame if count >= size else frame.T) * np.sqrt(max(count, size))
    seconds = surface.likelihood.seconds(surface.draws)
    keys = np.arange(count) % int(np.clip(_KEYS_SECONDS / seconds, 1, _MOST_KEYS))

    def residual(draw: tuple[Array, int]) -> Array:
        found = surface.evaluate(mean + draw[0] @ axes, draw[1])
        return draw[0] + axes @ found.gradient + (0.0 if np.isfinite(found.value) else np.nan)

    draws = list(zip([*white, *-white], 2 * keys.tolist(), strict=True))
    up, down = np.split(np.array(parallel.each(residual, draws)), 2)
    is_outside = np.isnan(up + down).any(axis=1)
    up[is_outside] = down[is_outside] = 0.0
    return Pairs(mean, axes, white, (up - down) / 2, (up + down) / 2, int(is_outside.sum()))


def expand(pairs: Pairs) -> Expansion:
    """Fewer pairs than parameters correct H in any one direction, but not in all at once."""
    white, (count, size), unit = pairs.white, pairs.white.shape, np.eye(len(pairs.mean))
    slope = _symmetric(white.T @ pairs.odd) / count
    # The fit of a symmetric matrix takes up half as much noise as that of any matrix.
    odd = pairs.odd if count < size else (pairs.odd - white @ slope) / np.sqrt(1 - size / count / 2)
    root = _inverse_root(unit - slope)
    level = pairs.even.mean(axis=0)
    even, shift = pairs.even - level, root @ root @ level
    shift /= max(np.linalg.norm(shift) / np.sqrt(size), 1.0)
    distance = max(np.abs(shift).max(), np.abs(np.log(np.diag(root))).max())
    # At the mean, the curvature is less by T · shift.
    root = _inverse_root(unit - slope - _symmetric((white.T * (white @ shift)) @ even) / count)
    scaled = even @ root
    values, vectors = np.linalg.eigh(scaled.T @ scaled / count)
    values = np.clip(values, 0.0, _MOST_ADDED)
    turn = (vectors * np.sqrt(1 + values)).T @ root
    # The mean of r follows the covariance.
    wider = (np.square(white @ turn.T) - np.square(white)).sum(axis=1) / 2 * (count >= size)
    shift = shift + root @ (wider @ scaled) / count
    back = root @ root @ np.linalg.inv(turn)
    return Expansion(
        pairs.mean + shift @ pairs.axes,
        turn @ pairs.axes,
        root @ pairs.axes,
        white @ vectors,
        even @ back,
        odd @ back,
        float(distance),
        pairs.outside / count,
    )


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _inverse_root(curvature: Array) -> Array:
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.sqrt(np.clip(values, *_CURVATURES)) @ vectors.T
