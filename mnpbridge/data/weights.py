"""The options `freq_weights`, which repeat cases, and `weights`, which say what each stands for."""

from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns
from mnpbridge.data.aligned import aligned
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.rows import Rows


def frequencies(rows: Rows, given: Any) -> tuple[str, Array]:
    """Their name, and a count or NaN for each case."""
    if given is None:
        return "freq_weights", np.ones(len(rows.index))
    name, series = _column(rows, given, "freq_weights")
    return name, rows.per_case(columns.counts_of(series, name, is_weight=True), name)


def sampling(rows: Rows, given: Any) -> tuple[str, Array | None]:
    """Their name, and a positive number or NaN for each case, if there are any."""
    if given is None:
        return "weights", None
    name, series = _column(rows, given, "weights")
    values = columns.clean(series, name).values
    if isinstance(values, pd.Categorical):
        raise DataError(f"{name!r} must hold numbers, not {listing(values.categories, 1)}.")
    columns.require_finite(values, name)
    if (wrong := values <= 0).any():
        line = f": data[data[{name!r}] > 0]" if name is given else ""
        raise DataError(
            f"{name!r} holds the weight {show(values[wrong][0])}; sampling weights must be "
            f"positive. Remove the cases that stand for nobody{line}."
        )
    return name, rows.per_case(values, name)


def source(option: Any) -> str | None:
    """As `Layout.weights` has it."""
    return option if option is None or isinstance(option, str) else ""


def stated(rows: Rows | None, index: pd.Index, given: Any) -> Array:
    """The argument `weights` of an average over the cases of `rows`, or else the fitted ones."""
    name = "weights"
    if checks.is_number(given):
        found = np.full(len(index), given, float)
    elif rows is None and isinstance(given, str):
        raise DataError(f"weights={given!r} names a column, so pass the data that have it.")
    else:
        cases = pd.DataFrame(index=index)
        series = aligned(given, cases, name) if rows is None else _column(rows, given, name)[1]
        found = columns.clean(series, name).values
        if isinstance(found, pd.Categorical):
            raise DataError(f"weights must hold numbers, not {listing(found.categories, 1)}.")
        found = found if rows is None else rows.per_case(found, name)
    columns.require_finite(found, name)
    if (found < 0).any() or not (found > 0).any():
        raise DataError("weights must not be negative, and some must be positive.")
    return found


def normalised(values: Array, counts: Array) -> Array:
    """With a mean of one, so that the cases weigh as much against the prior as without them."""
    values = np.maximum(values / values.max(), 1e-100)
    return values / np.average(values, weights=counts)


def require_one_a_person(data: ChoiceData) -> None:
    """With random coefficients, a person's cases have one likelihood."""
    if data.sampling is None or data.persons is None:
        return
    codes, own = data.persons.codes, np.empty(len(data.persons.labels))
    own[codes] = data.sampling
    if len(varying := np.unique(codes[np.abs(own[codes] / data.sampling - 1) > 1e-9])):
        raise DataError(
            "With random=, a person has one sampling weight, and weights= varies within the "
            f"persons {listing(data.persons.labels[varying])}."
        )


def _column(rows: Rows, given: Any, option: str) -> tuple[str, pd.Series]:
    if isinstance(given, str):
        return given, columns.column_of(rows.frame, given)
    return option, aligned(given, rows.frame, option)
