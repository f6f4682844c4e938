"""The alternatives of wide data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, listing, show, suggestion, warn
from mnpbridge.data import columns, frames, syntax, terms, wide_hints, wide_names
from mnpbridge.data.columns import Label
from mnpbridge.data.formula_names import name_parts
from mnpbridge.data.layouts import Layout
from mnpbridge.data.wide_names import Implied


def stated(option: Any) -> tuple[list[Label], dict[Label, Label]]:
    """The option `alternatives`: their names in order, and the name for each code."""
    if isinstance(option, frames.NamedVector):
        option = list(option.values)
    if isinstance(option, pd.Series):
        raise DataError(
            "alternatives is a Series. Pass its .to_dict() if its index holds the response's "
            "codes, or else its .tolist()."
        )
    if isinstance(option, str | set | frozenset) or not np.iterable(option):
        raise DataError(
            "alternatives must be a list of names, or a mapping from the response's codes to the "
            f"names in the columns; not {option!r:.60}."
        )
    pairs = (
        list(option.items()) if isinstance(option, Mapping) else [(each, each) for each in option]
    )
    if odd := [x for pair in pairs for x in pair if not np.isscalar(x) or pd.isna(x)]:
        raise DataError(f"alternatives holds {odd[0]!r:.60}, which is no name or code.")
    codes = {columns.plain_label(code): columns.plain_label(name) for code, name in pairs}
    names = list(dict.fromkeys(codes.values()))
    if len(codes) < len(pairs) or len(set(map(str, names))) < len(names):
        raise DataError(f"alternatives names one of them twice: {listing(x for _, x in pairs)}.")
    if len(names) < 2:
        raise DataError(f"alternatives must name at least two, not {len(names)}.")
    return names, codes


def decoded(series: pd.Series, names: list[Label], codes: Mapping[Label, Label]) -> pd.Categorical:
    """The response, by the alternatives' names."""
    name = str(series.name)
    labels = columns.without_unused(columns.labels_of(series, name))
    if unknown := [code for code in labels.categories if code not in codes]:
        count = labels.isin(unknown).sum()
        if count < (labels.codes >= 0).sum():
            remedy = (
                f"{suggestion(unknown[0], codes, or_list=False)} Add it, or remove those cases: "
                f"data[data[{name!r}].isin({list(codes)})]."
            )
        elif set(map(str, unknown)) & set(map(str, codes)):
            remedy = "One is text and the other numbers. Give them one type."
        elif set(unknown) <= set(names):
            remedy = (
                "The mapping goes from the response's codes to the names in the columns: turn it "
                "round. If the response holds the names already, give them as a list."
            )
        else:
            remedy = (
                "Give a mapping from each of the response's codes to its name in the columns: "
                f"alternatives={{{show(unknown[0])}: name, ...}}."
            )
        raise DataError(
            f"Column {name!r} holds {listing(unknown)} in {count:,} cases, and alternatives= has "
            f"only {listing(codes)}. {remedy.strip()}"
        )
    places = np.array([*(names.index(codes[code]) for code in labels.categories), -1])
    return pd.Categorical.from_codes(places[labels.codes], columns.label_index(names))


def declared(series: pd.Series) -> list[Label]:
    """The categories of a response that has any."""
    is_declared = isinstance(series.dtype, pd.CategoricalDtype)
    return list(map(columns.plain_label, series.cat.categories)) if is_declared else []


def with_flags(layout: Layout, frame: pd.DataFrame, classes: list[Label]) -> Layout:
    """An alternative without a flag is always on offer, if some other has one."""
    if (stem := layout.available) is None:
        return layout
    found = wide_names.columns_of(stem, frame.columns, classes, layout.sep)
    if all(found) or not any(found):
        return layout
    wide_hints.require_no_misspelling(stem, frame.columns, classes, layout.sep)
    unflagged = [j for j, name in enumerate(found) if not name]
    warn(
        f"available={stem!r} has no column for {listing(classes[j] for j in unflagged)}, which "
        "is taken to be on offer in every case.",
        DataWarning,
    )
    return replace(layout, lacking=tuple((stem, j, 1.0) for j in unflagged))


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
                "drop or rename the column if it is no alternative's. alternatives= settles which "
                "there are.",
                DataWarning,
            )
    implied = [each for each in found if each.is_complete]
    for each in implied if layout.available else []:
        flags = wide_names.options(str(layout.available), each.label, layout.sep)
        if not any(name in frame.columns for name in flags):
            raise DataError(
                f"{each.describe()}, but the data have no column {flags[0]!r}. Add that, or drop "
                "or rename the column if it is no alternative's. alternatives= settles which there "
                "are."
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
