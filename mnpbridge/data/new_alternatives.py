"""Alternatives that new data have and the fitted data did not, and the other way round."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.checks import MAX_CLASSES
from mnpbridge.core.errors import DataError, DataWarning, listing, show, suggestion, warn
from mnpbridge.core.types import Array
from mnpbridge.data import columns, long_keys, wide_hints, wide_names
from mnpbridge.data.columns import Label
from mnpbridge.data.design import Design
from mnpbridge.data.rows import pick
from mnpbridge.data.wide_names import Implied

if TYPE_CHECKING:
    from mnpbridge.data.choices import ChoiceData

_REMEDY = "Fit the model with it, or drop or rename the column if it is no alternative's."


class Newcomer(NamedTuple):
    """An alternative that was not fitted."""

    label: Label
    fault: str  # for a model that cannot predict it; "" if that may pass over it with a warning


def find(data: "ChoiceData", frame: pd.DataFrame) -> list[Newcomer]:
    """Not those that differ from a fitted one only in case or type, which are mistakes."""
    found = {"long": _of_long, "wide": _of_wide}.get(data.layout.kind, lambda *_: [])(data, frame)
    known = {_bare(label) for label in data.classes}
    return [each for each in found if _bare(each.label) not in known]


def added(data: "ChoiceData", labels: list[Label]) -> "ChoiceData":
    """The same cases, to which these further alternatives were never on offer."""
    classes, layout, table = (*data.classes, *labels), data.layout, data.table
    if len(classes) > MAX_CLASSES:
        raise DataError(
            f"The new data bring the alternatives to {len(classes):,}; the limit is {MAX_CLASSES}."
        )

    def padded(values: Array, filler: float = 0) -> Array:
        widths = [(0, 0), (0, len(labels)), (0, 0)][: values.ndim]
        return np.pad(values, widths, constant_values=filler)

    cells = padded(np.arange(table.available.size).reshape(table.available.shape), -1).ravel()
    attributes = {name: pick(column, cells) for name, column in table.attributes.items()}
    variables, available = dict(data.variables), padded(table.available)
    if (alt := layout.alt_variable) in attributes and variables[alt].kind == "factor":
        variables[alt] = variables[alt]._replace(levels=(*variables[alt].levels, *labels))
        attributes[alt] = attributes[alt].set_categories(columns.label_index(variables[alt].levels))
    if layout.kind == "wide" and layout.available is not None:  # They need no flag.
        flags = ((layout.available, j, 1.0) for j in range(len(data.classes), len(classes)))
        layout = replace(layout, lacking=(*layout.lacking, *flags))
    case, shared, specific = data.design.parts
    return replace(
        data,
        layout=layout,
        variables=variables,
        encoder=data.checked_encoder,
        table=replace(table, attributes=attributes, available=available),
        design=Design(case, padded(shared), padded(specific), available, table.times),
        coefficients=replace(data.coefficients, classes=classes),
        ranks=None if data.ranks is None else padded(data.ranks + 1) - 1,
    )


def removed(data: "ChoiceData", frame: pd.DataFrame) -> list[int]:
    """Of wide data: those without any of their attributes' columns, unless a flag offers them."""
    layout, lacking = data.layout, data.layout.lacking_by_name()

    def column(stem: str, j: int) -> str:
        return wide_names.columns_of(stem, frame.columns, [data.classes[j]], layout.sep)[0]

    stems = [name for name in data.table.attributes if name != layout.alt_variable]
    own = [[x for x in stems if j not in lacking.get(x, ())] for j in range(len(data.classes))]
    gone = [j for j, needed in enumerate(own) if needed and not any(column(x, j) for x in stems)]
    if len(gone) == sum(map(bool, own)):
        return []
    for j in list(gone):
        for stem in own[j]:
            wide_hints.require_no_misspelling(stem, frame.columns, [data.classes[j]], layout.sep)
        flag = layout.available and column(layout.available, j)
        if flag and columns.flags_of(columns.column_of(frame, flag), flag).any():
            gone.remove(j)
    return gone


def check_wide(data: "ChoiceData", frame: pd.DataFrame) -> None:
    """Refuse or warn of columns that describe alternatives which `data` does not have."""
    for new in _described(data, frame):
        if new.is_complete and not _may_be_helpers(data, new):
            raise DataError(f"{_unfitted(data, new)} {_REMEDY}")
        warn(f"{_unfitted(data, new)} The predictions leave it out. {_REMEDY}", DataWarning)


def _of_long(data: "ChoiceData", frame: pd.DataFrame) -> list[Newcomer]:
    layout, fitted = data.layout, listing(data.classes)
    case = np.zeros(0, int) if layout.alt else long_keys.cases(frame, layout.case)[0]
    labels = map(columns.plain_label, long_keys.alternatives(frame, layout.alt, case).categories)

    def fault(label: Label) -> str:
        if not layout.alt:
            return f"A case has {label} rows, which is more than any fitted one had."
        return (
            f"Column {listing(layout.alt)} holds {show(label)}, which is not among the fitted "
            f"levels ({fitted}). {suggestion(label, data.classes, or_list=False)}".strip()
        )

    return [Newcomer(label, fault(label)) for label in labels if label not in data.classes]


def _of_wide(data: "ChoiceData", frame: pd.DataFrame) -> list[Newcomer]:
    return [
        Newcomer(new.label, "" if _may_be_helpers(data, new) else _unfitted(data, new))
        for new in _described(data, frame)
        if new.is_complete and not (data.helpers is None and _may_be_helpers(data, new))
    ]


def _described(data: "ChoiceData", frame: pd.DataFrame) -> list[Implied]:
    helpers = data.helpers or frozenset()
    return [new for new in data.other_alternatives(frame) if not helpers.issuperset(new.columns)]


def _unfitted(data: "ChoiceData", new: Implied) -> str:
    return f"{new.describe()}, which is not among the fitted ones ({listing(data.classes)})."


def _may_be_helpers(data: "ChoiceData", new: Implied) -> bool:
    """Saved fits can have ignored any name in their own table but the form `price.tram`."""
    if data.helpers is not None and not data.is_loaded:
        return False
    sep, text = data.layout.sep, str(new.label)
    text = text if isinstance(new.label, str) else text.removesuffix(".0")
    is_plain = sep not in text and (isinstance(new.label, str) or text.isdigit())
    plain = {stem + sep + text for stem in data.table.attributes}
    return not (is_plain and plain.issuperset(new.columns))


def _bare(label: Label) -> str:
    return str(label).strip().casefold().removesuffix(".0")
