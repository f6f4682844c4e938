"""Each person's own tastes, given their choices: weighted draws, at each of some parameters."""

from collections.abc import Iterator

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.inference.mixed.likelihood import Likelihood, Run
from mnpbridge.inference.mixed.posteriors import Mixed, MixedChains
from mnpbridge.numerics.elementary import uniforms
from mnpbridge.threads import parallel

_DRAWS = 128
#: So many of those are picked by their weights.
PICKS = 4
_SECONDS, _FEWEST_POINTS, _MOST_POINTS = 4.0, 32, 1000


def points_for(posterior: Mixed) -> Array:
    """As many values of the parameters as the fitted cases afford."""
    each = Likelihood.forecast(posterior.panel, _DRAWS)
    return posterior.typical(int(np.clip(_SECONDS / each, _FEWEST_POINTS, _MOST_POINTS)))


def moments(posterior: Mixed) -> Array:
    """(2, P, r): the means and variances of `centres` θ + `mixing` u, over the parameters too."""
    if isinstance(posterior, MixedChains):
        return posterior.taste_moments
    panel, natural = posterior.panel, posterior.space.natural(points_for(posterior))
    means = natural[:, : panel.problem.size] @ panel.centres.T
    origin = means.mean(axis=0)

    def part(run: Run) -> Array:
        totals = np.zeros((2, len(run.panel), len(origin)))
        for shift, (tastes, weights) in zip(means - origin, _weighted(run, natural), strict=True):
            tastes = panel.mixing @ tastes + shift[:, None]
            totals[0] += np.einsum("pjs,ps->pj", tastes, weights)
            totals[1] += np.einsum("pjs,pjs,ps->pj", tastes, tastes, weights)
        return totals / len(natural)

    runs = Likelihood(panel).runs
    found = progress.track(parallel.imap(part, runs), "Persons", len(runs))
    mean, squares = np.concatenate(list(found), axis=1)
    return np.array([origin + mean, np.maximum(squares - mean**2, 0.0)])


def picked(run: Run, natural: Array) -> Array:
    """(S·PICKS, P, r) draws of u, by systematic resampling at each of S values."""
    found, persons = [], np.arange(len(run.panel))[:, None]
    for key, (tastes, weights) in enumerate(_weighted(run, natural)):
        levels = (np.arange(PICKS) + uniforms(-1 - key, run.keys)[:, None]) / PICKS
        chosen = (np.cumsum(weights, axis=1)[:, None, :-1] < levels[:, :, None]).sum(axis=2)
        found.append(tastes[persons, :, chosen].swapaxes(0, 1))
    return np.concatenate(found)


def _weighted(run: Run, natural: Array) -> Iterator[tuple[Array, Array]]:
    """For each value, tastes (P, r, draws) and their weights (P, draws)."""
    run.adapt(natural.mean(axis=0))
    for key, value in enumerate(natural):
        ((_, draws),) = run.blocks(value, _DRAWS, key, gradients=False, keeps_draws=True)
        yield draws[:, :-1], draws[:, -1]
