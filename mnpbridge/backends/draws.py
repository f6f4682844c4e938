"""What a backend returns for step 2 of Algorithm 1."""

from typing import Any, NamedTuple

from mnpbridge.core.types import Array


class TruncatedDraws(NamedTuple):
    """Draws of N(mean, cov) given z > 0."""

    values: Array  # (draws, h)
    independent: bool
    diagnostics: dict[str, Any]
    #: The log probability of the orthant, where the sampler measures it.
    log_prob: float | None = None
