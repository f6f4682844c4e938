"""The SDs and correlations of the random coefficients, as frames and as a figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core.types import Array
from mnpbridge.data.design import SHARED
from mnpbridge.display import plots
from mnpbridge.numerics import chains
from mnpbridge.posteriors.estimates import MixedEstimates
from mnpbridge.posteriors.parameter_cloud import normal_spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An SD within this many standard errors of zero is at the edge, and a correlation this near ±1.
_AT_ZERO, _AT_ONE = 0.01, 1e-4
_MOST_PANELS = 24


def names(estimates: MixedEstimates) -> list[str]:
    """A short name for each random coefficient."""
    return [term if x == SHARED else f"{x}:{term}" for x, term in estimates.random_index]


def sd_frame(estimates: MixedEstimates, alpha: float) -> pd.DataFrame:
    """`mean`, `sd`, `lower` and `upper`, with the chains' diagnostics if there are any."""
    cloud, values = estimates.summary_cloud, estimates.random_sds
    found = cloud.spread(values, alpha)
    if cloud.step:  # At zero, an SD has a kink. The error is then that of a root with either sign.
        at_zero, error = _edge(estimates)
        found = normal_spread(found.mean, np.where(at_zero, error, found.sd), alpha)
        found = found._replace(lower=np.maximum(found.lower, 0.0))
    frame = pd.DataFrame(found._asdict(), estimates.random_index)
    return _diagnosed(frame, estimates, values)


def correlation_frame(estimates: MixedEstimates, alpha: float) -> pd.DataFrame:
    """Likewise, for the pairs that are correlated in the model."""
    cloud, (first, second), labels = estimates.summary_cloud, estimates.pairs, names(estimates)
    values = estimates.random_corrs[:, first, second]
    index = [f"corr({labels[j]}, {labels[k]})" for j, k in zip(first, second, strict=True)]
    frame = pd.DataFrame(cloud.spread(values, alpha)._asdict(), index)
    if cloud.step:  # Wald intervals of Fisher's z stay within range.
        fisher = np.arctanh(np.clip(values, -1 + 1e-12, 1 - 1e-12))
        frame[["lower", "upper"]] = np.tanh(cloud.spread(fisher, alpha)[2:]).T
        at_zero = _edge(estimates)[0]
        is_void = at_zero[first] | at_zero[second] | (np.abs(values[0]) > 1 - _AT_ONE)
        frame.loc[is_void, ["sd", "lower", "upper"]] = np.nan
    return _diagnosed(frame, estimates, values) if len(frame) else frame


def frame(estimates: MixedEstimates, alpha: float) -> pd.DataFrame:
    """Both, one under the other."""
    sds = sd_frame(estimates, alpha).set_axis([f"sd({name})" for name in names(estimates)])
    return pd.concat([sds, correlation_frame(estimates, alpha)]) if len(estimates.pairs[0]) else sds


def plot(estimates: MixedEstimates, persons: pd.DataFrame, ax: "plots.Panels") -> "Figure":
    """For each random coefficient, the population's density and the persons' own means."""
    labels, means = names(estimates), estimates.mean[estimates.random.at]
    sds = estimates.summary_cloud.mean(estimates.random_sds)
    count = min(len(labels), _MOST_PANELS if ax is None else np.asarray(ax).size)
    shown = np.sort(np.argsort(-sds * estimates.random.units, kind="stable")[:count])
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, axes = plots.canvas(ax, (1.5 + 2.6 * columns, 0.7 + 2.1 * rows), rows, columns)
    white = np.linspace(-3.5, 3.5, 141)
    for panel, j in zip(axes, shown, strict=False):
        sd = max(sds[j], 1e-6 / estimates.random.units[j])
        bins = means[j] + sd * np.linspace(-4, 4, 33)
        own = np.clip(persons.iloc[:, j], bins[0], bins[-1])
        panel.hist(own, bins, density=True, color=plots.COLOURS[5], label="Persons' means")
        density = np.exp(-(white**2) / 2) / (sd * np.sqrt(2 * np.pi))
        panel.plot(means[j] + sd * white, density, color=plots.COLOURS[1], label="Population")
        if abs(means[j]) < 4 * sd:
            panel.axvline(0, color="0.4", linewidth=0.8)
        panel.set(xlabel=plots.plain(labels[j]), yticks=[])
    for unused in axes[count:] if ax is None else []:
        unused.remove()
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
    else:
        axes[0].legend(frameon=False)
    return figure


def _edge(estimates: MixedEstimates) -> tuple[Array, Array]:
    """Which SDs are zero, and the standard errors of their roots, from the variances' bend."""
    variances, step = estimates.random_sds**2, estimates.summary_cloud.step
    error = np.sqrt(np.maximum((variances[1:] - variances[0]).sum(axis=0), 0.0) / 2) / step
    return estimates.random_sds[0] < _AT_ZERO * error, error


def _diagnosed(frame: pd.DataFrame, estimates: MixedEstimates, values: Array) -> pd.DataFrame:
    if (table := estimates.posterior.diagnose(values)) is not None:
        frame[list(chains.NAMES)] = table.T
    return frame
