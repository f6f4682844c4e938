"""What a user should know about data that can be fitted."""

import numpy as np
import pandas as pd
from scipy import linalg

from mnpbridge.core.errors import DataError, DataWarning, listing, show, warn
from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.choices import ChoiceData

_OUTLIER_SDS = 20
# Beyond this many terms, the search for collinear ones would cost as much as the fit.
_MOST_TERMS_CHECKED = 1000


def spread(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means and SDs of columns. An SD that is only rounding is exactly zero."""
    share = weights / weights.sum()
    mean = share @ matrix
    sd = np.sqrt(
        [share @ (column - centre) ** 2 for column, centre in zip(matrix.T, mean, strict=True)]
    )
    constant = np.ptp(matrix, axis=0) <= 1e-14 * np.abs(mean)
    return np.where(constant, matrix[0], mean), np.where(constant, 0.0, sd)


def within_case_deviations(attributes: Array, offered: Array) -> Array:
    """Attributes less their mean over the alternatives on offer, and zero for the others."""
    share = offered / offered.sum(axis=1, keepdims=True)
    mean = np.einsum("nl,nlk->nk", share, attributes)
    return (attributes - mean[:, None]) * offered[:, :, None]


def audit(data: ChoiceData) -> None:
    """Refuse terms that cannot have an effect, and warn of whatever will rest on the prior."""
    _require_varying_attributes(data)
    _warn_of_rare_classes(data)
    _warn_of_empty_cells(data)
    names, matrix = list(data.coefficients.case_terms), data.design.case
    mean, sd = spread(matrix, data.weights)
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
        centred = matrix.T[varying].T
        centred -= mean[varying] * len(intercept)
        _warn_of_collinearity(centred, [names[j] for j in varying])
        _warn_of_outliers(data, varying, mean, sd)
    if 1 < len(data.coefficients.shared_terms) < min(len(matrix), _MOST_TERMS_CHECKED):
        deviations = within_case_deviations(data.design.shared, data.design.offered())
        shared = list(data.coefficients.shared_terms)
        _warn_of_collinearity(deviations.reshape(-1, len(shared)), shared)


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
    for count, fault in ((0, "is never chosen"), (1, "has a single case")):
        if rare := [data.classes[i] for i in np.flatnonzero(counts == count)]:
            warn(
                f"The class {listing(rare)} {fault}, so its coefficients rest on the prior.",
                DataWarning,
            )
    if counts.max() >= 0.995 * counts.sum():
        warn(
            f"The class {show(data.classes[counts.argmax()])} has "
            f"{counts.max() / counts.sum():.1%} of the cases; all is learnt from the other "
            f"{counts.sum() - counts.max():,.0f}.",
            DataWarning,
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


def _warn_of_collinearity(matrix: Array, names: list[str]) -> None:
    if len(names) < 2:
        return
    gram = matrix.T @ matrix
    scale = np.sqrt(np.diag(gram))
    values, vectors = linalg.eigh(gram / np.outer(scale, scale))
    involved = np.abs(vectors[:, values < 1e-11]).max(axis=1, initial=0.0) > 1e-4
    if involved.any():
        warn(
            f"The columns {listing(np.array(names)[involved])} are collinear, so only the prior "
            "tells their coefficients apart. Remove one of them.",
            DataWarning,
        )


def _warn_of_outliers(data: ChoiceData, varying: Array, mean: Array, sd: Array) -> None:
    """Measured against the other cases, since an outlier inflates the SD of all."""
    count, found = data.weights.sum(), []
    for j in varying if count >= 10 else []:
        column = data.design.case[:, j]
        i = max(column.argmax(), column.argmin(), key=lambda i: abs(column[i] - mean[j]))
        gap = (column[i] - mean[j]) * count / (count - 1)
        rest = np.sqrt(max(sd[j] ** 2 * count / (count - 1) - gap**2 / count, 0.0))
        if abs(gap) > _OUTLIER_SDS * rest and len(pd.unique(column)) > 2:
            name, case = data.coefficients.case_terms[j], show(data.table.index[i])
            found.append(f"{name!r} is {column[i]:g} in case {case}")
    if found:
        warn(
            f"Outliers more than {_OUTLIER_SDS} SDs from the other cases: {'; '.join(found[:5])}. "
            "One such case can decide a probit coefficient; check the value.",
            DataWarning,
        )
