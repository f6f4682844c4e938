"""The response: its classes, the base, and which alternative each case chose."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.checks import MAX_CLASSES
from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data import columns, frames, ranks, syntax, terms
from mnpbridge.data.columns import Label, column_of
from mnpbridge.data.formula_names import read_context

# More different numbers than this are a measurement, unless the user makes them a Categorical.
_MOST_NUMERIC_CLASSES = 30


def evaluate(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    """The column that the left of a formula stands for, under its name."""
    if name := syntax.sole_name(text):
        return column_of(frame, name).rename(name)
    if name := syntax.sole_argument(text, "C"):
        return pd.Series(columns.labels_of(column_of(frame, name), name), name=name)
    return pd.Series(read_labels(computed(text, frame, scope), text), name=text)


def computed(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    """The value of an expression, which is missing wherever one of its columns is."""
    context = read_context([text], list(frame.columns), scope, len(frame))
    names = terms.variables_in(text, frame.columns)
    used = {name: columns.clean(column_of(frame, name), name).values for name in names}
    if len(syntax.split(text, "+")) > 1:
        raise DataError(f"The response {text!r} must be one column. Put arithmetic inside I().")
    try:
        series = frames.as_series(terms.evaluate_response(text, used, context), text)
    except DataError as error:
        factors = [name for name, column in used.items() if isinstance(column, pd.Categorical)]
        if not factors or not any(sign in str(error) for sign in ("operand", "numpy op")):
            raise
        raise DataError(
            f"The response {text!r} computes with {listing(factors)}, which holds text or "
            "categories. Convert it with pd.to_numeric."
        ) from None
    known = ~np.any([columns.is_missing(column) for column in used.values()], axis=0)
    if np.all(known):
        return series
    is_number = series.dtype.kind == "f"
    return (series if is_number else pd.Series(read_labels(series, text))).where(known)


def read_labels(series: pd.Series, name: str) -> pd.Categorical:
    """The response of data with one row a case."""
    labels = columns.without_unused(columns.labels_of(series, name))
    levels = labels.categories
    if levels.dtype.kind in "iuf" and not isinstance(series.dtype, pd.CategoricalDtype):
        fractions = levels[levels.to_numpy() % 1 != 0]
        rarely_repeats = len(levels) > min(len(labels) / 2, 10)
        if len(levels) > _MOST_NUMERIC_CLASSES or (len(fractions) and rarely_repeats):
            raise DataError(
                f"The response {name!r} looks continuous: it has {len(levels):,} different values, "
                f"such as {show([*fractions, *levels][0])}. If these are classes, make it a "
                f"pandas Categorical. {ranks.HINT}"
            )
    return labels


def require_classes(classes: Sequence[Label], name: str) -> None:
    """Refuse too few classes or too many."""
    if len(classes) < 2:
        found = f"the single class {show(classes[0])}" if len(classes) else "no values"
        raise DataError(f"Column {name!r} has {found}; a model needs at least two classes.")
    if len(classes) > MAX_CLASSES:
        raise DataError(
            f"Column {name!r} has {len(classes):,} classes, such as {listing(classes, 3)}; "
            f"the limit is {MAX_CLASSES}."
        )


def find_base(base: object, classes: Sequence[Label]) -> int:
    """The position of the base class."""
    if base is None:
        return 0
    label = columns.plain_label(base)
    if label not in classes:
        raise DataError(f"base={show(base)} is not one of the classes. {suggestion(base, classes)}")
    return classes.index(label)


def require_available(
    choice: Array, available: Array, index: pd.Index, classes: Sequence[Label]
) -> None:
    """Refuse a choice of an alternative that was not on offer."""
    if available.all():
        return
    wrong = ~available[np.arange(len(choice)), choice]
    if wrong.any():
        raise DataError(
            f"The chosen alternative ({listing(classes[i] for i in np.unique(choice[wrong]))}) is "
            f"not available in the cases {listing(index[wrong])}."
        )
