"""The log posterior as a smooth, cheap function of the parameters.

A few draws a unit, held fixed, give its shape. Their noise is nearly linear in the parameters, so
it is measured once with many draws, at an anchor, and taken off everywhere. What is left is noise
in the curvature, which differs from one key of the draws to the next and so can be averaged out.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mnpbridge.core.types import Array

_MOST_DRAWS, _MOST_CHEAP_DRAWS = 2**14, 2**10
# Forecasts on one core, for an anchor and for one cheap evaluation.
_ANCHOR_SECONDS, _CHEAP_SECONDS = 100.0, 3.0


class Scores(NamedTuple):
    """The last axis is the unit: a person, or all the cases as one."""

    log_probs: Array  # (P,)
    gradients: Array  # (K, P) in the natural coordinates; no rows if they were not asked for

    def pooled(self, other: "Scores", share: float = 0.5) -> "Scores":
        """The estimate from the draws of both, of which `other` has this share."""
        theirs = other.log_probs + np.log(share)
        total = np.logaddexp(self.log_probs + np.log1p(-share), theirs)
        moved = np.exp(theirs - total) * (other.gradients - self.gradients)
        return Scores(total, self.gradients + moved)


class Pair(NamedTuple):
    """What two runs with other draws show."""

    noise: Array  # (K, K) the covariance of one run's gradient
    bias: Array  # (K,) that of both runs' together
    unbiased: Scores

    @classmethod
    def of(cls, first: Scores, second: Scores, weights: Array | float = 1.0) -> "Pair":
        """Units are independent, and the log of an average is biased by one over the draws."""
        gaps, both = (first.gradients - second.gradients) * weights, first.pooled(second)
        bias = [x - (y + z) / 2 for x, y, z in zip(both, first, second, strict=True)]
        unbiased = Scores(*(x + y for x, y in zip(both, bias, strict=True)))
        return cls(gaps @ gaps.T / 2, (bias[1] * weights).sum(axis=1), unbiased)


class Simulated(Protocol):
    """A likelihood at natural coordinates."""

    count: float  # of independent units
    fewest_draws: int
    is_exact: bool
    #: Noise bends the surface by about the square of this multiple of it.
    bending: float
    #: The rounding error of a value.
    rounding: float

    @property
    def roughness(self) -> float:
        """A bound on the gap between the value's slope and the gradient, over one SD."""

    def seconds(self, draws: int) -> float:
        """A forecast for one evaluation, on one core."""

    def adapt(self, natural: Array) -> None:
        """Suit the draws to these parameters."""

    def evaluate(self, natural: Array, draws: int, key: int, gradients: bool = True) -> Scores:
        """The same key gives a smooth function."""

    def pair(self, natural: Array, draws: int) -> Pair:
        """Of the keys 0 and 1."""

    def information(self, at: "Evaluation", natural: Array, jacobian: Array, draws: int) -> Array:
        """(k, k): a guess at the curvature, from the outer products of the units' scores."""


class Coordinates(Protocol):
    """θ, then parameters of covariances."""

    @property
    def coefficients(self) -> int:
        """q."""

    @property
    def longest_step(self) -> float:
        """Of a search, in the parameters of covariances, which are free of units."""

    def natural(self, points: Array) -> Array:
        """(N, K), as the likelihood takes them."""

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """The natural coordinates (K,) of a point, and their derivatives (k, K)."""

    def log_prior(self, point: Array) -> tuple[float, Array]:
        """The normalised log density, and its gradient."""


Likelihood = TypeVar("Likelihood", bound=Simulated)
Space = TypeVar("Space", bound=Coordinates)


class Evaluation(NamedTuple):
    """At one point."""

    point: Array
    value: float
    gradient: Array
    scores: Array  # (k, P) each unit's part of the likelihood's gradient, uncorrected


class Noise(NamedTuple):
    """How far simulation moves the mode, in posterior SDs along the worst direction."""

    cheap: float  # before the correction; its square is about the curvature's relative error
    anchored: float


