"""Who made each choice. Identifiers are never read as floats, which would merge long ones."""

import datetime
import decimal
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns, frames
from mnpbridge.data.layouts import Rows

# A list of more unknown texts than this is a column of persons, not of names.
_MOST_NAMES = 4


@dataclass(frozen=True)
class Persons:
    """The persons who have a fitted case, in order."""

    name: str
    labels: pd.Index
    codes: Array  # (n,) each case's position among the labels

    @classmethod
    def read(cls, ids: Sequence[pd.Series], rows: Rows) -> "Persons":
        """Of all cases, from named columns with a value for each row. Blank rows get −1."""
        codes, labels = _identify(ids)
        name, absent = ", ".join(str(each.name) for each in ids), np.flatnonzero(codes < 0)
        if len(stray := absent[~_are_blank(rows.frame.iloc[absent])]):
            where = f"rows {listing(rows.frame.index[stray])}"
            if rows.layout.kind == "long":
                where = f"the cases {listing(rows.index[np.unique(rows.case_of_rows()[stray])])}"
            raise DataError(
                f"The person ({name!r}) is missing in {where}. Fill it in, or remove those cases."
            )
        return cls(name, labels, _per_case(codes, rows, name))

    def take(self, cases: Array | slice) -> "Persons":
        """Those of some cases."""
        used, codes = np.unique(self.codes[cases], return_inverse=True)
        labels = self.labels[used]
        if isinstance(labels, pd.MultiIndex):
            labels = labels.remove_unused_levels()
        return Persons(self.name, labels, codes.astype(np.int64))

    def find(self, rows: Rows) -> Array:
        """The code of each case of a new table, or −1 for a stranger or a missing person."""
        names = rows.layout.panel
        if not names:
            raise DataError(
                "panel was given as an array, so there is no column in which to look up the "
                "persons of new data. Fit with panel= as the name of a column."
            )
        try:
            ids = [column_or_level(rows.frame, name) for name in names]
        except DataError as error:
            raise DataError(f"The persons are told by {listing(names)}. {error}") from None
        codes, labels = _identify(ids)
        old, new = _keys(self.labels), _keys(labels)
        for name, fitted, given in zip(names, old, new, strict=True):
            if given and set(map(_kind, given)).isdisjoint(map(_kind, fitted)):
                raise DataError(
                    f"{name!r} held {_kind(fitted[0])} when the model was made, such as "
                    f"{show(fitted[0])}, and now holds {_kind(given[0])}, such as "
                    f"{show(given[0])}, so no person would be recognised. Convert it."
                )
        place = {key: i for i, key in enumerate(zip(*old, strict=True))}
        known = np.array([*(place.get(key, -1) for key in zip(*new, strict=True)), -1], np.int64)
        return known[_per_case(codes, rows, self.name)]


