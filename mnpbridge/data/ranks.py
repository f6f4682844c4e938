"""Ranks and scores. Only their order within a case counts, so both become tiers."""

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data import columns
from mnpbridge.data.table import Table

KINDS = ("rank", "score")
#: For an error about a response that may be one of them.
HINT = "For ranks (1 is best) pass response='rank', and for scores response='score'."


def numbers(series: pd.Series, name: str, kind: str) -> Array:
    """One column of ranks or scores."""
    values = columns.clean(series, name).values
    if isinstance(values, pd.Categorical):
        levels = list(columns.without_unused(values).categories)
        if text := [level for level in levels if isinstance(level, str)]:
            raise DataError(
                f"With response={kind!r}, {name!r} must hold numbers, not {listing(text, 1)}. Map "
                "the answers to numbers in their order."
            )
        values = np.asarray(values.astype(object), float)
    columns.require_finite(values, name)
    return values


def tiers(values: Array, available: Array, kind: str) -> Array:
    """(n, L): 0 for the best of a case, 1 for the next and so on, and −1 off offer."""
    keys = np.where(available, values if kind == "rank" else -values, np.inf)
    order = np.argsort(keys, axis=1)
    ordered, found = np.take_along_axis(keys, order, 1), np.zeros(keys.shape, np.int16)
    np.put_along_axis(found, order[:, 1:], np.cumsum(ordered[:, 1:] > ordered[:, :-1], axis=1), 1)
    found[~available] = -1
    return found


def of_fitted(values: Array, table: Table, name: str, kind: str) -> Array:
    """`tiers`, with checks of what the numbers seem to mean."""
    found = tiers(values, table.available, kind)
    if not (found > 0).any():
        raise DataError(
            f"In {name!r}, all alternatives of every case are tied, so nothing is known."
        )
    if kind == "rank":
        _warn_of_codes(np.where(table.available, values, np.nan), name)
    if not table.available.all():
        _warn_of_absent_winners(values if kind == "rank" else -values, table, name)
    return found


def blank_hint(kind: str) -> str:
    """Both remedies for a blank."""
    last = "a common last rank" if kind == "rank" else "a common lowest score"
    return (
        f" A blank {kind} is a missing value. If those alternatives lost to all the others, give "
        f"them {last}; if they were not judged, take them off offer, with available= in "
        "from_long or from_wide."
    )


def is_informative(tiers: Array) -> Array:
    """(n,) False where several alternatives are on offer, and all are tied."""
    return (tiers > 0).any(axis=1) | ((tiers == 0).sum(axis=1) == 1)


def count_ties(ranks: Array, counts: Array) -> tuple[int, int]:
    """The cases with any tie, and those with nothing else."""
    offered, last = (ranks >= 0).sum(axis=1), ranks.max(axis=1)
    return int(counts @ (offered > last + 1)), int(counts @ ~is_informative(ranks))


def warn_if_taken_for_counts(values: Array, available: Array, name: str) -> None:
    """Counts are never 1, 2, 3, … in every one of many cases."""
    ordered = np.sort(np.where(available, values, np.nan), axis=1)
    is_ranking = (ordered == np.arange(1, values.shape[1] + 1)) | np.isnan(ordered)
    if len(values) >= 5 and is_ranking.all() and (ordered > 1).any():
        warn(f"In every case {name!r} holds 1, 2, … once each, as ranks do. {HINT}", DataWarning)


def _warn_of_codes(values: Array, name: str) -> None:
    """A code for "not ranked" that lies below 1 would put those alternatives first."""
    below = (values < 1).sum(axis=1)
    codes = np.unique(values[values < 1])
    is_code = len(codes) == 1 and (codes[0] < 0 or not below.all() or (below > 1).mean() > 0.5)
    if is_code and (values == 1).any(axis=1).mean() > 0.9:
        warn(
            f"{name!r} holds {codes[0]:g} beside ranks from 1, and lower ranks are "
            "better, so it counts as the best. If it means 'not ranked', replace it by a common "
            "last rank; if higher is better, pass response='score'.",
            DataWarning,
        )


def _warn_of_absent_winners(values: Array, table: Table, name: str) -> None:
    """Lower values are better. One that no alternative on offer ever has is only a filler."""
    offered = np.where(table.available, values, np.inf)
    is_ahead = (values < offered.min(axis=1, keepdims=True)) & (values >= offered.min())
    if (cases := is_ahead.any(axis=1)).any():
        warn(
            f"In the cases {listing(table.index[cases], 4)}, {name!r} puts first an alternative "
            "that is not on offer. It is ignored there; check available=.",
            DataWarning,
        )