class Surface(Generic[Likelihood, Space]):
    """`advance` is told of each pass over the cases."""

    def __init__(
        self, likelihood: Likelihood, space: Space, advance: Callable[[int], None] = lambda _: None
    ) -> None:
        self.likelihood, self.space, self._advance = likelihood, space, advance
        self.draws = self.anchor_draws = likelihood.fewest_draws
        self._anchor: tuple[Array, Scores] | None = None
        self._errors: dict[tuple[int, int], tuple[float, Array]] = {}

    def in_space(self, space: Space) -> "Surface[Likelihood, Space]":
        """With the same proposals, in other coordinates."""
        return Surface(self.likelihood, space, self._advance)

    def adapt(self, point: Array) -> None:
        """Move the proposals there, which voids the anchor."""
        self._advance(1)
        self.likelihood.adapt(self._natural(point))
        self._anchor = None

    def evaluate(self, point: Array, key: int = 0) -> Evaluation:
        """The value and its gradient."""
        value, gradient = self.space.log_prior(point)
        if value == -np.inf:
            return Evaluation(point, value, gradient, np.empty((len(point), 0)))
        natural, jacobian = self.space.tangent(point)
        found = self._simulated(natural, self.draws, key)
        scores = jacobian @ found.gradients
        value, gradient = value + found.log_probs.sum(), gradient + scores.sum(axis=1)
        if self._anchor is not None:
            if (self.draws, key) not in self._errors:
                errors = self._errors_of(key)
                self._errors[self.draws, key] = errors.log_probs.sum(), errors.gradients.sum(axis=1)
            level, slope = self._errors[self.draws, key]
            value += level + slope @ (natural - self._anchor[0])
            gradient += jacobian @ slope
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return Evaluation(point, value if is_finite else -np.inf, gradient, scores)

    def score_axes(self, at: Evaluation) -> Array:
        """Rows whose outer products add up to a guess at the covariance."""
        information = self.likelihood.information(at, *self.space.tangent(at.point), self.draws)
        return np.linalg.inv(np.linalg.cholesky(information))

    def by_person(self, key: int) -> Callable[[Array], Array]:
        """From a point to the persons' log likelihoods."""
        errors = None if self._anchor is None else self._errors_of(key)

        def log_probs(point: Array) -> Array:
            natural = self._natural(point)
            found = self.likelihood.evaluate(natural, self.draws, key, gradients=False).log_probs
            if errors is None or self._anchor is None:
                return found
            return found + errors.log_probs + (natural - self._anchor[0]) @ errors.gradients

        return log_probs

    def anchor(self, point: Array, axes: Array, wanted: Noise) -> Noise:
        """Take as many draws as that noise needs, where the covariance is about axesᵀ axes."""
        likelihood, (natural, jacobian) = self.likelihood, self.space.tangent(point)
        if likelihood.is_exact:
            return Noise(0.0, 0.0)
        draws, whitening, cheap = self.draws, axes @ jacobian, np.nan
        while True:
            self._advance(2)
            pair = likelihood.pair(natural, draws)
            noise = float(np.sqrt(np.linalg.eigvalsh(whitening @ pair.noise @ whitening.T)[-1]))
            error = max(noise / np.sqrt(2), np.abs(whitening @ pair.bias).max() / 3)
            can_double = (
                draws < _MOST_CHEAP_DRAWS and likelihood.seconds(draws) < _CHEAP_SECONDS / 2
            )
            if np.isnan(cheap) and likelihood.bending * noise > wanted.cheap and can_double:
                draws *= 2
                continue
            if np.isnan(cheap):
                self.draws, cheap = draws, likelihood.bending * noise
            room = min(_MOST_DRAWS / draws, _ANCHOR_SECONDS / (2 * likelihood.seconds(draws)), 16)
            if error <= wanted.anchored or room < 2:
                break
            needed = np.ceil(1.4 * np.log2(error / wanted.anchored))
            draws *= 2 ** int(min(needed, np.log2(room)))
        self._anchor = natural, pair.unbiased
        self._errors, self.anchor_draws = {}, 2 * draws
        return Noise(cheap, float(error))

    def _errors_of(self, key: int) -> Scores:
        """What the cheap draws miss at the anchor."""
        assert self._anchor is not None
        natural, precise = self._anchor
        cheap = self._simulated(natural, self.draws, key)
        return Scores(*(x - y for x, y in zip(precise, cheap, strict=True)))

    def _natural(self, point: Array) -> Array:
        return self.space.natural(point[None])[0]

    def _simulated(self, natural: Array, draws: int, key: int) -> Scores:
        self._advance(1)
        return self.likelihood.evaluate(natural, draws, key)
