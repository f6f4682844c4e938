"""A dynamic fit: its drift, what its summary says, and the figure of its path."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, listing
from mnpbridge.data import times
from mnpbridge.display import plots
from mnpbridge.numerics import chains
from mnpbridge.posteriors.estimates import MovingEstimates
from mnpbridge.posteriors.parameter_cloud import Spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Up to so many periods each has a marker, and up to so many panels are stacked.
_FEW_PERIODS, _ONE_COLUMN = 30, 4


def drift_frame(estimates: MovingEstimates, alpha: float) -> pd.DataFrame:
    """By term, with the chains' diagnostics if there are any. A known drift has an SD of zero."""
    draws, is_known = estimates.drift_draws, ~np.isnan(estimates.spec.drift)
    ends = np.quantile(draws, checks.tail_levels(alpha), axis=0)
    found = np.where(is_known, draws[0], [draws.mean(axis=0), draws.std(axis=0), *ends])
    found[1, is_known] = 0.0
    frame = pd.DataFrame(found.T, estimates.spec.terms.copy(), Spread._fields)
    if estimates.posterior.chains and not is_known.all():
        table = np.full((len(chains.NAMES), len(frame)), np.nan)
        table[:, ~is_known] = estimates.posterior.diagnose(draws[:, ~is_known])
        frame[list(chains.NAMES)] = table.T
    return frame


def notes(estimates: MovingEstimates) -> list[str]:
    """For the summary."""
    spec, data = estimates.spec, estimates.spec.data
    assert data.periods is not None
    given = spec.terms[~np.isnan(spec.drift)]
    source = f" It was given for {listing(given)}." if len(given) else ""
    return [
        f"The coefficients of {listing(spec.terms)} follow a random walk. Those above are of the "
        f"last period, {data.periods[-1:].astype(str)[0]}, and path() has them all. The drift is "
        f"the SD of a step in {times.unit(data.periods, data.layout.time)}.{source}"
    ]


def plot(path: pd.DataFrame, name: str, title: str, ax: "plots.Panels") -> "Figure":
    """A panel for each term, with a line and a band for each alternative."""
    terms, labels = (list(path.index.unique(level)) for level in ("term", "alternative"))
    columns = 1 + (len(terms) > _ONE_COLUMN)
    rows = -(-len(terms) // columns)
    figure, axes = plots.canvas(ax, (3 + 4 * columns, 0.8 + 2.4 * rows), rows, columns)
    from matplotlib import dates

    if len(axes) not in (1, len(terms)) and ax is not None:
        raise DataError(f"ax must be one axes, or one for each of the {len(terms)} terms.")
    for (label, term), own in path.groupby(level=["alternative", "term"], sort=False):
        when, is_shared = own.index.get_level_values("time"), len(axes) < len(terms)
        when = when.to_timestamp() if isinstance(when, pd.PeriodIndex) else when
        when = times.numbers(when) if isinstance(when, pd.TimedeltaIndex) else when
        panel = axes[0 if is_shared else terms.index(term)]
        colour = plots.COLOURS[
            (len(panel.lines) if is_shared else labels.index(label)) % len(plots.COLOURS)
        ]
        panel.fill_between(when, own["lower"], own["upper"], color=colour, alpha=0.18, linewidth=0)
        text = plots.plain(f"{label}: {term}" if is_shared else label)
        panel.plot(
            when, own["mean"], ".-" if len(own) <= _FEW_PERIODS else "-", color=colour, label=text
        )
        panel.set(
            xlabel=plots.plain(name), ylabel="Coefficient" if is_shared else plots.plain(term)
        )
    for panel in axes[: len(terms)]:
        if isinstance(locator := panel.xaxis.get_major_locator(), dates.AutoDateLocator):
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        panel.legend(title="Alternative", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for panel in axes[len(terms) :]:
        panel.remove()
    axes[0].set_title(title)
    return figure
