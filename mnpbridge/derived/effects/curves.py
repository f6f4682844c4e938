"""Average probabilities as one variable runs through its values."""

from typing import TYPE_CHECKING

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.errors import DataWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Label
from mnpbridge.data.design import Design
from mnpbridge.derived import over_time, probabilities, table_variables
from mnpbridge.derived.effects import summands
from mnpbridge.derived.effects.averages import Quantity
from mnpbridge.derived.effects.many_classes import averager_for
from mnpbridge.display import plots
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import probit_spread
from mnpbridge.threads import parallel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GRID = 25
# With more cases, a sample is the faster way to the same accuracy.
_FEW_CASES = 200
# Below this, an average has lost digits, or soon will.
_TINY = 1e-250


def plot(
    estimates: Estimates, name: str, alternative: Label | None, alpha: float, ax: "Axes | None"
) -> "Figure":
    """The figure for a variable, over the range or the levels that it has in the data."""
    data = estimates.spec.data
    variable = table_variables.find(table_variables.variables_of(data), name)
    for note in table_variables.notes_on_time(data, [name]):
        warn(f"{note} Use shares() at each time for the whole change.", DataWarning)
    moved, values, axis = None, data.table.column(name), name
    if variable.is_attribute:
        first = int(data.table.has_outside)
        default = data.classes[max(data.coefficients.base, first)]
        label = default if alternative is None else alternative
        checks.one_of("alternative", label, data.classes[first:])
        moved = data.classes.index(label)
        values, axis = values[moved :: len(data.classes)], f"{name} of {label}"
    grid = variable.levels or np.linspace(np.nanmin(values), np.nanmax(values), _GRID)
    found = along(estimates, name, grid, moved, alpha)
    return plots.curves(found, grid, axis, data.response, data.classes, alpha, ax)


def along(
    estimates: Estimates,
    name: str,
    grid: tuple[Label, ...] | Array,
    alternative: int | None,
    alpha: float,
) -> Array:
    """(4, L, G): means, SDs and interval ends, with the variable at each value in turn."""
    checks.tail_levels(alpha)
    estimates = over_time.at(estimates, estimates.spec.data.table.times)
    data, cloud = estimates.spec.data, estimates.cloud
    layout, weights = data.coefficients, data.weights
    shares = np.repeat(weights[:, None] / weights.sum(), len(data.classes), axis=1)
    averager = averager_for(estimates, weights, shares, of_log=False, few=_FEW_CASES)

    def spread(value: Label) -> Array:
        def design(rows: Array | slice) -> Design:
            table = data.table.take(rows)
            return data.encode(table_variables.set_to(data, table, name, value, alternative))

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
            centre, parts = cloud.central(), parallel.slices(len(weights), 2**15)
            runs = (probabilities.log_probabilities(design(x), layout, centre)[0] for x in parts)
            unit = np.nan_to_num(np.max([run.max(axis=0) for run in runs], axis=0), neginf=0.0)
            values = average(unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(values[0]) + unit + np.nan_to_num(values / values[0] - 1)
        return np.array(probit_spread(cloud, logs, alpha))

    found = np.stack([spread(value) for value in progress.track(grid, "Curves", len(grid))], axis=2)
    averager.warn_if_rough("the curves")
    return found
