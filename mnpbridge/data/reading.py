"""From what a constructor is given to ChoiceData."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.data import (
    absent,
    by_class,
    columns,
    formula_names,
    frames,
    persons,
    ranks,
    response,
    sources,
    terms,
)
from mnpbridge.data.aligned import aligned, is_unrelated
from mnpbridge.data.choices import ChoiceData, matrix_frame
from mnpbridge.data.columns import Column
from mnpbridge.data.encoder import Encoder
from mnpbridge.data.fitted_cases import Draft, complete
from mnpbridge.data.layouts import Layout
from mnpbridge.data.options import Options
from mnpbridge.data.r_objects import from_r
from mnpbridge.data.rows import Rows
from mnpbridge.data.table import Table


def from_arrays(endog: Any, exog: Any, options: Options) -> ChoiceData:
    """A response and a matrix of numbers."""
    endog, exog = from_r(endog), from_r(exog)
    frame, _ = matrix_frame(exog)
    if (hint := columns.separator_hint(frame.columns)) and frame.dtypes.iloc[0].kind not in "biuf":
        raise DataError(f"exog holds text, not numbers. {hint}")
    kind, labelled = options.response, endog
    shape = list(getattr(endog, "shape", ()))
    if kind == "choice" and len(shape) == 2 and shape[1] > 1:
        raise DataError(
            f"endog must be one column of labels, and has {shape[1]}. For counts of each class, "
            f"pass response='count'. {ranks.HINT}"
        )
    if kind != "choice":
        matrix = by_class.matrix(endog, kind)
        labelled = pd.Series(0, matrix.index) if isinstance(endog, pd.DataFrame) else matrix.index
    series = aligned(labelled, frame, "endog", by_position=not hasattr(exog, "index"))
    if isinstance(labelled, pd.Series) and (
        not isinstance(exog, pd.DataFrame | pd.Series) or is_unrelated(labelled, frame)
    ):
        frame = frame.set_axis(labelled.index, axis=0)
    name = "y" if series.name is None else str(series.name)
    if kind != "choice":
        classes, outcome = by_class.of_matrix(matrix, kind)
    else:
        outcome = response.read_labels(series, name)
        classes = list(outcome.categories)
    panel = persons.column_names(options.panel, frame)
    rows = Rows(frame, layout := Layout("arrays", panel=panel, response=options.response), classes)
    taken = [*layout.panel, *[options.weights] * isinstance(options.weights, str)]
    roles = {column: False for column in frame.columns if column not in taken}
    table, booleans = _read_variables(rows, roles, exempt=set())
    for column, values in table.covariates.items():
        if isinstance(values, pd.Categorical):
            raise DataError(
                f"Column {column!r} of exog holds {listing(values.categories, 1)}, not numbers. "
                "Use MNProbit.from_formula for factors."
            )
    encoder = Encoder((None, None, None), tuple(booleans))
    return complete(Draft(rows, name, outcome, table), encoder, None, options)


def from_formula(
    text: str, data: Any, layout: Layout, scope: Mapping[str, Any], options: Options
) -> ChoiceData:
    """A formula and a table, in any layout."""
    frame = frames.as_frame(from_r(data))
    found = sources.read(text, frame, layout, scope, options)
    rows, formula, context = found.rows, found.formula, found.context
    parts, known = formula_names.name_parts(formula, layout), set(found.names)
    roles: dict[str, bool | None] = {
        variable: None if i else False
        for i, part in reversed(list(enumerate(parts)))
        for variable in terms.variables_in(part or "", known)
    }
    if found.response in roles:
        raise DataError(f"The response {found.response!r} is also among the terms of the formula.")
    order = terms.variables_in(" + ".join(formula.parts), known)
    exempt = formula_names.exempt(formula.parts, context)
    table, booleans = _read_variables(
        rows, {each: roles[each] for each in order}, exempt, options.absent
    )
    context = formula_names.plain_values(formula.response, known, scope) | context
    draft = Draft(rows, found.response, found.outcome, table)
    done = complete(draft, Encoder(parts, tuple(booleans), context), text, options)
    if layout.kind != "wide":
        return done
    others = done.other_alternatives(frame)
    kind = options.response
    for each in others if kind != "choice" and not done.layout.codes else []:
        if each.is_complete:
            warn(
                f"{each.describe()}, which has no {kind}, so the model leaves it out. Add its "
                f"{kind}s, or list the alternatives in alternatives=.",
                DataWarning,
            )
    helpers = frozenset(name for each in others for name in each.columns)
    return replace(done, implied=found.implied, helpers=helpers)


def _read_variables(
    rows: Rows, roles: Mapping[str, bool | None], exempt: set[str], if_absent: Any = None
) -> tuple[Table, list[str]]:
    covariates: dict[str, Column] = {}
    attributes: dict[str, Column] = {}
    booleans = []
    absent.check(if_absent, roles)
    for name, role in roles.items():
        found, is_attribute = absent.read(rows, name, role, if_absent)
        if name not in exempt and name != rows.layout.alt_variable:
            columns.require_meant_as_factor(found, name)
        if found.kind == "boolean":
            booleans.append(name)
        if is_attribute:
            lacking = rows.lacking.get(name, {})
            attributes[name] = absent.filled(found.values, lacking, len(rows.classes))
        else:
            covariates[name] = found.values
    return rows.table(covariates, attributes).copy(), booleans
