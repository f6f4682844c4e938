"""What the cases of new data chose, and how much each weighs."""

from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data import (
    alternatives,
    by_class,
    columns,
    long_response,
    ranks,
    response,
    syntax,
    weights,
)
from mnpbridge.data.aligned import aligned
from mnpbridge.data.choices import ChoiceData, NewTable
from mnpbridge.data.long_rows import LongRows
from mnpbridge.data.r_objects import from_r
from mnpbridge.data.table import positions_among


def fitted(data: ChoiceData) -> Array:
    """(n, L): how often each of the user's fitted cases chose each class."""
    cases = np.arange(len(data.choice)) if data.origins is None else data.origins
    found = np.zeros((cases[-1] + 1, len(data.classes)))
    found[cases, data.choice] = data.counts
    return found


def first_places(tiers: Array) -> Array:
    """(n, L): equal shares for the top tier of each case, unless it has no other."""
    is_first = (tiers == 0) & ranks.is_informative(tiers)[:, None]
    return is_first / np.maximum(is_first.sum(axis=1, keepdims=True), 1)


def choices(data: ChoiceData, new: NewTable, endog: Any = None) -> Array:
    """Likewise for new cases, without any weights, and with NaN where the response is missing."""
    outcome, table = _outcome(data, new, from_r(endog)), new.table
    if isinstance(outcome, pd.Categorical):
        chosen = positions_among(outcome, data.classes, data.response)
        found = np.where(
            chosen[:, None] < 0, np.nan, chosen[:, None] == np.arange(len(data.classes))
        )
    elif data.ranks is not None:
        found = first_places(ranks.tiers(outcome, table.available, data.layout.response))
        found[(np.isnan(outcome) & table.available).any(axis=1)] = np.nan
    else:
        is_blank = (np.isnan(outcome) & table.described).any(axis=1)
        found, known = (
            np.nan_to_num(outcome.astype(float)),
            np.flatnonzero(~is_blank & new.complete),
        )
        if data.layout.response == "choice":
            chosen = long_response.choice_from_flags(found[known], table.take(known), data.response)
            found[known, chosen] = 1.0
        found[is_blank] = np.nan
    case, chosen = np.nonzero((found > 0) & new.complete[:, None])
    response.require_available(chosen, table.available[case], table.index[case], data.classes)
    return found


def own_weights(data: ChoiceData, new: NewTable) -> tuple[Array, Array | None, list[str]]:
    """From the fitted columns: frequencies and sampling weights; and the options not found."""
    rows, (frequency, sampling) = new.rows, data.layout.weights
    if data.layout.response == "choice" and frequency is None and (data.counts != 1).any():
        frequency = ""  # Older saved fits do not say.
    given = {"freq_weights": frequency, "weights": sampling}
    there = {option: name for option, name in given.items() if name and name in rows.frame.columns}
    lost = [option for option, name in given.items() if name is not None and option not in there]
    repeats = weights.frequencies(rows, there.get("freq_weights"))[1]
    return repeats, weights.sampling(rows, there.get("weights"))[1], lost


def market_sizes(data: ChoiceData, new: NewTable, has_baseline: bool) -> Array:
    """(n,) The fitted cases keep what the new table does not say."""
    repeats, sampling, lost = own_weights(data, new)
    is_counts = data.layout.response == "count"
    if len(new.complete) == 1 or not (lost or is_counts):
        return repeats * (1.0 if sampling is None else sampling)
    if is_counts:
        try:
            repeats = repeats * choices(data, new).sum(axis=1)
        except DataError:
            lost = [*lost, "counts"]
    if (at := _among_fitted(data, new)) is not None:
        is_known, totals = at >= 0, fitted(data).sum(axis=1)[at]
        # Cases whose counts are all zero were not fitted.
        if (is_known | ~new.complete | (repeats == 0)).all():
            if "weights" in lost and data.sampling is not None:
                sampling = data.sampling[data.distinct][at]
            if set(lost) - {"weights"}:
                repeats = totals * is_known
            lost = []
        if is_counts and not has_baseline:  # A product's buyers stay when it leaves.
            was_offered = data.distinct_table.available[at]
            is_changed = is_known & (new.table.available != was_offered).any(axis=1)
            repeats = np.where(is_changed, totals, repeats)
    warn_of_lost_weights(lost)
    return repeats * (1.0 if sampling is None else sampling)


def _among_fitted(data: ChoiceData, new: NewTable) -> Array | None:
    """Each case's position, or −1. Labels may coincide, so some column must be unchanged too."""
    old, table = data.distinct_table, new.table
    at = table.positions_in(old)
    known = np.flatnonzero(at >= 0)
    for name in data.variables if len(known) else ():
        before, after = (
            columns.as_numbers(own.column(name)).reshape(len(own.index), -1)[cases]
            for own, cases in ((old, at[known]), (table, known))
        )
        for first, second in zip(before.T, after.T, strict=True):
            both = ~np.isnan(first + second)
            if both.any() and np.ptp(first[both]) > 0 and np.array_equal(first[both], second[both]):
                return at
    return None


def warn_of_lost_weights(lost: list[str]) -> None:
    """If there are any."""
    if lost:
        warn(
            f"The model has {listing(lost)}, and these data do not, so their cases go without. "
            "Pass weights=, which may be 1.",
            DataWarning,
        )


def _outcome(data: ChoiceData, new: NewTable, endog: Any) -> Any:
    """Labels (n,), or numbers (n, L)."""
    layout, rows, frame, scope = data.layout, new.rows, new.rows.frame, data.encoder.context
    kind, has_numbers = layout.response, layout.response != "choice"
    if data.formula is None:
        if endog is None and (has_numbers or data.response not in frame.columns):
            raise DataError("A model made from arrays takes its cases as a pair: (endog, exog).")
        if has_numbers:
            classes, values = by_class.of_matrix(by_class.matrix(endog, kind), kind)
            aligned(values[:, 0], frame, "endog")
            return _in_order(data, classes, values)
        given = frame[data.response] if endog is None else endog
        by_position = isinstance(frame.index, pd.RangeIndex)
        return columns.labels_of(aligned(given, frame, "endog", by_position), data.response)
    text = syntax.parse(data.formula, list(frame.columns)).response
    name = syntax.sole_name(text)
    if has_numbers and layout.kind == "wide":
        offered = [data.classes[j] for j in np.flatnonzero(rows.available.any(axis=0))]
        return _in_order(data, *by_class.of_stem(text, frame, scope, kind, layout.sep, offered))
    if has_numbers and layout.kind != "long":
        return _in_order(data, *by_class.of_cbind(text, frame, scope, kind))
    read = response.computed if has_numbers and not name else response.evaluate
    series = read(text, frame, scope).rename(data.response)
    if isinstance(rows, LongRows):
        return long_response.read(series, rows)
    if not layout.codes:
        return columns.labels_of(series, data.response)
    codes = dict(layout.codes)
    codes = {label: label for label in data.classes if label not in codes.values()} | codes
    return alternatives.decoded(series, list(data.classes), codes)


def _in_order(data: ChoiceData, classes: list[columns.Label], values: Array) -> Array:
    labels = pd.Categorical(columns.label_index(classes), columns.label_index(classes))
    found = np.full((len(values), len(data.classes)), 0.0 if data.ranks is None else np.nan)
    found[:, positions_among(labels, data.classes, data.response)] = values
    return found
