"""Figures of a fit. Each function returns its figure, and never shows it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panels = Axes | Sequence[Axes] | Array | None

# Okabe and Ito's colours, which stay apart under colour blindness. Markers help beyond seven.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS, _DASHES = "osD^vPX<", ("-", "--", ":", "-.")
_MOST_TERMS = 25
# Terms share an axis while the largest reaches no further than this many times the smallest.
_LIKE_SIZE = 8


def canvas(
    ax: "Panels", size: tuple[float, float], rows: int = 1, columns: int = 1
) -> tuple["Figure", Array]:
    """The figure and a flat array of axes: the caller's, or new ones."""
    if ax is not None:
        axes = np.asarray(ax).ravel()
        return axes[0].figure, axes
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from None
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return figure, axes.ravel()


def plain(label: object) -> str:
    """Text that matplotlib neither reads as mathematics nor leaves out of a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def coefficients(frame: pd.DataFrame, alpha: float, terms: Any, ax: "Axes | None") -> "Figure":
    """Intervals by term, with a colour for each class, and a panel for each order of size."""
    names = frame.index.get_level_values("term")
    if terms is None:
        clarity = (frame["mean"] / frame["sd"]).abs().groupby(names, sort=False).max()
        terms = clarity.index[clarity.rank(method="first", ascending=False) <= _MOST_TERMS]
    terms = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
    for term in terms:
        if term not in names:
            raise DataError(f"The model has no term {term!r}. {suggestion(term, names.unique())}")
    frame = frame[names.isin(terms)]
    groups = _of_like_size(frame, terms)
    rows = [int(names.isin(group).sum()) + 1 for group in groups]
    height = min(1.0 + 0.5 * len(groups) + 0.22 * len(frame), 12)
    figure, axes = canvas(ax, (7, height), len(groups))
    if ax is None:
        axes[0].get_gridspec().set_height_ratios(rows)
    elif len(groups) > 1:  # One panel cannot have several scales.
        axes[0].set_xscale("symlog", linthresh=_sizes(frame)[groups[-1]].max())
        groups = [terms]
    labels = list(frame.index.get_level_values(0).unique())
    handles: dict[int, Any] = {}
    for panel, group in zip(axes, groups, strict=False):
        handles |= _intervals(panel, frame[frame.index.isin(group, level="term")], group, labels)
    panel.set_xlabel(f"Coefficient, with {1 - alpha:.0%} interval")
    legend: dict[str, Any] = {
        "handles": [handles[i] for i in sorted(handles)],
        "title": "Alternative",
        "frameon": False,
    }
    if len(groups) == 1:
        panel.legend(**legend, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        figure.legend(**legend, loc="outside right upper")
        figure.align_ylabels(axes)
    return figure


def _sizes(frame: pd.DataFrame) -> pd.Series:
    return frame[["lower", "upper"]].abs().max(axis=1).groupby(level="term").max()


def _of_like_size(frame: pd.DataFrame, terms: list[str]) -> list[list[str]]:
    """The terms for each panel, the largest first, and within one in their own order."""
    sizes = _sizes(frame)
    tops: list[float] = []
    for size in sorted(sizes[sizes > 0], reverse=True):
        if not tops or size * _LIKE_SIZE < tops[-1]:
            tops.append(size)
    place = {term: max(sum(top >= sizes[term] for top in tops), 1) for term in terms}
    return [[term for term in terms if place[term] == i] for i in sorted(set(place.values()))]


def _intervals(
    ax: "Axes", frame: pd.DataFrame, terms: list[str], labels: list[Label]
) -> dict[int, Any]:
    """Returns the line of each of the labels that it shows, by its position."""
    by_term, lines = frame.groupby(level="term", sort=False), {}
    offsets = 0.7 * ((by_term.cumcount() + 0.5) / by_term["mean"].transform("size") - 0.5)
    for label, part in frame.assign(offset=offsets).groupby(level=0, sort=False):
        places = [terms.index(term) for term in part.index.get_level_values("term")] + part[
            "offset"
        ]
        colour = COLOURS[(i := labels.index(label)) % len(COLOURS)]  # type: ignore[arg-type]
        ax.hlines(places, part["lower"], part["upper"], color=colour)
        marker = _MARKERS[i % len(_MARKERS)]
        (lines[i],) = ax.plot(part["mean"], places, marker, color=colour, label=plain(label))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(terms)), [plain(term) for term in terms])
    ax.set(ylabel="Term", ylim=(len(terms) - 0.5, -0.5))
    return lines


def bars(frame: pd.DataFrame, name: str, ax: "Axes | None") -> "Figure":
    """A summary frame's rows, with their intervals."""
    figure, (ax, *_) = canvas(ax, (7, min(1.2 + 0.35 * len(frame), 20)))
    places = np.arange(len(frame))
    ax.barh(places, frame["mean"], height=0.6, color=COLOURS[5])
    ax.hlines(places, frame["lower"], frame["upper"], color="black")
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(places, [plain(label) for label in frame.index])
    ax.set(xlabel=name, ylabel="Alternative", ylim=(len(frame) - 0.5, -0.5))
    return figure


def curves(
    found: Array,
    grid: Any,
    axis: str,
    response: str,
    classes: Sequence[Label],
    alpha: float,
    ax: "Axes | None",
) -> "Figure":
    """Probabilities with their intervals, (4, L, G), against numbers or a tuple of levels."""
    mean, _, lower, upper = found
    figure, (ax, *_) = canvas(ax, (7, 4))
    for i, label in enumerate(classes):
        colour = COLOURS[i % len(COLOURS)]
        if isinstance(grid, tuple):
            places = np.arange(len(grid)) + 0.5 * ((i + 0.5) / len(classes) - 0.5)
            ax.vlines(places, lower[i], upper[i], color=colour)
            ax.plot(places, mean[i], _MARKERS[i % len(_MARKERS)], color=colour, label=plain(label))
            ax.set_xticks(range(len(grid)), [plain(level) for level in grid])
        else:
            ax.fill_between(grid, lower[i], upper[i], color=colour, alpha=0.18, linewidth=0)
            ax.plot(grid, mean[i], _DASHES[i % len(_DASHES)], color=colour, label=plain(label))
    ax.set(
        xlabel=plain(axis),
        ylabel=f"Average probability, with {1 - alpha:.0%} interval",
        ylim=(0, None),
    )
    ax.legend(title=plain(response), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
