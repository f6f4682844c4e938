"""Gaussian priors on the coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, DataWarning, listing, show, suggestion, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.column_stats import within_case_deviations
from mnpbridge.data.design import Coefficients
from mnpbridge.data.r_objects import coefficients_from_r
from mnpbridge.numerics import covariances
from mnpbridge.problem.basis import Basis, PriorBlock
from mnpbridge.problem.default_prior import (
    DEFAULT_SCALE,
    default_basis,
    dense_block,
    nonzero_columns,
    unstructured,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """N(mean, diag(scale²)) or N(mean, cov), on the coefficients in the user's units.

    `mean` and `scale` are numbers, arrays in the order of `results.params`, or mappings whose
    keys are terms or (alternative, term) pairs. `cov` is a matrix in that order, or a DataFrame
    labelled like `results.cov_params()`. What the labels leave out keeps the default prior.

    >>> prior = Prior(mean={"price": -1.0}, scale={"price": 0.5})
    """

    mean: Any = 0.0
    scale: Any = None
    cov: Any = None

    def __post_init__(self) -> None:
        count = (self.scale is not None) + (self.cov is not None)
        if count == 2 or not (count or isinstance(self.mean, Mapping | pd.Series)):
            raise DataError("A Prior takes either scale or cov, and not both.")
        if checks.is_number(self.scale):
            _require_scales(np.array([self.scale], float))


def read(prior: Any, data: ChoiceData) -> tuple[Basis, str]:
    """The basis for the option `prior`, and how a summary names it. A `Prior` is `in_order`."""
    if prior is None or (isinstance(prior, str) and prior == "evidence"):
        return default_basis(data), f"default, scale {DEFAULT_SCALE}"
    if isinstance(prior, Prior):
        label = "partly given" if is_partial(prior) else "Gaussian, as given"
        return _given_basis(prior, data), label
    if not checks.is_number(prior):
        raise DataError(
            f"prior={show(prior)} is not valid. Give None, a number, a Prior or 'evidence'."
        )
    basis = _given_basis(in_order(Prior(scale=prior), data.coefficients), data)
    _warn_if_dominant(prior, data)
    return basis, f"N(0, {prior:g}^2)"


def in_order(prior: Prior, layout: Coefficients) -> Prior:
    """The same prior, as new arrays in the coefficients' order; NaN where the default holds."""
    prior = Prior(**{name: coefficients_from_r(x, layout) for name, x in vars(prior).items()})
    mean = _by_coefficient("The prior's mean", prior.mean, layout, fill=np.nan)
    if prior.cov is not None:
        found = Prior(cov=_prior_cov(prior.cov, layout))
    else:
        scale = {} if prior.scale is None else prior.scale
        found = Prior(scale=_by_coefficient("The prior's scale", scale, layout, fill=np.nan))
        _require_scales(found.scale[~np.isnan(found.scale)])
    is_left = np.isnan(_spreads(found))
    if (
        is_left.any()
        and not isinstance(prior.mean, Mapping | pd.Series)
        and not np.ndim(prior.mean)
    ):
        if mean.any():
            raise DataError(
                f"The prior names only some coefficients, and mean={show(prior.mean)} does not say "
                "which it is for. Give the mean by label too."
            )
        mean[is_left] = np.nan
    return replace(found, mean=np.where(is_left, mean, np.nan_to_num(mean)))


def is_partial(prior: Any) -> bool:
    """Whether a prior that is `in_order` leaves some coefficients to the default."""
    return isinstance(prior, Prior) and bool(np.isnan(_spreads(prior)).any())


def is_left_to_default(prior: Any, layout: Coefficients) -> Array:
    """(Q,) flags, for the option `prior` where a `Prior` is `in_order`."""
    return (
        np.isnan(_spreads(prior))
        if isinstance(prior, Prior)
        else np.full(layout.size, prior is None)
    )


def with_fixed(option: Any, layout: Coefficients) -> Coefficients:
    """With the option `fixed`."""
    if option is None:
        return layout
    if not isinstance(option := coefficients_from_r(option, layout), Mapping | pd.Series):
        raise DataError(
            "fixed must map terms, or (alternative, term) pairs, to their values, as in "
            f"fixed={{'price': -1}}; not {option!r:.60}."
        )
    values = _by_coefficient("fixed", option, layout, fill=np.nan)
    if layout.fixed is not None:
        values = np.where(layout.is_fixed, layout.fixed, values)
    if not np.isnan(values).any():
        raise DataError(
            "fixed holds every coefficient, so none is left to estimate. Free one; loglike() gives "
            "the likelihood at any values."
        )
    return layout if np.isnan(values).all() else replace(layout, fixed=values)


