"""Predictions and their intervals, from one simulation of each case at the posterior's centre.

Φ⁻¹(P) is nearly a linear function of the parameters, over the SD of the class's lead. So it is
about N(z, s²), and P has the mean Φ(z / √(1 + s²)). A case with a large s is run at every draw.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.derived.many_classes import simulation
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import (
    Cloud,
    FactorCloud,
    normal_spread,
    probit_index,
)
from mnpbridge.threads import parallel

# The largest s, as a root mean square over the classes weighted by P, that counts as linear: up
# to so many classes, and beyond, where draws cost more.
_LINEAR_FOR_FEW, _FEW_CLASSES, _LINEAR = 0.1, 10, 0.2
# The variance of the best of the rivals, over that of a typical error.
_RIVALS_SHARE = 0.4
_POINTS_A_DRAW = 32
_TASK_CELLS = 2**19


def predict(estimates: Estimates, design: Design, alpha: float | None = None) -> Array:
    """(n, 4, L) means, SDs and the ends of intervals; without `alpha`, the means alone."""
    layout, cloud = estimates.spec.data.coefficients, simulation.prepared(estimates.cloud)
    centre, classes = simulation.centre_of(cloud), len(layout.classes)
    points = simulation.precise_points(centre)
    is_plain = bool(cloud.step) and alpha is None
    rows = _deviations(cloud)
    axes = np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows
    size, (stretches, shrinks) = layout.size, _lead_sds(cloud, centre, layout)
    pulls = cloud.deviations(shrinks).T @ rows
    limit = _LINEAR_FOR_FEW if classes <= _FEW_CLASSES else _LINEAR
    found = np.empty((len(design), 1 if alpha is None else 4, classes))
    is_wide = np.zeros(len(design), bool)

    def linear(cases: Array) -> None:
        some = design.take(cases)
        utilities = some.utilities(centre.beta, layout)[0]
        at = simulation.simulate(
            utilities, some.available, layout, centre, 0, points, order=0 if is_plain else 2
        )
        found[cases, 0] = values = np.exp(at.logs)
        if is_plain:
            return
        index = probit_index(at.logs, _changes(at, some, layout, axes))
        relative = np.sqrt(np.einsum("dnl,dnl->nl", index.changes, index.changes))
        width = relative * np.abs(index.rate)
        if not cloud.step:
            is_wide[cases] = (values * np.square(width)).sum(axis=1) > limit**2
            along = np.einsum(
                "nlj,lnj->nl", at.by_utilities, some.utilities(pulls[:, :size], layout)
            )
            along += np.einsum("nla,la->nl", at.by_errors, pulls[:, size:])
            # For the likeliest class, the tail is 1 − P.
            gap = at.logs - np.where(np.isfinite(index.log_tail), index.log_tail, 0.0)
            along *= np.exp(np.minimum(gap, 20.0)) * np.abs(index.rate)
            middle = index.value * (stretches * shrinks).mean(axis=0) + along
            means = special.ndtr(middle / np.hypot(1.0, width))
            found[cases, 0] = means / means.sum(axis=1, keepdims=True)
        if alpha is not None and cloud.step:
            ends = special.ndtr(normal_spread(index.value, width, alpha)[2:])
            found[cases, 1:] = np.stack([np.exp(index.log_tail) * relative, *ends], axis=1)
        elif alpha is not None:  # The draws themselves keep the posterior's skewness.
            index = probit_index(at.logs, _changes(at, some, layout, rows))
            draws = index.changes * (index.rate * np.sqrt(len(rows) - 1))
            draws = (draws + index.value * stretches[:, None]) * shrinks[:, None]
            found[cases, 1:] = np.stack(cloud.spread(special.ndtr(draws), alpha)[1:], axis=1)

    def by_draws(cases: Array) -> None:
        some, each = design.take(cases), Points(_POINTS_A_DRAW, draws=np.arange(len(cloud)))
        values = np.exp(simulation.over_cloud(some, layout, cloud, slice(None), each, 0)[0])
        if alpha is None:
            found[cases, 0] = cloud.mean(values)
        else:
            found[cases] = np.stack(cloud.spread(values, alpha), axis=1)

    width = 0 if is_plain else len(axes) + len(rows) * (alpha is not None and not cloud.step)
    seconds = simulation.seconds_each(centre, points.number)
    seconds += classes * width * (3e-8 + 1e-10 * (classes + rows.shape[1]))
    cells = classes * max(classes, 0 if is_plain else rows.shape[1], width)
    _run(linear, np.arange(len(design)), seconds, cells)
    seconds = len(cloud) * simulation.seconds_each(cloud, _POINTS_A_DRAW)
    _run(by_draws, np.flatnonzero(is_wide), seconds, classes * len(cloud) // 4)
    return found


def _run(fill: Callable[[Array], None], cases: Array, seconds: float, cells: int) -> None:
    """In runs of cases, each of which costs so many seconds and numbers."""
    simulation.warn_if_long(
        f"Predicting {len(cases):,} cases", len(cases) * seconds, "Pass fewer cases."
    )
    runs = [cases[x] for x in parallel.slices(len(cases), min(_TASK_CELLS / cells, 2 / seconds))]
    for _ in progress.track(parallel.imap(fill, runs), "Predicting", len(runs)):
        pass


def _lead_sds(cloud: Cloud, centre: Cloud, layout: Coefficients) -> tuple[Array, Array]:
    """(S, L) about the SD of each class's lead over the centre's: linearised, and its inverse."""

    def variances(values: Cloud, others: Cloud) -> Array:
        if isinstance(values, FactorCloud):
            first, second = (simulation.errors_of(x).copy() for x in (values, others))
            for parts in (first, second):
                parts[:, :, 1:] -= parts[:, :, 1:].mean(axis=1, keepdims=True)
            found = (first * second).sum(axis=2)
        else:
            covs = np.pad(values.error_covs, [(0, 0), (0, 1), (0, 1)])
            found = np.einsum("sjj->sj", covs) - 2 * covs.mean(axis=2)
            found += covs.mean(axis=(1, 2))[:, None]
        found += _RIVALS_SHARE * found.mean(axis=1, keepdims=True)
        return np.insert(found[:, :-1], layout.base, found[:, -1], axis=1)

    unit = variances(centre, centre)
    ratios = variances(cloud, cloud) / unit
    is_factor = isinstance(cloud, FactorCloud)
    return variances(cloud, centre) / unit if is_factor else (1 + ratios) / 2, ratios**-0.5


def _deviations(cloud: Cloud) -> Array:
    """Rows in β and the errors' entries, whose outer products add up to their covariance."""
    errors = simulation.errors_of(cloud)
    return cloud.deviations(np.hstack([cloud.beta, errors.reshape(len(cloud), -1)]))


def _changes(at: simulation.Simulated, design: Design, layout: Coefficients, axes: Array) -> Array:
    """(D, n, L): how the log probabilities move along each axis."""
    moves = design.utilities(axes[:, : layout.size], layout)
    changes = at.by_utilities @ np.ascontiguousarray(moves.transpose(1, 2, 0))
    changes += np.tensordot(at.by_errors, axes[:, layout.size :], (2, 1))
    return changes.transpose(2, 0, 1)
