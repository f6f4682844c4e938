"""The log likelihood of independent cases, from the simulators of whole choice probabilities.

Nothing is kept for a case but the order of its rivals or its tilts. A weight multiplies its term.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import ErrorSpace, Factored, Known, factor_covariances
from mnpbridge.inference.laplace.surface import Evaluation, Pair, Scores
from mnpbridge.orthant import common_factors, ghk, rankings
from mnpbridge.orthant.choice_packs import Choices
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

# Draws are added until a pass takes this long, since Python's part in it is no shorter.
_SHORT_SECONDS, _MOST_FREE_DRAWS = 1e-3, 128
_CHUNK_SECONDS, _CHUNK_CELLS, _SCORE_CELLS = 8e-3, 2**18, 2**20
# With an own SD below this share of the largest, the factors' integrand is nearly a step. Up to
# so many rivals, the simulator for any Ω then takes over.
_STEEP, _AFFORDABLE_RIVALS = 0.12, 40
# Of `Simulated.roughness`: its noise, and its bias, which grows with the root of the cases.
_ROUGHNESS, _ROUGHNESS_A_CASE = 6.0, 0.05
# For one log likelihood: the standard error that is aimed at, and a forecast on one core.
_VALUE_ERROR, _VALUE_SECONDS, _MOST_DRAWS = 0.01, 6.0, 2**13


@dataclass(frozen=True)
class _Chunk:
    """The work of one thread."""

    problem: Problem
    cases: slice
    #: What its simulator keeps for each case: the chosen class and the rivals, or the tilts.
    plan: tuple[Array, ...]

    def take(self, rows: slice) -> "_Chunk":
        cases = slice(self.cases.start + rows.start, self.cases.start + rows.stop)
        return _Chunk(self.problem.take(rows), cases, tuple(x[rows] for x in self.plan))


def likelihood_of(problem: Problem, errors: ErrorSpace) -> "Likelihood":
    """Of choices, or of rankings."""
    return (Likelihood if problem.contrasts.tiers is None else RankedLikelihood)(problem, errors)


class Likelihood:
    """At the natural coordinates of `Space`, as one unit. `adapt` must come first."""

    is_exact = False

    def __init__(self, problem: Problem, errors: ErrorSpace) -> None:
        self.problem, self._errors, self.count = problem, errors, float(problem.weights.sum())
        self._known_parts = _diagonal(problem.error_cov) if isinstance(errors, Known) else None
        self._factors = errors.factors if isinstance(errors, Factored) else 0
        has_parts = isinstance(errors, Factored) or self._known_parts is not None
        has_parts &= problem.contrasts.tiers is None
        self._suits_factors = has_parts and problem.dim >= 4 + self._factors * (self._factors + 2)
        self._uses_factors = self._suits_factors
        # A weight makes a case's noise count for more, but not its part in the curvature.
        self.bending = 2 * float(np.sqrt(self.count) / np.linalg.norm(problem.weights))
        self.rounding = 2e-6 * float(np.linalg.norm(problem.weights))
        draws = 4 if problem.dim <= 3 else 8
        while draws < _MOST_FREE_DRAWS and self.seconds(2 * draws) < _SHORT_SECONDS:
            draws *= 2
        self.fewest_draws = draws if problem.dim > 1 else 1
        plan = self._first_plan()
        pieces = np.ceil(self.seconds(draws) / _CHUNK_SECONDS / 2) * 2
        length = len(problem) / (pieces if self.seconds(draws) > 2 * _SHORT_SECONDS else 1)
        self._chunks = []
        for cases in parallel.slices(
            len(problem), min(length + 1, _CHUNK_CELLS / len(problem.mix))
        ):
            pattern, some = problem.contrasts.pattern[cases], problem.take(cases)
            self._chunks.append(_Chunk(some, cases, tuple(x[pattern] for x in plan)))

    def _first_plan(self) -> tuple[Array, ...]:
        """For each pattern."""
        return self.problem.contrasts.classes()

    def _seconds_each(self, draws: int) -> float:
        if self._uses_factors:
            return common_factors.seconds_each(self.problem.dim, self._factors, draws)
        return ghk.seconds_each(self.problem.dim, draws)

    def seconds(self, draws: int) -> float:
        """A forecast for one evaluation, on one core."""
        problem, each = self.problem, self._seconds_each(draws)
        terms = problem.covariates.shape[1] / 8 + problem.dense.shape[2] + 2
        return len(problem) * (each + 1.5e-9 * len(problem.mix) * terms) + 4e-4

    @property
    def roughness(self) -> float:
        """The factors' points follow each case's mode, which the gradient takes as fixed."""
        return (_ROUGHNESS + _ROUGHNESS_A_CASE * self.count**0.5) * self._uses_factors

    @property
    def fills_threads(self) -> bool:
        """Whether one evaluation has enough chunks for many threads."""
        return len(self._chunks) >= 16

    def suits(self, natural: Array) -> bool:
        """Whether the simulator that was chosen is a good one there."""
        parts = self._read(natural)[1]
        return parts is None or not (self._uses_factors and _is_steep(parts))

    def adapt(self, natural: Array) -> None:
        """Choose the simulator, and put each case's hardest rivals first."""
        theta, parts, error_cov = self._read(natural)
        if parts is not None and self._suits_factors:
            self._uses_factors = not (_is_steep(parts) and self.problem.dim <= _AFFORDABLE_RIVALS)
        if self._uses_factors:
            return
        padded = np.pad(error_cov, (0, 1))
        spreads = np.sqrt(np.abs(padded.diagonal() + padded.diagonal()[:, None] - 2 * padded))

        def ordered(chunk: _Chunk) -> _Chunk:
            utilities = np.pad(chunk.problem.utilities(theta), [(0, 0), (0, 1)])
            chosen, rivals = chunk.plan
            margins = np.take_along_axis(utilities, chosen[:, None], 1)
            margins = margins - np.take_along_axis(utilities, rivals, 1)
            bounds = margins / (spreads[chosen[:, None], rivals] + 1e-12)
            order = np.where(rivals < 0, np.inf, bounds).argsort(axis=1)
            return replace(chunk, plan=(chosen, np.take_along_axis(rivals, order, 1)))

        self._chunks = parallel.each(ordered, self._chunks)

    def evaluate(self, natural: Array, draws: int, key: int, gradients: bool = True) -> Scores:
        """With a power of two of draws a case. The same key gives a smooth function."""
        given = self._read(natural)

        def part(chunk: _Chunk) -> tuple[Array, Array]:
            weights = chunk.problem.weights
            found = self._simulate(chunk, given, draws, key, weights if gradients else weights[:0])
            if not gradients:
                return weights @ found[0], np.empty(0)
            by_theta = chunk.problem.pull_utilities(found[1])
            return weights @ found[0], np.append(by_theta, found[2])

        value, gradient = parallel.totals(part, self._chunks)
        return Scores(np.array([value]), gradient[:, None])

    def log_probs(self, natural: Array, draws: int, key: int) -> Array:
        """(n,), for one repeat of each case."""
        given = self._read(natural)

        def part(chunk: _Chunk) -> Array:
            return self._simulate(chunk, given, draws, key, np.empty(0))[0]

        return np.concatenate(parallel.each(part, self._chunks))

    def precisely(self, natural: Array) -> tuple[Array, float]:
        """Likewise, with as many draws as their sum needs; and the standard error of that."""
        draws = max(self.fewest_draws, 16)
        while True:
            first, second = (self.log_probs(natural, draws, key) for key in (2, 3))
            error = float(np.linalg.norm(self.problem.weights * (first - second)) / 2)
            room = min(_MOST_DRAWS / draws, _VALUE_SECONDS / (2 * self.seconds(draws)))
            if error <= _VALUE_ERROR or room < 2:
                return 2 * (np.logaddexp(first, second) - np.log(2)) - (first + second) / 2, error
            draws *= 2 ** int(min(np.ceil(np.log2(error / _VALUE_ERROR)), np.log2(room)))

    def pair(self, natural: Array, draws: int) -> Pair:
        """Case by case, and then added up."""

        def part(cases: slice, scores: Callable[[int], Scores]) -> list[Array]:
            weights = self.problem.weights[cases]
            found = Pair.of(scores(0), scores(1), weights)
            return [found.noise, found.bias, *(each @ weights for each in found.unbiased)]

        noise, bias, value, gradient = self.add_up_scores(natural, draws, part)
        return Pair(noise, bias, Scores(np.array([value]), gradient[:, None]))

    def information(self, at: Evaluation, natural: Array, jacobian: Array, draws: int) -> Array:
        """Few cases would leave the outer products of their scores singular."""

        def part(cases: slice, scores: Callable[[int], Scores]) -> list[Array]:
            rows = scores(0).gradients * np.sqrt(self.problem.weights[cases])
            return [rows @ rows.T]

        products = jacobian @ self.add_up_scores(natural, draws, part)[0] @ jacobian.T
        return products + np.diag(1 + 1e-9 * products.diagonal())

    def add_up_scores(
        self,
        natural: Array,
        draws: int,
        function: Callable[[slice, Callable[[int], Scores]], Sequence[Any]],
    ) -> list[Any]:
        """The sums of a function of some cases, and of their unweighted scores under any key."""
        given = self._read(natural)

        def part(chunk: _Chunk) -> Sequence[Any]:
            def scores(key: int) -> Scores:
                ones = np.ones(len(chunk.problem))
                log_probs, *found = self._simulate(chunk, given, draws, key, ones, by_case=True)
                return Scores(log_probs, np.hstack([chunk.problem.scores(found[0]), found[1]]).T)

            return function(chunk.cases, scores)

        cells = len(natural) + (not self._uses_factors) * (len(self.problem.mix) + 1) ** 2
        most = max(min(_SCORE_CELLS / cells, 0.2 * len(self.problem) / self.seconds(draws)), 64)
        pieces = [
            x.take(rows) for x in self._chunks for rows in parallel.slices(len(x.problem), most)
        ]
        return parallel.totals(part, pieces)

    def _read(self, natural: Array) -> tuple[Array, Array | None, Array]:
        """θ, any own SDs and loadings, and Ω."""
        (theta, rest), classes = np.split(natural, [self.problem.size]), len(self.problem.mix)
        if isinstance(self._errors, Known):
            return theta, self._known_parts, self._errors.error_cov
        if isinstance(self._errors, Factored):
            parts = rest.reshape(classes + 1, -1)
            return theta, parts, factor_covariances(parts[None])[0]
        return theta, None, rest.reshape(classes, classes)

    def _simulate(
        self,
        chunk: _Chunk,
        given: tuple[Array, Array | None, Array],
        draws: int,
        key: int,
        weights: Array,
        by_case: bool = False,
    ) -> tuple[Array, Array, Array]:
        """Log probabilities, and weighted gradients in the utilities and in the errors."""
        (theta, parts, error_cov), (chosen, rivals), count = given, chunk.plan, len(chunk.problem)
        units = np.arange(count) if by_case else np.zeros(count, np.int64)
        rows = count if by_case else 1
        utilities, weights = chunk.problem.utilities(theta), np.require(weights, float, ["C", "W"])
        cases = Choices(utilities, chosen, rivals, chunk.problem.keys, weights, units)
        wanted = rows * (self._errors.count > 0 and len(weights) > 0)
        if self._uses_factors and parts is not None:
            found = common_factors.simulate(cases, parts, draws, key, wanted)
            return found.log_probs, found.by_utilities, found.by_errors.reshape(rows, -1)
        found = ghk.simulate(cases, error_cov, draws, key, wanted)
        by_errors = found.by_errors if parts is None else _by_parts(found.by_errors, parts)
        return found.log_probs, found.by_utilities, by_errors.reshape(rows, -1)


