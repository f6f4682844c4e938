"""Averages over the cases, where second derivatives in all the utilities would cost too much.

All cases are run at the centre. A sample is run at every value in the cloud, each case with the
same points throughout, and gives the changes from there.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.derived import probabilities, simulation_noise
from mnpbridge.derived.effects.averages import Averager, Quantity, Sample, combined, sample_of
from mnpbridge.derived.many_classes import simulation
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud, FactorCloud
from mnpbridge.threads import parallel

_FEWEST_CLASSES = 8
# The sample is as large as this time on one core allows, within these limits.
_SECONDS, _FEWEST_CASES, _MOST_CASES = 60.0, 256, 4000
_POINTS_A_DRAW = 16
_TASK_CELLS = 2**19


def averager_for(
    estimates: Estimates,
    weights: Array,
    shares: Array,
    of_log: bool,
    few: float,
    is_quick: bool = False,
) -> Averager:
    """Of the class that suits the model."""
    is_many = probabilities.has_many_classes(estimates) and shares.shape[1] >= _FEWEST_CLASSES
    if is_many:
        return SampledAverager(estimates, weights, shares, of_log, few)
    return Averager(estimates, weights, shares, of_log, few, is_quick)


class SampledAverager(Averager):
    """It ignores `few`."""

    sampling_note = "The effects use all cases; their uncertainty uses a sample of them."
    _has_forecast = False

    def average(self, quantity: Quantity, less: Quantity | None = None) -> Array:
        """(S, L, E): the average of a quantity, or of its difference from another."""
        cloud, count = simulation.prepared(self.cloud), len(self.shares)
        centre, quantities = simulation.centre_of(cloud), [x for x in (quantity, less) if x]
        # Errors cancel over the cases, unless one stands for many.
        precise = simulation.precise_points(centre).number
        number = min(_POINTS_A_DRAW * 2 ** int(np.log2(max(20_000 / count, 1))), precise)
        at_centre = max(number, min(simulation_noise.points_for(self.counts.max()) // 4, precise))
        at_draws = at_centre if count < _FEWEST_CASES // 4 else _POINTS_A_DRAW
        seconds = len(cloud) * len(quantities) * simulation.seconds_each(cloud, at_draws)
        size = min(int(np.clip(_SECONDS / seconds, _FEWEST_CASES, _MOST_CASES)), count)
        if not self._has_forecast:
            forecast = size * seconds + count * simulation.seconds_each(cloud, at_centre)
            simulation.warn_if_long(
                "Each average", forecast, "Differences of predict() are faster."
            )
            self._has_forecast = True

        def total(cases: Array, factors: Array, values: Cloud, number: int) -> Array:
            def of(part: slice) -> Array:
                shares = self.shares[cases[part]] * factors[part, None]
                points = Points(number, cases[part], is_whole=True)
                first, *rest = (x.of(cases[part]).total(shares, values, points) for x in quantities)
                return first - sum(rest)

            parts = parallel.slices(len(cases), min(_TASK_CELLS / self.shares.shape[1] ** 2, 256))
            return sum(parallel.imap(of, parts), start=np.zeros(()))

        def changes(sample: Sample) -> Iterator[Array]:
            both = _joined(centre, cloud)

            def of(group: int) -> Array:
                rows = sample.groups == group
                found = total(sample.cases[rows], sample.factors[rows], both, at_draws)
                return found[1:] - found[0] if rows.any() else found

            groups = range(-1, sample.groups.max() + 1)
            return progress.track(parallel.imap(of, groups), "Effects", len(groups))

        value = total(np.arange(count), np.ones(count), centre, at_centre)
        sample = sample_of(self.shares.sum(axis=1), np.arange(count), size)
        values, errors = combined(np.repeat(value, len(cloud), axis=0), changes(sample))
        self.has_sampled |= size < count
        self._error = max(self._error, float(errors.max()))
        return values


def _joined(centre: Cloud, cloud: Cloud) -> Cloud:
    beta, error_covs = np.vstack([centre.beta, cloud.beta]), [centre.error_covs, cloud.error_covs]
    both = replace(cloud, beta=beta, error_covs=np.vstack(error_covs))
    if not isinstance(both, FactorCloud):
        return both
    return replace(both, parts=np.vstack([simulation.errors_of(centre), both.parts]))
