"""Python against R, as summary tables."""

from mnpbridge.validation.report import ValidationReport
from mnpbridge.validation.run import validate

__all__ = ["ValidationReport", "validate"]
