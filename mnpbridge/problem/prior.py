"""Gaussian priors on the coefficients."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, DataWarning, listing, show, suggestion, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.collinear import intercept_and_idle
from mnpbridge.data.column_stats import offered_stats, units, within_case_deviations
from mnpbridge.data.design import Coefficients
from mnpbridge.data.r_objects import coefficients_from_r
from mnpbridge.numerics import covariances
from mnpbridge.problem.basis import Basis, PriorBlock

#: The default prior's SD for a contrast of two classes, per SD of a covariate.
DEFAULT_SCALE = 2.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """N(mean, diag(scale²)) or N(mean, cov), on the coefficients in the user's units.

    `mean` and `scale` are numbers, arrays in the order of `results.params`, or mappings whose
    keys are terms or (alternative, term) pairs. A mean that a mapping leaves out is 0. `cov` is
    a matrix in that order, or a DataFrame labelled like `results.cov_params()`.

    >>> prior = Prior(mean={"price": -1.0}, scale={"Intercept": 5.0, "price": 0.5})
    """

    mean: Any = 0.0
    scale: Any = None
    cov: Any = None

    def __post_init__(self) -> None:
        if (self.scale is None) == (self.cov is None):
            raise DataError("A Prior takes either scale or cov, and not both.")
        if checks.is_number(self.scale):
            _require_scales(np.array([self.scale], float))


def read(prior: Any, data: ChoiceData) -> tuple[Basis, str]:
    """The basis for the option `prior`, and how a summary names it. A `Prior` is `in_order`."""
    if prior is None or (isinstance(prior, str) and prior == "evidence"):
        return default_basis(data), f"default, scale {DEFAULT_SCALE}"
    if isinstance(prior, Prior):
        return _given_basis(prior, data.coefficients), "Gaussian, as given"
    if not checks.is_number(prior):
        raise DataError(
            f"prior={show(prior)} is not valid. Give None, a number, a Prior or 'evidence'."
        )
    basis = _given_basis(in_order(Prior(scale=prior), data.coefficients), data.coefficients)
    _warn_if_dominant(prior, data)
    return basis, f"N(0, {prior:g}^2)"


def default_basis(data: ChoiceData) -> Basis:
    """Independent N(0, 2.5²/2) for all L classes, on centred terms of unit SD."""
    layout, design, sd_each = data.coefficients, data.design, DEFAULT_SCALE / math.sqrt(2)
    mix = np.linalg.cholesky(np.eye(len(layout.others)) + 1.0)
    mean, sd, _, _ = data.case_stats
    intercept = intercept_and_idle(data)[0]
    scale = sd_each / units(mean, sd, centred=bool(len(intercept)))
    root = sparse.diags_array(scale).tolil()
    for j in intercept:
        root[[j], :] = np.where(np.arange(len(mean)) == j, scale, -scale * mean / mean[j])
    case = PriorBlock(layout.case_at, mix, root.tocsr())
    offered = design.offered()
    shared_scale = np.zeros(0)
    if layout.shared_terms:
        shared_scale = sd_each / data.shared_stats.sd
    if not layout.specific_terms:
        return Basis(np.zeros(layout.size), case, _dense(layout.shared_at, _diagonal(shared_scale)))

    # Centring an attribute moves the constants, so here the blocks do not stay apart.
    full = sparse.lil_array((layout.size, layout.size))
    if case.at.size:
        full[np.ix_(case.at.ravel(), case.at.ravel())] = sparse.kron(mix, case.root).toarray()
    full[layout.shared_at, layout.shared_at] = shared_scale
    for alternative, at in enumerate(layout.specific_at):
        centre, width, _, _ = offered_stats(design.specific, offered, data.weights, alternative)
        scale = sd_each / units(centre, width, centred=bool(len(intercept)))
        full[at, at] = scale
        gain = (layout.others == alternative).astype(float) - (alternative == layout.base)
        for j in intercept:
            full[np.ix_(layout.case_at[:, j], at)] = -np.outer(gain, centre * scale / mean[j])
    return _unstructured(np.zeros(layout.size), full.tocsr(), layout)


def in_order(prior: Prior, layout: Coefficients) -> Prior:
    """The same prior, as new arrays in the order of the coefficients."""
    prior = Prior(**{name: coefficients_from_r(x, layout) for name, x in vars(prior).items()})
    mean = _by_coefficient("The prior's mean", prior.mean, layout, fill=0.0)
    if prior.cov is not None:
        return Prior(mean=mean, cov=_prior_cov(prior.cov, layout).copy())
    scale = _by_coefficient("The prior's scale", prior.scale, layout, fill=None)
    _require_scales(scale)
    return Prior(mean=mean, scale=scale)


def _given_basis(prior: Prior, layout: Coefficients) -> Basis:
    """A prior that the user spelt out, after `in_order`."""
    mean, scale = prior.mean, prior.scale
    if prior.cov is not None:
        return _unstructured(mean, sparse.csr_array(np.linalg.cholesky(prior.cov)), layout)
    by_class = scale[layout.case_at]
    if (by_class != by_class[0]).any():
        return _unstructured(mean, _diagonal(scale), layout)
    rest = np.concatenate([layout.specific_at.ravel(), layout.shared_at])
    case = PriorBlock(layout.case_at, np.eye(len(by_class)), _diagonal(by_class[0]))
    return Basis(mean, case, _dense(rest, _diagonal(scale[rest])))


def _warn_if_dominant(scale: float, data: ChoiceData) -> None:
    """Warn where a term's units or origin turn N(0, scale²) into a tight prior."""
    layout, design = data.coefficients, data.design
    mean, sd, _, _ = data.case_stats
    # A slope on a term far from zero needs a large intercept, which the prior forbids too.
    reach = [sd / np.maximum(np.abs(mean), 1.0)]
    for attributes in (design.shared, design.specific):
        if attributes.size:
            deviations = within_case_deviations(attributes, design.offered())
            reach.append(np.sqrt((deviations**2).mean(axis=(0, 1))))
    names = np.array([*layout.case_terms, *layout.shared_terms, *layout.specific_terms])
    sizes = np.concatenate(reach)
    tight = (sizes > 0) & (sizes < 0.05) & (scale * sizes < min(0.1, 5 / data.weights.sum() ** 0.5))
    if tight.any():
        warn(
            f"prior={scale:g} dominates the data for {listing(names[tight])}: given the units and "
            f"origin, it allows an effect of only about {scale * sizes[tight].min():.1g} per SD. "
            "Standardise such terms, or use the default prior.",
            DataWarning,
        )


