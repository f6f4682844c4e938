"""What a user should know about data that can be fitted."""

import numpy as np
import pandas as pd
from scipy import linalg

from mnpbridge.core.errors import DataError, DataWarning, listing, show, warn
from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.spread import cross_products, within_case_deviations

_OUTLIER_SDS = 20
# Beyond this many terms, the search for collinear ones would cost as much as the fit.
_MOST_TERMS_CHECKED = 1000


def audit(data: ChoiceData) -> None:
    """Refuse terms that cannot have an effect, and warn of whatever will rest on the prior."""
    _require_varying_attributes(data)
    _warn_of_rare_classes(data)
    _warn_of_empty_cells(data)
    names, matrix = list(data.coefficients.case_terms), data.design.case
    mean, sd, _, _ = data.case_spread
    constant = np.flatnonzero(sd == 0)
    intercept = constant[mean[constant] != 0][:1]
    idle = [names[j] for j in constant if j not in intercept]
    idle += [name for name, kind in data.variables.items() if len(kind.levels) == 1]
    if idle:
        warn(
            f"The columns {listing(idle)} are constant, so the data say nothing about them. "
            "Remove them.",
            DataWarning,
        )
    varying = np.flatnonzero(sd > 0)
    if len(varying) < min(len(matrix) - 1, _MOST_TERMS_CHECKED):
        # Wide data may get here by being mostly constant, with too many products to form.
        if len(names) <= _MOST_TERMS_CHECKED:
            gram = data.case_products[np.ix_(varying, varying)]
        else:
            gram = cross_products(matrix[:, varying], data.weights, mean[varying])
        if not len(intercept):
            gram += data.weights.sum() * np.outer(mean[varying], mean[varying])
        _warn_of_collinearity(gram, [names[j] for j in varying])
        _warn_of_outliers(data, varying)
    if 1 < len(data.coefficients.shared_terms) < min(len(matrix), _MOST_TERMS_CHECKED):
        deviations = within_case_deviations(data.design.shared, data.design.offered())
        shared = list(data.coefficients.shared_terms)
        deviations = deviations.reshape(-1, len(shared))
        _warn_of_collinearity(deviations.T @ deviations, shared)


def _require_varying_attributes(data: ChoiceData) -> None:
    shared = data.design.shared
    if not shared.size:
        return
    deviations = np.abs(within_case_deviations(shared, data.design.offered())).max(axis=(0, 1))
    flat = deviations <= 1e-14 * np.abs(shared).max(axis=(0, 1))
    if flat.any():
        raise DataError(
            f"The term {listing(np.array(data.coefficients.shared_terms)[flat])} never varies "
            "over the alternatives of a case, so a shared coefficient cancels out. Move it to "
            "the second part of the formula."
        )


def _warn_of_rare_classes(data: ChoiceData) -> None:
    counts = np.bincount(data.choice, data.weights, len(data.classes))
    base = data.coefficients.base
    for count, fault in ((0, "is never chosen"), (1, "has a single case")):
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
    found = [f"{show(label)} from the column {listing(names)}" for label, names in data.implied]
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
            seen[factor.codes, data.choice] = True
            level, alternative = np.nonzero(~seen & seen.any(axis=0))
            if len(level):
                more = f" (and {len(level) - 1:,} more such pairs)" if len(level) > 1 else ""
                warn(
                    f"The class {show(data.classes[alternative[0]])} never occurs where {name!r} "
                    f"is {show(factor.categories[level[0]])}{more}. The size of that effect rests "
                    "on the prior.",
                    DataWarning,
                )


def _warn_of_collinearity(gram: Array, names: list[str]) -> None:
    if len(names) < 2:
        return
    scale = np.sqrt(np.diag(gram))
    values, vectors = linalg.eigh(gram / np.outer(scale, scale))
    involved = np.abs(vectors[:, values < 1e-11]).max(axis=1, initial=0.0) > 1e-4
    if involved.any():
        warn(
            f"The columns {listing(np.array(names)[involved])} are collinear, so only the prior "
            "tells their coefficients apart. Remove one of them.",
            DataWarning,
        )


def _warn_of_outliers(data: ChoiceData, varying: Array) -> None:
    """Measured against the other cases, since an outlier inflates the SD of all."""
    count, found = data.weights.sum(), []
    mean, sd, lowest, highest = data.case_spread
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
