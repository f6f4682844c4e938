"""The R functions that the paper prescribes."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from mnpbridge.backends.draws import TruncatedDraws
from mnpbridge.core import checks, progress
from mnpbridge.core.errors import TooExpensiveError
from mnpbridge.core.types import Array
from mnpbridge.numerics import chains
from mnpbridge.orthant import batch, rejection
from mnpbridge.r import session
from mnpbridge.threads import parallel

#: rtmvnorm's rejection sampler calls pmvnorm, which stops here.
_MOST_FOR_REJECTION = 1000
#: R inverts and factorises h × h matrices in every call.
MOST_CONSTRAINTS = 2000
_AUTO_REJECTION_SECONDS = 20
_PILOT_SWEEPS = 1000
_MAX_THINNING = 100


@dataclass(frozen=True, kw_only=True)
class RBackend:
    """Draws from `mvtnorm::rmvnorm` and `tmvtnorm::rtmvnorm`, and moments from MomTrunc.

    `sampler` is rtmvnorm's algorithm: "rejection" gives independent draws but only suits a few
    cases, "gibbs" gives dependent ones, and "auto" takes rejection where it is affordable.
    `moments="tmvtnorm"` uses `mtmvnorm` in place of MomTrunc.
    """

    sampler: str = "auto"
    moments: str = "MomTrunc"

    def __post_init__(self) -> None:
        checks.one_of("sampler", self.sampler, ("auto", "rejection", "gibbs"))
        checks.one_of("moments", self.moments, ("MomTrunc", "tmvtnorm"))

    def label(self, method: str) -> str:
        """How a summary names this backend. Raises if what `method` needs is missing."""
        package = self.moments if method == "pfm" else "tmvtnorm"
        return f"R {session.version('R')}, {package} {session.version(package)}"

    def truncated_moments(self, problems: batch.Batch) -> batch.Moments:
        """Step 2.2 of Algorithm 2. R gives no probabilities: `log_prob`, for the ELBO, is ours."""
        session.version(self.moments)
        count, dim = problems.mean.shape
        mean, cov = problems.mean.copy(), problems.cov[problems.cov_index()]
        sizes = np.full(count, dim) if problems.sizes is None else problems.sizes
        seeds = np.arange(count) if problems.keys is None else problems.keys
        for size in np.unique(sizes[sizes > 0]):
            rows = np.flatnonzero(sizes == size)
            sigmas = cov[rows, :size, :size].reshape(len(rows), -1)
            found = session.numbers(
                "truncated_moments", self.moments, mean[rows, :size].T, sigmas.T, seeds[rows]
            ).reshape(len(rows), -1)
            mean[rows, :size] = found[:, :size]
            cov[rows, :size, :size] = found[:, size:].reshape(-1, size, size)
        return batch.Moments(batch.log_prob(problems), mean, (cov + cov.swapaxes(1, 2)) / 2)

    def normal_draws(self, cov: Array, size: int, rng: np.random.Generator) -> Array:
        """Step 1 of Algorithm 1."""
        session.version("mvtnorm")
        return session.numbers("normal_draws", size, cov, seed=_seed(rng)).reshape(-1, size).T

    def truncated_draws(
        self, mean: Array, cov: Array, size: int, rng: np.random.Generator, max_seconds: float
    ) -> TruncatedDraws:
        """Step 2 of Algorithm 1."""
        session.version("tmvtnorm")
        # rtmvnorm refuses a matrix whose determinant underflows. Scaling leaves the orthant alone.
        scale = math.exp(np.linalg.slogdet(cov)[1] / (2 * len(mean)))
        mean, cov = mean / scale, cov / scale**2
        seconds, rate = (math.inf, 0.0) if self.sampler == "gibbs" else _forecast(mean, cov, size)
        allowed = min(max_seconds, _AUTO_REJECTION_SECONDS if self.sampler == "auto" else math.inf)
        if seconds <= allowed and math.isfinite(seconds):
            values = _by_rejection(mean, cov, size, rate, rng, self.sampler == "auto")
            found = {"sampler": "rtmvnorm, rejection", "acceptance_rate": rate}
            return TruncatedDraws(scale * values, True, found)
        if self.sampler == "rejection":
            raise TooExpensiveError(
                f"rtmvnorm would accept about {rate:.1g} of its proposals, so {size:,} draws are "
                f"forecast to take {seconds:,.3g} s, above max_seconds={max_seconds:g}. Use "
                "RBackend(sampler='gibbs')."
            )
        values, diagnostics = _by_gibbs(mean, cov, size, rng, max_seconds)
        return TruncatedDraws(scale * values, False, diagnostics)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 1))


def _forecast(mean: Array, cov: Array, size: int) -> tuple[float, float]:
    """Seconds for plain rejection, and its acceptance rate: the probability of the orthant."""
    dim = len(mean)
    if dim > _MOST_FOR_REJECTION:
        return math.inf, 0.0
    sampler = rejection.Sampler(mean, cov)
    rate = math.exp(max(sampler.log_bound + sampler.forecast().log_acceptance, -600.0))
    return size / rate * (1e-6 + 6e-8 * dim + 1e-10 * dim**2), rate


def _by_rejection(
    mean: Array, cov: Array, size: int, rate: float, rng: np.random.Generator, weighed: bool
) -> Array:
    """In short calls, which bounds R's memory and lets Ctrl-C through."""
    parts = parallel.slices(size, 5e6 * rate / len(mean))
    runs = []
    for part in progress.track(parts, "rtmvnorm", len(parts)):
        arguments = part.stop - part.start, mean, cov, weighed
        runs.append(session.numbers("rejection_draws", *arguments, seed=_seed(rng)))
    return np.vstack([run.reshape(len(mean), -1).T for run in runs])


