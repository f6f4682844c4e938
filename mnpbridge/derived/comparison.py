"""The evidence, leave-one-out prediction, and the comparison of models."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import AccuracyWarning, DataError, warn
from mnpbridge.core.types import Array
from mnpbridge.display import tables
from mnpbridge.inference import ep, evidence
from mnpbridge.inference.ep import leave_one_out, self_check
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.threads.parallel import serial_blas

if TYPE_CHECKING:
    from mnpbridge.results import MNProbitResults

_EVIDENCE_ERROR = 0.15


@dataclass(frozen=True, repr=False)
class LeaveOneOut(tables.Displayable):
    """The expected log predictive density, from leaving out one case at a time."""

    #: log p(y_i | all other cases), for one repeat of each case.
    pointwise: pd.Series
    weights: Array
    #: How it was computed.
    method: str

    @property
    def elpd(self) -> float:
        """The sum over cases."""
        return float(self.weights @ self.pointwise.to_numpy())

    @property
    def se(self) -> float:
        """Its standard error."""
        return _standard_error(self.pointwise.to_numpy(), self.weights)

    def summary(self) -> tables.Report:
        """The estimate, and how it was computed."""
        header = [("elpd", f"{self.elpd:.2f}"), ("Std. Err.", f"{self.se:.2f}")]
        notes = [f"Computed from {self.method}."]
        return tables.Report("Leave-One-Out Prediction", header, [], notes)


class Criteria:
    """Both criteria of one fit, from the fit itself where it has them, and else from EP."""

    def __init__(self, estimates: Estimates) -> None:
        if not estimates.posterior.is_bayesian:
            raise ValueError(
                "The evidence and loo() need a prior, which 'mle' ignores. Use aic or bic."
            )
        if estimates.spec.estimates_cov:
            raise NotImplementedError(
                "The evidence and loo() are not available with error_cov='full'. Use "
                "arviz.loo(results.to_arviz(log_likelihood=True)), or the aic of method='mle'."
            )
        self._spec, self._posterior = estimates.spec, estimates.posterior

    @cached_property
    @serial_blas()
    def evidence(self) -> tuple[float, str]:
        """The log evidence, and how it was computed."""
        source = self._posterior
        if source.log_evidence is None:
            source = ep.approximate(self._spec.problem)
        assert source.log_evidence is not None
        # EP's evidence is exact for one skewed site, and errs where its SDs do.
        if source.diagnostics.get("ep_error", 0) > self_check.SD_LIMIT or not source.converged:
            value, error = evidence.by_importance(self._spec.problem, source.mean, source.cov)
            if error < _EVIDENCE_ERROR:
                return value, f"importance sampling, standard error {error:.2f}"
            warn(
                "log_evidence comes from EP, which is only rough for so skewed a posterior.",
                AccuracyWarning,
            )
        return float(source.log_evidence), source.evidence_method

    @cached_property
    @serial_blas()
    def _pointwise(self) -> leave_one_out.Pointwise:
        return leave_one_out.pointwise(self._spec.problem)

    def loo(self) -> LeaveOneOut:
        """A cavity is EP's posterior without one case."""
        found, data = self._pointwise, self._spec.data
        if found.doubt:
            warn(found.doubt, AccuracyWarning)
        method = "the cavities of expectation propagation"
        if found.refits:
            method += f", and refits without each of the {found.refits:,} most influential cases"
        pointwise = pd.Series(found.values, data.table.index, name="elpd", copy=True)
        return LeaveOneOut(pointwise, data.weights.copy(), method)


def compare(fits: Mapping[Any, "MNProbitResults"]) -> pd.DataFrame:
    """Bayesian fits of the same cases side by side, with the best predictor first.

    `log_bayes_factor` and `bayes_factor` are against the highest evidence, and `elpd_diff` and
    its standard error `se_diff` against the highest `elpd`.
    """
    if not (isinstance(fits, Mapping) and fits and all(hasattr(f, "loo") for f in fits.values())):
        raise DataError("compare takes a dict from names to the results of fit().")
    loos = {name: fit.loo() for name, fit in fits.items()}
    best = max(loos, key=lambda name: loos[name].elpd)
    for name, fit in fits.items():
        same = fit.model.endog.equals(fits[best].model.endog)
        if not same or not np.array_equal(loos[name].weights, loos[best].weights):
            raise DataError(
                f"{name!r} ({fit.nobs:,} cases) and {best!r} ({fits[best].nobs:,}) were not fitted "
                "to the same responses in the same order. Drop incomplete rows before fitting."
            )
    highest = max(fit.log_evidence for fit in fits.values())
    rows = {
        name: {
            "log_evidence": fit.log_evidence,
            "log_bayes_factor": fit.log_evidence - highest,
            "bayes_factor": np.exp(fit.log_evidence - highest),
            "elpd": loos[name].elpd,
            "se": loos[name].se,
            "elpd_diff": loos[name].elpd - loos[best].elpd,
            "se_diff": _standard_error(
                loos[name].pointwise.to_numpy() - loos[best].pointwise.to_numpy(),
                loos[best].weights,
            ),
            "evidence_method": fit.evidence_method,
            "loo_method": loos[name].method,
        }
        for name, fit in fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)


def _standard_error(values: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))
