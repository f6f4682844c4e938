"""The terms whose coefficients the data cannot tell apart.

Only differences of utility among the alternatives on offer matter, so terms can cancel across the
parts of a formula: a fare that is fixed for each mode is a combination of the constants.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mnpbridge.core.errors import listing
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.column_stats import column_stats, cross_products, units, within_case_deviations
from mnpbridge.data.design import Coefficients, Design

#: Beyond this many terms or coefficients, the search would cost as much as the fit.
MOST_CHECKED = 1000
# A direction is followed while its variance is below this, which is far above any tolerance.
_UNDECIDED = 1e-8


class Collinear(NamedTuple):
    """Terms, and the coefficients concerned where that is more than case covariates' own."""

    terms: list[str]
    coefficients: list[tuple[object, str]]

    def describe(self) -> str:
        """The start of a sentence."""
        text = f"The columns {listing(self.terms)} are collinear"
        if not self.coefficients:
            return text
        return (
            f"{text} or constant in the differences between the alternatives (the coefficients "
            f"{listing(self.coefficients)})"
        )


def intercept_and_idle(data: ChoiceData) -> tuple[Array, Array]:
    """Among the constant case terms, the position of the intercept, if any, and the others'."""
    mean, sd, _, _ = data.case_stats
    constant = np.flatnonzero(sd == 0)
    intercept = constant[mean[constant] != 0][:1]
    return intercept, np.setdiff1d(constant, intercept)


def idle_terms(data: ChoiceData) -> list[str]:
    """The constant case terms besides the intercept, unless fixing leaves but one of them."""
    layout, (intercept, idle) = data.coefficients, intercept_and_idle(data)
    names = [layout.case_terms[j] for j in idle if layout.case_terms[j] not in layout.fixed_terms]
    has_none = len(intercept) and layout.case_terms[intercept[0]] in layout.fixed_terms
    return names[1:] if has_none else names


def find(data: ChoiceData, tolerance: float = 1e-11) -> Collinear:
    """Those in a combination of standardised terms whose variance is below `tolerance`."""
    within = _among_case_terms(data, tolerance) if data.coefficients.fixed is None else []
    across = _across_parts(data, tolerance)
    constants = [data.coefficients.case_terms[j] for j in intercept_and_idle(data)[0]]
    terms = list(dict.fromkeys([*within, *(term for _, term in across)]))
    if within and set(terms) <= {*within, *constants}:
        return Collinear(within, [])
    return Collinear(terms, across)


def _among_case_terms(data: ChoiceData, tolerance: float) -> list[str]:
    names, matrix = data.coefficients.case_terms, data.design.case
    mean, sd, _, _ = data.case_stats
    varying = np.flatnonzero(sd > 0)
    if not 1 < len(varying) < min(len(matrix) - 1, MOST_CHECKED):
        return []
    # Wide data may get here by being mostly constant, with too many products to form.
    if len(names) <= MOST_CHECKED:
        gram = data.case_products[np.ix_(varying, varying)]
    else:
        gram = cross_products(matrix[:, varying], data.weights, mean[varying])
    if not len(intercept_and_idle(data)[0]):
        gram += data.weights.sum() * np.outer(mean[varying], mean[varying])
    scale = np.sqrt(np.diag(gram))
    values, vectors = linalg.eigh(gram / np.outer(scale, scale))
    return [names[j] for j in varying[_involved(vectors[:, values < tolerance])]]


def _involved(directions: Array) -> Array:
    return np.abs(directions).max(axis=1, initial=0.0) > 1e-4


def _across_parts(data: ChoiceData, tolerance: float) -> list[tuple[object, str]]:
    """Of too many coefficients, the covariates' are left out, then all but the shared ones."""
    whole = data.coefficients
    has_parts = whole.shared_terms or whole.specific_terms
    if not has_parts and data.design.available is None and whole.fixed is None:
        return []
    intercept, idle = intercept_and_idle(data)
    every = np.setdiff1d(np.arange(len(whole.case_terms)), idle)
    limit = min(MOST_CHECKED, data.design.offered().sum() - len(data.design) - 1)
    specific = whole.specific_terms
    for kept, own in ((every, specific), (intercept, specific), (intercept, ()), (every[:0], ())):
        layout = replace(
            whole, case_terms=[whole.case_terms[j] for j in kept], specific_terms=own, fixed=None
        )
        if 0 < layout.size <= limit:
            terms = _Standardised.of(data, layout, kept, intercept)
            directions = terms.with_constants(_unseen_directions(terms, tolerance))
            if whole.fixed is not None and directions.size:
                moves = directions[layout.index.isin(whole.index[whole.is_fixed])]
                values, vectors = linalg.eigh(moves.T @ moves)
                directions = directions @ vectors[:, values < _UNDECIDED]
            return list(layout.index[_involved(directions)])
    return []


