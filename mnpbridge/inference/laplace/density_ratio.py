"""Prior times likelihood, over the density of a Gaussian near the posterior.

Its mean under that Gaussian is the evidence. The posterior of k factors has 2ᵏ mirror images, which
may overlap. The ratio is zero outside the one whose pivots are positive, and counts that 2ᵏ times.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import special

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace import guesses
from mnpbridge.inference.laplace.guesses import Guess
from mnpbridge.inference.laplace.likelihood import likelihood_of
from mnpbridge.inference.laplace.surface import Noise, Surface
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

Item = TypeVar("Item")
Result = TypeVar("Result")

# Of the anchored gradient: the most noise, in SDs, and the most that it may add to the evidence.
_MOST_TILT, _TILT_BIAS = 0.05, 0.15
_CHEAP_NOISE, _OVERHEAD_SECONDS = 0.3, 3e-4
# A forecast for one pass of quadrature, beyond which it serves only at the centre.
_EXACT_SECONDS = 0.02
# Draws that judge a Gaussian, and a spread of their log ratios at which others are tried.
_PROBES, _WIDE = 12, 2.0
# The simulator's draws are multiplied by `_FINER` at these many points, to measure its error.
_FINER, _CHECKED, _CHECK_SECONDS = 4, (6, 200), 0.3
# Noise in the log likelihood that is borne where more draws pay, and elsewhere.
_VALUE_NOISE, _MOST_VALUE_NOISE = 0.15, 0.7
_SHORT_SECONDS, _LONG_SECONDS, _MOST_DRAWS = 2e-3, 1.0, 2**9


def of(guess: Guess, advance: Callable[[int], None]) -> "DensityRatio":
    """`advance` is told of each pass over the cases."""
    dim, count = guess.problem.dim, len(guess.problem)
    is_exact = dim <= batch.MAX_EXACT_DIM and count * guess.problem.seconds_each() < _EXACT_SECONDS
    return (ExactRatio if is_exact else SimulatedRatio)(guess, advance)


class DensityRatio(ABC):
    """In logs, at rows u that stand for the points mean + u · axes. The Gaussian is u ~ N(0, I)."""

    #: The standard error that all values share.
    level_error = 0.0

    def __init__(self, guess: Guess, advance: Callable[[int], None]) -> None:
        self.problem, self.space, self.mean = guess.problem, guess.space, guess.mean
        self.likelihood = likelihood_of(guess.problem, guess.space.errors)
        self.surface = surface = Surface(self.likelihood, guess.space, advance)
        self._pivots, self._advance = guesses.pivots(guess.space), advance
        surface.adapt(self.mean)
        scored = surface.score_axes(surface.evaluate(self.mean))
        scored = scored.T @ scored
        self._use(cov := guess.trust * guess.cov + (1 - guess.trust) * scored)
        tilt = min(_MOST_TILT, math.sqrt(2 * _TILT_BIAS / len(cov)))
        surface.anchor(self.mean, self.axes, Noise(_CHEAP_NOISE, tilt))
        self._simulated = surface.by_person(0)
        # The moments of a curved posterior describe a Gaussian that lies mostly outside it.
        level, self._spread = self._probed(cov)
        if self._spread > _WIDE:
            narrower = np.linalg.inv(np.linalg.inv(cov) + np.linalg.inv(scored))
            tried = [(level, self._spread, cov)]
            tried += [(*self._probed(x), x) for x in (scored, 2 * narrower, 1.4 * narrower)]
            _, self._spread, cov = max(tried, key=lambda each: each[0])
            self._use(cov)

    @property
    def seconds(self) -> float:
        """A forecast for one value or slope, on one core."""
        return self.likelihood.seconds(self.surface.draws) + _OVERHEAD_SECONDS

    @abstractmethod
    def log_probs(self, point: Array) -> Array:
        """For one repeat of each case."""

    @abstractmethod
    def correction(self, white: Array) -> tuple[float, float]:
        """What to add to the log evidence, and its standard error, from rows of the posterior."""

    @abstractmethod
    def confirmed(self, white: Array, rough: float) -> float:
        """The value at a row for which `with_slope` gave this one."""

    @abstractmethod
    def _log_likelihood(self, point: Array) -> float: ...

    def points(self, white: Array) -> Array:
        """In the coordinates of `space`."""
        return self.mean + white @ self.axes

    def white(self, points: Array) -> Array:
        """The inverse."""
        return (points - self.mean) @ np.linalg.inv(self.axes)

    def values(self, white: Array) -> Array:
        """At any stack of rows."""
        rows = list(white.reshape(-1, len(self.mean)))
        return np.reshape(list(self.imap(self._value, rows)), white.shape[:-1])

    def with_slope(self, white: Array) -> tuple[float, Array]:
        """At one row, from the simulator. It is −∞ exactly where the ratio is zero."""
        if ((point := self.points(white))[self._pivots] < 0).any():
            return -np.inf, 0 * white
        at = self.surface.evaluate(point)
        return at.value + white @ white / 2 + self._constant, white + self.axes @ at.gradient

    def imap(self, work: Callable[[Item], Result], items: list[Item]) -> Iterator[Result]:
        """In threads, unless each pass over the cases fills them."""
        return map(work, items) if self.likelihood.fills_threads else parallel.imap(work, items)

    def _value(self, white: Array) -> float:
        prior = self.space.log_prior(point := self.points(white))[0]
        if prior == -np.inf or (point[self._pivots] < 0).any():
            return -np.inf
        self._advance(1)
        value = prior + self._log_likelihood(point) + white @ white / 2 + self._constant
        return value if np.isfinite(value) else -np.inf

    def _exactly(self, point: Array) -> Array:
        theta, rest = np.split(point, [self.space.coefficients])
        noise = self.problem.contrasts.noise(self.space.errors.matrices(rest[None])[0])

        def part(some: Problem) -> Array:
            margins = some.margins(theta) + some.offset
            return batch.log_prob(some.contrasts.orthants(margins, noise, some.keys))

        return np.concatenate(parallel.each(part, self._parts))

    @cached_property
    def _parts(self) -> list[Problem]:
        return list(map(self.problem.take, parallel.slices(len(self.problem), 2**14)))

    def _use(self, cov: Array) -> None:
        self.axes = np.linalg.cholesky(cov).T
        self._constant = len(cov) * math.log(2 * math.pi) / 2 + len(self._pivots) * math.log(2)
        self._constant += np.log(np.diag(self.axes)).sum()

    def _probed(self, cov: Array) -> tuple[float, float]:
        """The median and the spread of the log ratio under that Gaussian."""
        self._use(cov)
        found = self.values(np.random.default_rng(1).standard_normal((_PROBES, len(cov))))
        found = found[np.isfinite(found)]
        return (np.median(found), found.std()) if len(found) > 1 else (-np.inf, np.inf)


class ExactRatio(DensityRatio):
    """For five classes or fewer. The simulator, which is poor near a singular Ω, only steers."""

    def log_probs(self, point: Array) -> Array:
        return self._exactly(point)

    def correction(self, white: Array) -> tuple[float, float]:
        return 0.0, 0.0

    def confirmed(self, white: Array, rough: float) -> float:
        return self._value(white)

    @property
    def seconds(self) -> float:
        return super().seconds + len(self.problem) * self.problem.seconds_each() / 2

    def _log_likelihood(self, point: Array) -> float:
        return float(self.problem.weights @ self.log_probs(point))


class SimulatedRatio(DensityRatio):
    """The likelihood is that of a `Surface`, whose level is rough until it is corrected."""

    def __init__(self, guess: Guess, advance: Callable[[int], None]) -> None:
        super().__init__(guess, advance)
        self._smoothen(guess.draws)
        if self.problem.dim <= batch.MAX_EXACT_DIM:
            centre = self._exactly(self.mean)
        else:
            centre, self.level_error = self.likelihood.precisely(self._natural(self.mean))
        self._level = self.problem.weights @ centre - self._log_likelihood(self.mean)
        self._errors = centre - self._cheap(self.mean)

    def log_probs(self, point: Array) -> Array:
        """Less the simulator's error at `mean`."""
        return self._cheap(point) + self._errors

    def correction(self, white: Array) -> tuple[float, float]:
        """The level at `mean`, and what more draws would change away from it."""
        finer, count = copy.copy(self.surface), self._checked
        finer.draws *= _FINER
        points = self.points(white[np.arange(count) * len(white) // count])
        gaps = self._gaps(finer.by_person(4), list(points))
        shift = special.logsumexp(gaps) - math.log(count)
        # The finer draws keep about one part in `_FINER` of the error.
        error = math.hypot(gaps.std(ddof=1) / math.sqrt(count), shift / _FINER, self.level_error)
        return self._level + shift, error

    def confirmed(self, white: Array, rough: float) -> float:
        return rough

    def _log_likelihood(self, point: Array) -> float:
        return float(self._simulated(point).sum())

    def _cheap(self, point: Array) -> Array:
        return self.likelihood.log_probs(self._natural(point), self.surface.draws, 0)

    def _natural(self, point: Array) -> Array:
        return self.space.natural(point[None])[0]

    @property
    def _checked(self) -> int:
        return int(np.clip(_CHECK_SECONDS / (_FINER * self.seconds), *_CHECKED))

    def _smoothen(self, draws: Array | None) -> None:
        """Double the simulator's draws while two keys disagree, as they do near a singular Ω."""
        surface, rng = self.surface, np.random.default_rng(2)
        count = self._checked // 2
        points = self.points(rng.standard_normal((count, len(self.mean))))
        if draws is not None:
            points = rng.choice(draws.reshape(-1, len(self.mean)), count)
        inside = [x for x in points if self.space.log_prior(x)[0] > -np.inf]
        while inside and 2 * surface.draws <= _MOST_DRAWS:
            noise = np.sqrt(np.mean(np.square(self._gaps(surface.by_person(1), inside))) / 2)
            # The factors' noise falls far faster than their cost grows.
            pays = self.seconds < _SHORT_SECONDS or self.likelihood.roughness > 0
            borne = _VALUE_NOISE if pays else _MOST_VALUE_NOISE
            borne = max(borne, min(self._spread / 20, _MOST_VALUE_NOISE))
            if noise < borne or self.seconds > _LONG_SECONDS:
                break
            surface.draws *= 2
            self._simulated = surface.by_person(0)

    def _gaps(self, other: Callable[[Array], Array], points: list[Array]) -> Array:
        """Another simulation of the log likelihood, less this one."""
        self._advance(2 * len(points))
        gaps = self.imap(lambda x: other(x).sum() - self._log_likelihood(x), points)
        return np.array(list(gaps))
