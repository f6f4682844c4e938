"""The region in which a ranking with ties holds.

A ranking is a row of tiers, 0 for the best, with one entry for each of d + 1 alternatives and then
−1 for padding. The first of each tier come first, from the top, and then the others. Margin k is
the gap between alternative k + 1 and its parent: the first of the tier above it, or of the second
tier if it is in the top one. All margins are positive, and with some ties that is not all.
"""

from functools import cache
from itertools import permutations, product

import numpy as np

from mnpbridge.core.types import Array


def arranged(ranks: Array) -> tuple[Array, Array]:
    """Rows of tiers in any order, with −1 for none, in the order above; and where each was."""
    width = ranks.shape[1]
    by_tier = np.argsort(np.where(ranks < 0, width, ranks), axis=1, kind="stable")
    tiers, places = np.take_along_axis(ranks, by_tier, 1), np.arange(width)
    starts = np.maximum.accumulate(places * (np.diff(tiers, prepend=-2) != 0), axis=1)
    order = np.argsort(np.where(tiers < 0, width, places - starts), axis=1, kind="stable")
    return np.take_along_axis(tiers, order, 1), np.take_along_axis(by_tier, order, 1)


def ends(tiers: Array) -> Array:
    """(2, m, d) the winner and the loser of each margin. Those of padding mean nothing."""
    own = np.broadcast_to(np.arange(1, tiers.shape[1]), tiers[:, 1:].shape)
    return np.where(tiers[:, 1:] > 0, [tiers[:, 1:] - 1, own], [own, np.ones_like(own)])


def is_orthant(tiers: Array) -> Array:
    """Whether positive margins are the whole ranking: no ties but at the ends, and no two meet."""
    last = tiers.max(axis=1, keepdims=True)
    tied = np.where(np.arange(tiers.shape[1]) > last, tiers, -1)
    meet = (last[:, 0] == 1) & (tied == 0).any(axis=1) & (tied == 1).any(axis=1)
    return ~(meet | ((tied > 0) & (tied < last)).any(axis=1))


def doublings(tiers: Array) -> Array:
    """How often to double a simulation's points, for about the error of a small ranking.

    Its paths vary little with one group of ties, however large, and more with each further tie.
    """
    counts = (tiers[:, :, None] == np.arange(tiers.max() + 1)).sum(axis=1)
    further = np.maximum(counts - 1, 0).sum(axis=1) - (counts.max(axis=1) - 1)
    return (further / 5 + counts.sum(axis=1) / 14).astype(int)


@cache
def pieces(tiers: tuple[int, ...]) -> Array:
    """(p, d, d): each takes the margins to those of one orthant. The orthants add up to the region.

    They are many unless d is small.
    """
    row, last = np.array(tiers), max(tiers)
    broken = range(1, last) if last > 1 else [np.bincount(row).argmin()]
    finer = []
    for orders in product(*(permutations(np.flatnonzero(row == tier)) for tier in broken)):
        values = len(row) * row
        for order in orders:
            values[list(order)] += np.arange(len(order))
        finer.append(np.unique(values, return_inverse=True)[1])
    return _differences(np.array(finer)) @ np.linalg.inv(_differences(row[None])[0])


def _differences(ranks: Array) -> Array:
    """(m, d, d) from the utilities, less the first, to the margins."""
    tiers, places = arranged(ranks)
    winners, losers = (np.take_along_axis(places, each, 1) for each in ends(tiers))
    units = np.eye(ranks.shape[1])[:, 1:]
    return units[winners] - units[losers]