class RankedLikelihood(Likelihood):
    """The errors' structure saves nothing here, so one simulator serves all."""

    def _first_plan(self) -> tuple[Array, ...]:
        return (np.zeros(self.problem.contrasts.padding.shape),)

    def _seconds_each(self, draws: int) -> float:
        return rankings.seconds_each(self.problem.dim, draws)

    def adapt(self, natural: Array) -> None:
        """Tilt each case's paths."""
        theta, _, error_cov = self._read(natural)

        def tilted(chunk: _Chunk) -> _Chunk:
            return replace(chunk, plan=(rankings.find_tilts(_ranked(chunk, theta, error_cov)),))

        self._chunks = parallel.each(tilted, self._chunks)

    def _simulate(
        self,
        chunk: _Chunk,
        given: tuple[Array, Array | None, Array],
        draws: int,
        key: int,
        weights: Array,
        by_case: bool = False,
    ) -> tuple[Array, Array, Array]:
        (theta, parts, error_cov), contrasts = given, chunk.problem.contrasts
        order, cases = (
            (1 + bool(self._errors.count)) * bool(len(weights)),
            _ranked(chunk, theta, error_cov),
        )
        log_probs, by_margins, by_noise = rankings.simulate(cases, chunk.plan[0], draws, key, order)
        if not order:
            return log_probs, np.empty(0), np.empty(0)
        matrices, rows = contrasts.by_case(contrasts.matrices), len(weights) if by_case else 1
        by_utilities = np.einsum("nd,ndj->nj", by_margins * weights[:, None], matrices)
        if order == 1:
            return log_probs, by_utilities, np.empty((rows, 0))
        weighted = (by_noise * weights[:, None, None] @ matrices).reshape(rows, -1, len(error_cov))
        by_cov = matrices.reshape(weighted.shape).swapaxes(1, 2) @ weighted
        by_errors = by_cov if parts is None else _by_parts(by_cov, parts)
        return log_probs, by_utilities, by_errors.reshape(rows, -1)


