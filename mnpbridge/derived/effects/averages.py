"""Averages over the cases, for every value in a cloud.

Running every draw on every case is too slow for large data. One pass over all cases gives the
average and its gradient at the centre, and so the part that is linear in the parameters. Only the
remainder comes from a sample. Cases enter it by their influence, and it grows until independent
groups of them agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.derived import probabilities, simulation_noise
from mnpbridge.derived.effects.summands import Summand
from mnpbridge.derived.simulation_noise import Expansion, Points
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.threads import parallel

_GROUPS, _FIRST_SAMPLE = 8, 128
# Standard errors, in posterior SDs, of a mean, of an SD and of one draw's value.
_TOLERANCES = np.array([0.007, 0.008, 0.07])
# With errors this many times larger, a mean may be 0.05 SD off, or an SD 5%.
_WARN_AT = 2.5
# The sample grows to what this time allows, and at least to _MOST_CASES.
_MOST_SECONDS, _MOST_CASES = 30.0, 2000
_MOST_GRADIENT_CELLS = 3e7
# For what is asked for by the dozen: a multiple of the tolerances, and a case's time for its draws.
_QUICK_SLACK, _QUICK_SECONDS, _FEWEST_DRAWS = 4.0, 9e-4, 1000


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something to average: `of` gives its summand for some of the cases."""

    of: Callable[[Array | slice], Summand]
    effects: int = 1


class _Survey(NamedTuple):
    """What the pass over all cases finds."""

    values: Array  # (S, L, E) to first order
    logs: Array  # (n, L)
    reach: Array  # (n,)
    loads: Array  # (n, k)


class Sample(NamedTuple):
    """Cases, each of which stands for `factors` times itself in its group."""

    cases: Array
    factors: Array
    groups: Array  # −1 for the cases that are in for certain


