"""What the kernels for whole choice probabilities share: a case in each lane, and lattice points.

They estimate each probability without bias, and its gradient, at a cost of one pass over the rivals
for each point. Classes are numbered as the J differences from the base, and then the base.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import inline, routine
from mnpbridge.compiler.packs import WIDTH, Pack, if_negative, larger, smaller
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import random_bits, uniform

#: No margin is taken to be further from zero, and padding is there.
FAR = 1e4
#: So many bodies of `packed_normal.cdf` can be multiplied without underflow.
FACTORS_A_LOG = 7
_CANDIDATES = 128


class Choices(NamedTuple):
    """n cases."""

    utilities: Array  # (n, J)
    chosen: Array  # (n,)
    rivals: Array  # (n, d), then −1 for padding
    keys: Array  # (n,) each case's own shift of the points
    weights: Array  # (n,) of the gradients; empty if none are wanted
    units: Array  # (n,) the row of `Found.by_errors` that each case adds to


class Found(NamedTuple):
    """The gradients are weighted, and must start at zero."""

    log_probs: Array  # (n,)
    by_utilities: Array  # (n, J)
    by_errors: Array  # (units, L, …)


@cache
def lattice(count: int, dim: int) -> Array:
    """(count, dim) points of a rank-1 lattice, for a power of two.

    It is built component by component (Sloan and Reztsov, 2002), with weights that fall with the
    coordinate, from a sample of the candidates.
    """
    steps, odd = np.arange(count), np.arange(1, max(count // 2, 2), 2)
    candidates = np.random.default_rng(0).permutation(odd)[:_CANDIDATES]
    places = np.outer(candidates, steps) % count / count
    bernoulli, product, columns = 2 * np.pi**2 * (places**2 - places + 1 / 6), np.ones(count), []
    for k in range(dim):
        best = (bernoulli @ product).round(9).argmin()
        product *= 1 + 0.2 / (k + 1) * bernoulli[best]
        columns.append(places[best])
    return np.ascontiguousarray(np.transpose(columns), np.float32)


@routine
def load(cases: Choices, first: int, key: int, margins: Array, shifts: Array) -> None:
    """The margins and shifts of a pack of cases. Past the last case, the lanes repeat it."""
    others = cases.utilities.shape[1]
    for lane in range(WIDTH):
        i = min(first + lane, len(cases.chosen) - 1)
        utilities, chosen = cases.utilities[i], cases.chosen[i]
        own = utilities[chosen] if chosen < others else 0.0
        for j in range(cases.rivals.shape[1]):
            rival = cases.rivals[i, j]
            margin = own - (utilities[rival] if 0 <= rival < others else 0.0)
            margins[j, lane] = FAR if rival < 0 else min(max(margin, -FAR), FAR)
        stream = random_bits(key, cases.keys[i]) << 11
        for j in range(len(shifts)):
            shifts[j, lane] = uniform(stream, j)


@routine
def unload(cases: Choices, first: int, by_margins: Array, by_utilities: Array) -> None:
    """Gradients in the margins of a pack of cases, as weighted ones in their utilities."""
    others = by_utilities.shape[1]
    for lane in range(min(WIDTH, len(cases.chosen) - first)):
        i, total = first + lane, 0.0
        for j in range(cases.rivals.shape[1]):
            rival, slope = cases.rivals[i, j], cases.weights[i] * by_margins[j, lane]
            total += slope
            if 0 <= rival < others:
                by_utilities[i, rival] = -slope
        if cases.chosen[i] < others:
            by_utilities[i, cases.chosen[i]] = total


@inline
def wrapped(place: Pack) -> Pack:
    """The fractional part of a number below 2."""
    return if_negative(place - 1.0, place, place - 1.0)


@inline
def inside(level: Pack) -> Pack:
    """Kept away from 0 and 1."""
    return smaller(larger(level, 6e-8), 1 - 6e-8)
