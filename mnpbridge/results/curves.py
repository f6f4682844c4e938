"""Average probabilities as one variable runs through its values."""

from typing import Any

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.types import Array
from mnpbridge.data.design import Design
from mnpbridge.results import changes, probabilities, summands
from mnpbridge.results.averages import Averager, Quantity
from mnpbridge.results.cloud import probit_spread
from mnpbridge.results.estimates import Estimates
from mnpbridge.threads import parallel

# With more cases, a sample is the faster way to the same accuracy.
_FEW_CASES = 200
# Below this, an average has lost digits, or soon will.
_TINY = 1e-250


def along(
    estimates: Estimates, name: str, grid: Any, alternative: int | None, alpha: float
) -> Array:
    """(4, L, G): means, SDs and interval ends, with the variable at each value in turn."""
    checks.tail_levels(alpha)
    data, cloud = estimates.spec.data, estimates.cloud
    layout, weights = data.coefficients, data.weights
    shares = np.repeat(weights[:, None] / weights.sum(), len(data.classes), axis=1)
    averager = Averager(estimates, weights, shares, of_log=False, few=_FEW_CASES)

    def spread(value: Any) -> Array:
        def design(rows: Array | slice) -> Design:
            table = data.table.take(rows)
            return data.encode(changes.set_to(data, table, name, value, alternative))

        def average(unit: Array | float) -> Array:
            scaled = Quantity(
                lambda rows: summands.Probabilities(design(rows), layout, False, unit)
            )
            return averager.average(scaled)[:, :, 0]

        values, unit = average(0.0), np.zeros(len(data.classes))
        if not cloud.step:
            return np.clip(cloud.spread(values, alpha), 0.0, 1.0)
        # A probability too small for a float can still have an interval that reaches far up.
        if values[0].min() < _TINY:
            tops = (
                probabilities.log_probabilities(design(part), layout, cloud.central())[0].max(
                    axis=0
                )
                for part in parallel.slices(len(weights), 2**15)
            )
            unit = np.nan_to_num(np.max(list(tops), axis=0), neginf=0.0)
            values = average(unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(values[0]) + unit + np.nan_to_num(values / values[0] - 1)
        return np.array(probit_spread(cloud, logs, alpha))

    found = np.stack([spread(value) for value in progress.track(grid, "Curves", len(grid))], axis=2)
    averager.warn_if_rough("the curves")
    return found
