"""The cases over which a share is averaged, with their weights."""

from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data import observed, weights
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import Design
from mnpbridge.data.table import Table

_Read = tuple[Table, Array, Array]  # all cases, their weights, and which are complete


class Market(NamedTuple):
    """Complete cases of positive weight."""

    table: Table
    design: Design
    weights: Array

    def take(self, cases: Array) -> "Market":
        """Some of them."""
        return Market(self.table.take(cases), self.design.take(cases), self.weights[cases])


def read(data: ChoiceData, tables: list[Any], stated: Any) -> list[Market]:
    """None stands for the fitted cases. A case that one table has incomplete counts in none."""
    found = [_read(data, each, stated, len(tables) > 1) for each in tables]
    if len(found) > 1:
        found[0] = _beside_baseline(data, found[0], found[1], stated)
    markets: list[Market] = []
    for table, sizes, is_complete in found:
        for other, _, is_whole in found:
            at = table.positions_in(other)
            is_complete = is_complete & np.append(is_whole, True)[at]
        if not (is_kept := is_complete & (sizes > 0)).any():
            raise DataError("No case is complete and has a positive weight, so there is no market.")
        if not is_complete.all() and not markets:
            warn(
                f"The cases {listing(table.index[~is_complete], 4)} have missing values or nothing "
                "on offer, and are left out.",
                DataWarning,
            )
        is_fitted = table is data.table
        kept = slice(None) if is_kept.all() else np.flatnonzero(is_kept)
        table = table if is_kept.all() else table.take(kept)
        markets.append(
            Market(table, data.design.take(kept) if is_fitted else data.encode(table), sizes[kept])
        )
    return markets


def _beside_baseline(data: ChoiceData, own: _Read, baseline: _Read, stated: Any) -> _Read:
    """A scenario that changes what is on offer keeps the market's buyers."""
    (table, sizes, is_complete), (other, before, _) = own, baseline
    is_same = table.index.equals(other.index)
    is_by_position = not (stated is None or np.isscalar(stated))
    if is_by_position and not (is_same and np.array_equal(sizes, before, equal_nan=True)):
        raise DataError("An array of weights needs two tables of the same rows. Name a column.")
    at = table.positions_in(other)
    if table.has_outside and len(gone := other.index.delete(at[at >= 0])):
        warn(
            f"The baseline's cases {listing(gone, 4)} have no rows in the data, so they leave the "
            "market. If only the outside option is left to them, keep their rows, and take those "
            "off offer with available=.",
            DataWarning,
        )
    if data.layout.response == "count" and stated is None:
        is_changed = (at >= 0) & (table.available != other.available[at]).any(axis=1)
        sizes = np.where(is_changed, before[at], sizes)
    return table, sizes, is_complete


def _read(data: ChoiceData, given: Any, stated: Any, has_baseline: bool) -> _Read:
    if given is None:
        table = data.distinct_table
        sizes = data.weights if data.origins is None else np.bincount(data.origins, data.weights)
        sizes = sizes if stated is None else weights.stated(None, table.index, stated)
        return table, sizes, ~np.isnan(sizes)
    new = data.read(given)
    if stated is None:
        sizes = observed.market_sizes(data, new, has_baseline)
    else:
        sizes = weights.stated(new.rows, new.table.index, stated)
    return new.table, sizes, new.complete & ~np.isnan(sizes)
