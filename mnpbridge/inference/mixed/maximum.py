"""Maximum likelihood, from the posterior's mode, where no SD is at its saddle point of zero."""

from collections.abc import Callable

import numpy as np

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference.laplace import polish, search
from mnpbridge.inference.laplace.surface import Evaluation, Surface
from mnpbridge.inference.mixed.mode import rough_mode
from mnpbridge.inference.mixed.posteriors import MixedMaximumLikelihood
from mnpbridge.inference.mixed.space import FlatSpace
from mnpbridge.inference.run import not_converged
from mnpbridge.problem.panel import Panel

_WIDTH = 0.02
# The relative error of a standard error that is aimed at, and what may be spent on it.
_ROUGHNESS, _MOST_SECONDS, _MOST_DRAWS = 0.015, 40.0, 2**13
# The ratio of the eigenvalues of a singular Ω; and an SD, on a term of unit spread, at which a
# person's choices have long been free of any error.
_SINGULAR, _UNBOUNDED = 1e-4, 1e5
# An SD beyond which the likelihood is checked for a rise without end.
_LARGE = 4.0
# A standard error of a parameter of Ω that shows the likelihood to be flat.
_FLAT = 200.0
_EDGE = (
    "The likelihood is highest at or near an SD of zero or a singular correlation matrix of the "
    "random coefficients, where their standard errors and intervals do not hold. Take such "
    "terms out of random=, make them uncorrelated, or use method='mcmc'."
)
_ROUGH = "The likelihood is simulated, and its noise moves the standard errors by about {:.0%}."


def find(
    panel: Panel, tol: float, maxiter: int, advance: Callable[[int], None]
) -> MixedMaximumLikelihood:
    """Raises DataError if the likelihood has no maximum."""
    start, mode = rough_mode(panel, advance)
    space = FlatSpace.of(panel)
    surface, root = start.in_space(space), start.space.roots(mode.at.point[None])[0][0]
    point = np.append(mode.at.point[: space.errors.stop], space.with_tastes(root))
    peak = search.follow(surface, point, maxiter)
    peak, noise, found = polish.to_maximum(
        surface, peak, tol, maxiter, _WIDTH, lambda point: _require_regular(space, point)
    )
    axes, roughness = _quiet_axes(surface, peak.at, found.axes)
    size = space.coefficients
    _require_bounded(surface, peak.at.point)
    sd = np.linalg.norm(axes, axis=0)
    if peak.iterations < maxiter and sd[space.errors].max(initial=0.0) > _FLAT:
        raise _flat()
    doubts = [_EDGE] * bool((np.abs(peak.at.point) < sd)[space.spreads].any())
    doubts += polish.doubts(noise)
    doubts += [_ROUGH.format(roughness)] * (roughness > 3 * _ROUGHNESS)
    seen = {"draws_per_person": surface.anchor_draws, "simulation_error": noise.anchored}
    return MixedMaximumLikelihood(
        problem=panel.problem,
        panel=panel,
        method="mle",
        mean=peak.at.point[:size],
        cov=axes[:, :size].T @ axes[:, :size],
        centre=peak.at.point,
        joint_root=axes.T,
        converged=peak.change < tol,
        failure=not_converged("Maximum likelihood", peak.iterations, peak.change, tol),
        diagnostics={"iterations": peak.iterations} | ({} if surface.likelihood.is_exact else seen),
        doubts=tuple(doubts),
    )


def _quiet_axes(surface: Surface, at: Evaluation, axes: Array) -> tuple[Array, float]:
    """Axes from the curvature under two keys, and the relative error of the standard errors."""
    space, likelihood = surface.space, surface.likelihood
    assert isinstance(space, FlatSpace)
    found = [_without_turns(space, at.point, axes)]
    if likelihood.is_exact:
        return found[0], 0.0
    while True:
        for key in range(len(found), 2):
            own = search.curvature(surface, at, axes, _WIDTH, key + 1).axes
            found.append(_without_turns(space, at.point, own))
        first, second = (np.linalg.norm(each, axis=0) + 1e-6 for each in found)
        roughness = float(np.abs(np.log(first / second)).max() / 2)
        seconds = 4 * len(axes) * likelihood.seconds(4 * surface.draws)
        if roughness <= _ROUGHNESS or seconds > _MOST_SECONDS or 4 * surface.draws > _MOST_DRAWS:
            return np.linalg.qr(np.vstack(found) / np.sqrt(2)).R, roughness
        surface.draws, found = 4 * surface.draws, []


def _without_turns(space: FlatSpace, point: Array, axes: Array) -> Array:
    """Where W is singular, some turns of L leave it as it is. Their huge variance means nothing."""
    nudges = 1e-6 * np.eye(len(point))[space.errors.stop :]
    up, down = (space.roots(point + side * nudges)[0] for side in (1, -1))
    changes = (up @ up.swapaxes(1, 2) - down @ down.swapaxes(1, 2)).reshape(len(nudges), -1)
    directions, sizes, _ = np.linalg.svd(changes / 2e-6, full_matrices=False)
    idle, own = directions[:, sizes < 0.01], axes[:, space.errors.stop :]
    lengths, turn = np.linalg.eigh((own @ idle).T @ (own @ idle))
    idle = (idle @ turn)[:, lengths > 1]
    return np.hstack([axes[:, : space.errors.stop], own - own @ idle @ idle.T])


def _require_regular(space: FlatSpace, point: Array) -> None:
    root, error_root = (each[0] for each in space.roots(point[None]))
    spectrum = np.linalg.eigvalsh(error_root @ error_root.T)
    if spectrum[0] < _SINGULAR * spectrum[-1]:
        raise _flat()
    if np.abs(root).max() > _UNBOUNDED:
        raise _unbounded()


def _require_bounded(surface: Surface, point: Array) -> None:
    """Far out, simulation errs by more than the likelihood rises. So longer steps are tried."""
    space, likelihood = surface.space, surface.likelihood
    natural = space.natural(point[None])[0]
    large = np.flatnonzero(np.linalg.norm(space.split(natural)[1], axis=1) > _LARGE)
    if not len(large):
        return
    trials = np.tile(natural, (len(large) + 2, 1))
    for trial, taste in zip(trials[2:], large, strict=True):
        space.split(trial)[1][taste] *= 3
    trials[1, : -space.frame.size] *= 3
    values = []
    for trial in trials:
        likelihood.adapt(trial)
        values.append(likelihood.evaluate(trial, 512, 0, gradients=False).log_probs.sum())
    if max(values[1:]) > values[0]:
        raise _unbounded()


def _unbounded() -> DataError:
    return DataError(
        "The likelihood has no maximum: it rises for ever as the SD of a random coefficient "
        "grows, as when each person always chooses alike. Use method='mcmc'."
    )


def _flat() -> DataError:
    return DataError(
        "The likelihood has no maximum with a regular covariance of the errors: it is flat there, "
        "or still rising as that becomes singular. Use method='mcmc', or a known error_cov."
    )
