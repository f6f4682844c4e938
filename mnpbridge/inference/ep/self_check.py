"""EP's self-check: how far the posterior is from its Gaussian. Every site counts, in any order.

A site's third cumulant is at most its precision times its *sharpness*: the share by which its
curvature changes over one posterior SD of its margins. One pass therefore bounds the skewness in
all directions. Only if that bound is not negligible are the cumulants themselves computed.

The limits were set on the designs of `benchmarks/promise.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core.types import Array
from mnpbridge.inference.ep import cavity
from mnpbridge.inference.ep.cavity import Approximation
from mnpbridge.inference.ep.skewness import Cumulants, quantile
from mnpbridge.problem.dual import Problem

#: The most by which a coefficient's SD may fall short, and an end of its 95% interval be off.
SD_LIMIT, _END_LIMIT = 0.045, 0.22
# A small probability magnifies every error, so predictions need tighter limits in any direction.
_PLAIN_BOUND, _PLAIN_WALL, _PLAIN_SKEWNESS = 0.1, 0.015, 0.08
_MENDED_SKEWNESS, _MENDED_SD, _MENDED_WALL = 0.35, 0.033, 0.2
# Beyond this in some direction, the expansion itself fails, and may understate other errors.
_BROKEN_SD = 0.15
_SKEWED_SITE = 0.9
_DIRECTIONS = 24
_FEWEST_PROBES, _MOST_PROBES, _PROBING_WORK = 128, 4096, 4e9


class Bounds(NamedTuple):
    """What one pass says about some sites."""

    skewness: Array  # (q, q): the skewness along a unit vector u of ε is at most uᵀ · this · u
    sharpness: Array  # (n, d)
    own: Array  # (n, d) the skewness that each constraint gives its own margin
    wall: float  # the largest fourth cumulant of one site, which a far value makes large

    @property
    def largest(self) -> float:
        """The bound for all directions."""
        return float(np.linalg.eigvalsh(self.skewness)[-1])

    @property
    def skewed_cases(self) -> Array:
        """Those whose own margins are about as skewed as a half-normal, or more."""
        return np.unique(np.nonzero(self.own > _SKEWED_SITE)[0])

    def negligible(self, slack: float = 1.0) -> bool:
        """Whether the sites are Gaussian for all purposes."""
        return self.wall <= slack * _PLAIN_WALL and self.largest <= slack * _PLAIN_BOUND


@dataclass(frozen=True)
class Verdict:
    """The estimated errors, of the coefficients and along the worst direction."""

    bounds: Bounds
    skewness: Array  # of each coefficient; empty if the bounds are negligible
    sd_errors: Array
    worst_skewness: float
    worst_sd_error: float

    @property
    def sd_error(self) -> float:
        """The share by which a coefficient's SD may fall short."""
        hidden = self.worst_sd_error * SD_LIMIT / _BROKEN_SD
        return float(np.abs(self.sd_errors).max(initial=hidden))

    @property
    def is_gaussian(self) -> bool:
        """Whether the Gaussian serves for all that is derived from it."""
        is_plain = self.worst_skewness <= _PLAIN_SKEWNESS and self.bounds.wall <= _PLAIN_WALL
        return is_plain and self.can_be_mended

    @property
    def can_be_mended(self) -> bool:
        """Whether it does once it is skewed."""
        return (
            self.worst_skewness <= _MENDED_SKEWNESS
            and self.worst_sd_error <= _MENDED_SD
            and self.bounds.wall <= _MENDED_WALL
        )

    @property
    def doubts(self) -> tuple[str, ...]:
        """The warning that the Gaussian's coefficients call for, if any."""
        # A wall cuts one tail off, which moves that end half as far again as its skewness says.
        skewness = np.abs(self.skewness) * (1.5 if self.bounds.wall > _MENDED_WALL else 1.0)
        ends = quantile(1.96, skewness) + 1.96 * (np.abs(self.sd_errors) - 1)
        if self.sd_error <= SD_LIMIT and ends.max(initial=0.0) <= _END_LIMIT:
            return ()
        fault = (
            "SDs may be too small by 5% to 40%"
            if self.sd_error > SD_LIMIT
            else "symmetric intervals may be off by a quarter of an SD or more"
        )
        return (
            "The posterior is far from Gaussian, as when a class is rare or separated, or a term "
            f"rests on a few cases, so EP's {fault}. Use method='mcmc'.",
        )


