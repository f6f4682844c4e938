"""One line of a validation report, and a section of them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from mnpbridge.core.types import Array

PASS, FAIL, NOT_RUN = "pass", "FAIL", "not run"
#: R and Python disagree, and exact simulation confirms Python.
R_OFF = "R is off"


class Row(NamedTuple):
    """`difference` and `tolerance` are in the unit that the section names."""

    quantity: str
    python: float = math.nan
    r: float = math.nan
    difference: float = math.nan
    tolerance: float = math.nan
    verdict: str = NOT_RUN


def judged(quantity: str, python: float, r: float, difference: float, tolerance: float) -> Row:
    """A row that passes if the difference is within the tolerance; NaN is not."""
    verdict = PASS if abs(difference) <= tolerance else FAIL
    return Row(quantity, float(python), float(r), float(difference), float(tolerance), verdict)


@dataclass
class Section:
    """One kind of comparison."""

    title: str
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    #: For each coefficient, Python's draws and R's.
    draws: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    #: How many were checked, and how many the model has.
    cases: tuple[int, int] | None = None
    coefficients: tuple[int, int] | None = None
