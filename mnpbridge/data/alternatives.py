"""The alternatives of wide data."""

import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, warn
from mnpbridge.data import syntax, terms, wide_names
from mnpbridge.data.columns import Label
from mnpbridge.data.formula_names import name_parts
from mnpbridge.data.layouts import Layout
from mnpbridge.data.wide_names import Implied


def implied_by_columns(
    text: str,
    frame: pd.DataFrame,
    layout: Layout,
    classes: list[Label],
    declared: list[Label],
    reserved: list[str],
) -> list[Implied]:
    """Alternatives that nobody chose, but for which every attribute has a column."""
    stems = wide_names.stems(frame.columns, classes, layout.sep)
    # Here a dot stands for the attributes alone, or it would take the columns in question.
    formula = syntax.parse(text, [*frame.columns, *stems], [*reserved, *frame.columns])
    _, shared, specific = name_parts(formula, layout)
    attributes = terms.variables_in(f"{shared} + {specific or 0}", set(stems))
    used = terms.variables_in(" + ".join([formula.response, *formula.parts]), frame.columns)
    found = wide_names.implied_alternatives(
        frame, attributes, classes, layout.sep, layout.available, [*reserved, *used], declared
    )
    for each in found:
        # One column among several attributes is more likely a helper, such as `price_paid`.
        is_likely = each.label in declared or len(each.columns) > 1 or not each.lacking
        if is_likely and not each.is_complete:
            reason = "Add the columns that it lacks" if each.lacking else "Use from_long to keep it"
            warn(
                f"{each.describe()}. Nobody chose it, and the model leaves it out. {reason}; or "
                "drop or rename the column if it is no alternative's.",
                DataWarning,
            )
    implied = [each for each in found if each.is_complete]
    for each in implied if layout.available else []:
        flags = wide_names.options(str(layout.available), each.label, layout.sep)
        if not any(name in frame.columns for name in flags):
            raise DataError(
                f"{each.describe()}, but the data have no column {flags[0]!r}. Add that, or drop "
                "or rename the column if it is no alternative's."
            )
    return implied


def with_implied(
    classes: list[Label], declared: list[Label], implied: list[Implied]
) -> list[Label]:
    """In the order that the response declares, or else sorted."""
    if not implied:
        return classes
    every = [*classes, *(each.label for each in implied)]
    if declared:
        return [x for x in dict.fromkeys([*declared, *every]) if x in every]
    return sorted(every, key=lambda label: (isinstance(label, str), label))
