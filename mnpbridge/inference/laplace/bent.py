"""A Gaussian that is bent to have some skewness.

A standard normal u becomes u + Σ v ((v·u)² − |v|²)/6, over the rows v of `bends`. To first order,
that has the third cumulant Σ (v·a)³ along a.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array

_RIDGE, _MOST_SKEWNESS = 0.02, 1.0


class Bent(NamedTuple):
    """centre + root · (u bent)."""

    centre: Array  # (k,)
    root: Array  # (k, k)
    bends: Array  # (M, k)

    @classmethod
    def of(cls, mean: Array, axes: Array, directions: Array, skewness: Array) -> "Bent":
        """With the covariance axesᵀ axes, and as little bent as gives that skewness.

        `directions` are unit rows in the coordinates of the axes.
        """
        cubes = (directions @ directions.T) ** 3 + _RIDGE * np.eye(len(directions))
        amounts = np.linalg.solve(cubes, np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS))
        bends = np.cbrt(amounts)[:, None] * directions
        values, vectors = np.linalg.eigh(_widened(bends))
        return cls(mean, axes.T @ (vectors / np.sqrt(values)) @ vectors.T, bends)

    def cov(self) -> Array:
        """That of the points."""
        return self.root @ _widened(self.bends) @ self.root.T

    def points(self, white: Array) -> Array:
        """From rows of standard normal numbers."""
        return self.centre + (white + self.bending(white)) @ self.root.T

    def bending(self, white: Array) -> Array:
        """What is added to them."""
        squares = np.square(white @ self.bends.T) - np.square(self.bends).sum(axis=1)
        return squares @ self.bends / 6


def _widened(bends: Array) -> Array:
    """The covariance of u, once it is bent."""
    return np.eye(bends.shape[1]) + bends.T @ np.square(bends @ bends.T) @ bends / 18
