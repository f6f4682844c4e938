"""Averages of one change in utility divided by another, for many draws and many cases."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.threads import parallel

# With a smaller SD than this share of itself, a divisor's reciprocal is quadratic in the
# coefficients to a hundredth of its own SD, and so its cases can be added up first.
_STEADY = 0.02
_TASK_CELLS = 2**20


class Linear(NamedTuple):
    """For each of m cells, the sum of some coefficients times `values`."""

    at: Array  # (k,) positions among the coefficients
    values: Array  # (m, k), or (1, k) if they are the same in all cells


def averages(
    beta: Array, numerators: list[Linear], divisor: Linear, weights: Array
) -> tuple[Array, float]:
    """(S, len(numerators)) weighted means of the ratios over the cells.

    A mean is NaN if one of its ratios does not exist. Also returns the largest share of the draws
    in which a cell's divisor is positive.
    """
    found = np.full((len(beta), len(numerators)), np.nan)
    if not (len(weights) and np.isfinite(divisor.values).all() and divisor.values.any(1).all()):
        return found, 0.0
    values = np.broadcast_to(divisor.values, (len(weights), len(divisor.at)))
    group = pd.DataFrame(values).groupby(list(range(len(divisor.at)))).ngroup().to_numpy()
    varying = [i for i, (_, x) in enumerate(numerators) if len(x) > 1 and np.isfinite(x).all()]
    # All the constant numerators meet the same average of the divisor's reciprocal.
    columns = [1.0, *(x for i in varying for x in numerators[i].values.T)]
    tops = np.column_stack([np.bincount(group, weights * x) for x in columns]) / weights.sum()
    rows = values[np.unique(group, return_index=True)[1]]
    sums, positive = _sums(beta[:, divisor.at], rows, tops)
    start = 1
    for i, (at, x) in enumerate(numerators):
        if i in varying:
            found[:, i] = (beta[:, at] * sums[:, start : start + len(at)]).sum(axis=1)
            start += len(at)
        elif np.isfinite(x).all():
            found[:, i] = (beta[:, at] @ x[0]) * sums[:, 0]
    return found, positive


def _sums(slopes: Array, rows: Array, tops: Array) -> tuple[Array, float]:
    """Σ top/divisor for each column of `tops`, where the divisors are `rows` times `slopes`."""
    shifts, centres = slopes - slopes.mean(axis=0), rows @ slopes.mean(axis=0)
    sds = np.linalg.norm(rows @ np.linalg.qr(shifts / np.sqrt(len(slopes)))[1].T, axis=1)
    is_steady = (sds < _STEADY * np.abs(centres)) & (len(rows) * len(slopes) > 8 * _TASK_CELLS)

    def exactly(cells: Array) -> tuple[Array, float]:
        divisors = slopes @ rows[cells].T
        return (1 / divisors) @ tops[cells], (divisors > 0).mean(axis=0).max()

    sums = _expanded(shifts, rows[is_steady], centres[is_steady], tops[is_steady])
    positive, rest = float((centres[is_steady] > 0).any()), np.flatnonzero(~is_steady)
    parts = [rest[part] for part in parallel.slices(len(rest), _TASK_CELLS / len(slopes))]
    for part, share in progress.track(parallel.imap(exactly, parts), "Ratios", len(parts)):
        sums, positive = sums + part, max(positive, share)
    return sums, positive


def _expanded(shifts: Array, rows: Array, centres: Array, tops: Array) -> Array:
    """Σ top/divisor, from 1/(1 + e) ≈ 1 − e + e²."""
    # On uncorrelated axes, so that terms which nearly cancel are not squared.
    white, root = np.linalg.qr(shifts)
    rows, tops = rows @ root.T / centres[:, None], tops / centres[:, None]
    sums = tops.sum(axis=0) - white @ (rows.T @ tops)
    for shift, column in zip(white.T, rows.T, strict=True):
        sums += shift[:, None] * (white @ ((rows * column[:, None]).T @ tops))
    return sums
