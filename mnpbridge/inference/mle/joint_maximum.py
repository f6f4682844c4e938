"""The maximum of the likelihood in θ and Ω together: BFGS, then Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference.mle.joint_likelihood import Evaluation, JointLikelihood
from mnpbridge.orthant import batch

# The longest step in R, whose eigenvalues average 1. Longer ones land where cases are so
# improbable that they cost a hundred times as much.
_LONGEST_STEP = 0.3
# In the units of the first axes: the least curvature that a step assumes, and the least that
# counts as any.
_DAMPING, _FLAT = 1e-3, 1e-7
# An eigenvalue of R that is small, yet far enough from zero for the likelihood to tell.
_INSIDE = 0.03
_PATIENCE = 4
# Also in the first axes: a square of the scores that is rounding, and a variance beyond that of
# a coefficient which one case holds at its own peak.
_NO_SCORE, _LOOSE = 1e-10, 10.0


class _Precision(NamedTuple):
    """What the accuracy of the probabilities allows."""

    change: float  # BFGS ends at a step this short, in standard errors
    gain: float  # a difference of log likelihoods that means nothing
    width: float  # of the differences that give the information, in standard errors
    tries: int  # of a line search
    passes: int  # at the information


_QUADRATURE = _Precision(1e-4, 1e-8, 1e-3, 12, 3)
_SIMULATED = _Precision(0.01, 2e-3, 0.05, 4, 2)


class JointMode(NamedTuple):
    """A point of `JointLikelihood`, whose covariance is axesᵀ axes."""

    point: Array
    axes: Array
    iterations: int
    change: float  # the length of the next step, in standard errors
    roughness: float  # the relative error of the information, judged by its asymmetry


class Search:
    """The rows of `axes` are rough standard errors. `advance` is told of each pass."""

    def __init__(
        self, likelihood: JointLikelihood, axes: Array, advance: Callable[[int], None]
    ) -> None:
        self._likelihood, self._axes, self._advance = likelihood, axes, advance
        # In the last exact dimension it depends on the cases, and `find` looks.
        is_smooth = likelihood.problem.dim < batch.MAX_EXACT_DIM
        self._precision = _QUADRATURE if is_smooth else _SIMULATED

    def find(self, start: Array, tol: float, maxiter: int) -> JointMode:
        """Raises DataError if the likelihood is flat, or highest at a singular Ω."""
        at, axes, iterations = self._climb(self._evaluate(start), maxiter)
        if self._likelihood.problem.dim == batch.MAX_EXACT_DIM and self._is_smooth_at(at.point):
            self._precision = _QUADRATURE
            at, axes, more = self._climb(at, maxiter - iterations)
            iterations += more
        if iterations < maxiter and self._is_at_edge(at):
            # The gradient across the edge is zero by symmetry, even if there is more to gain.
            inside = self._moved(at, _INSIDE + self._likelihood.least_root(at.point))
            if inside.value <= at.value + self._precision.gain:
                raise _no_maximum()
            at, axes, more = self._climb(inside, maxiter - iterations)
            iterations += more
            if iterations < maxiter and self._is_at_edge(at):
                raise _no_maximum()
        axes, is_peak, roughness = self._standard_axes(at.point, axes)
        if iterations < maxiter and (not is_peak or self._is_on_ridge(at, axes)):
            raise _no_maximum()
        while (change := _length(axes @ at.gradient)) >= tol and iterations < maxiter:
            following = self._evaluate(at.point + axes @ at.gradient @ axes)
            if not _length(axes @ following.gradient) < change:
                break
            at, iterations = following, iterations + 1
        return JointMode(at.point, axes, iterations, change, roughness)

    def _evaluate(self, point: Array) -> Evaluation:
        self._advance(1)
        return self._likelihood.evaluate(point)

    def _is_smooth_at(self, point: Array) -> bool:
        """Whether no case is so improbable that it is simulated."""
        problem, (theta, error_cov) = self._likelihood.problem, self._likelihood.normalised(point)
        noise = problem.contrasts.noise(error_cov)
        margins = problem.margins(theta) + self._likelihood.offset
        cases = problem.contrasts.orthants(margins, noise, problem.keys)
        return not batch.is_simulated(cases)

    def _moved(self, at: Evaluation, least_root: float) -> Evaluation:
        return self._evaluate(self._likelihood.unfolded(at.point, least_root))

    def _climb(self, at: Evaluation, maxiter: int) -> tuple[Evaluation, Array, int]:
        """BFGS on a root of the inverse Hessian. A stalled search starts afresh from the scores."""
        precision, axes, is_fresh = self._precision, self._score_axes(at), True
        values = [at.value]
        while len(values) <= maxiter:
            slope = axes @ at.gradient
            change = _length(slope)
            if change < (0.05 if self._likelihood.is_singular(at.point) else precision.change):
                break
            if len(values) > _PATIENCE and at.value - values[-1 - _PATIENCE] < precision.gain:
                break
            following, share = self._line_search(at, slope @ axes)
            if following is None:
                if is_fresh or change < 10 * precision.change:
                    break
                axes, is_fresh = self._score_axes(at), True
                continue
            step, bend = share * slope, slope - axes @ following.gradient
            if (curvature := step @ bend) > 1e-3 * (step @ step):
                towards = step / np.sqrt(curvature * (step @ step)) - bend / curvature
                axes = axes + np.outer(towards, step @ axes)
            else:  # Convex along the step, so the next can be longer.
                axes = axes + np.outer(step, step @ axes) / (step @ step)
            at, is_fresh = following, False
            if self._likelihood.is_folded(at.point):
                at, axes = self._unfolded(at, axes)
            values.append(at.value)
        return at, axes, len(values) - 1

    def _unfolded(self, at: Evaluation, axes: Array) -> tuple[Evaluation, Array]:
        point = self._likelihood.unfolded(at.point)
        tips = np.array([self._likelihood.unfolded(at.point + h) for h in 1e-7 * axes])
        return self._evaluate(point), (tips - point) / 1e-7

    def _outer_product(self, at: Evaluation) -> Array:
        return self._axes @ self._likelihood.outer_product(at) @ self._axes.T

    def _score_axes(self, at: Evaluation) -> Array:
        curvature, directions = np.linalg.eigh(self._outer_product(at))
        return (directions / np.sqrt(np.abs(curvature) + _DAMPING)).T @ self._axes

    def _line_search(self, at: Evaluation, step: Array) -> tuple[Evaluation | None, float]:
        """A higher point, and its share of the step."""
        reach, promised = _length(step[self._likelihood.problem.size :]), step @ at.gradient
        share = _LONGEST_STEP / max(reach, _LONGEST_STEP)
        for _ in range(self._precision.tries):
            trial = self._evaluate(at.point + share * step)
            gain = trial.value - at.value
            if gain > 1e-4 * share * promised and np.isfinite(trial.gradient).all():
                return trial, share
            parabola = share * promised / (2 * (share * promised - gain))
            share *= min(parabola, 0.5) if parabola > 0.1 else 0.1
        return None, 0.0

    def _is_at_edge(self, at: Evaluation) -> bool:
        """Whether Ω is singular, or a singular one fits as well."""
        if self._likelihood.is_singular(at.point):
            return True
        if self._likelihood.least_root(at.point) > 4 * _INSIDE:
            return False
        return self._moved(at, 0.0).value > at.value - self._precision.gain

    def _is_on_ridge(self, at: Evaluation, axes: Array) -> bool:
        """Whether some direction changes no case's likelihood.

        Where a ridge bends, the gradient that the search leaves passes for a little curvature.
        The scores have no such error.
        """
        squares, directions = np.linalg.eigh(self._outer_product(at))
        unseen = directions[:, squares < _NO_SCORE].T @ np.linalg.solve(self._axes.T, axes.T)
        return bool(np.square(unseen).sum(axis=1).max(initial=0.0) > _LOOSE)

    def _standard_axes(self, point: Array, axes: Array) -> tuple[Array, bool, float]:
        """Axes in which the observed information is I, whether it is positive, and its error."""
        width = self._precision.width
        for _ in range(self._precision.passes):
            ups, downs = (
                np.array([self._evaluate(point + nudge).gradient for nudge in side * axes])
                for side in (width, -width)
            )
            information = (downs - ups) @ axes.T / (2 * width)
            curvature, directions = np.linalg.eigh((information + information.T) / 2)
            turn = (directions / np.sqrt(np.maximum(np.abs(curvature), _FLAT))).T
            roughness = float(np.linalg.norm(turn @ (information - information.T) @ turn.T, 2) / 2)
            axes = turn @ axes
            if np.linalg.norm(np.linalg.solve(self._axes.T, axes.T), 2) ** -2 < _FLAT:
                return axes, False, roughness
            # Otherwise the differences were not sized in standard errors, and are taken again.
            if curvature[-1] < 10 and (curvature[0] < 0 or curvature[0] > 0.1):
                break
        return axes, bool(curvature[0] > 0), roughness


def _length(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _no_maximum() -> DataError:
    return DataError(
        "The likelihood has no maximum with a regular covariance: it is flat there, or still "
        "rising as the covariance becomes singular. Use method='mcmc', or a known error_cov."
    )
