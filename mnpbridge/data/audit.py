"""What a user should know about data that can be fitted."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, listing, show, warn
from mnpbridge.core.types import Array
from mnpbridge.data import collinear, lookalikes, syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.column_stats import column_stats

_OUTLIER_SDS = 20
_OUTSIDE_IS_UNSEEN = (
    " All terms of the outside option are zero, so give the other alternatives the term, with !=."
)


def audit(data: ChoiceData) -> None:
    """Refuse terms that cannot have an effect, and warn of whatever will rest on the prior."""
    _require_varying_attributes(data)
    lookalikes.warn_of(data)
    _warn_of_rare_classes(data)
    _warn_of_empty_cells(data)
    _warn_of_added_booleans(data)
    idle = collinear.idle_terms(data)
    idle += [name for name, kind in data.variables.items() if len(kind.levels) == 1]
    if idle:
        warn(
            f"The columns {listing(idle)} are constant, so the data say nothing about them. "
            "Remove them.",
            DataWarning,
        )
    if (found := collinear.find(data)).terms:
        warn(
            f"{found.describe()}, so only the prior tells their coefficients apart. Remove one of "
            "them.",
            DataWarning,
        )
    varying = np.flatnonzero(data.case_stats.sd > 0)
    if len(varying) < min(len(data.design) - 1, collinear.MOST_CHECKED):
        _warn_of_outliers(data, varying)
    _warn_of_far_attributes(data)


def _require_varying_attributes(data: ChoiceData) -> None:
    if not data.design.shared.size:
        return
    flat = data.shared_stats.largest_deviation <= 1e-14 * data.shared_stats.largest
    flat &= ~data.coefficients.is_fixed[data.coefficients.shared_at]
    if flat.any():
        raise DataError(
            f"The term {listing(np.array(data.coefficients.shared_terms)[flat])} never varies "
            "over the alternatives of a case, so a shared coefficient cancels out. Move it to "
            "the second part of the formula." + _OUTSIDE_IS_UNSEEN * data.table.has_outside
        )


def _warn_of_rare_classes(data: ChoiceData) -> None:
    (cases, winners), base = data.wins, data.coefficients.base
    counts = np.bincount(winners, data.counts[cases], len(data.classes))
    faults = "is never chosen", "has a single case"
    if data.ranks is not None:
        faults = "is never ranked ahead of another", "is ranked ahead of another in a single case"
    for count, fault in enumerate(faults):
        if rare := [data.classes[i] for i in np.flatnonzero(counts == count)]:
            message = f"The class {listing(rare)} {fault}, so its coefficients rest on the prior."
            if counts[base] == count:
                message += (
                    f" {show(data.classes[base])} is the base, against which all other classes are "
                    "measured; base= chooses another."
                )
            if count == 0 and data.implied:
                message += _origins(data)
            warn(message, DataWarning)
    if counts.max() >= 0.995 * counts.sum():
        warn(
            f"The class {show(data.classes[counts.argmax()])} has "
            f"{counts.max() / counts.sum():.1%} of the cases; all is learnt from the other "
            f"{counts.sum() - counts.max():,.0f}.",
            DataWarning,
        )


def _origins(data: ChoiceData) -> str:
    """Nothing but its name tells `price_tram` from a helper such as `price_paid`."""
    found = [f"{show(each.label)} from the column {listing(each.columns)}" for each in data.implied]
    return (
        f" Only names of columns tell of these alternatives: {'; '.join(found)}. If such a column "
        "is no alternative's, it distorts all estimates: drop or rename it."
    )


def _warn_of_empty_cells(data: ChoiceData) -> None:
    part = data.encoder.parts[0] or ""
    declared = syntax.declared_factors([part])
    plain = {use.name for use in syntax.uses(part) if use.inside is None}
    for name, column in data.table.covariates.items():
        if name in declared or (name in plain and data.variables[name].kind != "number"):
            factor = pd.Categorical(column)
            seen = np.zeros((len(factor.categories), len(data.classes)), bool)
            seen[factor.codes[data.wins[0]], data.wins[1]] = True
            level, alternative = np.nonzero(~seen & seen.any(axis=0))
            if len(level):
                verb = "occurs" if data.ranks is None else "beats another"
                more = f" (and {len(level) - 1:,} more such pairs)" if len(level) > 1 else ""
                warn(
                    f"The class {show(data.classes[alternative[0]])} never {verb} where {name!r} "
                    f"is {show(factor.categories[level[0]])}{more}. The size of that effect rests "
                    "on the prior.",
                    DataWarning,
                )


def _warn_of_added_booleans(data: ChoiceData) -> None:
    """R counts the true ones, where NumPy's + is an "or"."""
    booleans = set(data.encoder.booleans)
    text = " + ".join(part for part in data.encoder.parts if part) if len(booleans) > 1 else ""
    for (left, a), (right, b) in pairwise(syntax.named(text)):
        before, after = text[: left.start()].rstrip(), text[right.end() :].lstrip()
        is_sum = text[left.end() : right.start()].strip() == "+" and a.inside is not None
        is_alone = before.endswith(("(", "{", ",")) and not after.startswith(("*", "/"))
        names = {token["quoted"] or token["name"] for token in (left, right)}
        if is_sum and is_alone and names <= booleans:
            warn(
                f"The columns {a.name!r} and {b.name!r} hold True and False, so their sum is true "
                f"if either is, and never 2. To count them, write 1 * {left[0]} + {right[0]}; for "
                f"either, {left[0]} | {right[0]}.",
                DataWarning,
            )


