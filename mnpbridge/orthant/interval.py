"""N(0, 1) between two bounds, for lanes of them, however far out they lie.

An interval is mirrored until its middle is not negative. Then its probability is the difference of
two upper tails, which are scaled by the density at its nearest point to zero.
"""

import math

from mnpbridge.compiler.jit import routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp, log
from mnpbridge.orthant.normal import DENSITY_AT_ZERO, far_excess, quantile_of_square, scaled_tail

# Beyond this bound, `quantile_of_square` does not hold.
_FAR = 30.0


@routine
def log_probs(low: Array, high: Array, level: Array, count: int, out: Array, x: Array) -> None:
    """log(Φ(high) − Φ(low)). `x` gets what `quantiles` needs: ∓ the log of its smaller tail."""
    for i in range(count):
        is_mirrored = low[i] + high[i] < 0.0
        a, b = (-high[i], -low[i]) if is_mirrored else (low[i], high[i])
        u, nearest = 1.0 - level[i] if is_mirrored else level[i], max(a, 0.0)
        tail = scaled_tail(abs(a))
        before = exp(-0.5 * a * a) * tail
        beyond = exp(-0.5 * (b - nearest) * (b + nearest)) * scaled_tail(b)
        body = max((tail if a > 0.0 else 1.0 - before) - beyond, 1e-200)
        above, below = beyond + u * body, before + (1.0 - u) * body
        is_upper = (a > 0.0) | (above < below)
        depth = 0.5 * nearest * nearest
        out[i] = log(body) - depth
        size = depth - log(above if is_upper else below)
        x[i] = size if is_upper != is_mirrored else -size


@routine
def quantiles(low: Array, high: Array, count: int, x: Array) -> None:
    """After `log_probs`: the x with Φ(x) = u Φ(low) + (1 − u) Φ(high), for the level u."""
    is_far = False
    for i in range(count):
        nearest = max(low[i], -high[i])
        found = math.copysign(quantile_of_square(2.0 * abs(x[i])), x[i])
        x[i] = x[i] if nearest > _FAR else min(max(found, low[i]), high[i])
        is_far |= nearest > _FAR
    for i in range(count if is_far else 0):
        nearest = max(low[i], -high[i])
        if nearest > _FAR:
            share = math.exp(0.5 * nearest * nearest - abs(x[i])) / scaled_tail(nearest)
            found = math.copysign(nearest + far_excess(nearest, share), x[i])
            x[i] = min(max(found, low[i]), high[i])


@routine
def hazards(bound: Array, log_prob: Array, count: int, out: Array) -> None:
    """The density at a bound, over the interval's probability."""
    for i in range(count):
        out[i] = DENSITY_AT_ZERO * exp(-0.5 * bound[i] * bound[i] - log_prob[i])