def _ranked(chunk: _Chunk, theta: Array, error_cov: Array) -> rankings.Rankings:
    contrasts, utilities = chunk.problem.contrasts, chunk.problem.utilities(theta)
    return contrasts.rankings(contrasts.margins(utilities), error_cov, chunk.problem.keys)


def _is_steep(parts: Array) -> bool:
    sds = np.abs(parts[:, 0])
    return bool(sds.min() < _STEEP * sds.max())


def _diagonal(error_cov: Array) -> Array | None:
    """(L, 1) SDs of independent errors that have this Ω, if there are such."""
    shared = error_cov[0, -1] / (1 if len(error_cov) > 1 else 2)
    own = np.diag(error_cov) - shared
    is_exact = np.allclose(np.diag(own) + shared, error_cov, rtol=1e-9, atol=0)
    return np.sqrt(np.append(own, shared))[:, None] if is_exact and min(shared, *own) > 0 else None


def _by_parts(by_cov: Array, parts: Array) -> Array:
    """Symmetric gradients in Ω, as gradients in the own SDs and loadings."""
    by_own = np.column_stack([np.einsum("njj->nj", by_cov), by_cov.sum(axis=(1, 2))]) * parts[:, 0]
    by_others = by_cov @ (parts[:-1, 1:] - parts[-1, 1:])
    by_loadings = np.concatenate([by_others, -by_others.sum(axis=1, keepdims=True)], axis=1)
    return 2 * np.concatenate([by_own[:, :, None], by_loadings], axis=2)
