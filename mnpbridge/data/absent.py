"""The option `absent`: attributes that an alternative lacks altogether.

Which those are is learnt from the fitted table. In new cases, any other blank is a missing value.
"""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.data import columns, syntax
from mnpbridge.data.columns import Clean, Column, Label
from mnpbridge.data.rows import Rows

if TYPE_CHECKING:
    from mnpbridge.data.choices import ChoiceData


def check(option: Any, variables: Collection[str]) -> None:
    """One value for all variables, or a mapping by variable."""
    given = option if isinstance(option, Mapping) else {}
    for name in (name for name in given if name not in variables):
        raise DataError(
            f"absent names {name!r}, which is not in the formula. {suggestion(name, variables)}"
        )
    for value in given.values() if given is option else [option]:
        is_number = checks.is_number(value) and math.isfinite(value)
        if not (is_number or isinstance(value, str) and value.strip() or value is option is None):
            raise DataError(
                f"absent={show(value)} is not valid. Give a number, or a mapping from attributes "
                "to numbers or levels."
            )


def read(rows: Rows, name: str, role: bool | None, option: Any) -> tuple[Clean, bool]:
    """As `rows.read`, for the fitted table. What is lacking is recorded in `rows.lacking`."""
    if not (blank := rows.blank_alternatives(name, role)):
        return rows.read(name, role)
    value = option.get(name) if isinstance(option, Mapping) else option
    rows.require_well_named(name, blank)
    if value is None:
        labels = listing(rows.classes[j] for j in blank)
        how = f"absent={{{name!r}: 0, ...}}" if isinstance(option, Mapping) else "absent=0"
        remedy = f"If it is no attribute of {labels}, pass {how}."
        if role is False:
            remedy = f"Fill it in; or pass {how}, which takes it from the case's other rows."
        raise DataError(f"{rows.describe_blanks(name, blank)} {remedy}")
    rows.require_really_lacking(name, blank)
    if role is None and not isinstance(option, Mapping) and rows.may_be_covariate(name):
        raise DataError(
            f"{rows.describe_blanks(name, blank)} In the other rows of a case it is the same, like "
            f"a covariate's. If it is one, fill it in; if not, say so: absent={{{name!r}: 0, ...}}."
        )
    rows.lacking[name] = dict.fromkeys(blank, 0.0)
    found, is_attribute = rows.read(name, role is not False)
    if is_attribute:
        rows.lacking[name] = dict.fromkeys(blank, _conformed(value, found, name, rows))
    return found, is_attribute


def require_zero_dummies(data: "ChoiceData", names: Collection[str]) -> None:
    """A factor's first level stands for 0 only where all its terms are zero there."""
    layout = data.coefficients
    parts = (layout.shared_terms, data.design.shared), (layout.specific_terms, data.design.specific)
    for name in names:
        for terms, values in parts:
            for k in np.flatnonzero(values[:, data.lacks(name)].any(axis=(0, 1))).tolist():
                term = terms[k]
                if name in syntax.term_variables(term, data.variables):
                    raise DataError(
                        f"{name!r} holds labels, and absent=0 stands for its first, at which the "
                        f"term {term!r} is not zero. Name a level of its own for where it is "
                        f"absent, as in absent={{{name!r}: 'none', ...}}."
                    )


def filled(column: Column, values: Mapping[int, Label], classes: int) -> Column:
    """An attribute with these values in the blanks of these alternatives."""
    if not values:
        return column
    column, is_blank = column.copy(), columns.is_missing(column)
    for alternative, value in values.items():
        if isinstance(column, pd.Categorical) and value not in column.categories:
            column = column.set_categories(columns.label_index([*column.categories, value]))
        column[is_blank & (np.arange(len(column)) % classes == alternative)] = value
    return column


def _conformed(value: Label, found: Clean, name: str, rows: Rows) -> Label:
    """For a factor, 0 stands for its first level, at which its dummies are zero."""
    if isinstance(found.values, pd.Categorical):
        levels = list(columns.without_unused(found.values[rows.described.ravel()]).categories)
        if isinstance(value, str) or value in levels or not isinstance(levels[0], str):
            return columns.plain_label(value)
        if value == 0:
            rows.at_first_level.append(name)
            return levels[0]
    elif not isinstance(value, str) and (found.kind != "boolean" or value in (0, 1)):
        return float(value)
    kind = {"number": "numbers", "boolean": "True and False"}.get(found.kind, "labels")
    raise DataError(
        f"{name!r} holds {kind}, so it cannot be {show(value)} where it is absent. Give each "
        f"attribute its own value, as in absent={{{name!r}: 0, ...}}."
    )
