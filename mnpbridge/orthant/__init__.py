"""N(mean, cov) restricted to the positive orthant: probabilities, moments and exact draws."""

from mnpbridge.orthant.batch import Moments
from mnpbridge.orthant.checked import log_prob, moments, sample

__all__ = ["Moments", "log_prob", "moments", "sample"]
