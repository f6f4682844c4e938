"""The results of a fit: labels on top, and the work delegated."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, show, suggestion
from mnpbridge.core.types import Array, Seed
from mnpbridge.data.choices import NewCases
from mnpbridge.data.columns import plain_label
from mnpbridge.derived import (
    comparison,
    effects,
    functions,
    individuals,
    markets,
    new_alternatives,
    over_time,
    paths,
    prediction,
    scores,
    wtp,
)
from mnpbridge.derived.effects import curves, elasticities, shares
from mnpbridge.derived.effects.elasticities import Elasticities
from mnpbridge.derived.effects.shares import Shares
from mnpbridge.display import error_covariance, plots, random_coefficients, summary, tables, traces
from mnpbridge.display import over_time as path_display
from mnpbridge.inference import null_model
from mnpbridge.inference.laplace import at_estimate
from mnpbridge.inference.mixed.likelihood import log_likelihood
from mnpbridge.inference.mle.posterior import MaximumLikelihood
from mnpbridge.posteriors.estimates import Estimates, MixedEstimates, MovingEstimates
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
            rows += [("LL-Null", f"{self.llnull:.2f}"), ("Pseudo R-squ.", f"{self.prsquared:.4f}")]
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
        """The log likelihood at `params`, with any random coefficients integrated out.

        For a dynamic model, it is at the mean of `path()`.
        """
        estimates = (
            replace(self._estimates, scale=None) if self._estimates.scale else self._estimates
        )
        if isinstance(estimates, MixedEstimates):
            there = estimates.spec.at(estimates.mean, estimates.error_cov)
            return log_likelihood(there.panel, estimates.random_cov)
        if isinstance(estimates, MovingEstimates):
            return over_time.log_likelihood(estimates)
        if at_estimate.is_simulated(estimates.posterior):
            cloud = estimates.summary_cloud if estimates.spec.estimates_cov else None
            return at_estimate.log_likelihood(estimates.posterior, estimates.error_cov, cloud)
        return estimates.spec.log_likelihood(estimates.mean, estimates.error_cov)

    @cached_property
    @serial_blas()
    def llnull(self) -> float:
        """The highest log likelihood of constants alone, with independent errors."""
        return null_model.log_likelihood(self._estimates.spec)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², 1 − llf / llnull; NaN if the constants predict every choice."""
        return 1 - self.llf / self.llnull if self.llnull < -1e-4 else np.nan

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

    @serial_blas()
    def path(self, alpha: float = 0.05, filtered: bool = False) -> pd.DataFrame:
        """The moving coefficients by (`time`, `alternative`, `term`), as a summary frame.

        They are given all the data; with `filtered`, given those up to each time, by EP.
        """
        checks.one_of("filtered", filtered, (False, True, np.False_, np.True_))
        checks.tail_levels(alpha)
        return self._paths.frame(alpha, filtered)

    @property
    def drift(self) -> pd.DataFrame:
        """The SD of a step in one unit of time, by term: `mean`, `sd`, `lower` and `upper`."""
        return path_display.drift_frame(self._moving("drift", AttributeError), 0.05).iloc[:, :4]

    @cached_property
    def _paths(self) -> paths.Paths:
        return paths.Paths(self._moving("path()", ValueError))

    def _moving(self, name: str, error: type[Exception]) -> MovingEstimates:
        if not isinstance(self._estimates, MovingEstimates):
            raise error(
                f"{name} needs coefficients that move. Make the model with time= and dynamic=."
            )
        return self._estimates

    def predict(self, data: Any = None, individual: bool = False) -> pd.DataFrame:
        """Posterior predictive probabilities: one row a case, one column a class.

        `data` is laid out like the fitted data, and needs no response. An incomplete case stays
        in place as NaN, and an alternative that is not on offer has probability 0.

        It may leave alternatives out. It may have new ones if all coefficients are shared and the
        errors independent.

        With random coefficients they are the population's. With `individual`, the fitted persons
        get their own coefficients, and strangers the population's.
        """
        return self.get_prediction(data, individual).predicted

    def get_prediction(self, data: Any = None, individual: bool = False) -> prediction.Prediction:
        """The probabilities of `predict`, whose `summary_frame()` adds their intervals."""
        results = self._for_tables(data)
        return results._prediction(results._estimates.spec.data.new_cases(data), data, individual)

    def _prediction(self, cases: NewCases, data: Any, individual: bool) -> prediction.Prediction:
        checks.one_of("individual", individual, (False, True, np.False_, np.True_))
        spec, persons = self._estimates.spec, None
        if individual:
            self._mixed("individual=True", ValueError)
            is_own = data is None and spec.data.persons is None and spec.data.origins is None
            persons = spec.first_persons if is_own else spec.data.persons_of(data)
        prediction.warn_if_too_diffuse(self._estimates, cases.design)
        return prediction.Prediction(self, cases, persons)

    @serial_blas()
    def _for_tables(self, *tables: Any) -> "MNProbitResults":
        """This fit, with any new alternatives of theirs."""
        found = new_alternatives.for_tables(self._estimates, tables)
        if found is self._estimates:
            return self
        return MNProbitResults(self.model._of(found.spec), found, self.backend)

    def score(
        self, data: Any = None, *, weights: Any = None, individual: bool = False
    ) -> scores.Score:
        """`log_score`, `hit_rate`, `nobs` and `pointwise`, of cases that have a response.

        `data` is laid out like the fitted data; for a model made from arrays it is (endog, exog).
        Its weights are in the model's own columns, unless `weights` gives sampling weights.
        """
        return scores.score(*self._answered(data, weights, individual)[:2])

    def pred_table(
        self, data: Any = None, *, weights: Any = None, individual: bool = False
    ) -> pd.DataFrame:
        """Those cases, counted by observed class (rows) and most probable class (columns)."""
        return scores.confusion(*self._answered(data, weights, individual))

    def _answered(
        self, data: Any, weights: Any, individual: bool
    ) -> tuple[scores.Answered, Array, pd.Index]:
        endog, data = scores.split(self._estimates.spec.data, data)
        results = self._for_tables(data)
        answered = scores.read(results._estimates.spec.data, endog, data, weights)
        predicted = results._prediction(answered.cases, data, individual).predicted
        return answered, predicted.to_numpy(), predicted.columns

    @serial_blas()
    def shares(self, data: Any = None, *, baseline: Any = None, weights: Any = None) -> Shares:
        """Market shares: the weighted means of `predict(data)`, with intervals.

        With `baseline`, another such table, they are the changes from its shares. The cases have
        the model's own weights, from their columns or else from the fit, unless `weights` names a
        column or holds a value for each row.
        """
        tables = [data] if baseline is None else [data, baseline]
        estimates = self._for_tables(*tables)._estimates
        found = markets.read(estimates.spec.data, tables, weights)
        prediction.warn_if_too_diffuse(estimates, None if data is None else found[-1].design)
        return shares.of(estimates, *found)

    @serial_blas()
    def elasticities(self, variable: str, data: Any = None, *, weights: Any = None) -> Elasticities:
        """Of those shares, in each alternative's value of a numeric variable: own and cross."""
        estimates = self._for_tables(data)._estimates
        (market,) = markets.read(estimates.spec.data, [data], weights)
        prediction.warn_if_too_diffuse(estimates, None if data is None else market.design)
        return elasticities.of(estimates, variable, market)

    @serial_blas()
    def derive(self, function: Callable[[pd.Series], Any], alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `sd`, `lower` and `upper` of a function of coefficients labelled like `params`.

        It returns a number, or a dict, Series or list of them. Maximum likelihood takes the delta
        method, and the others their draws.
        """
        return functions.derive(self._estimates, function, alpha)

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
        factors as observed), or a mapping that fixes some variables. `method` is "dydx", "eyex",
        "dyex" or "eydx". "eyex" is the mean of the cases' elasticities, and `elasticities` has
        those of the shares. `variables` picks some.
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
    def _criteria(
        self,
    ) -> comparison.Criteria | comparison.BridgedCriteria | comparison.MovingCriteria:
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
        """A figure of the coefficients and their intervals, by class.

        Terms of very different sizes get panels of their own, or in `ax` a logarithmic scale.
        """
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

    def plot_path(
        self, *, alpha: float = 0.05, filtered: bool = False, ax: "plots.Panels" = None
    ) -> "Figure":
        """A figure of `path`, with a panel for each term. `ax` may be one axes, or one for each."""
        frame, name = self.path(alpha, filtered), self._estimates.spec.data.layout.time
        title = f"{'Filtered' if filtered else 'Smoothed'}, with {1 - alpha:.0%} interval"
        return path_display.plot(frame, name, title, ax)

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
