"""The dynamic model: its steps, its drift, and the specification that holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import moving_terms, random_terms
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import MovingTerms
from mnpbridge.problem import prior as priors
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.default_prior import DEFAULT_SCALE, unstructured
from mnpbridge.problem.series import Series
from mnpbridge.problem.specification import Specification, sun_of
from mnpbridge.sun import SUN


@dataclass(frozen=True, kw_only=True)
class MovingSpecification(Specification):
    """Its `basis` leads from a state of `Series` to the coefficients of that state's period."""

    drift: Array  # (k,) by term; NaN where it is estimated
    drift_scale: Array  # (k,) of the priors of those

    @property
    def moving(self) -> MovingTerms:
        """Which coefficients move."""
        moving = self.data.coefficients.moving
        assert moving is not None
        return moving

    @property
    def terms(self) -> pd.Index:
        """Their terms, each of which has a drift."""
        return self.data.coefficients.index.get_level_values("term")[self.moving.at].unique()

    @cached_property
    def order(self) -> Array | slice:
        """The cases by their time."""
        times = self.data.table.times
        assert times is not None
        return slice(None) if (np.diff(times) >= 0).all() else np.argsort(times, kind="stable")

    @cached_property
    def series(self) -> Series:
        """What the solvers are given."""
        problem, moving = self.problem.take(self.order), self.moving
        times, periods = np.unique(
            np.asarray(self.data.table.times)[self.order], return_inverse=True
        )
        gaps = np.diff(times, prepend=times[0])
        return Series(
            problem, problem.rows(), problem.offset, periods, times, gaps,
            moving.groups, self.drift, self.drift_scale, self.basis.rest.loading[moving.at],
        )  # fmt: skip

    @property
    def given(self) -> Series:
        """Likewise."""
        return self.series

    def posterior(self) -> SUN:
        """The smoothing distribution: the moving coefficients by period, then the others."""
        if len(self.series.estimated):
            raise ValueError("The posterior is a SUN only for a known drift. Give drift= a value.")
        series, layout, problem = self.series, self.data.coefficients, self.series.unrolled()
        theta, paths = series.rolled(np.eye(problem.size))
        moves = self.drift[self.moving.groups] > 0
        at = self.moving.at[moves]
        others = np.setdiff1d(np.flatnonzero(~layout.is_fixed), at)
        of_path = series.reported(theta, paths)[:, :, moves].reshape(problem.size, -1)
        root = np.vstack([of_path.T, self.basis.rest.loading[others, series.moving :] @ theta.T])
        mean = self.basis.mean[np.append(np.tile(at, len(series.times)), others)]
        return sun_of(problem, unstructured(mean, sparse.csr_array(root), layout), slice(None))


def require_compatible(data: ChoiceData, options: Mapping[str, Any], estimates_cov: bool) -> None:
    """Refuse, by name, what a dynamic model cannot be combined with."""
    if data.periods is None:
        if options.get("drift") is not None:
            raise DataError("drift= needs time= and dynamic=, the terms whose coefficients move.")
        return
    for name, is_given, remedy in (
        ("random=", data.coefficients.random, "Coefficients vary by person or over time."),
        ("panel=", data.persons, "It has no clustered covariance."),
        ("weights=", data.sampling is not None, "If they count cases, pass freq_weights=."),
        ("an estimated error_cov", estimates_cov, "Give a matrix, or keep the default."),
        ("prior='evidence'", isinstance(options.get("prior"), str), "Give a number or a Prior."),
    ):
        if is_given:
            raise DataError(f"dynamic= cannot be combined with {name}. {remedy}")


def specify(
    static: Specification, first: Basis, prior: Any, dynamic: Any, drift: Any
) -> MovingSpecification:
    """`first` is the first period's prior before any rotation, and `prior` is as it was stated."""
    moving = moving_terms.read(dynamic, static.data)
    layout = replace(static.data.coefficients, moving=moving)
    data = replace(static.data, coefficients=layout)
    if not (static.basis.case.is_reduced or static.basis.rest.is_reduced):
        first = static.basis
    root = first.linear(np.eye(first.case.size + first.rest.size)).T
    steps = _pattern(data, moving, priors.is_left_to_default(prior, layout))
    basis = unstructured(first.mean, sparse.csr_array(np.hstack([steps, root])), layout)
    # Over the whole span, a term of unit spread then moves about as far as its prior reaches.
    units, span = (
        random_terms.units_of(data.informative)[moving.at],
        np.ptp(np.asarray(data.table.times)),
    )
    typical = np.bincount(moving.groups, units**2) / np.bincount(moving.groups)
    scales = DEFAULT_SCALE / np.sqrt(typical * span)
    members: dict[str, Any] = {each.name: getattr(static, each.name) for each in fields(static)}
    members |= {"data": data, "basis": basis}
    found = MovingSpecification(**members, drift=scales, drift_scale=scales)
    return replace(found, drift=_drifts(drift, data, found.terms))


def _pattern(data: ChoiceData, moving: MovingTerms, is_default: Array) -> Array:
    """(Q, m): a root of the steps' correlations. Under the default prior they need no base."""
    layout = data.coefficients
    is_linked = (is_default & np.isin(range(layout.size), layout.case_at))[moving.at]
    pairs = (moving.groups[:, None] == moving.groups) & is_linked[:, None] & is_linked
    pattern = np.zeros((layout.size, len(moving.at)))
    pattern[moving.at] = np.linalg.cholesky(np.maximum(pairs / 2, np.eye(len(pairs))))
    return pattern


def _drifts(option: Any, data: ChoiceData, terms: pd.Index) -> Array:
    if not isinstance(option, Mapping | pd.Series):
        return np.full(len(terms), _drift(option))
    found: dict[str, float] = {}
    # A term's own entry has the last word over its variable's.
    for name, value in sorted(option.items(), key=lambda item: item[0] in terms):
        if not isinstance(name, str):
            raise DataError(f"drift has one value for each term, and {show(name)} names none.")
        if not (named := terms.intersection(random_terms.terms_named(name, data, "drift"))).size:
            raise DataError(f"drift names {name!r}, which is not among the terms in dynamic=.")
        found |= dict.fromkeys(named, _drift(value))
    if lacking := [term for term in terms if term not in found]:
        raise DataError(f"drift has no value for {listing(lacking)}. Give None to estimate it.")
    return np.array([found[term] for term in terms])


def _drift(value: Any) -> float:
    if value is None:
        return np.nan
    if not (checks.is_number(value) and 0 <= value < 1e100):
        raise DataError(
            "drift must be a number that is not negative, a mapping from terms to such numbers, "
            f"or None to estimate it; not {value!r:.60}."
        )
    return float(value)
