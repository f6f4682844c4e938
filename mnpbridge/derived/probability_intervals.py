"""The uncertainty of each case's choice probabilities."""

from functools import partial

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.data.design import Design
from mnpbridge.derived import probabilities, simulation_noise
from mnpbridge.derived.many_classes import predictions
from mnpbridge.derived.simulation_noise import Expansion, Points
from mnpbridge.orthant import batch
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud, probit_spread

# With an SD of this share of its distance from 0 or 1, a probability has a tail so long that the
# usual draws misplace its end by a tenth of an SD. Nearer than `_EXTREME`, nothing is promised.
_LONG_TAIL, _EXTREME = 0.5, 0.009


def of_probabilities(estimates: Estimates, design: Design, alpha: float) -> Array:
    """(n, 4, L): means, SDs and the ends of intervals."""
    if probabilities.has_many_classes(estimates):
        found = predictions.predict(estimates, design, alpha)
        found[:, 0] = np.maximum(found[:, 0], probabilities.LOWEST * design.offered())
        return found
    layout, cloud = estimates.spec.data.coefficients, estimates.cloud
    expansion, points = Expansion(cloud, layout), probabilities.precise_points(estimates)
    noises = [0.0]

    def spread(some: Design) -> Array:
        if cloud.step:
            logs, changes = _first_order(expansion, some, points)
            return np.stack(probit_spread(cloud, logs + changes, alpha), axis=1)
        if expansion.is_simulated:
            values, noise = _quiet_draws(expansion, some, points)
            noises.append(noise)
        else:
            values = np.exp(probabilities.log_probabilities(some, layout, cloud))
        return np.clip(np.stack(cloud.spread(values, alpha), axis=1), 0.0, 1.0)

    each = len(cloud) * probabilities.seconds_each(layout, cloud)
    found = probabilities.by_rows(design, each, "Intervals", spread)
    simulation_noise.warn_of_noise("the predictions", max(noises))
    if not expansion.is_simulated:
        _refine(estimates, design, alpha, found)
    found[:, 0] = probabilities.predictive(estimates, design, seconds=np.inf)
    return found


def _refine(estimates: Estimates, design: Design, alpha: float, found: Array) -> None:
    """Overwrite the cases that have a long tail with what more draws say of them."""
    margin, layout = np.minimum(found[:, 0], 1 - found[:, 0]), estimates.spec.data.coefficients
    cases = np.flatnonzero(((margin > _EXTREME) & (found[:, 1] > _LONG_TAIL * margin)).any(axis=1))
    if not len(cases) or (cloud := estimates.fine_cloud) is None:
        return

    def spread(some: Design) -> Array:
        values = np.exp(probabilities.log_probabilities(some, layout, cloud))
        return np.clip(np.stack(cloud.spread(values, alpha), axis=1), 0.0, 1.0)

    each = len(cloud) * probabilities.seconds_each(layout, cloud)
    found[cases] = probabilities.by_rows(design.take(cases), each, "Long tails", spread)


def _finite_logs(design: Design, expansion: Expansion, cloud: Cloud, points: Points) -> Array:
    logs = probabilities.log_probabilities(design, expansion.layout, cloud, points)
    return np.where(design.offered(), logs, 0.0)


def _first_order(expansion: Expansion, design: Design, points: Points) -> tuple[Array, Array]:
    """The log probabilities (n, L) at the centre, and their linear changes (S, n, L)."""
    layout = expansion.layout
    logs, slopes = probabilities.log_slopes(design, layout, expansion.centre, slice(0, 1), points)
    moves = design.utilities(expansion.shifts, layout).swapaxes(0, 1)
    changes = (moves @ slopes[0].swapaxes(1, 2)).swapaxes(0, 1)
    if expansion.error_shifts.size:
        fewer = Points(max(points.number // 8, batch.SUMMED.least))
        by_cov = expansion.by_error_cov(partial(_finite_logs, design, expansion, points=fewer))
        changes += np.tensordot(expansion.error_shifts, by_cov, 1)
    return logs[0], np.where(design.offered(), changes, 0.0)


def _quiet_draws(expansion: Expansion, design: Design, points: Points) -> tuple[Array, float]:
    """(S, n, L) simulated probabilities, and the largest noise in them, in SDs."""
    logs, changes = _first_order(expansion, design, points)
    stretches, loudest = expansion.stretches(expansion.reach(design, logs), logs), 0.0
    trial_draws = min(simulation_noise.TRIAL_DRAWS, len(changes))

    def remainder(case: int, draws: int, number: int, key: int) -> Array:
        one = slice(case, case + 1)
        function = partial(_finite_logs, design.take(one), expansion)
        linear, points = changes[:draws, one], Points(number, draws=key)
        return expansion.remainder(function, linear, stretches[case], points)[:, 0]

    for case in range(len(design)):
        # Near 1 a probability's own SD can be below rounding, and the other classes tell more.
        sd = np.where(logs[case] < -1e-9, changes[:, case].std(axis=0), 0.0)
        for number in simulation_noise.POINTS:
            trial = partial(remainder, case, trial_draws, number)
            if (noise := float(expansion.noise(trial, sd).max())) <= simulation_noise.QUIET:
                break
        changes[:, case] += remainder(case, len(changes), number, 0)
        loudest = max(loudest, noise)
    return np.exp(np.minimum(logs + changes, 0.0)), loudest
