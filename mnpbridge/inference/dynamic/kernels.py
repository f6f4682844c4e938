"""The loops over periods and cases behind `gaussian`.

With w = m + q + 1, all is linear or quadratic in v = (u, θ, −1). A site is exp(−vᵀW v/2).
The first m rows of W belong to a period, and its other entries are summed over all periods.
"""

import math

from mnpbridge.compiler.jit import kernel
from mnpbridge.core.types import Array
from mnpbridge.numerics.vectors import add_multiple, add_rows, cholesky, copy, dot, fill


@kernel
def add_sites(
    rows: Array, periods: Array, weights: Array, precision: Array, linear: Array, local: Array,
    whole: Array, line: Array,
) -> None:  # fmt: skip
    """Add the cases' sites to W. `local` starts at the first case's period."""
    _, dim, size = rows.shape
    moving = local.shape[1]
    for i in range(len(rows)):
        own = local[periods[i] - periods[0]]
        for j in range(dim):
            fill(line, 0.0, size)
            add_rows(line, precision[i, j], rows[i], dim, size)
            line[size] = linear[i, j]
            for a in range(moving):
                add_multiple(own[a], weights[i] * rows[i, j, a], line, size + 1)
            for a in range(moving, size):
                add_multiple(
                    whole[a - moving], weights[i] * rows[i, j, a], line[moving:], len(whole)
                )


@kernel
def eliminate(
    local: Array, steps: Array, whole: Array, gains: Array, roots: Array, work: Array
) -> float:
    """Integrate out each step, from the last period back. What is left of W is added to `whole`.

    Then u_t = gains_t (u_{t−1}, θ, −1) + roots_t ε. Returns the log of the volume that was lost,
    or NaN. No step is ever divided by, so any may be zero.
    """
    moving, width = local.shape[1:]
    message, factor, half, log_det = work[0], work[1], work[2], 0.0
    for t in range(len(local) - 1, -1, -1):
        step, gain, root = steps[t], gains[t], roots[t]
        for a in range(moving):
            add_multiple(message[a], 1.0, local[t, a], width)
            for b in range(a + 1):
                factor[a, b] = step[a] * message[a, b] * step[b] + (a == b)
        if not cholesky(factor, moving):
            return math.nan
        for a in range(moving):  # With L that factor, root = S L⁻ᵀ and half = L⁻¹ S message.
            inverse, log_det = 1.0 / factor[a, a], log_det + math.log(factor[a, a])
            for b in range(moving):
                root[b, a] = (step[a] * (a == b) - dot(factor[a], root[b], a)) * inverse
            fill(half[a], 0.0, width)
            add_multiple(half[a], step[a] * inverse, message[a], width)
            for b in range(a):
                add_multiple(half[a], -factor[a, b] * inverse, half[b], width)
        for a in range(moving):
            fill(gain[a], 0.0, width)
            gain[a, a] = 1.0
            for b in range(moving):
                add_multiple(gain[a], -root[a, b], half[b], width)
                add_multiple(message[a], -half[b, a], half[b], width)
            for c in range(len(whole)):
                add_multiple(whole[c], -half[a, moving + c], half[a, moving:], len(whole))
    return log_det


@kernel
def compose(
    gains: Array, roots: Array, kept: Array, restarts: bool, out: Array, covs: Array, work: Array
) -> None:
    """The gains and covariances up to each kept period: from the start, or the one before."""
    moving, width = gains.shape[1:]
    gain, cov, new, half, k = work[0], work[1], work[2], work[3], 0
    for t in range(kept[-1] + 1):
        if t == 0 or (restarts and t == kept[k - 1] + 1):
            for a in range(moving):
                fill(gain[a], 0.0, width)
                fill(cov[a], 0.0, moving)
                gain[a, a] = 1.0
        for a in range(moving):
            copy(gains[t, a], new[a], width)
            fill(new[a], 0.0, moving)
            add_rows(new[a], gains[t, a], gain, moving, width)
            fill(half[a], 0.0, moving)
            add_rows(half[a], gains[t, a], cov, moving, moving)
        for a in range(moving):
            copy(new[a], gain[a], width)
            for b in range(a + 1):
                own = dot(half[a], gains[t, b], moving) + dot(roots[t, a], roots[t, b], moving)
                cov[a, b] = cov[b, a] = own
        if t == kept[k]:
            for a in range(moving):
                copy(gain[a], out[k, a], width)
                copy(cov[a], covs[k, a], moving)
            k += 1


@kernel
def project(
    rows: Array, periods: Array, gains: Array, covs: Array, mean: Array, cov: Array,
    margins: Array, spread: Array, work: Array,
) -> None:  # fmt: skip
    """Each case's margins, where u_t given θ is N(gains_t (0, θ, −1), covs_t)."""
    dim, moving, size = rows.shape[1], gains.shape[1], len(mean)
    direct, pulled, own = work[0], work[1, 0], work[2, 0]
    for i in range(len(rows)):
        for j in range(dim):
            row, line = rows[i, j], direct[j]
            copy(row, line, moving + size)
            line[moving + size] = 0.0
            for a in range(moving):
                add_multiple(line[moving:], row[a], gains[periods[i], a, moving:], size + 1)
            margins[i, j] = dot(line[moving:], mean, size) - line[moving + size]
            fill(pulled, 0.0, size)
            add_rows(pulled, line[moving:], cov, size, size)
            fill(own, 0.0, moving)
            add_rows(own, row, covs[periods[i]], moving, moving)
            for k in range(j + 1):
                both = dot(pulled, direct[k, moving:], size) + dot(own, rows[i, k], moving)
                spread[i, j, k] = spread[i, k, j] = both


@kernel
def walk(gains: Array, roots: Array, theta: Array, white: Array, paths: Array) -> None:
    """u (S, T, m), from θ (S, q) and ε (S, T, m)."""
    moving, size = gains.shape[1], theta.shape[1]
    for s in range(len(theta)):
        for t in range(len(gains)):
            for a in range(moving):
                gain = gains[t, a]
                value = dot(gain[moving:], theta[s], size) - gain[moving + size]
                value += dot(roots[t, a], white[s, t], moving)
                paths[s, t, a] = value + dot(gain, paths[s, t - 1], moving if t else 0)


@kernel
def walk_back(gains: Array, roots: Array, by_path: Array, by_theta: Array, by_white: Array) -> None:
    """One draw of `walk` in reverse. `by_path` is used up, and `by_theta` is added to."""
    moving = gains.shape[1]
    for t in range(len(gains) - 1, -1, -1):
        fill(by_white[t], 0.0, moving)
        for a in range(moving):
            add_multiple(by_white[t], by_path[t, a], roots[t, a], moving)
            add_multiple(by_theta, by_path[t, a], gains[t, a, moving:], len(by_theta))
            add_multiple(by_path[t - 1], by_path[t, a], gains[t, a], moving if t else 0)
