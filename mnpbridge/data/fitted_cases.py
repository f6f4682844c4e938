"""From the variables of all cases to the data of those that are fitted."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, DataWarning, TooExpensiveError, listing, show, warn
from mnpbridge.core.types import Array
from mnpbridge.data import (
    absent,
    columns,
    frames,
    long_response,
    random_terms,
    ranks,
    response,
    syntax,
    times,
    value_labels,
    weights,
)
from mnpbridge.data.aligned import aligned
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Column
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.data.encoder import Encoder
from mnpbridge.data.identifiers import column_or_level
from mnpbridge.data.layouts import Layout
from mnpbridge.data.options import Options
from mnpbridge.data.persons import Persons
from mnpbridge.data.rows import Rows
from mnpbridge.data.table import ColumnKind, Table, positions_among
from mnpbridge.threads import parallel


@dataclass
class Draft:
    """The variables of all cases, complete or not."""

    rows: Rows
    response: str
    outcome: Column  # labels (n,); or flags or numbers (n, L)
    table: Table


def complete(draft: Draft, encoder: Encoder, formula: str | None, options: Options) -> ChoiceData:
    """Drop the incomplete cases, and let the encoder learn from the others."""
    everyone = _read_persons(draft.rows, options.panel)
    kept, repeats, sampling, dropped = _complete_cases(draft, options)
    lacking = ((x, j, value) for x, own in draft.rows.lacking.items() for j, value in own.items())
    table, layout = draft.table.take(kept), replace(draft.rows.layout, lacking=tuple(lacking))
    layout = replace(
        layout, weights=(weights.source(options.freq_weights), weights.source(options.weights))
    )
    when, periods = times.of_fitted(draft.rows, kept) if layout.time else (None, None)
    table = replace(table, times=when)
    classes = tuple(columns.plain_label(label) for label in draft.rows.classes)
    outcome, origins, tiers = draft.outcome[kept], None, None
    if layout.response in ranks.KINDS:
        tiers = ranks.of_fitted(outcome, table, draft.response, layout.response)
        choice = (tiers == 0).argmax(axis=1)
    elif layout.response == "count":
        ranks.warn_if_taken_for_counts(outcome, table.available, draft.response)
        origins, choice = np.nonzero(outcome > 0)
        repeats = repeats[origins] * outcome[origins, choice]
        sampling = None if sampling is None else sampling[origins]
    elif not isinstance(outcome, pd.Categorical):
        choice = long_response.choice_from_flags(outcome, table, draft.response)
    else:
        labels = columns.without_unused(outcome)
        if layout.kind not in ("long", "wide"):
            classes = tuple(columns.plain_label(label) for label in labels.categories)
            table = replace(table, available=np.ones((len(repeats), len(classes)), bool))
        choice = positions_among(labels, classes, draft.response)
    cases = slice(None) if origins is None else origins
    response.require_classes(classes, ", ".join(layout.alt) or draft.response)
    response.require_available(choice, table.available[cases], table.index[cases], classes)
    table, variables = _fix_levels(table, encoder.booleans)
    design, (case, shared, specific) = _learnt(encoder, table, layout)
    persons = everyone and everyone.take(kept)
    if origins is not None:
        table, design = table.take(origins), design.take(origins)
        persons = persons and persons.take(origins)
    base = response.find_base(options.base, classes)
    coefficients = Coefficients(classes, base, case, shared, specific)
    if coefficients.size == 0:
        raise DataError("The model has no terms. Give it an intercept or a covariate.")
    if coefficients.size > checks.MAX_COEFFICIENTS:
        raise TooExpensiveError(
            f"{coefficients.size:,} coefficients exceed the limit of {checks.MAX_COEFFICIENTS:,}."
        )
    sampling = None if sampling is None else weights.normalised(sampling, repeats)
    total = repeats if sampling is None else repeats * sampling
    data = ChoiceData(
        formula, draft.response, layout, variables, encoder, table, design, coefficients,
        choice, total, dropped, persons=persons, origins=origins, sampling=sampling, ranks=tiers,
        periods=periods,
    )  # fmt: skip
    absent.require_zero_dummies(data, draft.rows.at_first_level)
    data = replace(data, coefficients=(coefficients := _with_idle_fixed(data)))
    if random := random_terms.read(options.random, options.random_cov, data.informative):
        data = replace(data, coefficients=replace(coefficients, random=random))
        weights.require_one_a_person(data)
    value_labels.warn_of_codes(data, frames.Origin.of(draft.rows.frame).value_labels)
    return data


def _learnt(encoder: Encoder, table: Table, layout: Layout) -> tuple[Design, list[list[str]]]:
    try:
        return encoder.learn(table)
    except DataError as error:
        for name, _, value in layout.lacking:
            if f"{name} = {show(value)}" in str(error):
                hint = f"Where it is absent, give it another value: absent={{{name!r}: 1, ...}}."
                raise DataError(f"{error} {hint}") from None
        raise


def _read_persons(rows: Rows, given: Any) -> Persons | None:
    if given is None:
        return None
    if rows.layout.panel:
        return Persons.read([column_or_level(rows.frame, x) for x in rows.layout.panel], rows)
    if np.isscalar(given) or isinstance(given, Mapping | set):
        raise DataError(
            "panel must be the name of a column, a list of names, or one value for each row, not "
            f"{type(given).__name__}."
        )
    series = aligned(given, rows.frame, "panel")
    return Persons.read([series.rename("panel" if series.name is None else str(series.name))], rows)


def _complete_cases(
    draft: Draft, options: Options
) -> tuple[Array | slice, Array, Array | None, int]:
    """The positions of the cases to fit, both their weights, and how many were incomplete."""
    checks.one_of("missing", options.missing, ("drop", "raise"))
    weight_name, repeats = weights.frequencies(draft.rows, options.freq_weights)
    sampling_name, sampling = weights.sampling(draft.rows, options.weights)
    gaps = draft.table.gaps() | draft.rows.gaps | {weight_name: np.isnan(repeats)}
    if sampling is not None:
        gaps[sampling_name] = np.isnan(sampling)
    kind = draft.rows.layout.response
    if isinstance(draft.outcome, pd.Categorical):
        gaps = {draft.response: draft.outcome.codes < 0} | gaps
    elif kind != "choice":
        is_blank = np.isnan(draft.outcome) & draft.table.available
        gaps = {draft.response: is_blank.any(axis=1)} | gaps
        repeats = repeats * (draft.outcome > 0 if kind == "count" else draft.table.available).any(1)
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    incomplete = np.zeros(len(repeats), bool)
    for gap in gaps.values():
        incomplete |= gap
    counts = [f"{gap.sum():,} in {name!r}" for name, gap in gaps.items()]
    where = ", ".join(counts[:10]) + (", …" if len(counts) > 10 else "")
    hint = _one_alternatives_blanks(draft, gaps)
    if kind in ranks.KINDS and draft.response in gaps:
        hint += ranks.blank_hint(kind)
    is_kept = ~incomplete & (repeats > 0)
    if gaps and options.missing == "raise":
        cases = listing(draft.table.index[incomplete])
        raise DataError(
            f"Values are missing ({where}), in the cases {cases}, and missing='raise'.{hint}"
        )
    if not is_kept.any():
        reason = f"missing values: {where}" if gaps else "no row has a positive weight or count"
        raise DataError(f"No rows are left to fit ({reason}).{hint}")
    if gaps:
        warn(
            f"Dropped {incomplete.sum():,} of {len(repeats):,} cases for missing values: "
            f"{where}.{hint}",
            DataWarning,
        )
    kept = slice(None) if is_kept.all() else np.flatnonzero(is_kept)
    return (
        kept,
        repeats[kept].copy(),
        None if sampling is None else sampling[kept],
        int(np.count_nonzero(incomplete)),
    )


def _one_alternatives_blanks(draft: Draft, gaps: Collection[str]) -> str:
    """Such blanks mostly mean that it was not on offer, and dropping those cases would bias."""
    table = draft.table
    for name in (name for name in gaps if name in table.attributes):
        is_blank = columns.is_missing(table.attributes[name]).reshape(table.available.shape)
        counts = (is_blank & table.described).sum(axis=0)
        is_unlabelled = draft.rows.layout.kind == "long" and not draft.rows.layout.alt
        if is_unlabelled and 4 * counts.sum() > len(is_blank):
            return (
                " If the blank rows are an opt-out, alt=None cannot tell them by their place. "
                "Remove them, and pass outside='none'."
            )
        if counts.max() == counts.sum() > 1:
            return (
                f" All blanks in {name!r} belong to {show(draft.rows.classes[counts.argmax()])}. "
                "If it was not on offer there, say so with available=."
            )
    return ""


def _with_idle_fixed(data: ChoiceData) -> Coefficients:
    """An alternative's own coefficient of an attribute that it lacks multiplies only zeros."""
    layout, fixed = data.coefficients, np.full(data.coefficients.size, np.nan)
    for k, term in enumerate(layout.specific_terms):
        lacks = [data.lacks(name) for name in syntax.term_variables(term, data.table.attributes)]
        is_outside = np.arange(len(data.classes)) < data.table.has_outside
        for j in np.flatnonzero(np.any([is_outside, *lacks], axis=0)):
            if not data.design.specific[:, j, k].any():
                fixed[layout.specific_at[j, k]] = 0.0
    return layout if np.isnan(fixed).all() else replace(layout, fixed=fixed)


def _fix_levels(table: Table, booleans: Sequence[str]) -> tuple[Table, dict[str, ColumnKind]]:
    """Blank what is not on offer, keep the levels that occur, and record each variable's kind."""
    for column in () if table.described.all() else table.attributes.values():
        column[~table.described.ravel()] = np.nan
    variables, changed, every = {}, {}, table.covariates | table.attributes
    numbers = [name for name, column in every.items() if isinstance(column, np.ndarray)]
    parallel.each_column(
        lambda name: columns.require_finite(every[name], name), numbers, len(table.index)
    )
    for name, column in every.items():
        if isinstance(column, pd.Categorical):
            changed[name] = columns.without_unused(column)
            levels = tuple(columns.plain_label(level) for level in changed[name].categories)
            variables[name] = ColumnKind("factor", levels)
        else:
            variables[name] = ColumnKind("boolean" if name in booleans else "number")
    return table.with_columns(changed), variables
