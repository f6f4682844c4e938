"""EP's cavity: the Gaussian approximation of a case's margins, with its own site removed."""

import numpy as np

from mnpbridge.core import blocks
from mnpbridge.core.types import Array


def of(precision: Array, linear: Array, margins: Array, spread: Array) -> tuple[Array, ...]:
    """The mean, the covariance, and how much the site shrinks the log volume; a fused formula.

    `spread`, the covariance of the margins, is never inverted, since it may be singular.
    """
    widening, log_det = blocks.invert(np.eye(spread.shape[1]) - spread @ precision)
    cov = widening @ spread
    return margins + blocks.apply(cov, blocks.apply(precision, margins) - linear), cov, -log_det
