"""The errors' covariance: Ω's entries or its factors as frames and tables, and a heat map.

A hundred classes have ten thousand entries, so they are taken from the cloud a block at a time.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core.types import Array
from mnpbridge.display import plots, tables
from mnpbridge.numerics import chains
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import FactorCloud
from mnpbridge.problem.error_cov import independent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLOCK_CELLS = 2**19
# Wald intervals of log variances and of Fisher's z stay within range.
_LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "var": (np.log, np.exp),
    "corr": (np.arctanh, np.tanh),
}
# Of the heat map: the most classes whose cells have numbers, and whose labels all fit.
_MOST_NUMBERED, _MOST_LABELS, _LONGEST_LABEL = 12, 120, 24


def structure(estimates: Estimates) -> str:
    """What the model assumes of the errors, in a word or two."""
    spec = estimates.spec
    if not spec.estimates_cov:
        is_identity = np.array_equal(spec.error_cov, independent(len(spec.error_cov)))
        return "independent" if is_identity else "known"
    if not has_factors(estimates):
        return "estimated"
    factors = len(_parts(estimates)[1]) - 1
    return {0: "diagonal", 1: "1 factor"}.get(factors, f"{factors} factors")


def has_factors(estimates: Estimates) -> bool:
    """Whether the errors were estimated as independent parts plus factors, of which maybe none."""
    spec = estimates.spec
    return spec.estimates_cov and (
        spec.factors == 0 or isinstance(estimates.summary_cloud, FactorCloud)
    )


def frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """The variances, covariances and correlations of an estimated Ω."""
    diagonal, pairs = _places(estimates)
    return _entry_frame(estimates, alpha, {"var": diagonal, "cov": pairs, "corr": pairs})


def factor_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """Each class's own SD and its loadings, by (alternative, term)."""
    parts, terms = _parts(estimates)
    found = _described(estimates, parts.reshape(len(parts), -1), alpha)
    levels = [estimates.spec.data.class_index, terms]
    found.index = pd.MultiIndex.from_product(levels, names=["alternative", "term"])
    own = found.index.get_level_values("term") == "sd"
    found.loc[own, "lower"] = found.loc[own, "lower"].clip(lower=0.0)  # Wald's may be negative.
    return found


def summary_tables(
    estimates: Estimates, alpha: float, max_rows: int
) -> tuple[list[tables.TextTable], list[str]]:
    """The summary's tables of an estimated covariance, and their notes."""
    build = _factor_tables if has_factors(estimates) else _entry_tables
    frames, notes = build(estimates, alpha, max_rows)
    is_mle = not estimates.posterior.is_bayesian
    return [tables.of_estimates(name, x, alpha, is_mle) for name, x in frames.items()], notes


def series(estimates: Estimates) -> Iterator[tuple[str, list[str], Array]]:
    """Blocks of what was free to vary: its kind, its names, and its values (S, k)."""
    if has_factors(estimates):
        (parts, terms), classes = _parts(estimates), estimates.spec.data.classes
        blocks: Iterator[tuple[str, list[str], Array]] = (
            (term, [f"{term}({label})" for label in classes], parts[:, :, at])
            for at, term in enumerate(terms)
        )
    else:
        diagonal, pairs = _places(estimates)
        blocks = _entries(estimates, {"var": diagonal, "corr": pairs})
    for kind, names, values in blocks:
        if len(free := np.flatnonzero(~_is_fixed(values))):
            yield kind, [names[at] for at in free], values[:, free]


