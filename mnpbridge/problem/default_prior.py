"""The default prior, for all coefficients or for those that the user leaves to it.

With γ the coefficients of centred terms, β = γ + Cγ, where C moves only the constants. A priori the
terms are independent in γ. A coefficient that is named or fixed drops out, and the others keep
their marginal prior.
"""

import math

import numpy as np
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.collinear import intercept_and_idle
from mnpbridge.data.column_stats import offered_stats, units
from mnpbridge.data.design import Coefficients
from mnpbridge.problem.basis import Basis, PriorBlock

#: The default prior's SD for a contrast of two classes, per SD of a covariate.
DEFAULT_SCALE = 2.5
_SD_EACH = DEFAULT_SCALE / math.sqrt(2)


def default_basis(
    data: ChoiceData, mean: Array | None = None, given: sparse.csr_array | None = None
) -> Basis:
    """Independent N(0, 2.5²/2) for all L classes, on centred terms of unit SD.

    `given`, (Q, k), is a root of the user's own covariance for the rows that have entries, and
    `mean` is NaN where the user gave none.
    """
    layout = data.coefficients
    given = sparse.csr_array((layout.size, 0)) if given is None else given
    is_given = np.diff(given.indptr) > 0
    is_left = ~is_given & ~layout.is_fixed
    mean = layout.with_fixed(np.full(layout.size, np.nan) if mean is None else mean)
    is_open, mean = np.isnan(mean), np.nan_to_num(mean)
    mix, by_class = np.linalg.cholesky(np.eye(len(layout.others)) + 1.0), is_left[layout.case_at]
    is_alike = (by_class == by_class[0]).all() and not is_given[layout.case_at].any()
    # Centring an attribute moves the constants, so with those the blocks do not stay apart.
    is_structured = is_alike and not layout.specific_terms
    if mean.any() or not is_structured:
        moves = diagonal(1.0 * is_left) @ _centring(data)
        mean = np.where(is_open, moves @ mean, mean)
    if is_structured:
        kept, shared = by_class[0], layout.shared_at
        case = (diagonal(1.0 * kept) @ _case_root(data))[:, np.flatnonzero(kept)]
        own = nonzero_columns(_shared_scale(data) * is_left[shared])
        rest = sparse.hstack([own, given[shared]], format="csr")
        return Basis(mean, PriorBlock(layout.case_at, mix, case), dense_block(shared, rest))
    centred = sparse.hstack([_centred_root(data, mix, is_left), given], format="csr")
    return unstructured(mean, (centred + moves @ centred).tocsr(), layout)


def _case_scale(data: ChoiceData) -> Array:
    mean, sd, _, _ = data.case_stats
    return _SD_EACH / units(mean, sd, centred=bool(len(intercept_and_idle(data)[0])))


def _shared_scale(data: ChoiceData) -> Array:
    if not data.coefficients.shared_terms:
        return np.zeros(0)
    sd = data.shared_stats.sd  # Only a fixed term may be without variation.
    return _SD_EACH / np.where(sd > 0, sd, 1.0)


def _case_root(data: ChoiceData) -> sparse.csr_array:
    """(p, p), for one class."""
    mean, scale = data.case_stats.mean, _case_scale(data)
    root = sparse.diags_array(scale).tolil()
    for j in intercept_and_idle(data)[0]:
        root[[j], :] = np.where(np.arange(len(mean)) == j, scale, -scale * mean / mean[j])
    return root.tocsr()


def _specific_stats(data: ChoiceData) -> Array:
    """(2, L, k): the means and SDs of the third part's terms."""
    design, layout = data.design, data.coefficients
    if not layout.specific_terms:
        return np.zeros((2, len(layout.classes), 0))
    given = design.specific, design.offered(), data.weights
    return np.stack([offered_stats(*given, j)[:2] for j in range(len(layout.classes))], axis=1)


def _centred_root(data: ChoiceData, mix: Array, is_left: Array) -> sparse.csr_array:
    """Of γ, with a column for each coefficient that is left. Any f classes share mix[:f, :f]."""
    layout, scale = data.coefficients, np.zeros(data.coefficients.size)
    scale[layout.shared_at] = _shared_scale(data)
    is_centred = bool(len(intercept_and_idle(data)[0]))
    mean, sd = _specific_stats(data)
    scale[layout.specific_at] = _SD_EACH / units(mean, sd, is_centred)
    by_class = is_left[layout.case_at]
    rank, is_lower = by_class.cumsum(axis=0) - 1, np.tri(len(mix), dtype=bool)[:, :, None]
    row, column, term = np.nonzero(by_class[:, None] & by_class[None] & is_lower)
    values = mix[rank[row, term], rank[column, term]] * _case_scale(data)[term]
    places = layout.case_at[row, term], layout.case_at[column, term]
    root = diagonal(scale) + sparse.csr_array((values, places), shape=(layout.size,) * 2)
    return root[:, np.flatnonzero(is_left)]


def _centring(data: ChoiceData) -> sparse.csr_array:
    """C, (Q, Q)."""
    layout, mean = data.coefficients, data.case_stats.mean
    moves = sparse.lil_array((layout.size, layout.size))
    for j in intercept_and_idle(data)[0]:
        constants, slopes = layout.case_at[:, j], np.arange(len(mean)) != j
        moves[constants[:, None], layout.case_at[:, slopes]] = -mean[slopes] / mean[j]
        for k, centre in enumerate(_specific_stats(data)[0] if layout.specific_terms else []):
            gain = (layout.others == k).astype(float) - (k == layout.base)
            moves[np.ix_(constants, layout.specific_at[k])] = -np.outer(gain, centre / mean[j])
    return moves.tocsr()


def diagonal(values: Array) -> sparse.csr_array:
    """A square matrix, which may be empty."""
    places = np.arange(len(values))
    return sparse.csr_array((values, (places, places)), shape=(len(values), len(values)))


def nonzero_columns(scale: Array) -> sparse.csr_array:
    """The root of independent coefficients, of which those with no spread need no θ."""
    places = np.flatnonzero(scale)
    entries = scale[places], (places, np.arange(len(places)))
    return sparse.csr_array(entries, shape=(len(scale), len(places)))


def dense_block(positions: Array, root: sparse.csr_array) -> PriorBlock:
    """One without any structure over the classes."""
    return PriorBlock(positions[None], np.eye(1), root)


def unstructured(mean: Array, root: sparse.csr_array, layout: Coefficients) -> Basis:
    """All coefficients as one such block."""
    empty = PriorBlock(layout.case_at[:, :0], np.eye(len(layout.others)), diagonal(np.zeros(0)))
    return Basis(mean, empty, dense_block(np.arange(len(mean)), root))
