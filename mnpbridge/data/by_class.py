"""A response with a number for each class. Its `kind` is "count", "rank" or "score"."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing
from mnpbridge.core.types import Array
from mnpbridge.data import columns, frames, ranks, response, syntax, wide_hints, wide_names
from mnpbridge.data.columns import Label, column_of

_CBIND = re.compile(r"cbind\s*\((.*)\)", re.DOTALL)
_NAMED = re.compile(r"""(`[^`]+`|'[^']+'|"[^"]+"|\w+)\s*=(?!=)(.+)""", re.DOTALL)


def is_cbind(text: str) -> bool:
    """Whether a response is R's `cbind(a, b, c)`."""
    return bool(_CBIND.fullmatch(text))


def numbers(series: pd.Series, name: str, kind: str) -> Array:
    """One column of them."""
    return columns.counts_of(series, name) if kind == "count" else ranks.numbers(series, name, kind)


def of_cbind(
    text: str, frame: pd.DataFrame, scope: Mapping[str, Any], kind: str
) -> tuple[list[Label], Array]:
    """The classes and the numbers (n, L). An argument may be named, as in `no=total - yes`."""
    if not (call := _CBIND.fullmatch(text)):
        hint = "For one count a row, use freq_weights=."
        if kind != "count":
            hint = "For a stem of columns use from_wide, and for a row each, from_long."
        raise DataError(
            f"With response={kind!r}, the response names a column for each class, as in "
            f"cbind(a, b, c) ~ x; not {text!r}. {hint}"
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
        found.append(numbers(series, name or code, kind))
    _require_distinct(classes, text)
    return classes, np.column_stack(found)


def matrix(endog: Any, kind: str) -> pd.DataFrame:
    """An `endog` of them. Without names, the classes are 0, 1, …"""
    if isinstance(endog, pd.DataFrame):
        return endog
    if hasattr(endog, "keys") or hasattr(endog, "columns"):
        return frames.as_frame(endog)
    with suppress(ValueError):
        if np.ndim(endog) == 2:
            return pd.DataFrame(endog)
    raise DataError(f"With response={kind!r}, endog must be a matrix with a column for each class.")


def of_matrix(frame: pd.DataFrame, kind: str) -> tuple[list[Label], Array]:
    """Likewise, from a column for each class."""
    classes = [columns.plain_label(label) for label in frame.columns]
    _require_distinct(classes, "endog")
    found = [numbers(frame.iloc[:, j], str(label), kind) for j, label in enumerate(classes)]
    return classes, np.column_stack(found)


def of_stem(
    text: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    kind: str,
    sep: str,
    classes: list[Label] | None,
) -> tuple[list[Label], Array]:
    """Likewise for a stem of wide data, or an expression of stems such as `I(best - worst)`.

    Without `classes`, they are what stands beside the first stem, sorted.
    """
    stem, is_stated = syntax.sole_name(text), classes is not None
    stems = [stem] if stem else stems_in(text, frame.columns, sep)
    if is_cbind(text) or not stems:
        return of_cbind(text, frame, scope, kind)
    if classes is None:
        texts = list(wide_names.labels_beside(stems[0], frame.columns, sep))
        are_numbers = all(re.fullmatch(r"0|-?[1-9][0-9]*", each) for each in texts)
        classes = [*sorted(map(int, texts))] if are_numbers else [*sorted(texts)]
    names = {each: _columns_of(each, frame, kind, sep, classes) for each in stems}
    if not stem:
        tables = (
            frame.assign(**{each: column_of(frame, own[j]) for each, own in names.items()})
            for j in range(len(classes))
        )
        values = [numbers(response.computed(text, table, scope), text, kind) for table in tables]
        return classes, np.column_stack(values)
    found = np.column_stack([numbers(column_of(frame, x), x, kind) for x in names[stem]])
    if kind == "count" and not is_stated:
        _require_no_total(np.nan_to_num(found), names[stem], stem)
    return classes, found


def stems_in(text: str, names: Collection[str], sep: str) -> list[str]:
    """Those that a response uses."""
    used = dict.fromkeys(use.name for use in syntax.uses(text) if use.name not in names)
    return [each for each in used if len(wide_names.labels_beside(each, names, sep)) > 1]


def _columns_of(
    stem: str, frame: pd.DataFrame, kind: str, sep: str, classes: list[Label]
) -> list[str]:
    names = wide_names.columns_of(stem, frame.columns, classes, sep)
    if len(names) < 2 or not all(names):
        lacking = [label for label, name in zip(classes, names, strict=True) if not name]
        raise DataError(
            f"With response={kind!r}, {stem!r} needs a column for each alternative, joined by "
            f"sep={sep!r}"
            + (f", and has none for {listing(lacking)}." if lacking else ".")
            + wide_hints.other_separator(stem, frame.columns, sep)
        )
    return names


def _require_no_total(counts: Array, names: list[str], stem: str) -> None:
    is_total = (2 * counts == counts.sum(axis=1, keepdims=True)).all(axis=0)
    if len(names) > 2 and counts.any() and is_total.any():
        raise DataError(
            f"Column {names[is_total.argmax()]!r} is the sum of the other columns of {stem!r}, so "
            "it looks like a total. Drop it, or list the alternatives in alternatives=."
        )


def _require_distinct(classes: list[Label], name: str) -> None:
    if len(set(map(str, classes))) < len(classes):
        raise DataError(f"The response {name!r} names a class twice: {listing(classes)}.")
    response.require_classes(classes, name)
