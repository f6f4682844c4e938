"""Free parameters for the covariance W = L Lᵀ of the tastes, and their prior.

They are the logs of the SDs, then by rows Fisher's z of each partial correlation within a group,
given the group's earlier members. A uniform correlation matrix makes those independent
(Lewandowski, Kurowicka and Joe, 2009).
"""

import math

import numpy as np
from scipy import special

from mnpbridge.compiler.jit import routine
from mnpbridge.core.types import Array


def is_free(groups: Array) -> Array:
    """(r, r): the entries of L that can differ from zero."""
    return np.tril(groups[:, None] == groups)


def prior_powers(groups: Array) -> Array:
    """(r,): the density of each z in this column of L is a power of sech z."""
    return is_free(groups).sum(axis=0).astype(float)


def log_prior_constant(groups: Array, scales: Array) -> float:
    """What `add_log_prior` leaves out."""
    powers = prior_powers(groups)
    of_sds = np.log(math.sqrt(2 / math.pi) / scales).sum()
    return float(of_sds - (powers - 1) @ special.betaln(powers / 2, 0.5))


@routine
def unpack(parameters: Array, groups: Array, root: Array) -> None:
    """Write L into the free entries of `root`."""
    at = len(groups)
    for j in range(len(groups)):
        left = math.exp(parameters[j])
        for k in range(j):
            if groups[j] == groups[k]:
                root[j, k] = left * math.tanh(parameters[at])
                left /= math.cosh(parameters[at])
                at += 1
        root[j, j] = left


@routine
def pull_back(
    parameters: Array, groups: Array, root: Array, root_gradient: Array, gradient: Array
) -> None:
    """Turn a gradient in L into one in the parameters."""
    at = len(parameters)
    for j in range(len(groups) - 1, -1, -1):
        later, squares = root_gradient[j, j] * root[j, j], root[j, j] ** 2
        for k in range(j - 1, -1, -1):
            if groups[j] == groups[k]:
                at -= 1
                own = root_gradient[j, k] * math.sqrt(squares) / math.cosh(parameters[at])
                gradient[at] = own - math.tanh(parameters[at]) * later
                later += root_gradient[j, k] * root[j, k]
                squares += root[j, k] ** 2
        gradient[j] = later


@routine
def add_log_prior(
    parameters: Array, groups: Array, scales: Array, powers: Array, gradient: Array
) -> float:
    """The log density of the parameters, up to a constant. Its gradient is added."""
    at, value = len(groups), 0.0
    for j in range(len(groups)):
        square = (math.exp(parameters[j]) / scales[j]) ** 2
        value += parameters[j] - 0.5 * square
        gradient[j] += 1.0 - square
        for k in range(j):
            if groups[j] == groups[k]:
                value -= powers[k] * math.log(math.cosh(parameters[at]))
                gradient[at] -= powers[k] * math.tanh(parameters[at])
                at += 1
    return value