def plot(estimates: Estimates, differenced: bool, ax: "Axes | None") -> "Figure":
    """A heat map of the correlations of Ω, or of all the errors less their mean."""
    layout = estimates.spec.data.coefficients
    corr = _mean_correlations(estimates, differenced)
    count = len(corr)
    if differenced:
        labels, null = _names(estimates), "0.5"
        what = f"differences from {_short(layout.classes[layout.base])}"
    else:
        labels, null = list(map(str, layout.classes)), f"{-1 / (count - 1):.2g}".replace("-", "−")
        what = "the errors less their mean"
    side = float(np.clip(2.4 + 0.45 * count, 4.2, 7.5 if count <= 50 else 11))
    figure, (panel, *_) = plots.canvas(ax, (side + 1.4, side))
    if ax is None:  # The constrained layout cuts off the labels of a square.
        figure.set_layout_engine("compressed")
    image = panel.imshow(corr, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    bar = figure.colorbar(image, ax=panel, aspect=30, pad=0.03)
    bar.set_label(f"Correlation of {what}\n(independent errors give {null})")
    # In points, and less the room for the labels.
    cell = 0.8 * min(panel.bbox.size) * 72 / figure.dpi / count
    ticks = range(0, count, int(max(np.ceil(count / _MOST_LABELS), np.ceil(4.5 / cell))))
    shown, size = [_short(labels[at]) for at in ticks], min(cell * ticks.step, 10)
    is_upright = max(map(len, shown)) * 0.65 * size < cell * ticks.step
    panel.set_xticks(ticks, shown, fontsize=size, rotation=0 if is_upright else 90)
    panel.set_yticks(ticks, shown, fontsize=size)
    panel.tick_params(length=0)
    panel.set(xlabel="Alternative", ylabel="Alternative")
    for (row, column), value in np.ndenumerate(corr) if count <= _MOST_NUMBERED else []:
        text, colour = f"{value:z.2f}".replace("-", "−"), "white" if abs(value) > 0.6 else "black"
        panel.text(
            column, row, text, ha="center", va="center", color=colour, size=min(cell / 3, 10)
        )
    return figure


def _short(label: object) -> str:
    return plots.plain(tables.shortened(" ".join(str(label).splitlines()), _LONGEST_LABEL))


def _mean_correlations(estimates: Estimates, differenced: bool) -> Array:
    """Each value of the cloud has its own, as in `frame`."""
    layout = estimates.spec.data.coefficients
    size = len(layout.others)
    is_drawn = estimates.spec.estimates_cov and not estimates.summary_cloud.step
    covs = estimates.summary_cloud.error_covs if is_drawn else estimates.error_cov[None]
    # The errors less their mean are the differences, with the base's zero, less theirs.
    centring = (np.eye(size + 1) - 1 / (size + 1))[:, layout.others]
    total, length = np.zeros(()), max(_BLOCK_CELLS // size**2, 1)
    for first in range(0, len(covs), length):
        block = covs[first : first + length, :size, :size]
        block = block if differenced else centring @ block @ centring.T
        sd = np.sqrt(np.einsum("sjj->sj", block))
        total = total + (block / sd[:, :, None] / sd[:, None, :]).sum(axis=0)
    return total / len(covs)


def _entry_tables(
    estimates: Estimates, alpha: float, max_rows: int
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Past `max_rows`, what is least like independent errors. The estimate of Ω picks those."""
    cov, (diagonal, pairs) = estimates.error_cov, _places(estimates)
    if cov.size <= max_rows:
        return {"Error covariance": frame(estimates, alpha)}, []
    room, sd = tables.room(max_rows), np.sqrt(np.diag(cov))
    diagonal = diagonal[tables.largest(_off_median(sd), min(len(cov), (room + 1) // 2))]
    corr = (cov / np.outer(sd, sd))[*pairs.T]
    pairs = pairs[tables.largest(np.abs(corr - 0.5), room - len(diagonal))]
    variances = "the variances"
    if len(diagonal) < len(cov):
        variances = f"the {len(diagonal)} variances furthest from their median"
    note = (
        f"Of the error covariance's {cov.size:,} rows, {variances} and the {len(pairs)} "
        "correlations furthest from 0.5, that of independent errors, are shown. "
        "error_cov_frame() has them all, and plot_error_corr() draws the correlations."
    )
    found = _entry_frame(estimates, alpha, {"var": diagonal, "corr": pairs})
    return {"Error covariance": found}, [note]


def _factor_tables(
    estimates: Estimates, alpha: float, max_rows: int
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    whole, frames = factor_frame(estimates, alpha), {}
    terms = whole.index.unique("term")
    room = len(whole) if len(whole) <= max_rows else tables.room(max_rows)
    for at in range(min(len(terms), room)):
        part = whole.iloc[at :: len(terms)].droplevel("term")
        mean = part["mean"].to_numpy()
        rows = tables.largest(
            np.abs(mean) if at else _off_median(mean), len(range(at, room, len(terms)))
        )
        frames[f"Loading on factor {at}" if at else "Own error SD"] = part.iloc[rows]
    what = "Each alternative's error is independent of the others, with its own SD."
    if len(terms) > 1:
        what = (
            "Each alternative's error is its own independent part plus its loadings times standard "
            "normal factors. A factor's loadings sum to zero."
        )
    notes = [f"{what} error_cov_frame() has the covariance, and plot_error_corr() draws it."]
    if room < len(whole):
        which = "the SDs furthest from their median" + " and the largest loadings" * (
            len(terms) > 1
        )
        notes.append(
            f"Of the errors' {len(whole):,} rows, {room} are shown: {which}. "
            "error_factor_frame() has them all."
        )
    return frames, notes


def _off_median(sd: Array) -> Array:
    return np.abs(sd - np.median(sd))


def _parts(estimates: Estimates) -> tuple[Array, list[str]]:
    """(S, L, 1 + k) with the classes in the user's order, and the names along the last axis."""
    layout, cloud = estimates.spec.data.coefficients, estimates.summary_cloud
    if isinstance(cloud, FactorCloud):
        parts = cloud.parts
    else:  # Beside random coefficients. A diagonal Σ has the base's variance in all of Ω.
        shared = cloud.error_covs[:, 0, 1:2]
        own = np.einsum("sjj->sj", cloud.error_covs)[:, : len(layout.others)] - shared
        parts = np.sqrt(np.maximum(np.hstack([own, shared]), 0.0))[:, :, None]
    terms = ["sd", *(f"loading{factor}" for factor in range(1, parts.shape[2]))]
    return parts[:, np.argsort([*layout.others, layout.base])], terms


def _names(estimates: Estimates) -> list[str]:
    layout = estimates.spec.data.coefficients
    return [str(layout.classes[at]) for at in layout.others]


def _places(estimates: Estimates) -> tuple[Array, Array]:
    """(k, 2) rows and columns: of Ω's diagonal, and of the entries above it."""
    size = len(estimates.spec.error_cov)
    return np.column_stack(np.diag_indices(size)), np.column_stack(np.triu_indices(size, 1))


def _entries(
    estimates: Estimates, places: dict[str, Array]
) -> Iterator[tuple[str, list[str], Array]]:
    """Blocks of a kind, names and values (S, k), for these places of each kind."""
    covs, names = estimates.summary_cloud.error_covs, _names(estimates)
    sd, length = np.sqrt(np.einsum("sjj->sj", covs)), max(_BLOCK_CELLS // len(covs), 1)
    for kind, wanted in places.items():
        for first in range(0, len(wanted), length):
            rows, columns = (block := wanted[first : first + length]).T
            values = covs[:, rows, columns]
            if kind == "corr":
                values /= sd[:, rows] * sd[:, columns]
            labels = [names[j] if j == k else f"{names[j]}, {names[k]}" for j, k in block]
            yield kind, [f"{kind}({label})" for label in labels], values


def _entry_frame(estimates: Estimates, alpha: float, places: dict[str, Array]) -> pd.DataFrame:
    return pd.concat(
        _described(estimates, values, alpha, kind).set_axis(names)
        for kind, names, values in _entries(estimates, places)
    )


def _described(estimates: Estimates, values: Array, alpha: float, kind: str = "") -> pd.DataFrame:
    """A row for each column of `values`. What is fixed has a value and nothing else."""
    cloud = estimates.summary_cloud
    found = pd.DataFrame(cloud.spread(values, alpha)._asdict())
    if cloud.step and kind in _LINKS:
        there, back = _LINKS[kind]
        found[["lower", "upper"]] = back(np.array(cloud.spread(there(values), alpha)[2:])).T
    if (table := estimates.posterior.diagnose(values)) is not None:
        found[list(chains.NAMES)] = table.T
    found.iloc[_is_fixed(values), 1:] = np.nan
    return found


def _is_fixed(values: Array) -> Array:
    return np.ptp(values, axis=0) <= 1e-12 * np.abs(values).max(axis=0)
