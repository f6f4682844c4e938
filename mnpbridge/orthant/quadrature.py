"""Moments in one to three dimensions: Plackett's identity where it is accurate, else peeling."""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import kernel, routine, variable
from mnpbridge.core.types import Array
from mnpbridge.orthant import peeling, plackett
from mnpbridge.orthant.lanes import LANES, WIDTH, Lanes
from mnpbridge.orthant.normal import truncated_moments

MAX_DIM = 3


class Workspace(NamedTuple):
    """Element d − 1 of each array serves problems of dimension d."""

    lanes: Array
    peels: Array


def workspace() -> Workspace:
    """Scratch memory for one thread."""
    return Workspace(np.zeros(MAX_DIM, LANES), np.zeros(MAX_DIM, peeling.PEEL))


@routine
def _solve_1(lanes: Lanes, count: int) -> None:
    truncated_moments(
        lanes.bound[0], count, lanes.log_prob[:], lanes.first[0], lanes.mean[0], lanes.cov[0, 0]
    )


@routine
def _solve_2(work: Workspace, count: int, with_moments: bool) -> None:
    inner, lanes, peel = work.lanes[0], work.lanes[1], work.peels[1]
    plackett.bivariate(lanes, count, with_moments)
    for lane in range(count):
        if lanes.hard[lane]:
            peeling.start(peel, lanes, lane, variable(2))
            done = False
            while not done:
                peeling.place_nodes(peel, lanes, inner)
                _solve_1(inner, variable(peeling.NODES))
                done = peeling.absorb(peel, lanes, inner)


@routine
def _solve_3(work: Workspace, count: int, with_moments: bool) -> None:
    inner, lanes, peel = work.lanes[1], work.lanes[2], work.peels[2]
    plackett.trivariate(lanes, count, with_moments)
    for lane in range(count):
        if lanes.hard[lane]:
            peeling.start(peel, lanes, lane, variable(3))
            done = False
            while not done:
                peeling.place_nodes(peel, lanes, inner)
                _solve_2(work, variable(peeling.NODES), with_moments)
                done = peeling.absorb(peel, lanes, inner)


@kernel
def integrate(
    mean: Array,
    cov: Array,
    which: Array,
    log_prob: Array,
    out_mean: Array,
    out_cov: Array,
    work: Workspace,
) -> None:
    """Solve N(mean[i], cov[which[i]]) given z > 0. With `out_mean` empty, find only `log_prob`."""
    dim, with_moments = mean.shape[1], len(out_mean) > 0
    lanes = work.lanes[dim - 1]
    for first in range(0, len(mean), WIDTH):
        count = min(WIDTH, len(mean) - first)
        _standardise(mean[first:], cov, which[first:], count, lanes)
        if dim == 1:
            _solve_1(lanes, count)
        elif dim == 2:
            _solve_2(work, count, with_moments)
        else:
            _solve_3(work, count, with_moments)
        for i in range(count):
            log_prob[first + i] = lanes.log_prob[i]
        if with_moments:
            _restore_units(lanes, count, out_mean[first:], out_cov[first:])


@routine
def _standardise(mean: Array, cov: Array, which: Array, count: int, lanes: Lanes) -> None:
    for j in range(mean.shape[1]):
        for i in range(count):
            lanes.bound[j, i], lanes.scale[j, i] = mean[i, j], cov[which[i], j, j]
        for i in range(count):
            lanes.scale[j, i] = math.sqrt(lanes.scale[j, i])
            lanes.bound[j, i] /= lanes.scale[j, i]
        for k in range(j):
            corr = lanes.corr[3 - j - k]
            for i in range(count):
                corr[i] = cov[which[i], j, k]
            for i in range(count):
                corr[i] /= lanes.scale[j, i] * lanes.scale[k, i]


@routine
def _restore_units(lanes: Lanes, count: int, mean: Array, cov: Array) -> None:
    for j in range(mean.shape[1]):
        for i in range(count):
            mean[i, j] = lanes.scale[j, i] * lanes.mean[j, i]
        for k in range(j + 1):
            for i in range(count):
                units = lanes.scale[j, i] * lanes.scale[k, i]
                cov[i, j, k] = cov[i, k, j] = units * lanes.cov[j, k, i]
