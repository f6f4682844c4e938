"""Any column to one of two plain forms.

A clean column is an array of floats with NaN for missing values, or a Categorical.
"""

import datetime
import decimal
import numbers
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data.frames import Unreadable, decode
from mnpbridge.threads import parallel

Column = Any  # Array | pd.Categorical
Label = str | int | float | bool

_NUMBER = re.compile(r"\s*[$€£]?\s*[-+−]?[$€£]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£]?\s*")
_DATE = re.compile(r"\s*(\d{4}-\d\d?-\d\d?|\d\d?[./-]\d\d?[./-]\d{4}|\d+/\d\d?/\d\d?)([ T].*)?")
_SEPARATORS = {";": "a semicolon", "\t": "a tab"}
_YES_NO = {"yes": 1, "y": 1, "true": 1, "1": 1, "no": 0, "n": 0, "false": 0, "0": 0}


class Clean(NamedTuple):
    """A clean column, and what it was: "number", "boolean", "category", "text" or "date"."""

    values: Column
    kind: str


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column of that name."""
    if not isinstance(name, str) or name not in frame.columns:
        raise no_such_column(name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns named {name!r}. Rename them.")
    return column


def no_such_column(name: str, names: Collection[str]) -> DataError:
    """The error for a column that is not among `names`."""
    hint = separator_hint(names) or suggestion(name, names)
    return DataError(f"The data have no column {name!r}. {hint}")


def separator_hint(names: Collection[str]) -> str:
    """A sentence for a table that was read as one column, or else nothing."""
    name = next(iter(names)) if len(names) == 1 else ""
    mark = max(_SEPARATORS, key=name.count)
    if mark not in name:
        return ""
    return (
        f"The only column is called {name[:60]!r}, so the file's separator seems to be "
        f"{_SEPARATORS[mark]}: read it with sep={mark!r}."
    )


def clean(series: pd.Series, name: str) -> Clean:
    """Sort a column into numbers or a factor. Numbers may share memory with `series`."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        # Unless it is ordered, a dictionary is only a way of storing values.
        stored = series.array.__arrow_array__()
        series = stored.to_pandas() if stored.type.ordered else decode(stored).astype(object)
        dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        return Clean(_factor(codes, dtype.categories, name, sort=False), "category")
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers, such as {show(series.iloc[0])}.")
    if dtype.kind in "biuf":
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return Clean(values, "boolean" if dtype.kind == "b" else "number")
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds containers, such as {series.iloc[0]!r}.") from None
    items = list(distinct)
    if items and isinstance(items[0], Unreadable):
        raise DataError(f"Column {name!r} holds {items[0].what}. Make it numbers or labels.")
    if all(isinstance(item, numbers.Real | decimal.Decimal | np.bool_) for item in items):
        is_boolean = bool(items) and all(isinstance(item, bool | np.bool_) for item in items)
        values = np.array([*map(float, items), np.nan])[codes]
        return Clean(values, "boolean" if is_boolean else "number")
    dated = any(isinstance(item, datetime.date | datetime.timedelta | pd.Period) for item in items)
    return Clean(_factor(codes, items, name, sort=True), "date" if dated else "text")


def plain_label(value: Any) -> Label:
    """A label as text, a number or a boolean of Python's own."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return value if type(value) in (str, int, float, bool) else str(value)


def label_index(labels: Iterable[Label], name: str | None = None) -> pd.Index:
    """An index that keeps each label's type."""
    items = list(labels)
    mixed = len({type(item) for item in items}) > 1
    return pd.Index(items, dtype=object if mixed else None, name=name)


def _factor(codes: Array, distinct: Iterable[object], name: str, sort: bool) -> pd.Categorical:
    """Blank text counts as missing."""
    labels = [plain_label(item) for item in distinct]
    levels = list(dict.fromkeys(label for label in labels if str(label).strip()))
    if len({str(level) for level in levels}) < len(levels):
        texts = [str(level) for level in levels]
        twins = [level for level in levels if texts.count(str(level)) > 1]
        raise DataError(f"Column {name!r} holds both {listing(twins, 2)}. Give it one type.")
    if sort:
        levels.sort(key=lambda level: (isinstance(level, str), level))
    place = {level: i for i, level in enumerate(levels)}
    recode = np.array(
        [*(place.get(x, -1) for x in labels), -1], np.min_scalar_type(-len(levels) - 2)
    )
    return pd.Categorical.from_codes(recode[codes], label_index(levels))


def labels_of(series: pd.Series, name: str) -> pd.Categorical:
    """A column of labels as a Categorical, in which numbers and booleans keep their type."""
    is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "bi"
    if is_plain and (counted := _counted(series.to_numpy())) is not None:
        return counted
    if series.dtype.kind in "iu":  # Floats would merge long identifiers.
        codes, distinct = pd.factorize(series, sort=True)
        return pd.Categorical.from_codes(codes, pd.Index(distinct.tolist()))
    values, kind = clean(series, name)
    if isinstance(values, pd.Categorical):
        return values
    require_finite(values, name)
    codes, levels = pd.factorize(values, sort=True)
    whole = series.dtype.kind == "O" and bool((levels % 1 == 0).all())
    dtype = bool if kind == "boolean" else int if whole else float
    return pd.Categorical.from_codes(codes, pd.Index(levels.astype(dtype)))