def _spreads(prior: Prior) -> Array:
    return prior.scale if prior.cov is None else np.diag(prior.cov)


def _given_basis(prior: Prior, data: ChoiceData) -> Basis:
    """A prior that the user spelt out, after `in_order`."""
    layout = data.coefficients
    is_given = ~np.isnan(_spreads(prior)) & ~layout.is_fixed
    scale = np.where(is_given, _spreads(prior), 0.0)
    root = nonzero_columns(scale)
    if prior.cov is not None:
        own = np.linalg.cholesky(prior.cov[np.ix_(is_given, is_given)])
        root = nonzero_columns(1.0 * is_given) @ sparse.csr_array(own)
    if not (is_given | layout.is_fixed).all():
        return default_basis(data, prior.mean, root)
    mean, by_class = layout.with_fixed(prior.mean), scale[layout.case_at]
    if prior.cov is not None or (by_class != by_class[0]).any():
        return unstructured(mean, root, layout)
    rest = np.concatenate([layout.specific_at.ravel(), layout.shared_at])
    case = PriorBlock(layout.case_at, np.eye(len(by_class)), nonzero_columns(by_class[0]))
    return Basis(mean, case, dense_block(rest, nonzero_columns(scale[rest])))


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
    tight &= ~np.isin(names, layout.fixed_terms)
    if tight.any():
        warn(
            f"prior={scale:g} dominates the data for {listing(names[tight])}: given the units and "
            f"origin, it allows an effect of only about {scale * sizes[tight].min():.1g} per SD. "
            "Standardise such terms, or use the default prior.",
            DataWarning,
        )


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
            if isinstance(key, tuple) and key[:1] == (layout.classes[layout.base],):
                hint = f"{key[0]!r} is the base, whose covariates' coefficients are zero. {hint}"
            raise DataError(f"{name} names {key!r}, which is no coefficient. {hint}")
    is_named = np.array([pair in given or pair[1] in given for pair in pairs])
    if fill is None and not is_named.all():
        raise DataError(f"{name} has no value for {listing(layout.index[~is_named])}.")
    values = checks.finite_array(name, [given.get(x, given.get(x[1], 0.0)) for x in pairs])
    if values.ndim != 1:
        raise DataError(f"{name} must have one number for each label.")
    return np.where(is_named, values, fill or 0.0)


def coefficient_vector(params: Any, layout: Coefficients) -> Array:
    """Values for all coefficients, by label or in their order."""
    params = coefficients_from_r(params, layout)
    if np.ndim(params) == 0 and not isinstance(params, Mapping):
        raise DataError(f"params must hold {layout.size} values, not one number.")
    return _by_coefficient("params", params, layout, fill=None)


def _prior_cov(cov: Any, layout: Coefficients) -> Array:
    name, pairs = "The prior's cov", list(layout.index)
    at = np.arange(layout.size)
    if isinstance(cov, pd.DataFrame):
        terms = pd.Series([term for _, term in pairs]).drop_duplicates(keep=False)
        whole = {term: pairs[i] for i, term in terms.items()}  # type: ignore[call-overload]
        rows, columns = (
            pd.Index([whole.get(x, x) for x in axis], tupleize_cols=False) for axis in cov.axes
        )
        for term in (x for x in rows if isinstance(x, str) and any(x == y for _, y in pairs)):
            raise DataError(
                f"{name} is labelled {term!r}, which has several coefficients. Label each by "
                "(alternative, term)."
            )
        if len(rows) and (named := set(rows)) <= set(pairs):
            at = np.flatnonzero([pair in named for pair in pairs])
        cov = aligned_matrix(
            name, pd.DataFrame(cov.to_numpy(), rows, columns), [pairs[i] for i in at]
        )
    matrix = checks.finite_array(name, cov)
    if matrix.shape != (len(at), len(at)):
        raise DataError(f"{name} has shape {matrix.shape}, for {layout.size} coefficients.")
    found = np.full((layout.size, layout.size), np.nan)
    found[np.ix_(at, at)] = covariances.positive_definite(name, matrix)
    return found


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
