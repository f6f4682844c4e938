"""Values that are given beside the table, one for each of its rows."""

from typing import Any

import pandas as pd

from mnpbridge.core.errors import DataError
from mnpbridge.data import (
    frames,
)


def aligned(values: Any, frame: pd.DataFrame, name: str, by_position: bool = False) -> pd.Series:
    """As a Series. One that has an index must have the table's, unless `by_position`."""
    series = frames.as_series(values, name)
    if len(series) != len(frame):
        raise DataError(
            f"{name} has {len(series):,} values, and the data have {len(frame):,} rows."
        )
    by_position = by_position or not isinstance(values, pd.Series) or is_unrelated(series, frame)
    if not by_position and not series.index.equals(frame.index):
        raise DataError(
            f"The index of {name} differs from that of the data, so their rows may not match. "
            "Align them, or pass a plain array."
        )
    return series


def is_unrelated(series: pd.Series, frame: pd.DataFrame) -> bool:
    """Whether `frame` is an R matrix whose row names say nothing about the index of `series`."""
    if not frames.Origin.of(frame).is_matrix:
        return False
    return isinstance(frame.index, pd.RangeIndex) or not series.index.isin(frame.index).all()
