"""Identifiers in columns or in the index. They are never read as floats, which merge long ones."""

import datetime
import decimal
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns, frames


def column_or_level(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, or else the level of the index."""
    if name in frame.columns:
        return columns.column_of(frame, name)
    if name not in (named := levels(frame)):
        raise columns.no_such_column(name, [*frame.columns, *named])
    return pd.Series(frame.index.get_level_values(named[name]), frame.index, name=name)


def levels(frame: pd.DataFrame) -> dict[str, int]:
    """The positions of the index's named levels."""
    return {str(name): i for i, name in enumerate(frame.index.names) if name is not None}


def identify(ids: Sequence[pd.Series], what: str = "persons") -> tuple[Array, pd.Index]:
    """Each row's position among the sorted labels, or −1 if any of its values is missing."""
    by_column, labels = zip(*(_factorised(each, what) for each in ids), strict=True)
    if len(ids) == 1:
        return by_column[0], labels[0]
    whole = np.flatnonzero(np.min(by_column, axis=0) >= 0)
    joint, first = np.zeros(len(whole), np.int64), whole
    for own, level in zip(by_column, labels, strict=True):
        _, first, joint = np.unique(
            joint * len(level) + own[whole], return_index=True, return_inverse=True
        )
    codes = np.full(len(ids[0]), -1)
    codes[whole] = joint
    values = [level[own[whole[first]]] for own, level in zip(by_column, labels, strict=True)]
    return codes, pd.MultiIndex.from_arrays(values)


def _factorised(series: pd.Series, what: str) -> tuple[Array, pd.Index]:
    """Codes and sorted labels of one column. Blank text counts as missing."""
    name = str(series.name)
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = frames.as_series(series.array.__arrow_array__(), name)
    if is_categorical := isinstance(series.dtype, pd.CategoricalDtype):
        codes, labels = series.cat.codes.to_numpy(), series.cat.categories
    else:
        try:
            codes, labels = pd.factorize(series)
        except (TypeError, NotImplementedError):
            raise DataError(f"{name!r} holds containers, such as {series.iloc[0]!r}.") from None
    if labels.dtype.kind in "biuf":
        labels = pd.Index(labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None)))
    labels = labels.infer_objects()
    _require_distinguishable(labels, name, what)
    try:
        order = np.arange(len(labels)) if is_categorical else labels.argsort()
    except TypeError:
        pairs = [(kind_of(key), key) for key in keys(labels)[0]]
        order = np.array(sorted(range(len(pairs)), key=pairs.__getitem__))
    if labels.dtype.kind in "OU":
        order = order[~np.array([is_blank(label) for label in labels], bool)[order]]
    place = np.full(len(labels) + 1, -1, np.int64)
    place[order] = np.arange(len(order))
    return place[codes], labels[order].infer_objects().rename(name)


def _require_distinguishable(labels: pd.Index, name: str, what: str) -> None:
    if labels.dtype.kind == "f":
        values = labels.to_numpy()
        if (rounded := np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)).any():
            raise DataError(
                f"{name!r} holds floats as large as {show(values[rounded][0])}, which cannot tell "
                f"all {what} apart. Read the column as integers or as text."
            )
    elif labels.dtype == object and len(labels):
        if isinstance(labels[0], frames.Unreadable):
            raise DataError(f"{name!r} holds {labels[0].what}. Make it numbers or labels.")
        texts = pd.Index([str(label) for label in labels])
        if texts.has_duplicates:
            twins = labels[texts == texts[texts.duplicated()][0]]
            raise DataError(f"{name!r} holds both {listing(twins, 2)}. Give it one type.")


def is_blank(value: object) -> bool:
    """Whether it is text of spaces alone."""
    return isinstance(value, str) and not value.strip()


def keys(labels: pd.Index) -> list[list[Any]]:
    """Each level's values as Python compares them, which is exactly, whatever their types."""

    def key(label: Any) -> Any:
        if isinstance(label, str | int | numbers.Real | datetime.timedelta):
            return label
        if isinstance(label, decimal.Decimal) and label == label.to_integral_value():
            return int(label)
        return pd.Timestamp(label) if isinstance(label, datetime.date) else str(label)

    return [[key(x) for x in labels.get_level_values(i).tolist()] for i in range(labels.nlevels)]


def kind_of(key: Any) -> str:
    """What one of `keys` is, for a message."""
    if isinstance(key, pd.Timestamp):
        return "dates" if key.tz is None else "dates with a time zone"
    if isinstance(key, datetime.timedelta):
        return "durations"
    return "text" if isinstance(key, str) else "numbers"
