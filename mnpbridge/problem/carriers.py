"""How many independent units each coefficient rests on, and how much they weigh.

It is judged as if the model were linear. With x̃ a term less what the other terms of its part
explain, a unit adds γ = Σ w²x̃² to the coefficient's variance, and (Σ γ)² / Σ γ² units carry it.
A class with coefficients of its own rests on all those who ever chose it.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mnpbridge.core.errors import show
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.collinear import MOST_CHECKED, intercept_and_idle
from mnpbridge.data.column_stats import row_runs, within_case_deviations
from mnpbridge.threads import parallel


class Carriers(NamedTuple):
    """Of one term or class."""

    what: str  # for a message
    units: float  # persons, or else cases
    cases: float
    weight: float  # a typical one of theirs, where all cases' mean is 1


def find(data: ChoiceData) -> list[Carriers]:
    """For all terms that are estimated, unless a part has too many, and for the classes."""
    layout, design, found = data.coefficients, data.design, []
    for names, rows in _parts(data):
        if 0 < len(names) <= MOST_CHECKED:
            free = [j for j, name in enumerate(names) if name not in layout.fixed_terms]
            rows = rows if len(free) == len(names) else rows[:, :, free]
            labels = [f"the term {names[j]!r}" for j in free]
            found += _of(data, labels, _partial_squares(rows, data.weights))
    if design.case.shape[1]:
        chosen = np.unique(data.wins[1])
        labels = [f"the class {show(data.classes[j])}" for j in chosen]
        found += map(partial(_of_class, data), labels, chosen)
    return found


def _parts(data: ChoiceData) -> Iterator[tuple[Sequence[str], Array]]:
    """Names and values (n, rows, terms). Centring keeps a far origin from hiding a term."""
    layout, design = data.coefficients, data.design
    stats, has_intercept = data.case_stats, bool(len(intercept_and_idle(data)[0]))
    yield layout.case_terms, (design.case - stats.mean * (stats.sd > 0) * has_intercept)[:, None]
    if layout.shared_terms:
        yield layout.shared_terms, within_case_deviations(design.shared, design.offered())
    for j in range(len(layout.classes)) if layout.specific_terms else []:
        is_offered = design.offered()[:, j]
        if is_offered.any():
            values = design.specific[:, j]
            centre = np.average(values, 0, data.weights * is_offered) * has_intercept
            yield layout.specific_terms, ((values - centre) * is_offered[:, None])[:, None]


def _partial_squares(rows: Array, weights: Array) -> Array:
    """(n, terms) x̃², up to a factor for each term."""
    runs = row_runs(rows.reshape(len(rows), -1))

    def products(part: slice) -> list[Array]:
        return [np.tensordot(rows[part] * weights[part, None, None], rows[part], ([0, 1], [0, 1]))]

    gram = parallel.totals(products, runs)[0]
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    inverse = np.linalg.pinv(gram / np.outer(scale, scale), 1e-10, True) / scale[:, None]
    squares = parallel.each(lambda x: np.square(np.tensordot(rows[x], inverse, 1)).sum(1), runs)
    return np.concatenate(squares)


def _of_class(data: ChoiceData, label: str, chosen: int) -> Carriers:
    is_own = data.wins[0][data.wins[1] == chosen]
    cases = units = float(data.counts[is_own].sum())
    if data.persons is not None:
        units = float(np.count_nonzero(np.bincount(data.persons.codes[is_own])))
    return Carriers(label, units, cases, data.weights[is_own].sum() / cases)


def _of(data: ChoiceData, labels: list[str], squares: Array) -> list[Carriers]:
    counts, weights = data.counts, data.weights
    shares = squares * (np.square(weights) / counts)[:, None]
    total, information = shares.sum(axis=0), weights @ squares
    by_case = by_unit = np.einsum("nk,nk,n->k", shares, shares, 1 / counts)
    if data.persons is not None:
        adder = sparse.csr_array(
            (np.ones(len(counts)), (data.persons.codes, np.arange(len(counts))))
        )
        by_unit = np.square(adder @ shares).sum(axis=0)
    return [
        Carriers(
            label, total[j] ** 2 / by_unit[j], total[j] ** 2 / by_case[j], total[j] / information[j]
        )
        for j, label in enumerate(labels)
        if by_case[j] > 0
    ]
