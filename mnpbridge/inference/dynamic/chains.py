"""Exact MCMC for the whole path and the drift, at a cost linear in the periods.

EP's Gaussian at any drift turns standard normals into a path. What is left of the posterior in them
is the likelihood over the sites, which is nearly flat. So Hamiltonian moves turn them exactly under
the Gaussian and are only nudged by the rest (Shahbaba et al., 2014), and the drift moves while they
stay put. Poor sites cost efficiency, never correctness.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic.drift import Anchor
from mnpbridge.inference.dynamic.gaussian import PathGaussian
from mnpbridge.inference.mcmc import case_segments, running, simulated_likelihood
from mnpbridge.inference.mcmc.case_segments import Target
from mnpbridge.inference.run import Run
from mnpbridge.numerics.elementary import new_key
from mnpbridge.problem.series import Series

_WARMUP, _ACCEPTANCE, _DRIFT_ACCEPTANCE = 150, 0.85, 0.5
_SHORTEST, _LONGEST, _MOST_STEPS = 1.2, 2.2, 64


class _Model(NamedTuple):
    """With each repeat of a case as one of its own."""

    series: Series
    anchor: Anchor
    by_path: Array  # B, (n, d, m)
    by_theta: Array  # A, (n·d, q)
    precision: Array
    linear: Array


class _Drift(NamedTuple):
    """A value of the drift."""

    scores: Array
    values: Array
    gaussian: PathGaussian
    log_ratio: float  # of its posterior under the sites, over the scores' normal density


class _Point(NamedTuple):
    """A path, and the log of its likelihood over its sites."""

    white: Array
    state: Array  # u, then θ
    margins: Array  # in the order of the target
    log_probs: Array
    value: float
    gradient: Array


@dataclass
class _Chain:
    model: _Model
    target: Target
    rng: np.random.Generator
    step: float = 0.5
    turn: float = 0.8  # the share of a drift's score that a move draws afresh

    def __post_init__(self) -> None:
        self.target = self.target._replace(offset=self.target.offset.copy())
        self._work = simulated_likelihood.scratch(self.target, new_key(self.rng))
        self._drift = self._drift_at(self.rng.standard_normal(len(self.model.series.estimated)))
        self._white = self.rng.standard_normal(self._drift.gaussian.size)

    def advance(self, gains: Array) -> Array:
        """A row for each move: the path, θ, the drifts and the acceptance rate."""
        rows = []
        for gain in gains:
            point, rate = self._move_path(self._evaluate(self._drift.gaussian, self._white))
            self.step = min(self.step * math.exp(gain * (rate - _ACCEPTANCE)), 1.2)
            if len(self._drift.scores):
                point = self._move_drift(point, gain)
            if self.model.by_path.shape[1] > 1:
                self.target.offset[...] = point.margins
                simulated_likelihood.refresh(
                    self.target, None, np.zeros(1), new_key(self.rng), point.log_probs, self._work
                )
            self._white = point.white
            rows.append(np.concatenate([point.state, self._drift.values, [rate]]))
        return np.array(rows)

    def _move_path(self, start: _Point) -> tuple[_Point, float]:
        rng, point, length = self.rng, start, self.step * self.rng.uniform(0.5, 1.2)
        duration, momentum = rng.uniform(_SHORTEST, _LONGEST), rng.standard_normal(len(start.white))
        steps = min(math.ceil(duration / length), _MOST_STEPS)
        length, before = min(duration / steps, length), _energy(start, momentum)
        for _ in range(steps):
            momentum = momentum + length / 2 * point.gradient
            white = math.cos(length) * point.white + math.sin(length) * momentum
            momentum = math.cos(length) * momentum - math.sin(length) * point.white
            point = self._evaluate(self._drift.gaussian, white)
            if not point.value > start.value - 1e6:
                return start, 0.0
            momentum += length / 2 * point.gradient
        rate = _rate(before - _energy(point, momentum))
        return point if rng.random() < rate else start, rate

    def _move_drift(self, point: _Point, gain: float) -> _Point:
        """The proposal leaves a standard normal of the scores as it is."""
        old, noise = self._drift, self.rng.standard_normal(len(self._drift.scores))
        try:
            new = self._drift_at(math.sqrt(1 - self.turn**2) * old.scores + self.turn * noise)
        except DataError:
            return point
        moved = self._evaluate(new.gaussian, point.white)
        rate = _rate(new.log_ratio + moved.value - old.log_ratio - point.value)
        self.turn = min(self.turn * math.exp(gain * (rate - _DRIFT_ACCEPTANCE)), 1.0)
        if self.rng.random() >= rate:
            return point
        self._drift = new
        return moved

    def _drift_at(self, scores: Array) -> _Drift:
        series, anchor = self.model[:2]
        values, log_prior = anchor.maps.at(series, scores)
        gaussian = PathGaussian.of(anchor.fit.information, series.steps(values))
        return _Drift(
            scores, values, gaussian, log_prior + gaussian.log_normaliser + scores @ scores / 2
        )

    def _evaluate(self, gaussian: PathGaussian, white: Array) -> _Point:
        model, series, target, work = self.model, self.model.series, self.target, self._work
        (theta,), (path,) = gaussian.states(white[None])
        margins = np.einsum("ndm,nm->nd", model.by_path, path[series.periods])
        margins += (model.by_theta @ theta).reshape(margins.shape)
        target.offset[...] = ordered = (margins + series.offset).ravel()[target.cells]
        value = simulated_likelihood.log_density(target, None, np.zeros(1), np.zeros(1), 0, work)
        slopes = np.einsum("njk,nk->nj", model.precision, margins) - model.linear
        value += np.vdot(slopes - model.linear, margins) / 2
        slopes.reshape(-1)[target.cells] += work.margins[1]
        by_case = np.einsum("ndm,nd->nm", model.by_path, slopes)
        gradient = gaussian.pulled_back(
            slopes.ravel() @ model.by_theta, np.add.reduceat(by_case, series.starts[:-1])
        )
        state = np.concatenate([path.ravel(), theta])
        return _Point(white, state, ordered, work.log_probs[0].copy(), value, gradient)


def _energy(point: _Point, momentum: Array) -> float:
    return float(point.white @ point.white + momentum @ momentum) / 2 - point.value


def _rate(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0)) if log_ratio > -700.0 else 0.0


def run_chains(
    series: Series, anchor: Anchor, run: Run, schedule: running.Schedule
) -> tuple[Array, Array, Array, dict[str, Any]]:
    """Draws of θ, of the path and of the drifts, and diagnostics."""
    length, moving, total = len(series.times), series.moving, int(series.problem.weights.sum())
    cells = 5 * run.draws * length * moving + total * series.rows[0].size * (3 + schedule.chains)
    checks.require_memory(cells, "MCMC over time", "Use fewer draws, or method='ep' or 'laplace'.")
    cases = np.repeat(np.arange(len(series.problem)), series.problem.weights.astype(int))
    series, sites = series.take(cases), anchor.fit.sites.take(cases)
    by_path, by_theta = (np.ascontiguousarray(x) for x in np.split(series.rows, [moving], axis=2))
    model = _Model(series, anchor, by_path, by_theta.reshape(-1, by_theta.shape[2]), *sites[:2])
    # The simulator is given the margins themselves, so its own coefficient multiplies zeros.
    bare = replace(series.problem, dense=0 * series.problem.dense[:, :, :1], weights=np.ones(total))
    margins = anchor.fit.gaussian.project(series.rows, series.periods)[0]
    target = case_segments.arrange(bare, np.zeros(1), None, margins)
    states = [_Chain(model, target, rng) for rng in running.streams(run, schedule)]
    warmup, thin = _WARMUP if schedule.warmup is None else schedule.warmup, schedule.thin or 1
    each = 5e-4 + 6 * running.seconds_a_gradient(len(target.offset), series.rows.shape[2])

    def adapt(state: _Chain, moves: Array) -> Array:
        return state.advance(1 / np.sqrt(moves + 2.0))[:, :1]

    def sample(state: _Chain, moves: Array) -> Array:
        return state.advance(np.zeros(len(moves)))

    if warmup:
        running.in_rounds("Warm-up", states, adapt, warmup, 1, each)
    found = np.concatenate(running.in_rounds("MCMC", states, sample, schedule.length, thin, each))
    ends = np.cumsum([length * moving, by_theta.shape[2], len(series.drift)])
    paths, theta, drifts, rates = np.hsplit(found, ends)
    seen = {"sampler": "Hamiltonian", "acceptance_rate": float(rates.mean())}
    seen |= {
        "step_size": float(np.median([x.step for x in states])),
        "warmup": warmup,
        "thin": thin,
    }
    return theta, paths.reshape(-1, length, moving), drifts.copy(), seen