class Averager:
    """`shares`, (n, L), weighs the cases for each class. Up to `few` cases are simply all run.

    With `is_quick`, the errors may be larger, and a costly remainder is found for only some draws.
    """

    sampling_note = (
        "The effects use all cases; what is not linear in the parameters uses a sample of them."
    )

    def __init__(
        self,
        estimates: Estimates,
        weights: Array,
        shares: Array,
        of_log: bool,
        few: float,
        is_quick: bool = False,
    ) -> None:
        self.cloud, self.layout = estimates.cloud, estimates.spec.data.coefficients
        self.shares, self.of_log, self.few = shares, of_log, few
        self.slack, self.draws = _QUICK_SLACK if is_quick else 1.0, len(self.cloud)
        if is_quick and not self.cloud.step:
            affordable = _QUICK_SECONDS / probabilities.seconds_each(self.layout, self.cloud)
            stride = max(int(self.draws / max(affordable, _FEWEST_DRAWS)), 1)
            self.cloud = self.cloud.take(np.argsort(np.arange(self.draws) % stride, kind="stable"))
            self.draws = -(-self.draws // stride)
        self.expansion = Expansion(self.cloud, self.layout)
        # How many of the fitted cases each of these stands for.
        self.counts = weights * (estimates.spec.data.weights.sum() / weights.sum())
        self.seconds = len(self.cloud) * probabilities.seconds_each(self.layout, self.cloud)
        #: Whether any average so far has rested on a sample.
        self.has_sampled = False
        self._error, self._noise = 0.0, 0.0
        # A factor's reference level serves all its other levels.
        self._baseline: tuple[Quantity, _Survey] | None = None

    def average(self, quantity: Quantity, less: Quantity | None = None) -> Array:
        """(S, L, E): the average of a quantity, or of its difference from another."""
        surveys = {quantity: self._survey(quantity)}
        values = surveys[quantity].values
        if less is not None:
            if self._baseline is None or self._baseline[0] is not less:
                self._baseline = less, self._survey(less)
            surveys[less] = self._baseline[1]
            values = values - surveys[less].values
        if self.cloud.step or self._is_direct(quantity):
            return values
        found = self._completed(values[: self.draws], surveys)
        return found if self.draws == len(values) else _calibrated(found, values)

    def warn_if_rough(self, what: str) -> None:
        """Warn if any average so far has missed the tolerances by much."""
        simulation_noise.warn_of_noise(what, self._noise)
        if self._error > max(_WARN_AT, self.slack):
            warn(
                f"The SDs and intervals of {what} rest on a sample of the cases, and even the "
                f"largest leaves errors of about {2 * self._error * _TOLERANCES[1]:.0%} of an SD. "
                "For exact ones, average over the cases for the draws of sample().",
                AccuracyWarning,
            )

    def _is_direct(self, quantity: Quantity) -> bool:
        if quantity.effects * self.shares.shape[1] * self.layout.size > _MOST_GRADIENT_CELLS:
            return True
        is_few = len(self.shares) <= self.few
        return is_few and not self.cloud.step and not self.expansion.is_simulated

    def _survey(self, quantity: Quantity) -> _Survey:
        count, classes = self.shares.shape
        if self._is_direct(quantity):
            parts = parallel.slices(count, np.clip(0.2 / self.seconds, 16, 2**15))
            points = probabilities.usual_points(self.cloud)
            totals = parallel.imap(
                lambda part: quantity.of(part).total(self.shares[part], self.cloud, points), parts
            )
            values = sum(progress.track(totals, "Effects", len(parts)), start=np.zeros(()))
            return _Survey(values, *np.empty((3, 0)))
        expansion = self.expansion
        size = np.sqrt(np.square(self.cloud.beta).mean(axis=0))

        def survey(part: slice) -> tuple[Array, Array, tuple[Array, ...]]:
            summand = quantity.of(part)
            value, slopes, logs = self._tangent(summand, np.arange(part.start, part.stop), 1.0)
            if self.cloud.step:  # The delta method has no remainder.
                return value, slopes, (np.empty(0),) * 3
            return value, slopes, (logs, expansion.reach(summand.design, logs), summand.loads(size))

        cells = classes**2 * max(classes, quantity.effects)
        seconds = probabilities.seconds_each(self.layout, expansion.centre)
        parts = parallel.slices(count, np.clip(min(2**21 / cells, 0.1 / seconds), 128, 2**14))
        value, slopes, by_case = np.zeros(()), np.zeros(()), []
        for found in progress.track(parallel.imap(survey, parts), "Effects", len(parts)):
            value, slopes = value + found[0], slopes + found[1]
            by_case.append(found[2])
        joined = (np.concatenate(each) for each in zip(*by_case, strict=True))
        return _Survey(value + self._linear(slopes, len(self.cloud)), *joined)

    def _tangent(
        self, summand: Summand, cases: Array, factors: Array | float
    ) -> tuple[Array, Array, Array]:
        """The sum at the centre, its derivatives (Q + A, L, E) in β and Ω, and the logs."""
        shares = self.shares[cases] * np.reshape(factors, (-1, 1))
        # Cases have their own points, so errors cancel unless a case stands for many.
        points = Points(simulation_noise.points_for(self.counts[cases].max()), cases)
        value, gradient, logs = summand.tangent(shares, self.expansion.centre, points)
        slopes = np.moveaxis(gradient, 2, 0)
        if self.expansion.error_shifts.size:
            fewer = points._replace(number=points.number // 8)
            by_cov = self.expansion.by_error_cov(lambda cloud: summand.total(shares, cloud, fewer))
            slopes = np.concatenate([slopes, by_cov])
        return value, slopes, logs

    def _linear(self, slopes: Array, draws: int) -> Array:
        shifts = self.expansion.shifts[:draws], self.expansion.error_shifts[:draws]
        return np.tensordot(np.hstack(shifts), slopes, 1)

    def _completed(self, linear: Array, surveys: dict[Quantity, _Survey]) -> Array:
        """`linear` plus the remainder of the first quantity, less that of the second."""
        count, (first, *_) = len(self.shares), surveys.values()
        influences, needs = self._influences(list(surveys.values())), np.ones(self.shares.shape[1])
        most = max(_MOST_SECONDS / (2 * self.seconds * len(surveys)), _MOST_CASES)
        size, efforts = min(_FIRST_SAMPLE, most), list(simulation_noise.POINTS)
        while True:
            # The classes that the last sample served worst count most. Influence is only a guess,
            # so every case keeps a chance.
            influence = np.sqrt(influences @ np.square(needs))
            influence /= max(influence.sum(), 1e-300)
            influence += 0.1 * self.counts / self.counts.sum()
            # In this order similar cases are neighbours, whatever the order of the rows.
            order = np.argsort(first.logs[:, needs.argmax()])
            sample = sample_of(influence, order, count if 1.5 * size >= count else int(size))
            remainders = self._remainders(surveys, sample, len(linear), Points(efforts[0]))
            values, by_class = combined(linear, remainders)
            noise = self._noise_of(surveys, sample, efforts[0], values.std(axis=0))
            can_refine = len(efforts) > 1 and 8 * len(sample.cases) <= most
            if noise > simulation_noise.QUIET and can_refine:
                most, efforts = most / 8, efforts[1:]
                continue
            if (errors := float(by_class.max())) <= self.slack or size >= most:
                break
            # Finer strata make the error fall faster than the root of the size.
            size = min(size * np.clip(1.2 * (errors / self.slack) ** 1.5, 2, 8), most)
            needs = np.maximum(needs * by_class / (needs * by_class).max(), 0.1)
        self.has_sampled |= bool((sample.groups >= 0).any())
        self._error, self._noise = max(self._error, errors), max(self._noise, noise)
        return values

    def _noise_of(
        self, surveys: dict[Quantity, _Survey], sample: Sample, points: int, sd: Array
    ) -> float:
        if not self.expansion.is_simulated:
            return 0.0
        draws = min(simulation_noise.TRIAL_DRAWS, len(self.cloud))
        factors = np.where(sample.groups < 0, 1.0, sample.factors / _GROUPS)
        whole = Sample(sample.cases, factors, np.full(len(factors), -1))

        def remainder(key: int) -> Array:
            return next(self._remainders(surveys, whole, draws, Points(points, draws=key)))

        return float(self.expansion.noise(remainder, sd).max())

    def _remainders(
        self, surveys: dict[Quantity, _Survey], sample: Sample, draws: int, points: Points
    ) -> Iterator[Array]:
        """That of the certain cases, then each group's estimate of the others'."""
        expansion, cases = self.expansion, sample.cases
        summands = [quantity.of(cases) for quantity in surveys]
        stretches = np.min(
            [expansion.stretches(each.reach[cases], each.logs[cases]) for each in surveys.values()],
            axis=0,
        )

        def remainder(rows: Array, summand: Summand) -> Array:
            some, factors = summand.take(rows), sample.factors[rows]
            shares = self.shares[cases[rows]] * factors[:, None]
            return expansion.remainder(
                lambda cloud, each: some.total(shares, cloud, each),
                self._linear(self._tangent(some, cases[rows], factors)[1], draws),
                stretches[rows[0]],
                points._replace(cases=cases[rows]),
            )

        def difference(rows: Array) -> Array:
            first, *rest = (remainder(rows, summand) for summand in summands)
            return first - sum(rest)

        tasks = [
            (group, rows[part])
            for group in range(-1, sample.groups.max() + 1)
            for stretch in np.unique(stretches)
            for rows in [np.flatnonzero((sample.groups == group) & (stretches == stretch))]
            for part in parallel.slices(len(rows), np.clip(0.2 / self.seconds, 16, 2**11))
        ]
        found = parallel.imap(lambda task: (task[0], difference(task[1])), tasks)
        current, total = -1, np.zeros(())
        for group, part in progress.track(found, "Effects", len(tasks)):
            if group != current:
                yield total
                current, total = group, np.zeros(())
            total = total + part
        yield total

    def _influences(self, surveys: list[_Survey]) -> Array:
        """(n, L) about each case's squared shares in the remainders of a class's effects."""
        loads = surveys[0].loads
        if len(surveys) > 1:  # Where the two designs are the same, so are their remainders.
            first, second = (np.maximum(each.logs, -1e300) for each in surveys)
            moved = np.abs(first - second).max(axis=1) + np.abs(surveys[0].reach - surveys[1].reach)
            loads = np.minimum(moved, 1.0)[:, None]
        loads = loads / np.maximum(loads.max(axis=0), 1e-300)
        squares = np.zeros(self.shares.shape)
        for survey in surveys:
            reach = survey.reach[:, None]
            sizes = self.shares * (reach if self.of_log else _exposure(survey.logs, reach))
            # A remainder is a bend in the utilities, or a slope times a shift in a coefficient.
            for size in (sizes, sizes * np.minimum(reach, 1.0)):
                size = size / np.maximum(size.max(axis=0), 1e-300)
                inverse = np.maximum(size.T @ loads, 1e-100) ** -2
                squares += np.square(size) * (np.square(loads) @ inverse.T)
        return squares


def _calibrated(values: Array, linear: Array) -> Array:
    """Those of the first draws, less the errors in mean and SD that their linear part shows."""
    own, mean = linear[: len(values)], values.mean(axis=0)
    ratio = (linear.std(axis=0) + 1e-300) / (own.std(axis=0) + 1e-300)
    return (
        mean + linear.mean(axis=0) - own.mean(axis=0) + (values - mean) * np.clip(ratio, 0.8, 1.25)
    )


def _exposure(logs: Array, reach: Array) -> Array:
    """(n, L) about how far each probability moves over the posterior, also from 0 or 1."""
    near = np.exp(logs / (1 + 3 * np.square(reach)))
    cases, top = np.arange(len(logs)), logs.argmax(axis=1)
    near[cases, top] = 0.0
    near[cases, top] = near.sum(axis=1)
    return near * np.minimum(reach, 1.0)


def sample_of(influence: Array, order: Array, size: int) -> Sample:
    """About `size` cases. Each group takes one from each of equal strata of influence."""
    if size >= len(order):
        return Sample(order, np.ones(size), np.full(size, -1))
    influence, is_certain = influence[order], np.zeros(len(order), bool)
    # Half the sample may go to cases that would be drawn anyway.
    for _ in range(10):
        rest = np.where(is_certain, 0.0, influence)
        each = max(size - int(is_certain.sum()), size // 2) // _GROUPS
        new = rest * each * _GROUPS > rest.sum()
        if not new.any() or (is_certain | new).sum() > size:
            break
        is_certain |= new
    ends = np.cumsum(np.where(is_certain, 0.0, influence))
    places = (np.arange(each) + np.random.default_rng(size).random((_GROUPS, each))) / each
    drawn, certain = np.searchsorted(ends, ends[-1] * places.ravel()), np.flatnonzero(is_certain)
    return Sample(
        order[np.concatenate([certain, drawn])],
        np.concatenate([np.ones(len(certain)), ends[-1] / (each * influence[drawn])]),
        np.repeat(np.arange(-1, _GROUPS), [len(certain), *[each] * _GROUPS]),
    )


def combined(linear: Array, remainders: Iterator[Array]) -> tuple[Array, Array]:
    """The values, and each class's largest standard error as a multiple of its tolerance."""
    known = linear + next(remainders)
    total, squares, moments = np.zeros_like(known), np.zeros(known.shape[1:]), []
    for remainder in remainders:
        total += remainder
        squares += np.square(remainder).mean(axis=0)
        moments.append((remainder.mean(axis=0), (known + remainder).std(axis=0)))
    if not (count := len(moments)):
        return known, np.zeros(known.shape[1])
    values = known + total / count
    scatter = np.maximum(squares / count - np.square(total / count).mean(axis=0), 0.0)
    errors = np.stack([*np.std(moments, axis=0), np.sqrt(scatter)]) / np.sqrt(count - 1)
    # An SD within rounding of the largest value is no measure of anything.
    sd = np.maximum(values.std(axis=0), 1e-12 * np.abs(values).max(axis=(0, 1)) + 1e-150)
    return values, ((errors / sd).max(axis=2) / _TOLERANCES[:, None]).max(axis=0)
