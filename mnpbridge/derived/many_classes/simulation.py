"""All the probabilities of a case, by the simulators of whole choices.

All cases share their points, unless `Points` says otherwise, so none depends on its row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.errors import SlowWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.orthant import common_factors, ghk
from mnpbridge.orthant.choice_packs import Choices
from mnpbridge.posteriors.parameter_cloud import Cloud, FactorCloud

# An own SD below this share of a typical error's SD makes a step of the factors' integrand.
_SHARP = 0.15
# Up to so many classes GHK then takes over. Beyond, no own SD is taken below this share.
_MOST_FOR_GHK, _LEAST_SHARE = 40, 0.05
_SECONDS_A_CASE, _FEWEST_POINTS, _MOST_POINTS = 1.3e-3, 64, 2048
_LONG_SECONDS = 60.0


class Simulated(NamedTuple):
    """At one value of the parameters. Each case's probabilities sum to one."""

    logs: Array  # (n, L), −∞ for an alternative that is not on offer
    by_utilities: Array  # (n, L, L) their derivatives; empty unless asked for
    by_errors: Array  # (n, L, A) those in the entries of `errors_of`; likewise


def prepared(cloud: Cloud) -> Cloud:
    """In the form that is simulated best. Its own SDs, if it keeps them, are positive."""
    if not isinstance(cloud, FactorCloud):
        return cloud
    own, typical = errors_of(centre_of(cloud))[0, :, 0], _typical_sd(cloud)
    if np.abs(own).min() < _SHARP * typical and len(own) <= _MOST_FOR_GHK:
        return Cloud(cloud.beta, cloud.error_covs, cloud.step)
    parts = cloud.parts.copy()
    parts[:, :, 0] = np.maximum(np.abs(parts[:, :, 0]), _LEAST_SHARE * typical)
    return replace(cloud, parts=parts)


def _typical_sd(cloud: Cloud) -> float:
    """Of an error about the mean of all, which no choice of the base changes."""
    parts = errors_of(centre_of(cloud))[0]
    return float(np.sqrt(np.square(parts[:, 0]).mean() + parts[:, 1:].var(axis=0).sum()))


def precise_points(centre: Cloud) -> Points:
    """For a result that stands alone. They depend on the model only, not on the cases."""
    number = _MOST_POINTS
    if isinstance(centre, FactorCloud):  # Few dimensions need few points.
        is_sharp = centre.parts[0, :, 0].min() < _SHARP * _typical_sd(centre)
        number = min(16 * 4 ** (centre.parts.shape[2] + is_sharp), number)
    while number > _FEWEST_POINTS and seconds_each(centre, number) > _SECONDS_A_CASE:
        number //= 2
    return Points(int(number))


def warn_if_long(what: str, seconds: float, remedy: str) -> None:
    """For work of so many seconds on one core."""
    if seconds / 2 > _LONG_SECONDS:
        time = f"{seconds / 120:,.0f} minutes" if seconds > 180 else "a minute"
        warn(f"{what} is forecast to take about {time} on two cores. {remedy}", SlowWarning)


def errors_of(cloud: Cloud) -> Array:
    """(S, …): the factors' parts if the cloud has them, or else Ω."""
    return cloud.parts if isinstance(cloud, FactorCloud) else cloud.error_covs


def centre_of(cloud: Cloud) -> Cloud:
    """As `Cloud.central`, but with errors of the cloud's own kind."""
    if cloud.step:
        return cloud.take(slice(1))
    beta, error_covs = (x.mean(axis=0, keepdims=True) for x in (cloud.beta, cloud.error_covs))
    if not isinstance(cloud, FactorCloud):
        return Cloud(beta, error_covs)
    parts = cloud.parts.mean(axis=0, keepdims=True)
    parts[0, :, 0] = np.abs(cloud.parts[:, :, 0]).mean(axis=0)
    return FactorCloud(beta, error_covs, parts=parts)


def seconds_each(cloud: Cloud, points: int) -> float:
    """For all the probabilities of one case and their gradients, at one value of the parameters."""
    dim = cloud.error_covs.shape[-1]
    if isinstance(cloud, FactorCloud):
        return (dim + 1) * common_factors.seconds_each(dim, cloud.parts.shape[2] - 1, points)
    return (dim + 1) * ghk.seconds_each(dim, points)


def simulate(
    utilities: Array,
    available: Array | None,
    layout: Coefficients,
    cloud: Cloud,
    row: int,
    points: Points,
    *,
    order: int = 0,
    ranked_by: Array | None = None,
) -> Simulated:
    """For (n, L) utilities and the errors in this row of the cloud.

    `order` 1 adds the derivatives in the utilities, and 2 those in the errors too. Rivals are taken
    in the order of the utilities `ranked_by`, which keeps the result smooth in the others.
    """
    (count, classes), errors = utilities.shape, errors_of(cloud)[row]
    places = np.insert(np.arange(classes - 1), layout.base, classes - 1)
    offered = np.ones((count, classes), bool) if available is None else available
    ranks = np.where(offered, -(utilities if ranked_by is None else ranked_by), np.inf)
    ranks = np.argsort(ranks, axis=1, kind="stable")
    is_real = np.take_along_axis(offered, ranks, 1)
    but_one = np.arange(classes - 1) + (np.arange(classes - 1) >= np.arange(classes)[:, None])
    rivals = np.where(is_real, places[ranks], -1).astype(np.int16).take(but_one, axis=1)[is_real]
    case, chosen = np.nonzero(is_real)[0], ranks[is_real]
    keys = np.broadcast_to(points.cases, count)[case] * classes + chosen
    cases = Choices(
        layout.from_base(utilities).take(case, axis=0), places[chosen], rivals, keys,
        np.ones(len(case) * (order > 0)), np.arange(len(case)),
    )  # fmt: skip
    engine = common_factors if isinstance(cloud, FactorCloud) else ghk
    key = int(np.broadcast_to(points.draws, len(cloud))[row])
    found = engine.simulate(cases, errors, points.number, key, len(case) * (order > 1))
    logs = np.full((count, classes), -np.inf)
    logs[case, chosen] = found.log_probs
    logs -= logs.max(axis=1, keepdims=True)
    logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))

    def normalised(gradients: Array) -> Array:
        slopes = np.zeros((count, classes, gradients.shape[1]))
        slopes[case, chosen] = gradients
        slopes -= np.exp(logs)[:, None] @ slopes
        return slopes

    by_utilities = by_errors = np.empty(0)
    if order > 0:
        of_base = -found.by_utilities.sum(axis=1)
        by_utilities = normalised(np.insert(found.by_utilities, layout.base, of_base, axis=1))
    if order > 1:
        by_errors = normalised(found.by_errors.reshape(len(case), -1))
    return Simulated(logs, by_utilities, by_errors)


def over_cloud(
    design: Design, layout: Coefficients, cloud: Cloud, rows: slice, points: Points, order: int
) -> tuple[Array, Array]:
    """Log probabilities (S, n, L) at these rows, and for `order` 1 their slopes (S, n, L, L)."""
    ranked_by, logs, slopes = design.utilities(cloud.beta[:1], layout)[0], [], []
    for row in range(len(cloud))[rows]:
        utilities = design.utilities(cloud.beta[row, None], layout)[0]
        found = simulate(
            utilities,
            design.available,
            layout,
            cloud,
            row,
            points,
            order=order,
            ranked_by=ranked_by,
        )
        logs.append(found.logs)
        slopes.append(found.by_utilities)
    return np.array(logs), np.array(slopes)
