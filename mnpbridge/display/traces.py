"""A figure of the draws in order: of the coefficients, and of an estimated covariance."""

from typing import TYPE_CHECKING

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.display import error_covariance, plots, tables
from mnpbridge.posteriors.estimates import Estimates, MixedEstimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 8
# Of each block of the covariance's entries, so many get the costly diagnostics. The spread of
# the means of some batches of each chain picks them.
_SUSPECTS, _BATCHES = 16, 10


def plot(estimates: Estimates, ax: "plots.Panels") -> "Figure":
    """What mixes worst, or else what comes first. The covariance gets up to half of the panels."""
    if not estimates.posterior.is_bayesian:
        raise ValueError("A maximum-likelihood fit has no draws to trace.")
    most = _MOST_PANELS if ax is None else np.asarray(ax).size
    coefficients = _coefficients(estimates)
    errors = _errors(estimates, max(most // 2, most - len(coefficients[0]), 1))
    shown = _worst(*coefficients, most - len(errors)) + errors
    rows = -(-len(shown) // 2)
    figure, axes = plots.canvas(ax, (9, 0.6 + 1.7 * rows), rows, min(len(shown), 2))
    for panel, (name, draws) in zip(axes, shown, strict=False):
        for i, chain in enumerate(draws.reshape(max(estimates.posterior.chains, 1), -1)):
            panel.plot(chain, color=plots.COLOURS[i % len(plots.COLOURS)], linewidth=0.4, alpha=0.8)
        panel.set(xlabel="Draw", ylabel=plots.plain(name))
    for unused in axes[len(shown) :] if ax is None else []:
        unused.remove()
    return figure


def _coefficients(estimates: Estimates) -> tuple[list[str], Array, Array]:
    """Their names, their draws, and a number that is least for the first to show."""
    beta, table = estimates.summary_cloud.beta, estimates.chain_table
    names = [f"{label}:\n{term}" for label, term in estimates.spec.data.coefficients.index]
    if isinstance(estimates, MixedEstimates):
        names += [f"SD of {names[at]}" for at in estimates.random.at]
        beta = np.hstack([beta, estimates.random_sds])
        table = estimates.posterior.diagnose(beta)
    order = np.arange(len(names)) if table is None else table[1]
    free = np.delete(
        np.arange(len(names)), np.flatnonzero(estimates.spec.data.coefficients.is_fixed)
    )
    return [names[j] for j in free], beta[:, free], order[free]


def _errors(estimates: Estimates, count: int) -> list[tuple[str, Array]]:
    """Without chains, the kinds of entry take turns."""
    if not estimates.spec.estimates_cov:
        return []
    posterior, names, draws, turns = estimates.posterior, [], [], []
    seen: dict[str, int] = {}
    for kind, labels, values in error_covariance.series(estimates):
        keep = tables.largest(_drift(values, posterior.chains), max(count, _SUSPECTS))
        names += [labels[at].replace(", ", ",\n", len(labels[at]) > 18) for at in keep]
        draws.append(values[:, keep])
        turns.append(seen.get(kind, 0) + keep)
        seen[kind] = seen.get(kind, 0) + len(labels)
    if not names:
        return []
    table = posterior.diagnose(values := np.hstack(draws))
    return _worst(names, values, np.concatenate(turns) if table is None else table[1], count)


def _drift(values: Array, chains: int) -> Array:
    """The share of each column's variance that lies between batches of draws; 0 without chains."""
    if not chains:
        return np.zeros(values.shape[1])
    batches = np.array_split(values, min(chains * _BATCHES, len(values)))
    return np.var([batch.mean(axis=0) for batch in batches], axis=0) / values.var(axis=0)


def _worst(names: list[str], draws: Array, merit: Array, count: int) -> list[tuple[str, Array]]:
    return [(names[at], draws[:, at]) for at in tables.largest(-merit, count)]
