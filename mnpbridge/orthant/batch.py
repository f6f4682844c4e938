"""Batches of orthant problems, unchecked: the entry for the rest of the package."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.compiler import fused
from mnpbridge.core.types import Array
from mnpbridge.numerics import stacks
from mnpbridge.orthant import cubature, factor, quadrature, quadrivariate, rankings, tiers
from mnpbridge.orthant.cubature import Effort
from mnpbridge.threads import parallel

#: For a result that stands alone.
PRECISE = Effort(512, 2**18, 4e-4)
#: For a term in a sum over cases. A fixed number of points keeps the result smooth.
SUMMED = Effort(512, 512, 0.0)
#: For a term in an average over many draws.
AVERAGED = Effort(64, 64, 0.0)
#: Up to this dimension problems are solved by quadrature; in it, all but those in the far tails.
MAX_EXACT_DIM = quadrivariate.DIM
# A rough share of those tails, among the problems that fits and predictions pose.
_TAIL_SHARE = 0.02
# Of a ranking with ties: the most points, and how many orthants it mostly is where those are exact.
_MOST_TIED_POINTS, _PIECES = 2**13, 3


class Moments(NamedTuple):
    """Of N(mean, cov) given z > 0. Leading axes are those of the batch."""

    log_prob: Array
    mean: Array
    cov: Array


class Batch(NamedTuple):
    """n problems N(mean[i], cov[which[i]]) given z > 0."""

    mean: Array  # (n, d)
    cov: Array  # (m, d, d)
    which: Array | None = None  # (n,); without it, m = n
    #: Coordinates from sizes[i] on are padding: independent of the rest, and never restricted.
    sizes: Array | None = None
    #: Problems with the same key use the same quasi-random points; by default all differ.
    keys: Array | None = None
    #: (n, d + 1) Rankings whose regions take the orthants' place, if some are no orthants.
    tiers: Array | None = None

    def cov_index(self) -> Array:
        """`which`, spelt out."""
        return np.arange(len(self.mean)) if self.which is None else self.which


def seconds_each(dim: int, effort: Effort = SUMMED) -> float:
    """A rough cost of one problem on one core, for sizing chunks and forecasts."""
    if dim <= quadrature.MAX_DIM:
        return (0.0, 1e-8, 3e-8, 2e-7)[dim]
    simulated = 2e-6 + dim * effort.least * (6e-9 + 1.5e-10 * dim)
    return 1e-6 + _TAIL_SHARE * simulated if dim <= MAX_EXACT_DIM else simulated


def tied_seconds_each(rows: Array, effort: Effort = SUMMED) -> float:
    """Likewise, for rankings with these tiers, which are no orthants."""
    if (dim := rows.shape[1] - 1) <= MAX_EXACT_DIM:
        return _PIECES * (seconds_each(dim, effort) + 2e-7)
    return 0.7 * rankings.seconds_each(dim, int(_tied_points(rows, effort).mean()))


def _tied_points(rows: Array, effort: Effort) -> Array:
    doublings = tiers.doublings(rows) + np.round(np.log2(effort.least))
    return np.minimum(2.0**doublings, _MOST_TIED_POINTS).astype(int)


def moments(batch: Batch, effort: Effort = SUMMED) -> Moments:
    """Log probabilities, means and covariances."""
    return solve(batch, effort, with_moments=True)[0]


def log_prob(batch: Batch, effort: Effort = SUMMED) -> Array:
    """Log probabilities."""
    return solve(batch, effort, with_moments=False)[0].log_prob


def gradients(batch: Batch, effort: Effort = SUMMED) -> tuple[Array, Array]:
    """log P, and its gradient g = S⁻¹(E − m) in the mean."""
    found = moments(batch, effort)
    precision = fused.Lookup(stacks.invert(batch.cov)[0], batch.cov_index())
    return found.log_prob, fused.run(_gradient, precision, batch.mean, found.mean)[0]


def derivatives(batch: Batch, effort: Effort = SUMMED) -> tuple[Array, Array, Array]:
    """log P, its gradient, and its Hessian G = S⁻¹(C − S)S⁻¹ in the mean."""
    found, which = moments(batch, effort), batch.cov_index()
    cov, precision = (fused.Lookup(x, which) for x in (batch.cov, stacks.invert(batch.cov)[0]))
    gradient, hessian = fused.run(tallis, precision, batch.mean, cov, found.mean, found.cov)
    return found.log_prob, gradient, hessian


def tallis(
    precision: Array, mean: Array, cov: Array, truncated_mean: Array, truncated_cov: Array
) -> tuple[Array, Array]:
    """g and G from S⁻¹, m, S, E and C, as a formula for `compiler.fused`."""
    hessian = stacks.sandwich(precision, truncated_cov - cov)
    return *_gradient(precision, mean, truncated_mean), hessian


def _gradient(precision: Array, mean: Array, truncated_mean: Array) -> tuple[Array]:
    return (stacks.apply(precision, truncated_mean - mean),)


def is_exact(cov: Array) -> bool:
    """Whether problems with these covariances are solved by quadrature, but for any far tails."""
    if cov.shape[-1] <= MAX_EXACT_DIM:
        return True
    return all(factor.is_exact(np.ascontiguousarray(block)) for block in cov)


def is_simulated(batch: Batch) -> bool:
    """Whether the moments of any of these very problems come from quasi-Monte Carlo."""
    return solve(batch, Effort(32, 64, 0.0), with_moments=True)[1] > 0


def solve(batch: Batch, effort: Effort, with_moments: bool) -> tuple[Moments, float]:
    """The results, and the largest estimate of a quasi-Monte Carlo error among them."""
    count, dim = batch.mean.shape
    if batch.sizes is not None and (batch.sizes < dim).any():
        return _solve_padded(batch, effort, with_moments)
    if batch.tiers is not None:
        return _solve_ranked(batch, effort, with_moments)
    mean, cov = (np.require(array, float, ["C", "W"]) for array in (batch.mean, batch.cov))
    kept = count if with_moments else 0
    out = Moments(np.empty(count), np.empty((kept, dim)), np.empty((kept, dim, dim)))

    def run(part: slice) -> float:
        given = mean[part], cov, _indices(batch.which, part)
        into = out.log_prob[part], out.mean[part], out.cov[part]
        if dim <= quadrature.MAX_DIM:
            quadrature.integrate(*given, *into, quadrature.workspace())
            return 0.0
        if dim == quadrivariate.DIM:
            quadrivariate.integrate(*given, *into, quadrivariate.workspace())
        else:
            into[0].fill(np.nan)
        if not np.isnan(into[0]).any():
            return 0.0
        work = cubature.workspace(dim, effort)
        return cubature.integrate(*given, _indices(batch.keys, part), effort, *into, work)

    errors = parallel.each(run, parallel.slices(count, 2e-3 / seconds_each(dim, effort)))
    return out, max(errors, default=0.0)


def _indices(given: Array | None, part: slice) -> Array:
    """Part of `which` or `keys`, for a kernel."""
    if given is None:
        return np.arange(part.start, part.stop, dtype=np.int64)
    return np.require(given[part], np.int64, ["C", "W"])


def _solve_padded(batch: Batch, effort: Effort, with_moments: bool) -> tuple[Moments, float]:
    mean, cov, sizes = batch.mean, batch.cov, batch.sizes
    assert sizes is not None
    which, keys = (_indices(each, slice(0, len(mean))) for each in (batch.which, batch.keys))
    kept = slice(None if with_moments else 0)
    out, worst = Moments(np.zeros(len(mean)), mean[kept].copy(), cov[which[kept]]), 0.0
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        part = Batch(mean[rows, :size], cov[:, :size, :size], which[rows], keys=keys[rows])
        if batch.tiers is not None:
            part = part._replace(tiers=batch.tiers[rows, : size + 1])
        found, error = solve(part, effort, with_moments)
        out.log_prob[rows], worst = found.log_prob, max(worst, error)
        if with_moments:
            out.mean[rows, :size], out.cov[rows, :size, :size] = found.mean, found.cov
    return out, worst


def _solve_ranked(batch: Batch, effort: Effort, with_moments: bool) -> tuple[Moments, float]:
    """Orthants as they are; other regions as a few orthants, or else by simulation."""
    (count, dim), rows = batch.mean.shape, batch.tiers
    assert rows is not None
    which, keys = (_indices(each, slice(0, count)) for each in (batch.which, batch.keys))
    shapes = rows @ 5 ** np.arange(dim + 1) if dim <= MAX_EXACT_DIM else _tied_points(rows, effort)
    kinds, kept, worst = np.where(tiers.is_orthant(rows), 0, shapes), count * with_moments, 0.0
    out = Moments(np.empty(count), np.empty((kept, dim)), np.empty((kept, dim, dim)))
    for kind in np.unique(kinds):
        at = np.flatnonzero(kinds == kind)
        used, own = np.unique(which[at], return_inverse=True)
        part = Batch(batch.mean[at], batch.cov[used], own, keys=keys[at])
        if not kind:
            found, error = solve(part, effort, with_moments)
        elif dim <= MAX_EXACT_DIM:
            found, error = _add_pieces(part, tiers.pieces(tuple(rows[at[0]])), effort, with_moments)
        else:
            found, error = _simulate_ties(part, rows[at], int(kind), with_moments)
        out.log_prob[at], worst = found.log_prob, max(worst, error)
        if with_moments:
            out.mean[at], out.cov[at] = found.mean, found.cov
    return out, worst


def _add_pieces(
    batch: Batch, pieces: Array, effort: Effort, with_moments: bool
) -> tuple[Moments, float]:
    found, worst = [], 0.0
    for piece in pieces:
        moved = batch._replace(mean=batch.mean @ piece.T, cov=_moved(piece, batch.cov))
        (own, error), back = solve(moved, effort, with_moments), np.linalg.inv(piece)
        found.append((own.log_prob, own.mean @ back.T, _moved(back, own.cov)))
        worst = max(worst, error)
    log_probs, means, covs = map(np.array, zip(*found, strict=True))
    total = special.logsumexp(log_probs, axis=0)
    shares = np.exp(log_probs - total)[:, : means.shape[1]]
    gaps = means - (mean := np.einsum("pn,pnj->nj", shares, means))
    cov = np.einsum("pn,pnjk->njk", shares, covs + gaps[..., None] * gaps[..., None, :])
    return Moments(total, mean, cov), worst


def _moved(matrix: Array, covs: Array) -> Array:
    return (covs.reshape(-1, matrix.size) @ np.kron(matrix, matrix).T).reshape(covs.shape)


def _simulate_ties(
    batch: Batch, rows: Array, draws: int, with_moments: bool
) -> tuple[Moments, float]:
    count, dim = batch.mean.shape

    def run(part: slice) -> tuple[Array, Array, Array]:
        which, keys = (_indices(each, part) for each in (batch.which, batch.keys))
        cases = rankings.Rankings(batch.mean[part], batch.cov, which, rows[part], keys)
        return rankings.moments(cases, draws, with_moments)

    found = parallel.each(run, parallel.slices(count, 5e-3 / rankings.seconds_each(dim, draws)))
    return Moments(*map(np.concatenate, zip(*found, strict=True))), draws**-0.5
