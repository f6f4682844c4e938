"""Exact draws at any n: rejection under tangent planes of the log likelihood.

After Nygren and Nygren (2006). In the eigenvectors of the posterior Hessian the prior is still
N(0, I). The space is cut at the mode along each axis that the data inform, and in each cell the
concave log likelihood is bounded by its tangent one posterior SD out. Prior times tangent is
then a product of truncated normals, and the acceptance rate does not depend on n.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from mnpbridge.core import progress
from mnpbridge.core.checks import require_memory
from mnpbridge.core.types import Array
from mnpbridge.inference import newton
from mnpbridge.inference.run import Run
from mnpbridge.orthant import batch
from mnpbridge.orthant.normal import positive_quantiles
from mnpbridge.orthant.rejection import Deadline, Forecast
from mnpbridge.posteriors.draws import Draws
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

# What a cut axis keeps of the acceptance rate, for a Gaussian posterior: √(π/2e).
_RATE_AN_AXIS = math.sqrt(math.pi / (2 * math.e))
_MOST_CUTS = 20
_PILOT = 256
# With a pass over the cases this slow, the mode is not worth finding for a hopeless forecast.
_SLOW_PASS = 5e-4
_IMPOSSIBLE = Forecast(-math.inf, 1.0)


def applies(problem: Problem) -> bool:
    """Whether the likelihood is computed exactly, as an exact sampler needs."""
    sizes = problem.contrasts.sizes
    return all(batch.is_exact(problem.noise[sizes == k][:, :k, :k]) for k in np.unique(sizes))


class Envelope:
    """The sampler. Each costly stage is built when first needed."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        each = batch.seconds_each(problem.dim, batch.Effort(48, 48, 0.0))
        self._seconds_a_proposal = len(problem) * each + 5e-8 * problem.size

    def forecast(self, draws: int, budget: float) -> Forecast:
        """The cost. As soon as a lower bound passes `budget` seconds, that is returned."""
        if self.problem.size > 20 * _MOST_CUTS or not applies(self.problem):
            return _IMPOSSIBLE
        each = self._seconds_a_proposal
        if each > _SLOW_PASS and Forecast(0.0, each).seconds(draws) > budget:
            cuts, whole = self.problem.size, np.zeros(0)  # So many cases inform every axis.
        else:
            cuts, whole = int(self._cut.sum()), self._axes[2][~self._cut]
        log_rate = cuts * math.log(_RATE_AN_AXIS) - np.log1p(whole).sum() / 2
        bound = Forecast(log_rate, each, 2.0 ** min(cuts, 500) * 2 * each)
        if cuts > _MOST_CUTS:
            return bound if bound.seconds(draws) > budget else _IMPOSSIBLE
        if bound.seconds(draws) > budget:
            return bound
        _, log_ratio = self._propose(_PILOT, np.random.default_rng(0))
        log_rate = special.logsumexp(log_ratio) - math.log(_PILOT)
        return Forecast(log_rate, each, bound.setup_seconds)

    def fit(self, run: Run, max_seconds: float) -> Draws:
        """`run.draws` draws of θ."""
        forecast = self.forecast(run.draws, max_seconds)
        deadline = Deadline(max_seconds, run.draws, forecast)
        count = int(np.clip(0.02 / self._seconds_a_proposal, 1, 8192))
        key = int(run.rng.integers(2**63))

        def task(index: int) -> tuple[Array, float, int]:
            rng = np.random.default_rng([key, index])
            theta, log_ratio = self._propose(count, rng)
            is_accepted = log_ratio > -rng.standard_exponential(count)
            return theta[is_accepted], np.exp(log_ratio).sum(), count

        draws, rate = deadline.collect(task)
        return Draws.of(
            self.problem,
            "exact",
            draws,
            diagnostics={"sampler": "envelope", "acceptance_rate": rate},
            log_evidence=self._cells[3] + math.log(rate),
            evidence_method="acceptance rate of the tangent envelope",
        )

    @cached_property
    def _axes(self) -> tuple[Array, Array, Array]:
        """The mode, the axes as columns, and the likelihood's curvature along them."""
        found = newton.maximise(self.problem, 1.0, tol=1e-3, maxiter=100)
        curvature, axes = np.linalg.eigh(found.information)
        return found.theta, axes, np.maximum(curvature, 0.0)

    @cached_property
    def _cut(self) -> Array:
        """An axis left whole keeps 1/√(1 + curvature) of the rate, which may be the better deal."""
        return (1 + self._axes[2]) * _RATE_AN_AXIS**2 > 1

    def _signs(self, cells: Array) -> Array:
        """±1 on the cut axes and 0 on the others."""
        signs = np.zeros((len(cells), len(self._cut)))
        signs[:, self._cut] = 2.0 * (cells[:, None] >> np.arange(self._cut.sum()) & 1) - 1.0
        return signs

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array, float]:
        """Each tangent's height at the mode and its slopes; cumulative masses; the log total."""
        centre, axes, curvature = self._axes
        count = 2 ** int(self._cut.sum())
        require_memory(8 * count * len(centre), "The envelope", "Use method='ep'.")
        signs = self._signs(np.arange(count))
        steps = signs / np.sqrt(1 + curvature)
        parts = parallel.slices(count, 0.01 / self._seconds_a_proposal)
        tangents = parallel.imap(lambda p: self._evaluate(centre + steps[p] @ axes.T, True), parts)
        found = list(progress.track(tangents, "Envelope", len(parts)))
        slopes = np.concatenate([gradient for _, gradient in found]) @ axes
        heights = np.concatenate([value for value, _ in found]) - (slopes * steps).sum(axis=1)
        drift = slopes - centre @ axes
        bound = signs * drift
        # log Φ(b) + b²/2, in the form that does not cancel on either side.
        inward = np.log(special.erfcx(np.abs(bound) / math.sqrt(2)) / 2)
        half_line = np.where(bound < 0, inward, special.log_ndtr(bound) + bound**2 / 2)
        log_mass = heights + np.where(self._cut, half_line, drift**2 / 2).sum(axis=1)
        total = special.logsumexp(log_mass)
        return heights, slopes, np.cumsum(np.exp(log_mass - total)), total - centre @ centre / 2

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Proposals, and the logs of their acceptance probabilities."""
        (centre, axes, _), (heights, slopes, cumulative, _) = self._axes, self._cells
        cells = np.searchsorted(cumulative[:-1], rng.random(count) * cumulative[-1])
        signs, drift = self._signs(cells), slopes[cells] - centre @ axes
        levels = np.maximum(rng.random(signs.shape), 2.0**-54)
        outward = signs * positive_quantiles(signs * drift, levels)
        steps = np.where(self._cut, outward, drift + special.ndtri(levels))
        theta = centre + steps @ axes.T
        value = self._evaluate(theta, False)[0]
        log_ratio = value - heights[cells] - (slopes[cells] * steps).sum(axis=1)
        if not (log_ratio < 1e-6 + 1e-10 * np.abs(value)).all():
            raise FloatingPointError(
                f"The log likelihood exceeds its tangent by {log_ratio.max():.2g}, so the draws "
                "would not be exact. Use sampler='tilting' or method='mcmc'."
            )
        return theta, log_ratio

    @cached_property
    def _rows(self) -> Array:
        return self.problem.rows().reshape(-1, self.problem.size)

    def _evaluate(self, thetas: Array, with_gradient: bool) -> tuple[Array, Array]:
        """The log likelihood at each row of `thetas`, and on request its gradient."""
        problem = self.problem
        margins = thetas @ self._rows.T
        if problem.shift is not None:
            margins += problem.offset.ravel()
        cases = problem.contrasts.orthants(margins.reshape(-1, problem.dim), problem.noise)
        if not with_gradient:
            return batch.log_prob(cases).reshape(len(thetas), -1) @ problem.weights, np.zeros(0)
        log_prob, gradient = batch.gradients(cases)
        weighted = gradient.reshape(len(thetas), -1) * np.repeat(problem.weights, problem.dim)
        return log_prob.reshape(len(thetas), -1) @ problem.weights, weighted @ self._rows
