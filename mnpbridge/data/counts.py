"""Tables of counts. Each count that is not zero becomes one case with a frequency weight."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing
from mnpbridge.core.types import Array
from mnpbridge.data import columns, frames, response, syntax, wide_hints, wide_names
from mnpbridge.data.columns import Label, column_of

_CBIND = re.compile(r"cbind\s*\((.*)\)", re.DOTALL)
_NAMED = re.compile(r"""(`[^`]+`|'[^']+'|"[^"]+"|\w+)\s*=(?!=)(.+)""", re.DOTALL)


def is_cbind(text: str) -> bool:
    """Whether a response is R's `cbind(a, b, c)`."""
    return bool(_CBIND.fullmatch(text))


def of_cbind(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> tuple[list[Label], Array]:
    """The classes and the counts (n, L). An argument may be named, as in `no=total - yes`."""
    if not (call := _CBIND.fullmatch(text)):
        raise DataError(
            "With response='count', the response names a column for each class, as in "
            f"cbind(a, b, c) ~ x; not {text!r}. For one count a row, use freq_weights=."
        )
    classes: list[Label] = []
    found = []
    for argument in syntax.split(call[1], ","):
        label, code = named.groups() if (named := _NAMED.fullmatch(argument)) else (argument,) * 2
        classes.append(label.strip("`'\"") if named else syntax.sole_name(label) or label)
        if not (code := code.strip()):
            raise DataError(f"The response {text!r} has an empty argument.")
        name = syntax.sole_name(code)
        series = column_of(frame, name) if name else response.computed(f"I({code})", frame, scope)
        found.append(columns.counts_of(series, name or code))
    _require_distinct(classes, text)
    return classes, np.column_stack(found)


def matrix(endog: Any) -> pd.DataFrame:
    """An `endog` of counts. Without names, the classes are 0, 1, …"""
    if isinstance(endog, pd.DataFrame):
        return endog
    if hasattr(endog, "keys") or hasattr(endog, "columns"):
        return frames.as_frame(endog)
    with suppress(ValueError):
        if np.ndim(endog) == 2:
            return pd.DataFrame(endog)
    raise DataError("With response='count', endog must be a matrix with a column for each class.")


def of_matrix(frame: pd.DataFrame) -> tuple[list[Label], Array]:
    """Likewise, from a column for each class."""
    classes = [columns.plain_label(label) for label in frame.columns]
    _require_distinct(classes, "endog")
    found = [columns.counts_of(frame.iloc[:, j], str(label)) for j, label in enumerate(classes)]
    return classes, np.column_stack(found)


def of_stem(
    stem: str, frame: pd.DataFrame, sep: str, classes: list[Label] | None
) -> tuple[list[Label], Array]:
    """Likewise for wide data. Without `classes`, they are what stands beside the stem, sorted."""
    is_stated = classes is not None
    if classes is None:
        texts = list(wide_names.labels_beside(stem, frame.columns, sep))
        are_numbers = all(re.fullmatch(r"0|-?[1-9][0-9]*", text) for text in texts)
        classes = [*sorted(map(int, texts))] if are_numbers else [*sorted(texts)]
    names = wide_names.columns_of(stem, frame.columns, classes, sep)
    if len(names) < 2 or not all(names):
        lacking = [label for label, name in zip(classes, names, strict=True) if not name]
        raise DataError(
            f"With response='count', {stem!r} needs a column for each alternative, joined by "
            f"sep={sep!r}"
            + (f", and has none for {listing(lacking)}." if lacking else ".")
            + wide_hints.other_separator(stem, frame.columns, sep)
        )
    found = np.column_stack([columns.counts_of(column_of(frame, x), x) for x in names])
    counted = np.nan_to_num(found)
    is_total = (2 * counted == counted.sum(axis=1, keepdims=True)).all(axis=0)
    if not is_stated and len(names) > 2 and counted.any() and is_total.any():
        raise DataError(
            f"Column {names[is_total.argmax()]!r} is the sum of the other columns of {stem!r}, so "
            "it looks like a total. Drop it, or list the alternatives in alternatives=."
        )
    return classes, found


def _require_distinct(classes: list[Label], name: str) -> None:
    if len(set(map(str, classes))) < len(classes):
        raise DataError(f"The response {name!r} names a class twice: {listing(classes)}.")
    response.require_classes(classes, name)
