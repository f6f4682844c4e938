"""Labels that differ only in letter case or surrounding spaces."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mnpbridge.core.errors import DataWarning, listing, show, warn
from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Label


def warn_of(data: ChoiceData) -> None:
    """Warn of such classes and levels, and say so if a stray one is the base."""
    if groups := _alike(data.classes):
        counts = _counts(data.choice, data.classes)
        if data.layout.kind == "long":
            counts = data.design.offered().sum(axis=0)
        name = ", ".join(data.layout.alt) or data.response
        _warn(name, data.classes, groups, counts, [data.coefficients.base])
    for name, variable in data.variables.items():
        if name != data.layout.alt_variable and (groups := _alike(variable.levels)):
            counts = _counts(data.table.column(name).codes, variable.levels)
            _warn(name, variable.levels, groups, counts, _references(data, name))


def _alike(labels: Sequence[Label]) -> list[list[int]]:
    groups = defaultdict(list)
    for i, label in enumerate(labels):
        groups[str(label).strip().casefold()].append(i)
    return [group for group in groups.values() if len(group) > 1]


def _counts(codes: Array, labels: Sequence[Label]) -> Array:
    return np.bincount(codes[codes >= 0], minlength=len(labels))


def _references(data: ChoiceData, name: str) -> list[int]:
    """The level of a factor that alone has no dummy, if there is one."""
    layout = data.coefficients
    pieces = (
        piece.partition("[T.")
        for term in (*layout.case_terms, *layout.shared_terms, *layout.specific_terms)
        for piece in syntax.split(term, ":")
    )
    coded = {
        level[:-1]
        for factor, _, level in pieces
        if factor == name or name in syntax.declared_factors([factor])
    }
    absent = [i for i, level in enumerate(data.variables[name].levels) if str(level) not in coded]
    return absent if len(absent) == 1 else []


def _warn(
    name: str, labels: Sequence[Label], groups: list[list[int]], counts: Array, bases: list[int]
) -> None:
    alike = [listing(labels[i] for i in group) for group in groups]
    message = (
        f"Column {name!r} has labels that differ only in case or spaces, and they are kept apart: "
        f"{'; '.join(alike[:5])}. Merge them if they mean the same."
    )
    for base in bases:
        twins = [i for group in groups if base in group for i in group if i != base]
        if twins and counts[base] <= counts[twins].max():
            message += (
                f" The stray spelling {show(labels[base])} is the base, against which all the "
                "others are measured."
            )
    warn(message, DataWarning)
