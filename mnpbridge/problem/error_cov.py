"""The covariance of the errors, as Ω: that of their differences from the base."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.data.columns import Label
from mnpbridge.data.design import Coefficients
from mnpbridge.data.r_objects import square_from_r
from mnpbridge.numerics import covariances
from mnpbridge.problem.prior import aligned_matrix


@dataclass(frozen=True)
class Factors:
    """For `error_cov`: errors that are `count` common factors, plus a part of each one's own.

    Σ = ΛΛᵀ + diag σ², with `count` columns of loadings Λ. `Factors(0)` is "diagonal".

    >>> Factors(2)
    Factors(count=2)
    """

    count: int

    def __post_init__(self) -> None:
        count = checks.whole_number("The number of factors", self.count, least=0)
        object.__setattr__(self, "count", count)


def is_estimated(error_cov: Any) -> bool:
    """Whether the option asks for an estimate."""
    is_named = isinstance(error_cov, str) and error_cov in ("full", "diagonal")
    return is_named or isinstance(error_cov, Factors)


def factors_of(error_cov: Any, classes: int) -> int | None:
    """The number of common factors that the option asks for, if it names such a structure."""
    if not is_estimated(error_cov) or error_cov == "full":
        return None
    wanted = error_cov.count if isinstance(error_cov, Factors) else 0
    room = classes * (classes - 1) // 2 - 1

    def parameters(factors: int) -> int:
        return classes - 1 + sum(max(classes - 1 - m, 0) for m in range(min(factors, classes)))

    if parameters(wanted) <= room:
        return wanted
    most = max((k for k in range(classes) if parameters(k) <= room), default=None)
    name = f"Factors({wanted})" if isinstance(error_cov, Factors) else repr(error_cov)
    if most is None:
        remedy = "No factors fit, nor unequal variances: leave error_cov out."
    elif most == 0:
        remedy = "No factors fit: use 'diagonal' or 'full'."
    else:
        fit = "1 factor fits" if most == 1 else f"{most} factors fit"
        remedy = f"At most {fit}: use Factors({most}) or 'full'."
    raise DataError(
        f"error_cov={name} has more free parameters ({parameters(wanted):,}) than the covariance "
        f"of {classes} alternatives has ({room:,}). {remedy}"
    )


def independent(count: int) -> Array:
    """S = I + 11ᵀ: Ω when Σ is the identity."""
    return np.eye(count) + 1.0


def _respelt(frame: pd.DataFrame, labels: list[Label]) -> pd.DataFrame:
    """R's dimnames and a file's header are text, also where the classes are numbers or booleans."""
    spelt = {
        text: label
        for label in labels
        if not isinstance(label, str)
        for text in (str(label), str(label).upper(), str(label).removesuffix(".0"))
        if text not in labels
    }
    return frame.rename(index=spelt, columns=spelt)


def in_order(error_cov: Any, labels: list[Label]) -> Array:
    """The matrix as an array. If it has labels, they are put in this order."""
    if isinstance(error_cov := square_from_r(error_cov), pd.DataFrame):
        error_cov = aligned_matrix("error_cov", _respelt(error_cov, labels), labels)
    return checks.finite_array("error_cov", error_cov)


def differenced(error_cov: Any, layout: Coefficients, allow_differenced: bool = False) -> Array:
    """Ω from the paper's L × L matrix Σ, or on request from Ω itself."""
    count, others, error_cov = len(layout.classes), layout.others, square_from_r(error_cov)
    if error_cov is None:
        return independent(count - 1)
    if isinstance(error_cov, str | Factors) or error_cov is Factors:
        valid = "" if allow_differenced else ", 'full', 'diagonal', mnp.Factors(k)"
        raise DataError(f"error_cov={error_cov!r} is not valid. Give None{valid} or a matrix.")
    is_differenced = allow_differenced and np.ndim(error_cov) == 2 and len(error_cov) == count - 1
    labels = [layout.classes[i] for i in others] if is_differenced else list(layout.classes)
    matrix = in_order(error_cov, labels)
    if matrix.shape != (len(labels), len(labels)):
        raise DataError(
            f"error_cov has shape {matrix.shape}; for {count} classes it must be {(count, count)}."
        )
    if is_differenced:
        return covariances.positive_definite("error_cov", matrix)
    matrix = covariances.symmetric("error_cov", matrix)
    contrast = np.eye(count)[others] - np.eye(count)[layout.base]
    omega = contrast @ matrix @ contrast.T
    size = np.abs(matrix).max()
    if (smallest := np.linalg.eigvalsh(omega)[0]) <= 1e-10 * size:
        raise DataError(
            "error_cov gives singular differences between the classes: one combination of them "
            f"has the variance {smallest:.2g}."
        )
    if (smallest := np.linalg.eigvalsh(matrix)[0]) < -1e-7 * size:
        raise DataError(f"error_cov is not a covariance: it has the eigenvalue {smallest:.2g}.")
    return omega