def _diagonal(values: Array) -> sparse.csr_array:
    places = np.arange(len(values))
    return sparse.csr_array((values, (places, places)), shape=(len(values), len(values)))


def _dense(positions: Array, root: sparse.csr_array) -> PriorBlock:
    return PriorBlock(positions[None], np.eye(1), root)


def _unstructured(mean: Array, root: sparse.csr_array, layout: Coefficients) -> Basis:
    empty = PriorBlock(layout.case_at[:, :0], np.eye(len(layout.others)), _diagonal(np.zeros(0)))
    return Basis(mean, empty, _dense(np.arange(layout.size), root))


def _require_scales(scale: Array) -> None:
    wrong = ~((scale >= 1e-100) & (scale <= 1e100))
    if wrong.any():
        raise DataError(
            f"The prior's scale must be positive and finite, not {show(scale[wrong][0])}."
        )


def _by_coefficient(name: str, value: Any, layout: Coefficients, fill: float | None) -> Array:
    if not isinstance(value, Mapping | pd.Series):
        array = checks.finite_array(name, value)
        if array.shape not in ((), (layout.size,)):
            raise DataError(f"{name} has shape {array.shape}, for {layout.size} coefficients.")
        return np.broadcast_to(array, layout.size).copy()
    pairs = list(layout.index)
    terms = dict.fromkeys(term for _, term in pairs)
    valid, given = {*pairs, *terms}, dict(value.items())
    for key in given:
        if key not in valid:
            hint = suggestion(key, pairs if isinstance(key, tuple) else terms)
            raise DataError(f"{name} names {key!r}, which is no coefficient. {hint}")
    values = [given.get(pair, given.get(pair[1], fill)) for pair in pairs]
    if absent := [pair for pair, found in zip(pairs, values, strict=True) if found is None]:
        raise DataError(f"{name} has no value for {listing(absent)}.")
    return checks.finite_array(name, values)


def coefficient_vector(params: Any, layout: Coefficients) -> Array:
    """Values for all coefficients, by label or in their order."""
    params = coefficients_from_r(params, layout)
    if np.ndim(params) == 0 and not isinstance(params, Mapping):
        raise DataError(f"params must hold {layout.size} values, not one number.")
    return _by_coefficient("params", params, layout, fill=None)


def _prior_cov(cov: Any, layout: Coefficients) -> Array:
    name = "The prior's cov"
    if isinstance(cov, pd.DataFrame):
        cov = aligned_matrix(name, cov, list(layout.index))
    matrix = checks.finite_array(name, cov)
    if matrix.shape != (layout.size, layout.size):
        raise DataError(f"{name} has shape {matrix.shape}, for {layout.size} coefficients.")
    return covariances.positive_definite(name, matrix)


def aligned_matrix(name: str, frame: pd.DataFrame, labels: Sequence[object]) -> Array:
    """A labelled square matrix with its rows and columns in the order of `labels`."""
    orders = []
    for axis in (list(frame.index), list(frame.columns)):
        place = {label: i for i, label in enumerate(axis)}
        if len(axis) != len(labels) or any(label not in place for label in labels):
            raise DataError(
                f"{name} is labelled {listing(axis)}; its rows and columns must be "
                f"{listing(labels)}."
            )
        orders.append([place[label] for label in labels])
    return frame.to_numpy()[np.ix_(*orders)]
