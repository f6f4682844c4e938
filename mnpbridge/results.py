"""The results of a fit: labels on top, and the work delegated."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, show, suggestion
from mnpbridge.core.types import Seed
from mnpbridge.data.columns import plain_label
from mnpbridge.derived import comparison, effects, individuals, prediction, wtp
from mnpbridge.derived.effects import curves
from mnpbridge.display import error_covariance, plots, random_coefficients, summary, tables, traces
from mnpbridge.inference.laplace import at_estimate
from mnpbridge.inference.mixed.likelihood import log_likelihood
from mnpbridge.inference.mle.posterior import MaximumLikelihood
from mnpbridge.posteriors.estimates import Estimates, MixedEstimates
from mnpbridge.storage import document, exports
from mnpbridge.threads.parallel import serial_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mnpbridge.model import MNProbit


class MNProbitResults(tables.Displayable):
    """What `MNProbit.fit` returns, for every method and backend.

    Coefficients are indexed by (`alternative`, `term`). For maximum likelihood, read estimate and
    standard error for posterior mean and SD.
    """

    def __init__(self, model: "MNProbit", estimates: Estimates, backend: str) -> None:
        #: The MNProbit that was fitted.
        self.model = model
        #: "python", or the versions of R and of the package that was used.
        self.backend = backend
        self._estimates = estimates

    def __getstate__(self) -> dict[str, Any]:
        saved = document.pack_fit(self._estimates, self.backend)
        return saved | {"model": self.model, "as_model": self._estimates.spec is self.model._spec}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = document.migrated(state)
        self.model, self.backend = state["model"], state["backend"]
        spec = self.model._spec
        spec = spec if state["as_model"] else document.unpack_spec(state, spec.data)
        self._estimates = document.unpack_fit(state, spec)

    def __repr__(self) -> str:
        return f"<MNProbitResults: {self.method}, {self.nobs:,} cases; see summary()>"

    @property
    def method(self) -> str:
        """The method that ran; never "auto"."""
        return self._estimates.posterior.method

    @property
    def converged(self) -> bool:
        """Whether the iteration met its tolerance, or the chains agree."""
        return self._estimates.posterior.converged

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """How the method fared. Its keys depend on the method."""
        return MappingProxyType(self._estimates.posterior.diagnostics)

    @property
    def nobs(self) -> int:
        """The number of cases, each counted by its frequency weight."""
        return self._estimates.spec.data.nobs

    @property
    def _index(self) -> pd.MultiIndex:
        return self._estimates.spec.data.coefficients.index.copy()

    @property
    @serial_blas()
    def params(self) -> pd.Series:
        """Posterior means."""
        return pd.Series(self._estimates.mean, self._index, name="mean", copy=True)

    @property
    @serial_blas()
    def bse(self) -> pd.Series:
        """Posterior SDs."""
        return pd.Series(self._estimates.sd, self._index, name="sd", copy=True)

    @serial_blas()
    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance."""
        return pd.DataFrame(self._estimates.cov(), self._index, self._index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Central intervals, `lower` and `upper`: quantiles of draws, where the method has them."""
        return self.summary_frame(alpha)[["lower", "upper"]]

    @serial_blas()
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `sd`, `lower` and `upper`; with the chains' diagnostics, or `z` and `p_value`."""
        return summary.coefficient_frame(self._estimates, alpha)

    @serial_blas()
    def summary(self, alpha: float = 0.05, *, max_rows: int = tables.MAX_ROWS) -> tables.Report:
        """A statsmodels Summary. Past `max_rows` rows of a kind, it shows the most telling ones."""
        rows = [("Log-Likelihood", f"{self.llf:.2f}")]
        if not self._estimates.posterior.is_bayesian:
            rows += [("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]
        max_rows = checks.whole_number("max_rows", max_rows)
        return summary.report(self._estimates, self.backend, rows, alpha, max_rows)

    @serial_blas()
    def sample(self, size: int, seed: Seed = None) -> pd.DataFrame:
        """Draws of the coefficients, one row each."""
        draws = self._estimates.sample(checks.whole_number("size", size), checks.generator(seed))
        return pd.DataFrame(draws.beta, columns=self._index)

    @cached_property
    @serial_blas()
    def llf(self) -> float:
        """The log likelihood at `params`, with any random coefficients integrated out."""
        estimates = (
            replace(self._estimates, scale=None) if self._estimates.scale else self._estimates
        )
        if isinstance(estimates, MixedEstimates):
            there = estimates.spec.at(estimates.mean, estimates.error_cov)
            return log_likelihood(there.panel, estimates.random_cov)
        if at_estimate.is_simulated(estimates.posterior):
            cloud = estimates.summary_cloud if estimates.spec.estimates_cov else None
            return at_estimate.log_likelihood(estimates.posterior, estimates.error_cov, cloud)
        return estimates.spec.log_likelihood(estimates.mean, estimates.error_cov)

    @property
    def tvalues(self) -> pd.Series:
        """z statistics, for maximum likelihood."""
        self._require_mle("tvalues")
        return self.summary_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p values, for maximum likelihood."""
        self._require_mle("pvalues")
        return self.summary_frame()["p_value"]

    @property
    def aic(self) -> float:
        """Akaike's criterion, for maximum likelihood. With `weights`, the sandwich's form of it."""
        return (
            2 * self.diagnostics.get("effective_parameters", self._require_mle("aic"))
            - 2 * self.llf
        )

    @property
    def bic(self) -> float:
        """Schwarz's criterion, for maximum likelihood."""
        return float(np.log(self.nobs)) * self._require_mle("bic") - 2 * self.llf

    def _require_mle(self, name: str) -> int:
        """The number of free parameters."""
        posterior = self._estimates.posterior
        if not isinstance(posterior, MaximumLikelihood):
            raise AttributeError(f"{name} belongs to method='mle'. Use conf_int() and loo() here.")
        return posterior.free_parameters

    @property
    @serial_blas()
    def random_sd(self) -> pd.DataFrame:
        """The SDs of the random coefficients across persons: `mean`, `sd`, `lower` and `upper`."""
        return random_coefficients.sd_frame(self._mixed("random_sd"), 0.05).iloc[:, :4]

    @property
    @serial_blas()
    def random_corr(self) -> pd.DataFrame:
        """Their correlations. `random_frame()` has the intervals."""
        estimates = self._mixed("random_corr")
        values, labels = (
            estimates.summary_cloud.mean(estimates.random_corrs),
            estimates.random_index,
        )
        return pd.DataFrame(values, labels, labels, copy=True)

    @serial_blas()
    def random_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Those SDs and correlations, like `summary_frame`."""
        return random_coefficients.frame(self._mixed("random_frame", ValueError), alpha)

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each person's random coefficients, given their choices: one row a person."""
        self._mixed("individual_params")
        return self._individuals[0].copy()

    @property
    def individual_bse(self) -> pd.DataFrame:
        """Their posterior SDs. For maximum likelihood, these take the estimates as true."""
        self._mixed("individual_bse")
        return self._individuals[1].copy()

    @cached_property
    @serial_blas()
    def _individuals(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return individuals.coefficients(self._mixed("individual_params"))

    def _mixed(self, name: str, error: type[Exception] = AttributeError) -> MixedEstimates:
        if not isinstance(self._estimates, MixedEstimates):
            raise error(f"{name} needs random coefficients. Make the model with random=.")
        return self._estimates

    def predict(self, data: Any = None, individual: bool = False) -> pd.DataFrame:
        """Posterior predictive probabilities: one row a case, one column a class.

        `data` is laid out like the fitted data, and needs no response. An incomplete case stays
        in place as NaN, and an alternative that is not on offer has probability 0.

        With random coefficients they are the population's. With `individual`, the fitted persons
        get their own coefficients, and strangers the population's.
        """
        return self.get_prediction(data, individual).predicted

    def get_prediction(self, data: Any = None, individual: bool = False) -> prediction.Prediction:
        """The probabilities of `predict`, whose `summary_frame()` adds their intervals."""
        checks.one_of("individual", individual, (False, True, np.False_, np.True_))
        spec, persons = self._estimates.spec, None
        cases = spec.data.new_cases(data)
        if individual:
            self._mixed("individual=True", ValueError)
            is_own = data is None and spec.data.persons is None and spec.data.origins is None
            persons = spec.first_persons if is_own else spec.data.persons_of(data)
        prediction.warn_if_too_diffuse(self._estimates, cases.design)
        return prediction.Prediction(self, cases, persons)

    def pred_table(self) -> pd.DataFrame:
        """The fitted cases, counted by observed class (rows) and most probable class (columns)."""
        return prediction.confusion(self)

    @serial_blas()
    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        *,
        variables: Sequence[str] | None = None,
    ) -> effects.MarginalEffects:
        """The effect of each variable of the table, through all the terms that it enters.

        `at` is "overall" (the average over cases), "mean" or "median" (numeric variables there,
        factors as observed), or a mapping that fixes some variables. `method` is "dydx", "eyex"
        (elasticities), "dyex" or "eydx". `variables` picks some.
        """
        prediction.warn_if_too_diffuse(self._estimates)
        return effects.marginal_effects(self._estimates, at, method, variables)

    @serial_blas()
    def wtp(self, price: str, *, at: str | Mapping[str, Any] = "mean") -> wtp.WillingnessToPay:
        """The rise in `price` that offsets one more unit of each term, with quantile intervals.

        `price` is an attribute of the table, which counts through all the terms that it enters;
        or the name of one term, for ratios to its coefficient. `at` is as in `get_margeff`.
        """
        return wtp.willingness_to_pay(self._estimates, price, at)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood. `evidence_method` says how it was computed."""
        return self._criteria.evidence[0]

    @property
    def evidence_method(self) -> str:
        """How `log_evidence` was computed."""
        return self._criteria.evidence[1]

    def loo(self) -> comparison.LeaveOneOut:
        """Leave-one-out predictive accuracy, with `elpd`, `se` and `pointwise`.

        With `panel`, it is one person that is left out, and predicted as a stranger.
        """
        return self._criteria.loo()

    @cached_property
    def _criteria(self) -> comparison.Criteria | comparison.BridgedCriteria:
        return comparison.criteria(self._estimates)

    @property
    def error_cov(self) -> pd.DataFrame:
        """Ω, the covariance of the errors' differences from the base: as given, or its estimate."""
        data = self._estimates.spec.data
        labels = data.class_index[data.coefficients.others]
        return pd.DataFrame(self._estimates.error_cov, labels, labels, copy=True)

    @serial_blas()
    def error_cov_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variances, covariances and correlations of an estimated Ω, like `summary_frame`."""
        if not self._estimates.spec.estimates_cov:
            raise ValueError(
                "The covariance was not estimated. That takes three or more classes, and "
                "error_cov='full', 'diagonal' or Factors(k)."
            )
        return error_covariance.frame(self._estimates, alpha)

    @serial_blas()
    def error_factor_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each alternative's own error SD and its loadings, like `summary_frame`.

        The rows are (`alternative`, `term`), with the terms "sd", "loading1", "loading2" and so on.
        """
        if not error_covariance.has_factors(self._estimates):
            raise ValueError(
                "The errors have no estimated SDs and loadings of their own. Fit with "
                "error_cov='diagonal' or error_cov=Factors(k)."
            )
        return error_covariance.factor_frame(self._estimates, alpha)

    def rescale(self, alternative: Any, variance: float) -> "MNProbitResults":
        """The same fit on the scale where `alternative`'s differenced error has this variance."""
        labels = list(self.error_cov.index)
        if plain_label(alternative) not in labels:
            raise DataError(
                f"{show(alternative)} is not one of the alternatives other than the base. "
                f"{suggestion(alternative, labels)}"
            )
        variance = checks.positive_number("variance", variance)
        variance = float(checks.finite_array("variance", variance))
        scale = labels.index(plain_label(alternative)), variance
        return MNProbitResults(self.model, replace(self._estimates, scale=scale), self.backend)

    def plot_coefficients(
        self, terms: Sequence[str] | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """A figure of the coefficients and their intervals, by class."""
        return plots.coefficients(self.summary_frame(alpha), alpha, terms, ax)

    @serial_blas()
    def plot_effect(
        self, term: str, *, alternative: Any = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """A figure of the average probabilities against one variable, with bands.

        For an attribute, only the value of `alternative` (by default the base) moves.
        """
        prediction.warn_if_too_diffuse(self._estimates)
        return curves.plot(self._estimates, term, alternative, alpha, ax)

    def plot_tastes(self, *, ax: "plots.Panels" = None) -> "Figure":
        """A figure of each random coefficient: the population's density, and the persons' means."""
        estimates = self._mixed("plot_tastes", ValueError)
        return random_coefficients.plot(estimates, self._individuals[0], ax)

    @serial_blas()
    def plot_trace(self, *, ax: "plots.Panels" = None) -> "Figure":
        """A figure of the draws in order, of what mixes worst. `ax` may be several axes.

        An estimated covariance gets half of the panels, for its variances and correlations, or
        for its own SDs and loadings.
        """
        return traces.plot(self._estimates, ax)

    @serial_blas()
    def plot_error_corr(self, *, differenced: bool = False, ax: "Axes | None" = None) -> "Figure":
        """A heat map of the correlations of all L errors less their mean, which needs no base.

        Independent errors of equal variance then give −1/(L − 1). With `differenced` it shows
        the correlations of Ω, where they give 0.5. Random coefficients are not included.
        """
        checks.one_of("differenced", differenced, (False, True, np.False_, np.True_))
        return error_covariance.plot(self._estimates, differenced, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, for `mnpbridge.load`."""
        document.save(path, self._estimates, self.backend)

    @serial_blas()
    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ, on request with the pointwise log likelihood."""
        return exports.to_arviz(self._estimates, log_likelihood)

    @serial_blas()
    def to_r(self) -> Any:
        """The draws as an R object that coda reads."""
        return exports.to_r(self._estimates)