@dataclass(frozen=True)
class _Standardised:
    """Some terms of a design, centred if there are constants, and of unit size."""

    data: ChoiceData
    layout: Coefficients
    kept: Array  # positions of `layout`'s case terms among those of `data`
    constants: Array  # (J, 1) positions of the constants, or (J, 0)
    centre: Array  # (Q,)
    scale: Array  # (Q,)

    @classmethod
    def of(
        cls, data: ChoiceData, layout: Coefficients, kept: Array, intercept: Array
    ) -> "_Standardised":
        design, offered, weights = data.design, data.design.offered(), data.weights
        mean, sd = np.zeros((2, layout.size))
        mean[layout.case_at] = data.case_stats.mean[kept]
        sd[layout.case_at] = data.case_stats.sd[kept]
        if layout.shared_terms:
            sd[layout.shared_at] = np.sqrt(data.shared_stats.sum_of_squares)
        for alternative, at in enumerate(layout.specific_at):
            if len(at) and (cases := offered[:, alternative]).any():
                mean[at], sd[at], _, _ = column_stats(
                    design.specific[cases, alternative], weights[cases]
                )
        constants = layout.case_at[:, np.isin(kept, intercept)]
        centre = mean.copy() if constants.size else np.zeros(layout.size)
        centre[constants] = 0.0
        scale = units(mean, sd, centred=bool(constants.size))
        scale[constants] = mean[constants]
        return cls(data, layout, kept, constants, centre, scale)

    def products(self, cases: slice, directions: Array) -> Array:
        """The cross-products, within these cases, of the utilities that the directions give."""
        layout, some = self.layout, self.data.design.take(cases)
        design = Design(
            some.case[:, self.kept] - self.centre[layout.case_at[0]],
            some.shared,
            some.specific[..., : len(layout.specific_terms)] - self.centre[layout.specific_at],
            some.available,
        )
        utilities = np.moveaxis(design.utilities(directions.T / self.scale, layout), 0, 2)
        rows = within_case_deviations(utilities, design.offered())
        rows *= np.sqrt(self.data.weights[cases])[:, None, None]
        rows = rows.reshape(-1, directions.shape[1])
        return rows.T @ rows

    def with_constants(self, directions: Array) -> Array:
        """The directions with what the centring took from the constants put back."""
        if not self.constants.size:
            return directions
        layout, moved = self.layout, directions * (self.centre / self.scale)[:, None]
        shifts = moved[layout.specific_at].sum(axis=1)
        shifts[layout.others] += moved[layout.case_at].sum(axis=1)
        restored = directions.copy()
        restored[self.constants[:, 0]] -= layout.from_base(shifts.T).T
        return restored


def _unseen_directions(terms: _Standardised, tolerance: float) -> Array:
    """(Q, r) combinations of the coefficients that change no difference of utilities.

    What some cases can see, all can. So the search ends with the first few unless a direction is
    still unseen, and only those are followed through the rest.
    """
    layout, total = terms.layout, terms.data.weights.sum()
    rows = len(terms.data.design) * len(layout.others)
    pieces = max(rows // max(2048, 2 * layout.size), 1)
    directions, gram = np.eye(layout.size), np.zeros((layout.size, layout.size))
    for done in range(1, pieces + 1):
        # Strides, since a table is often sorted by one of its factors.
        gram += terms.products(slice(done - 1, None, pieces), directions) / total
        if done == pieces or done.bit_count() == 1:
            values, vectors = linalg.eigh(gram)
            unseen = values < (tolerance if done == pieces else _UNDECIDED)
            directions, gram = directions @ vectors[:, unseen], np.diag(values[unseen])
            if not unseen.any():
                break
    return directions