def check(fit: Approximation) -> Verdict:
    """The verdict on a fit."""
    found, problem = bounds(fit), fit.problem
    if found.negligible():
        return Verdict(found, np.zeros(0), np.zeros(0), 0.0, found.largest**2 / 4)
    coefficients = np.eye(problem.size)
    if problem.reported is not None:
        coefficients = problem.reported(fit.cov) @ fit.root
    cumulants, directions = Cumulants(fit), np.vstack([coefficients, _suspects(fit, found)])
    skewness, sd_errors = cumulants.along(directions, _FEWEST_PROBES)
    each = len(problem) * problem.dim * (problem.size + len(directions) + 3 * problem.dim**2)
    probes = int(min(_PROBING_WORK / each, _MOST_PROBES))
    # Near a limit, the noise of a few probes would decide.
    if _MENDED_SD / 1.5 < np.abs(sd_errors).max() < 2 * _BROKEN_SD and probes > 2 * _FEWEST_PROBES:
        skewness, sd_errors = cumulants.along(directions, probes)
    own = slice(len(coefficients))
    worst = float(np.abs(skewness).max()), float(np.abs(sd_errors).max())
    return Verdict(found, skewness[own], sd_errors[own], *worst)


def bounds(fit: Approximation, counted: Array | None = None) -> Bounds:
    """Of all sites, or of those that `counted` flags."""
    problem = fit.problem
    sharpness, own = np.empty((2, len(problem), problem.dim))

    def part(some: Problem, cases: slice) -> tuple[Array, list[float]]:
        moments = some.margins(fit.mean), some.project(fit.cov), some.offset
        sharp, share = sharpness_of(some, fit.precision[cases], fit.linear[cases], *moments)
        if counted is not None:
            sharp *= counted[cases, None]
        sharpness[cases], own[cases] = sharp, sharp * share * some.weights[:, None]
        scaled = weighted_by(sharp, fit.precision[cases])
        return some.gram(scaled), [float((own[cases] * sharp).max())]

    gram, walls = problem.add_up(part)
    return Bounds(fit.root.T @ gram @ fit.root, sharpness, own, max(walls))


def sharpness_of(
    problem: Problem, precision: Array, linear: Array, margins: Array, spread: Array, offset: Array
) -> tuple[Array, Array]:
    """(n, d) each constraint's sharpness, and its site's share in the precision of its margin."""
    # |f‴/f″| for f = log Φ(t) is about 0.35 at 0, and t far out. Rivals add to it, near or far.
    floor = 0.35 if problem.dim == 1 else 0.8
    variance, wider, centre, noise, share = fused.run(
        _diagonals, precision, linear, margins, spread, offset,
        problem.contrasts.lookup(problem.noise), problem.own_shares,
    )  # fmt: skip
    variance, total = np.maximum(variance, 1e-100), wider + noise
    ratio = floor**2 + 0.81 * np.minimum(np.maximum(centre, 0.0) ** 2 / total, 64.0)
    return np.sqrt(ratio * variance / total) * np.square(wider / variance), share


def weighted_by(sharpness: Array, precision: Array) -> Array:
    """The sites' precisions times their sharpness, whose sum bounds the skewness."""
    root = np.sqrt(sharpness)
    return np.einsum("njk,nj,nk->njk", precision, root, root)


def _diagonals(
    precision: Array,
    linear: Array,
    margins: Array,
    spread: Array,
    offset: Array,
    noise: Array,
    share: Array,
) -> tuple[Array, ...]:
    """For each constraint: its variance, its cavity's, z's mean, Λ, and the site's share."""
    mean, cov, _ = cavity.of_share(precision, linear, margins, spread, share)
    each = np.arange(spread.shape[1])
    variance, wider, noise, own = (x[:, each, each] for x in (spread, cov, noise, precision))
    return variance, wider, mean + offset, noise, own * variance


def _suspects(fit: Approximation, found: Bounds) -> Array:
    """Unit vectors: the bound's main axes, the most skewed sites' margins, and the mean itself."""
    own, count = found.own.ravel(), min(_DIRECTIONS, found.own.size)
    cases, rows = np.divmod(np.argpartition(own, -count)[-count:], fit.problem.dim)
    vectors = np.vstack([
        np.linalg.eigh(found.skewness)[1][:, -_DIRECTIONS:].T,
        fit.problem.take(cases).rows()[np.arange(count), rows] @ fit.root,
        np.linalg.solve(fit.root, fit.mean),
    ])  # fmt: skip
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
