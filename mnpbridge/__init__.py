"""Bayesian multinomial probit regression for Python, bridged to R."""

from mnpbridge import old_pickles as _old_pickles
from mnpbridge import orthant
from mnpbridge.backends import RBackend
from mnpbridge.core.errors import (
    AccuracyWarning,
    BackendUnavailableError,
    DataError,
    DataWarning,
    SlowWarning,
    TooExpensiveError,
)
from mnpbridge.core.version import VERSION
from mnpbridge.derived.comparison import compare
from mnpbridge.model import MNProbit, load
from mnpbridge.problem.error_cov import Factors
from mnpbridge.problem.prior import Prior
from mnpbridge.r.session import RError, RWarning
from mnpbridge.results import MNProbitResults
from mnpbridge.side_by_side import summary_col
from mnpbridge.sun import SUN
from mnpbridge.validation import ValidationReport, validate

__version__ = VERSION
_old_pickles.register()

__all__ = [
    "SUN",
    "AccuracyWarning",
    "BackendUnavailableError",
    "DataError",
    "DataWarning",
    "Factors",
    "MNProbit",
    "MNProbitResults",
    "Prior",
    "RBackend",
    "RError",
    "RWarning",
    "SlowWarning",
    "TooExpensiveError",
    "ValidationReport",
    "compare",
    "load",
    "orthant",
    "summary_col",
    "validate",
]