def _warn_of_outliers(data: ChoiceData, varying: Array) -> None:
    """Measured against the other cases, since an outlier inflates the SD of all."""
    count, found = data.weights.sum(), []
    mean, sd, lowest, highest = data.case_stats
    for j in varying if count >= 10 else []:
        column = data.design.case[:, j]
        farthest = highest[j] if highest[j] - mean[j] >= mean[j] - lowest[j] else lowest[j]
        gap = (farthest - mean[j]) * count / (count - 1)
        rest = np.sqrt(max(sd[j] ** 2 * count / (count - 1) - gap**2 / count, 0.0))
        if abs(gap) > _OUTLIER_SDS * rest and len(pd.unique(column)) > 2:
            i = (column == farthest).argmax()
            name, case = data.coefficients.case_terms[j], show(data.table.index[i])
            found.append(f"{name!r} is {column[i]:g} in case {case}")
    if found:
        warn(
            f"Outliers more than {_OUTLIER_SDS} SDs from the other cases: {'; '.join(found[:5])}. "
            "One such case can decide a probit coefficient; check the value.",
            DataWarning,
        )


def _has_no_far_value(cells: Array) -> bool:
    """A quick proof, without copies: a far value has about half of all the squared deviations."""
    mean, _, lowest, highest = stats = column_stats(
        cells[:, None], np.broadcast_to(1.0, len(cells))
    )
    return bool(
        np.maximum(highest - mean, mean - lowest)[0] < 0.5 * np.sqrt(len(cells)) * stats.sd[0]
    )


def _warn_of_far_attributes(data: ChoiceData) -> None:
    """Even on an alternative that was not chosen, a far value sets the default prior's scale."""
    layout, offered, found = data.coefficients, data.table.described, []
    parts = (data.design.shared, layout.shared_terms), (data.design.specific, layout.specific_terms)
    for values, names in parts if len(data.design) >= 10 else []:
        for j, name in enumerate(names):
            cells = values[:, :, j]
            cells = cells.reshape(-1) if offered.all() else cells[offered]
            if _has_no_far_value(cells):
                continue
            at = np.abs(cells - cells.mean()).argmax()
            rest = np.delete(cells, at)
            # Rare large values, such as a discount, are no error unless one outweighs all others.
            is_far = (cells[at] - rest.mean()) ** 2 > max(_OUTLIER_SDS**2, len(rest)) * rest.var()
            if is_far and len(pd.unique(cells)) > 2:
                i, alternative = np.argwhere(offered)[at]
                where = f"{show(data.classes[alternative])} in case {show(data.table.index[i])}"
                found.append(f"{name!r} is {cells[at]:g} for {where}")
    if found:
        warn(
            f"Outliers more than {_OUTLIER_SDS} SDs from the other values: {'; '.join(found[:5])}. "
            "One such value can decide a coefficient, and shrinks it under the default prior; "
            "check it. An alternative that is not on offer belongs in available=.",
            DataWarning,
        )
