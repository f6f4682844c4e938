"""The public functions: they check their input, and vouch for their output."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, DataError, TooExpensiveError, warn
from mnpbridge.core.types import Array, Seed
from mnpbridge.numerics import covariances
from mnpbridge.numerics.elementary import new_key
from mnpbridge.orthant import batch, rejection
from mnpbridge.orthant.batch import Batch, Effort, Moments
from mnpbridge.orthant.tilt import LOWEST_LOG_PROB
from mnpbridge.threads import parallel

MAX_DIM = 2000
# Up to here the acceptance rate is mostly high, so a batch needs no pilot for each problem.
_SMALL_DIM = 20


def moments(mean: ArrayLike, cov: ArrayLike) -> Moments:
    """The log probability of z > 0, and the mean and covariance of z given that.

    `mean` is (..., d) and `cov` is (..., d, d); the leading axes broadcast. Errors are below 1e-6
    truncated standard deviations up to d = 3, for a diagonal plus a constant, and for d = 4 away
    from the tails (P > 1e-6) and from singular matrices. Otherwise they are below about 2e-3
    (mean) and 1e-2 (covariance), or an `AccuracyWarning` says so.

    >>> found = moments([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]])
    >>> print(np.exp(found.log_prob).round(6), found.mean.round(4))
    0.333333 [0.8976 0.8976]
    """
    found, shape = _solve(mean, cov, with_moments=True)
    dim = found.mean.shape[1]
    return Moments(
        found.log_prob.reshape(shape)[()],
        found.mean.reshape(*shape, dim),
        found.cov.reshape(*shape, dim, dim),
    )


def log_prob(mean: ArrayLike, cov: ArrayLike) -> Any:
    """log Pr[N(mean, cov) > 0]: a number, or an array over the leading axes.

    >>> print(log_prob([-30.0], [[1.0]]).round(4))
    -454.3212
    """
    found, shape = _solve(mean, cov, with_moments=False)
    return found.log_prob.reshape(shape)[()]


def sample(
    mean: ArrayLike, cov: ArrayLike, size: int, seed: Seed = None, *, max_seconds: float = 120
) -> Array:
    """Exact, independent draws of N(mean, cov) given z > 0, as (size, d).

    With a batch of problems the result is (size, ..., d). Raises `TooExpensiveError` if the
    draws for one problem are forecast to take more than `max_seconds`.

    >>> bool((sample([-5.0, 1.0], np.eye(2), 1000, seed=1) > 0).all())
    True
    """
    problems, shape = _read(mean, cov)
    size, rng = checks.whole_number("size", size, least=0), checks.generator(seed)
    max_seconds = checks.positive_number("max_seconds", max_seconds)
    count, dim = problems.mean.shape
    checks.require_memory(size * count * dim, f"{size:,} draws", "Ask for fewer.")
    draws = np.empty((size, count, dim))
    which, key = problems.cov_index(), new_key(rng)

    def draw_some(part: slice) -> None:
        cov = problems.cov[which[part]]
        draws[:, part] = rejection.sample_each(
            problems.mean[part], cov, size, key, part.start, max_seconds
        ).swapaxes(0, 1)

    if size and count > 1 and dim <= _SMALL_DIM:
        parallel.each(draw_some, parallel.slices(count, 2**18 / ((size + 100) * dim)))
    elif size:
        for i in range(count):
            sampler = rejection.Sampler(problems.mean[i], problems.cov[which[i]])
            _require_in_range(sampler.log_bound)
            draws[:, i] = sampler.sample(size, rng, max_seconds)[0]
    return draws.reshape(size, *shape, dim)


def _solve(mean: ArrayLike, cov: ArrayLike, with_moments: bool) -> tuple[Moments, tuple[int, ...]]:
    problems, shape = _read(mean, cov)
    count, dim = problems.mean.shape
    checks.require_memory(count * dim**2 * with_moments, "The result", "Use smaller batches.")
    # Beyond nine dimensions a point costs more, and five times the error is allowed.
    most = min(batch.PRECISE.most, 2 ** int(np.log2(2**23 / dim)))
    effort = Effort(batch.PRECISE.least, most, batch.PRECISE.tolerance * (1 if dim < 10 else 5))
    # A result does not depend on its place in the batch.
    found, error = batch.solve(problems._replace(keys=np.zeros(count, int)), effort, with_moments)
    _require_in_range(found.log_prob.min(initial=0.0))
    if error > 5 * effort.tolerance:
        warn(
            f"The integral in {dim} dimensions still changed by {error:.1g} standard deviations "
            f"at {most:,} points. Average draws from `sample` if that is too much.",
            AccuracyWarning,
        )
    return found, shape


def _require_in_range(lowest: float) -> None:
    if not lowest > LOWEST_LOG_PROB:
        raise DataError(
            f"The orthant is too far from the mean for double precision: its log probability is "
            f"about {lowest:.2g}, and the limit is {LOWEST_LOG_PROB:g}."
        )


def _read(mean: ArrayLike, cov: ArrayLike) -> tuple[Batch, tuple[int, ...]]:
    means = np.atleast_1d(checks.finite_array("mean", mean))
    covs = np.atleast_2d(checks.finite_array("cov", cov))
    dim = means.shape[-1]
    mismatch = DataError(
        f"mean has shape {means.shape} and cov has shape {covs.shape}; they must be (..., d) and "
        "(..., d, d), with d at least 1 and leading axes that broadcast."
    )
    if dim == 0 or covs.shape[-2:] != (dim, dim):
        raise mismatch
    try:
        shape = np.broadcast_shapes(means.shape[:-1], covs.shape[:-2])
    except ValueError:
        raise mismatch from None
    if dim > MAX_DIM:
        raise TooExpensiveError(f"{dim:,} dimensions are above the limit of {MAX_DIM:,}.")
    stack = covariances.positive_definite("cov", covs).reshape(-1, dim, dim)
    which = np.broadcast_to(np.arange(len(stack)).reshape(covs.shape[:-2]), shape).ravel()
    return Batch(np.broadcast_to(means, (*shape, dim)).reshape(-1, dim), stack, which), shape
