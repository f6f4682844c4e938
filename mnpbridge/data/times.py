"""The options `time` and `dynamic`: when each case chose, and which coefficients move."""

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns
from mnpbridge.data.identifiers import column_or_level

if TYPE_CHECKING:
    from mnpbridge.data.rows import Rows

_DAY = pd.Timedelta(days=1)


def column_name(time: Any, dynamic: Any) -> str:
    """That of the option `time`, or "" for a static model."""
    if time is None and dynamic is None:
        return ""
    if time is None:
        raise DataError("dynamic= needs time=, the name of a column of numbers or dates.")
    if not isinstance(time, str) or not time:
        raise DataError(f"time must be the name of a column, not {type(time).__name__}.")
    if dynamic is None:
        raise DataError(
            "time= needs dynamic=, the terms whose coefficients move, as in dynamic=['Intercept']."
        )
    return time


def of_fitted(rows: "Rows", kept: Array | slice) -> tuple[Array, pd.Index]:
    """The times of the fitted cases, and the labels of their periods in order."""
    name = rows.layout.time
    labels = labels_of(column_or_level(rows.frame, name), name)
    times = rows.per_case(by_row := numbers(labels), name)[kept]
    if (is_missing := np.isnan(times)).any():
        raise DataError(
            f"The time ({name!r}) is missing in the cases {listing(rows.index[kept][is_missing])}. "
            "Fill it in, or remove those cases."
        )
    values, first = np.unique(by_row, return_index=True)
    _require_distinct(labels.dropna().unique(), values[~np.isnan(values)], name)
    periods = labels[first[np.isin(values, times)]].rename("time")
    if len(periods) < 2:
        raise DataError(
            f"All cases have the single time {periods[0]} in {name!r}, so nothing can move. A "
            "dynamic model needs at least two periods."
        )
    return times, periods


def _require_distinct(labels: pd.Index, values: Array, name: str) -> None:
    """Nanoseconds since 1970 have more digits than a float."""
    is_blurred = labels.dtype.kind != "f" and 0 < np.ptp(values) < 1e-10 * np.abs(values).max()
    if is_blurred or len(values) < len(labels):
        raise DataError(
            f"The times in {name!r} are too close for their size to be told apart. Round them, or "
            "subtract the first from all."
        )


def of_new(rows: "Rows", periods: pd.Index) -> Array:
    """Those of new cases, with NaN where they are missing."""
    name = rows.layout.time
    try:
        series = column_or_level(rows.frame, name)
    except DataError as error:
        raise DataError(f"The coefficients move, so each case needs its time. {error}") from None
    return rows.per_case(like(periods, series, name), name)


def like(periods: pd.Index, series: pd.Series, name: str) -> Array:
    """Times as numbers, if they are of the fitted kind and not before the first period."""
    labels = labels_of(series, name)
    if not labels.notna().any():
        return np.full(len(labels), np.nan)
    if _kind(labels) != _kind(periods):
        raise DataError(
            f"The time ({name!r}) held {_kind(periods)} when the model was made, and now holds "
            f"{_kind(labels)}."
        )
    times = numbers(labels)
    if (is_early := times < numbers(periods[:1])).any():
        raise DataError(
            f"The time {labels[is_early][0]} in {name!r} is before the first period, {periods[0]}, "
            "where the model starts."
        )
    return times


def labels_of(series: pd.Series, name: str) -> pd.Index:
    """Numbers, dates, periods or durations, whatever they were stored as."""
    if not isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        series = series.astype(object)
    if series.dtype == object:
        known = series.dropna()
        is_dated = len(known) and all(isinstance(x, datetime.date) for x in known.unique())
        series = (
            pd.to_datetime(series) if is_dated else series.where(series.notna()).infer_objects()
        )
    labels = pd.Index(series)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    found = columns.clean(series, name)
    if isinstance(found.values, pd.Categorical) or found.kind == "boolean":
        raise DataError(
            f"The time ({name!r}) must hold numbers or dates, not text or flags such as "
            f"{show(series.dropna().iloc[0])}. Convert it with pd.to_datetime or pd.to_numeric. "
            "R's dates arrive as text: convert those with as.numeric."
        )
    columns.require_finite(found.values, name)
    return labels if labels.dtype.kind in "iuf" else pd.Index(found.values)


def numbers(labels: pd.Index) -> Array:
    """Dates count in days, and a pandas Period from its start."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels - pd.Timestamp("1970", tz=labels.tz and "UTC").as_unit("s")
    return np.asarray(labels / _DAY if isinstance(labels, pd.TimedeltaIndex) else labels, float)


def unit(periods: pd.Index, name: str) -> str:
    """What one step of time is called."""
    return f"one unit of {name}" if _kind(periods) == "numbers" else "one day"


def _kind(labels: pd.Index) -> str:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return "dates" if getattr(labels, "tz", None) is None else "dates with a time zone"
    return "durations" if isinstance(labels, pd.TimedeltaIndex) else "numbers"
