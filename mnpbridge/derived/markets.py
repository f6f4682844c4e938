"""The cases over which a share is averaged, with their weights."""

from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data import observed, weights
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import Design
from mnpbridge.data.table import Table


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
    found = [_read(data, each, stated) for each in tables]
    markets: list[Market] = []
    for table, sizes, is_complete in found:
        for other, _, is_whole in found:
            if table.index.equals(other.index):
                is_complete = is_complete & is_whole
            elif other.index.is_unique and other.index.nlevels == table.index.nlevels:
                is_complete = is_complete & ~table.index.isin(other.index[~is_whole])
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


def _read(data: ChoiceData, given: Any, stated: Any) -> tuple[Table, Array, Array]:
    if given is None:
        table = data.table if data.origins is None else data.table.take(data.distinct)
        sizes = data.weights if data.origins is None else np.bincount(data.origins, data.weights)
        sizes = sizes if stated is None else weights.stated(None, len(sizes), stated)
        return table, sizes, ~np.isnan(sizes)
    new = data.read(given)
    if stated is None:
        sizes = observed.market_sizes(data, new)
    else:
        sizes = weights.stated(new.rows, len(new.complete), stated)
    return new.table, sizes, new.complete & ~np.isnan(sizes)