def column_names(panel: Any, frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns or levels of the index that the option names; none if it holds the persons."""
    known = [*frame.columns, *_levels(frame)]
    if isinstance(panel, str):
        return (panel,)
    if isinstance(panel, pd.Series):
        is_own = panel.name in known and panel.equals(column_or_level(frame, str(panel.name)))
        return (str(panel.name),) if is_own else ()
    is_sequence = isinstance(panel, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
    if not is_sequence or not all(isinstance(item, str) for item in panel):
        return ()
    is_short = len(panel) <= _MOST_NAMES and len(panel) != len(frame)
    return tuple(dict.fromkeys(panel)) if is_short or set(panel) <= set(known) else ()


def column_or_level(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, or else the level of the index."""
    if name in frame.columns:
        return columns.column_of(frame, name)
    if name not in (levels := _levels(frame)):
        raise columns.no_such_column(name, [*frame.columns, *levels])
    return pd.Series(frame.index.get_level_values(levels[name]), frame.index, name=name)


def _levels(frame: pd.DataFrame) -> dict[str, int]:
    return {str(name): i for i, name in enumerate(frame.index.names) if name is not None}


def _identify(ids: Sequence[pd.Series]) -> tuple[Array, pd.Index]:
    """Each row's position among the sorted labels, or −1 if any of its values is missing."""
    by_column, levels = zip(*map(_factorised, ids), strict=True)
    if len(ids) == 1:
        return by_column[0], levels[0]
    whole = np.flatnonzero(np.min(by_column, axis=0) >= 0)
    joint, first = np.zeros(len(whole), np.int64), whole
    for own, level in zip(by_column, levels, strict=True):
        _, first, joint = np.unique(
            joint * len(level) + own[whole], return_index=True, return_inverse=True
        )
    codes = np.full(len(ids[0]), -1)
    codes[whole] = joint
    values = [level[own[whole[first]]] for own, level in zip(by_column, levels, strict=True)]
    return codes, pd.MultiIndex.from_arrays(values)


def _factorised(series: pd.Series) -> tuple[Array, pd.Index]:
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
    _require_distinguishable(labels, name)
    try:
        order = np.arange(len(labels)) if is_categorical else labels.argsort()
    except TypeError:
        keys = [(_kind(key), key) for key in _keys(labels)[0]]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    if labels.dtype.kind in "OU":
        order = order[~np.array([_is_blank(label) for label in labels], bool)[order]]
    place = np.full(len(labels) + 1, -1, np.int64)
    place[order] = np.arange(len(order))
    return place[codes], labels[order].infer_objects().rename(name)


def _require_distinguishable(labels: pd.Index, name: str) -> None:
    if labels.dtype.kind == "f":
        values = labels.to_numpy()
        if (rounded := np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)).any():
            raise DataError(
                f"{name!r} holds floats as large as {show(values[rounded][0])}, which cannot tell "
                "all persons apart. Read the column as integers or as text."
            )
    elif labels.dtype == object and len(labels):
        if isinstance(labels[0], frames.Unreadable):
            raise DataError(f"{name!r} holds {labels[0].what}. Make it numbers or labels.")
        texts = pd.Index([str(label) for label in labels])
        if texts.has_duplicates:
            twins = labels[texts == texts[texts.duplicated()][0]]
            raise DataError(f"{name!r} holds both {listing(twins, 2)}. Give it one type.")


def _per_case(codes: Array, rows: Rows, name: str) -> Array:
    """The one person that the rows of each case name, or −1."""
    case = rows.case_of_rows()
    is_named = (case >= 0) & (codes >= 0)
    case, codes = case[is_named], codes[is_named]
    found = np.full(len(rows.index), -1, np.int64)
    found[case] = codes
    if len(shared := np.unique(case[found[case] != codes])):
        raise DataError(
            f"A case belongs to one person, but {name!r} varies within the cases "
            f"{listing(rows.index[shared])}. If each person's cases are numbered afresh, give "
            f"every case its own value of {rows.layout.case!r}."
        )
    return found


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _are_blank(frame: pd.DataFrame) -> Array:
    is_empty = frame.astype(object).map(_is_blank).to_numpy(bool) | frame.isna().to_numpy(bool)
    return is_empty.all(axis=1)


def _keys(labels: pd.Index) -> list[list[Any]]:
    """Each level's values as Python compares them, which is exactly, whatever their types."""

    def key(label: Any) -> Any:
        if isinstance(label, str | int | numbers.Real | datetime.timedelta):
            return label
        if isinstance(label, decimal.Decimal) and label == label.to_integral_value():
            return int(label)
        return pd.Timestamp(label) if isinstance(label, datetime.date) else str(label)

    return [[key(x) for x in labels.get_level_values(i).tolist()] for i in range(labels.nlevels)]


def _kind(key: Any) -> str:
    if isinstance(key, pd.Timestamp):
        return "dates" if key.tz is None else "dates with a time zone"
    if isinstance(key, datetime.timedelta):
        return "durations"
    return "text" if isinstance(key, str) else "numbers"
