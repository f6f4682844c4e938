"""The log posterior as a smooth, cheap function of the parameters.

A few draws a person, held fixed, give its shape. Their noise is nearly linear in the parameters, so
it is measured once with many draws, at an anchor, and taken off everywhere. What is left is noise
in the curvature, which differs from one key of the draws to the next and so can be averaged out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.mixed.likelihood import Likelihood, Scores
from mnpbridge.inference.mixed.space import Space

FEWEST_DRAWS = 16
_MOST_DRAWS, _MOST_CHEAP_DRAWS = 2**14, 2**10
# Forecasts on one core, for an anchor and for one cheap evaluation.
_ANCHOR_SECONDS, _CHEAP_SECONDS = 100.0, 3.0


class Evaluation(NamedTuple):
    """At one point."""

    point: Array
    value: float
    gradient: Array
    scores: Array  # (k, P) each person's part of the likelihood's gradient, uncorrected


class Noise(NamedTuple):
    """How far simulation moves the mode, in posterior SDs along the worst direction."""

    cheap: float  # before the correction; its square is about the curvature's relative error
    anchored: float


class Surface:
    """`advance` is told of each pass over the cases."""

    def __init__(
        self, likelihood: Likelihood, space: Space, advance: Callable[[int], None] = lambda _: None
    ) -> None:
        self.likelihood, self.space, self._advance = likelihood, space, advance
        self.draws = self.anchor_draws = FEWEST_DRAWS
        self._anchor: tuple[Array, Scores] | None = None
        self._errors: dict[tuple[int, int], tuple[float, Array]] = {}

    def in_space(self, space: Space) -> "Surface":
        """With the same proposals, in other coordinates."""
        return Surface(self.likelihood, space, self._advance)

    def adapt(self, point: Array) -> None:
        """Move the proposals there, which voids the anchor."""
        self._advance(1)
        self.likelihood.adapt(self._natural(point))
        self._anchor = None

    def evaluate(self, point: Array, key: int = 0) -> Evaluation:
        """The value and its gradient."""
        natural, jacobian = self.space.tangent(point)
        found = self._simulated(natural, self.draws, key)
        value, gradient = self.space.log_prior(point)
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
        # The paths' variance changes with Ω, which bends the surface by several times the noise.
        factor = 2 if likelihood.panel.estimates_cov else 1
        while True:
            first, second = (self._simulated(natural, draws, key) for key in (0, 1))
            # Persons are independent, so two runs measure the noise well.
            gaps = whitening @ (first.gradients - second.gradients)
            noise = float(np.sqrt(np.linalg.eigvalsh(gaps @ gaps.T / 2)[-1]))
            # The log of an average is biased in proportion to one over the draws.
            both = first.pooled(second)
            bias = [x - (y + z) / 2 for x, y, z in zip(both, first, second, strict=True)]
            error = max(noise / np.sqrt(2), np.abs(whitening @ bias[1].sum(axis=1)).max() / 3)
            can_double = (
                draws < _MOST_CHEAP_DRAWS and likelihood.seconds(draws) < _CHEAP_SECONDS / 2
            )
            if np.isnan(cheap) and factor * noise > wanted.cheap and can_double:
                draws *= 2
                continue
            if np.isnan(cheap):
                self.draws, cheap = draws, factor * noise
            room = min(_MOST_DRAWS / draws, _ANCHOR_SECONDS / (2 * likelihood.seconds(draws)), 16)
            if error <= wanted.anchored or room < 2:
                break
            needed = np.ceil(1.4 * np.log2(error / wanted.anchored))
            draws *= 2 ** int(min(needed, np.log2(room)))
        self._anchor = natural, Scores(*(x + y for x, y in zip(both, bias, strict=True)))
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