def _counted(values: Array) -> pd.Categorical | None:
    """Booleans, or integers of a short range, which need no hashing."""
    if not len(values) or (span := int(values.max()) - (low := int(values.min()))) > len(values):
        return None
    # In runs, since an index takes eight bytes a row.
    parts, occurs = parallel.slices(len(values), 2**16), np.zeros(span + 1, bool)
    for part in parts:
        occurs[np.subtract(values[part], low, dtype=np.int64)] = True
        if span < len(values[part]) and occurs.all():
            break
    levels = np.flatnonzero(occurs) + low
    codes = np.empty(len(values), np.min_scalar_type(-len(levels) - 2))
    ranks = (np.cumsum(occurs) - 1).astype(codes.dtype)
    for part in parts:
        codes[part] = ranks.take(np.subtract(values[part], low, dtype=np.int64))
    labels = pd.Index(levels.astype(bool) if values.dtype == bool else levels)
    return pd.Categorical.from_codes(codes, labels, validate=False)


def without_unused(factor: pd.Categorical) -> pd.Categorical:
    """The factor with only the levels that occur. pandas' own method sorts all its values."""
    occurs = np.zeros(len(factor.categories) + 1, bool)  # The last place is for the code −1.
    occurs[factor.codes[:1000]] = True
    if not occurs[:-1].all():
        occurs[factor.codes] = True
    return factor if occurs[:-1].all() else factor.set_categories(factor.categories[occurs[:-1]])


def flag_of(label: Label) -> float | None:
    """0 or 1, if the label is a way to say no or yes."""
    flag = _YES_NO.get(label.strip().casefold()) if isinstance(label, str) else label
    return float(flag) if flag is not None and flag in (0, 1) else None


def flags_of(series: pd.Series, name: str) -> Array:
    """A column of 0/1, booleans or yes/no as 0, 1 and NaN."""
    if series.dtype == bool:
        return series.to_numpy(np.float32)
    labels = without_unused(labels_of(series, name))
    flags = []
    for label in labels.categories:
        if (flag := flag_of(label)) is None:
            raise DataError(
                f"Column {name!r} holds {show(label)}; it must be 0/1, True/False or yes/no."
            )
        flags.append(flag)
    return np.array([*flags, np.nan], np.float32)[labels.codes]


def counts_of(series: pd.Series, name: str, is_weight: bool = False) -> Array:
    """A column of counts, or of frequency weights."""
    values = clean(series, name).values
    if isinstance(values, pd.Categorical):
        raise DataError(f"{name!r} must hold counts, not {listing(values.categories, 1)}.")
    require_finite(values, name)
    wrong = (values < 0) | (values % 1 > 0)
    if wrong.any():
        one, many = ("weight", "frequency weights") if is_weight else ("count", "counts")
        hint = " For sampling weights, use weights=." * (is_weight and not (values < 0).any())
        raise DataError(
            f"{name!r} holds the {one} {show(values[wrong][0])}; {many} must be whole numbers, and "
            f"not negative.{hint}"
        )
    return values


def as_numbers(column: Column) -> Array:
    """A clean column's values, or a factor's codes, with NaN where it has none."""
    is_factor = isinstance(column, pd.Categorical)
    return np.where(column.codes < 0, np.nan, column.codes) if is_factor else column


def is_missing(column: Column) -> Array:
    """Where a clean column has no value."""
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def require_finite(values: Array, name: str) -> None:
    """Refuse infinities, and numbers whose squares would overflow."""
    # One pass clears nearly every column. Unlike `dot`, it does not set BLAS's threads spinning.
    with np.errstate(all="ignore"):
        if np.einsum("i,i", values, values) < 1e199:
            return
    wrong = np.abs(values) > 1e100
    if wrong.any():
        raise DataError(
            f"Column {name!r} holds {show(values[wrong][0])}. Remove or replace such values."
        )


def holds_numerals(column: Clean) -> bool:
    """Whether a factor is blank, or mostly numbers written as text."""
    is_blank = not len(column.values.categories)
    return is_blank or _mostly(_NUMBER, column.values) and not _mostly(_DATE, column.values)


def _mostly(pattern: re.Pattern[str], factor: pd.Categorical) -> bool:
    levels = factor.categories
    counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(levels))
    matches = np.array([bool(pattern.fullmatch(str(level))) for level in levels], bool)
    return bool(2 * counts[matches].sum() >= counts.sum() or 2 * matches.sum() > len(levels))


def require_meant_as_factor(column: Clean, name: str) -> None:
    """Refuse text that is really numbers, dates or an identifier."""
    if column.kind not in ("text", "date"):
        return
    levels, count = list(column.values.categories), np.count_nonzero(column.values.codes >= 0)
    remedy = f"If it is meant as a factor, write C({name if name.isidentifier() else f'`{name}`'})."
    if not levels:
        return
    if column.kind == "date" or _mostly(_DATE, column.values):
        raise DataError(
            f"Column {name!r} holds dates or times, such as {levels[0]!r}. Convert it to a "
            f"number, such as years since a start. {remedy}"
        )
    if _mostly(_NUMBER, column.values):
        unreadable = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").isna()
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {levels[np.argmax(unreadable)]!r}. "
            f"Convert it to numbers. {remedy}"
        )
    if len(levels) > max(10, count / 2):
        raise DataError(
            f"Column {name!r} looks like an identifier: it has {len(levels):,} different values, "
            f"such as {levels[0]!r}, in {count:,} rows. Leave it out. {remedy}"
        )