def _by_gibbs(
    mean: Array, cov: Array, size: int, rng: np.random.Generator, max_seconds: float
) -> tuple[Array, dict[str, Any]]:
    """The burn-in doubles as a pilot, which sets the thinning and forecasts the time."""
    precision = np.linalg.inv(cov)
    precision = (precision + precision.T) / 2
    leading = np.linalg.eigh(cov)[1][:, -20:]  # The sampler is slowest along the widest axes.

    def run(count: int, start: Array, thinning: int) -> Array:
        arguments = count, mean, precision, start, thinning
        draws = session.numbers("gibbs_draws", *arguments, seed=_seed(rng)).reshape(-1, count).T
        if not (np.isfinite(draws) & (draws > -1e-6)).all():
            raise session.RError(
                "rtmvnorm's Gibbs sampler returned draws that are not finite or not positive, as "
                "it does far in the tails. Use backend='python'."
            )
        return draws

    started = time.monotonic()
    pilot = run(2 * _PILOT_SWEEPS, np.maximum(mean, 0) + 1 / np.sqrt(np.diag(precision)), 1)
    pace = (time.monotonic() - started) / len(pilot)
    slowest = chains.effective_size((pilot[_PILOT_SWEEPS:] @ leading)[None]).min()
    thinning = int(min(math.ceil(_PILOT_SWEEPS / slowest), _MAX_THINNING))
    if (seconds := pace * thinning * size) > max_seconds:
        raise TooExpensiveError(
            f"{size:,} draws by rtmvnorm's Gibbs sampler, thinned by {thinning}, are forecast to "
            f"take {seconds:,.3g} s, above max_seconds={max_seconds:g}."
        )
    runs = [run(100, pilot[-1], thinning)]
    parts = parallel.slices(size, max(2e9 / (thinning * len(mean) ** 2), 100))
    for part in progress.track(parts, "rtmvnorm", len(parts)):
        runs.append(run(part.stop - part.start, runs[-1][-1], thinning))
    burn_in = len(pilot) + 100 * thinning
    return np.vstack(runs[1:]), {"sampler": "rtmvnorm, Gibbs", "warmup": burn_in, "thin": thinning}
