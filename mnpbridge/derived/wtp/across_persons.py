"""How a willingness to pay varies over persons whose coefficients are normal.

With a price whose coefficient is the same for all, it is normal too. Otherwise it is a ratio of
normal variables, which has quantiles but no moments, and persons are simulated.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from mnpbridge.core.types import Array
from mnpbridge.posteriors.parameter_cloud import Cloud

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_ONE_SD = special.ndtr([-1.0, 1.0])
_FEW_PERSONS, _MANY_PERSONS, _SIMULATED_DRAWS = 2**11, 2**16, 400
_CELLS = 2**22


def describe(
    ratios: Callable[[Array], Array], draws: Cloud, centre: Cloud, at: Array, is_normal: bool
) -> tuple[Array, Array]:
    """The spreads (S, rows) over the draws; and at the centre, (7, rows): the spread, the
    quantiles `LEVELS`, and the share of persons with a positive value.

    `ratios` takes rows of coefficients, and `at` are the places of the random ones. A spread is
    half the range of the central 68% of persons, which is the SD of a normal distribution.
    """
    if is_normal:
        axes = np.vstack([np.zeros(len(at)), np.eye(len(at))])
        values = _of_persons(ratios, centre, at, axes)[0]
        mean, sd = values[0], np.linalg.norm(values - values[0], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = special.ndtr(mean / sd)
        table = np.vstack([sd, mean + special.ndtri(LEVELS)[:, None] * sd, share])
        values = _of_persons(ratios, draws, at, axes)
        return np.linalg.norm(values - values[:, :1], axis=1), table
    from scipy.stats import qmc

    white = special.ndtri(qmc.Sobol(len(at), seed=0).random(_MANY_PERSONS) + 2.0**-32)
    values, few = _of_persons(ratios, centre, at, white), white[:_FEW_PERSONS]
    table = np.vstack(
        [_spread(values), np.quantile(values[0], LEVELS, axis=0), (values[0] > 0).mean(0)]
    )
    # The same few persons serve every draw, and what they miss at the centre is added back.
    some = draws.take(slice(_SIMULATED_DRAWS))
    missed = table[0] - _spread(values[:, :_FEW_PERSONS])
    return _spread(_of_persons(ratios, some, at, few)) + missed, table


def _spread(values: Array) -> Array:
    low, high = np.quantile(values, _ONE_SD, axis=1)
    return (high - low) / 2


def _of_persons(ratios: Callable[[Array], Array], cloud: Cloud, at: Array, white: Array) -> Array:
    """(S, persons, rows)"""
    covs = cloud.error_covs.reshape(-1, *cloud.error_covs.shape[-2:])[:, -len(at) :, -len(at) :]
    sd = np.sqrt(np.einsum("sjj->sj", covs))[:, :, None] + 1e-150
    roots = sd * np.linalg.cholesky(covs / (sd * sd.swapaxes(1, 2)) + 1e-9 * np.eye(len(at)))
    shifts = (white @ roots.swapaxes(1, 2)).reshape(-1, len(at))
    found, size = [], max(_CELLS // cloud.beta.shape[1], 1)
    for first in range(0, len(shifts), size):
        rows = np.arange(first, min(first + size, len(shifts)))
        beta = cloud.beta[rows // len(white)]
        beta[:, at] += shifts[rows]
        found.append(ratios(beta))
    return np.concatenate(found).reshape(len(cloud), len(white), -1)
