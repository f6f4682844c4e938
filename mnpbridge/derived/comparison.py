"""The evidence, leave-one-out prediction, and the comparison of models."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mnpbridge.core import progress
from mnpbridge.core.errors import AccuracyWarning, DataError, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data.persons import Persons
from mnpbridge.display import tables
from mnpbridge.inference import by_person, dynamic, ep, evidence
from mnpbridge.inference.dynamic import drift, smoother
from mnpbridge.inference.dynamic.mixture import PathMixture, spaced
from mnpbridge.inference.ep import leave_one_out, self_check
from mnpbridge.inference.laplace import guesses, left_out
from mnpbridge.inference.laplace.ladder import Ladder
from mnpbridge.inference.laplace.posteriors import Laplace
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.posteriors.estimates import Estimates, MovingEstimates
from mnpbridge.threads.parallel import serial_blas

if TYPE_CHECKING:
    from mnpbridge.results import MNProbitResults

_EVIDENCE_ERROR = 0.15
# Standard errors that are worth a warning: of a simulated evidence, and of one person's elpd.
_ROUGH_EVIDENCE, _ROUGH_LOO = 0.3, 0.25
_FEW_DRAWS = 0.02
# A standard error of the log evidence at which the chains of a fit are given up for fresh ones.
_FAILED_BRIDGE = 0.7
# After 'laplace' with a known Ω, EP serves while one of its passes is forecast to take this long.
_EP_PASS_SECONDS = 0.3
_LOO_DRIFTS = 16


@dataclass(frozen=True, repr=False)
class LeaveOneOut(tables.Displayable):
    """The expected log predictive density, from leaving out one case, or one person, at a time."""

    #: log p(y_i | all other cases), for one repeat of each case; or that of all a person's cases.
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


def criteria(estimates: Estimates) -> "Criteria | BridgedCriteria | MovingCriteria":
    """Of the class that suits the fit."""
    spec, posterior = estimates.spec, estimates.posterior
    if not posterior.is_bayesian:
        raise ValueError(
            "The evidence and loo() need a prior, which 'mle' ignores. Use aic or bic."
        )
    spec.data.require_unweighted("The evidence and loo()", "Use method='mle' and its aic.")
    if isinstance(estimates, MovingEstimates):
        return MovingCriteria(estimates)
    if isinstance(posterior, Mixed):
        return Criteria(estimates)
    ep_seconds = len(spec.problem) * spec.problem.seconds_each()
    is_large = isinstance(posterior, Laplace) and ep_seconds > _EP_PASS_SECONDS
    return (BridgedCriteria if spec.estimates_cov or is_large else Criteria)(estimates)


class Criteria:
    """Both criteria of one fit, from the fit itself where it has them, and else from EP."""

    def __init__(self, estimates: Estimates) -> None:
        self._spec, self._posterior = estimates.spec, estimates.posterior

    @cached_property
    @serial_blas()
    def evidence(self) -> tuple[float, str]:
        """The log evidence, and how it was computed."""
        source = self._posterior
        if isinstance(source, Mixed):
            value, error = self._weighed[:2]
            _warn_if_rough(error)
            return value, f"importance sampling, standard error {error:.2f}"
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

    @cached_property
    @serial_blas()
    def _model(self) -> by_person.Model:
        if isinstance(self._posterior, Mixed):
            return by_person.of_mixed(self._posterior)
        return by_person.of_plain(self._spec.problem)

    @cached_property
    @serial_blas()
    def _weighed(self) -> by_person.Weighed:
        return by_person.weigh(self._model, self._spec.clusters)

    def loo(self, persons: Persons | None = None) -> LeaveOneOut:
        """By the model's own persons; else by these; else by case."""
        spec, is_mixed = self._spec, isinstance(self._posterior, Mixed)
        if spec.data.persons is None and persons is not None:
            repeats = spec.data.weights.astype(int) if is_mixed else 1
            with serial_blas():
                found = by_person.weigh(self._model, np.repeat(persons.codes, repeats))
            return _left_out(found, persons.labels, slice(None), np.ones(len(persons.labels)))
        if spec.data.persons is None and not is_mixed:
            return self._by_case()
        labels = spec.person_labels
        weights = spec.data.weights.copy() if spec.data.persons is None else np.ones(len(labels))
        return _left_out(self._weighed, labels, spec.first_persons, weights)

    def _by_case(self) -> LeaveOneOut:
        """A cavity is EP's posterior without one case."""
        found, data = self._pointwise, self._spec.data
        if found.doubt:
            warn(found.doubt, AccuracyWarning)
        method = "the cavities of expectation propagation"
        if found.refits:
            method += f", and refits without each of the {found.refits:,} most influential cases"
        pointwise = pd.Series(found.values, data.table.index, name="elpd", copy=True)
        return LeaveOneOut(pointwise, data.weights.copy(), method)


class BridgedCriteria:
    """Both criteria from draws of the posterior: for an estimated Ω, and where EP would be slow."""

    def __init__(self, estimates: Estimates) -> None:
        self._spec, self._posterior = estimates.spec, estimates.posterior
        self._weighed: dict[bytes, left_out.LeftOut] = {}

    @cached_property
    @serial_blas()
    def _ladder(self) -> Ladder:
        with progress.bar("Evidence") as advance:
            found = Ladder(guess := guesses.of(self._posterior), advance)
            if guess.draws is None or found.error < _FAILED_BRIDGE:
                return found
            # On few cases, chains reach Ω so near to singular that no simulator can weigh them.
            fresh = Ladder(guesses.from_mode(guess.problem, True, advance), advance)
            return fresh if fresh.error < found.error else found

    @cached_property
    def evidence(self) -> tuple[float, str]:
        """The log evidence, and how it was computed."""
        found = self._ladder
        _warn_if_rough(found.error)
        self._warn_if_partial("log_evidence may be too low")
        return found.log_evidence, f"bridge sampling, standard error {found.error:.2f}"

    @serial_blas()
    def loo(self, persons: Persons | None = None) -> LeaveOneOut:
        """By the model's own persons; else by these; else by case."""
        data, ladder = self._spec.data, self._ladder
        persons = data.persons or persons
        codes = None if persons is None else persons.codes
        if (key := b"" if codes is None else codes.tobytes()) not in self._weighed:
            with progress.bar("Leave-one-out") as advance:
                self._weighed[key] = left_out.weigh(ladder, codes, advance)
        found, labels = self._weighed[key], data.table.index if persons is None else persons.labels
        _warn_of_influence(labels[found.is_rough])
        self._warn_if_partial("loo() may be off")
        method = (
            f"importance sampling, one {'case' if persons is None else 'person'} at a time, with a "
            f"simulation error of {found.error:.2f}"
        )
        if found.refits:
            method += f", and refits without each of the {found.refits} most influential"
        weights = data.weights.copy() if persons is None else np.ones(len(labels))
        return LeaveOneOut(pd.Series(found.values, labels, name="elpd", copy=True), weights, method)

    def _warn_if_partial(self, consequence: str) -> None:
        """No standard error tells of a part of the posterior that no draw has reached."""
        if not self._posterior.converged:
            warn(f"The fit has not converged, so {consequence}.", AccuracyWarning)
        elif any("several modes" in doubt for doubt in self._posterior.doubts):
            warn(
                f"The posterior has several modes, and the draws may miss some, so {consequence}. "
                "Use method='mcmc', or another number of factors.",
                AccuracyWarning,
            )


class MovingCriteria:
    """The evidence and `loo`: from the fit itself where it has them, and else from EP."""

    def __init__(self, estimates: MovingEstimates) -> None:
        self._spec, self._posterior = estimates.spec, estimates.posterior

    @cached_property
    @serial_blas()
    def _anchor(self) -> drift.Anchor:
        return drift.anchor(self._spec.series)

    @cached_property
    @serial_blas()
    def _mixture(self) -> PathMixture:
        if isinstance(self._posterior, PathMixture) and self._posterior.converged:
            return self._posterior
        return dynamic.approximate(self._spec.series, self._anchor, "Laplace")

    @cached_property
    def evidence(self) -> tuple[float, str]:
        """The log evidence, and how it was computed."""
        source = self._mixture if self._posterior.log_evidence is None else self._posterior
        assert source.log_evidence is not None
        if isinstance(source, PathMixture):
            _warn_if_skewed(source, "log_evidence")
        return float(source.log_evidence), source.evidence_method

    @serial_blas()
    def loo(self, persons: Persons | None = None) -> LeaveOneOut:
        """One case is left out, and predicted from the others before and after it."""
        if persons is not None:
            raise DataError(
                "A fit with dynamic= cannot leave out persons, so it cannot be compared with one "
                "that has panel=."
            )
        anchor, mixture, spec = self._anchor, self._mixture, self._spec
        _warn_if_skewed(mixture, "loo()")
        logs = []
        for node in spaced(mixture.nodes, _LOO_DRIFTS):
            fit = drift.anew(spec.series, anchor, node) if len(mixture.local) > 1 else anchor.fit
            logs.append(smoother.left_out(spec.series, fit.sites, node))
        values = np.empty(len(spec.problem))
        values[spec.order] = np.log(len(logs)) - special.logsumexp(-np.array(logs), axis=0)
        pointwise = pd.Series(values, spec.data.table.index, name="elpd")
        return LeaveOneOut(
            pointwise, spec.data.weights.copy(), "the cavities of expectation propagation"
        )


def _warn_if_skewed(source: PathMixture, what: str) -> None:
    if source.doubts or not source.converged:
        warn(
            f"{what} comes from EP, which is only rough for so skewed a posterior.", AccuracyWarning
        )


def _warn_if_rough(error: float) -> None:
    if not error <= _ROUGH_EVIDENCE:
        warn(f"log_evidence has a simulation error of about {error:.1g}.", AccuracyWarning)


def _warn_of_influence(labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"loo() is only rough, and may be too optimistic, for {listing(labels, 4)}: "
            "the posterior without any one of them is another one altogether. Hold them out.",
            AccuracyWarning,
        )


def _left_out(
    found: by_person.Weighed, labels: pd.Index, rows: Array | slice, weights: Array
) -> LeaveOneOut:
    is_rough = ((found.loo_errors > _ROUGH_LOO) | (found.loo_shares < _FEW_DRAWS))[rows]
    _warn_of_influence(labels[is_rough])
    pointwise = pd.Series(found.log_loo[rows], labels, name="elpd", copy=True)
    return LeaveOneOut(pointwise, weights, "importance sampling, one person at a time")


def compare(fits: Mapping[Any, "MNProbitResults"]) -> pd.DataFrame:
    """Fits of the same cases side by side, with the best predictor first.

    `log_bayes_factor` and `bayes_factor` are against the highest evidence, and `elpd_diff` and
    its standard error `se_diff` against the highest `elpd`. If any fit has a `panel`, all leave
    out one of its persons at a time.

    Fits by maximum likelihood have `llf`, `parameters`, `aic` and `bic` instead, with `aic_diff`
    and `bic_diff` against the lowest. They follow any Bayesian fits, in the order of `aic`.
    """
    if not (isinstance(fits, Mapping) and fits and all(hasattr(f, "loo") for f in fits.values())):
        raise DataError("compare takes a dict from names to the results of fit().")
    persons = _common_persons(fits)
    maxima = {name: fit for name, fit in fits.items() if fit.method == "mle"}
    others = {name: fit for name, fit in fits.items() if name not in maxima}
    parts = [_by_prediction(others, persons)] if others else []
    return pd.concat([*parts, *([_by_information(maxima)] if maxima else [])])


def _by_information(fits: Mapping[Any, "MNProbitResults"]) -> pd.DataFrame:
    rows = {
        name: {
            "llf": fit.llf,
            "parameters": fit._require_mle("aic"),
            "aic": fit.aic,
            "bic": fit.bic,
        }
        for name, fit in fits.items()
    }
    frame = pd.DataFrame.from_dict(rows, orient="index")
    gaps = {f"{name}_diff": frame[name] - frame[name].min() for name in ("aic", "bic")}
    return frame.assign(**gaps).sort_values("aic")


def _by_prediction(fits: Mapping[Any, "MNProbitResults"], persons: Persons | None) -> pd.DataFrame:
    loos = {name: fit._criteria.loo(persons) for name, fit in fits.items()}
    best = max(loos, key=lambda name: loos[name].elpd)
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


def _common_persons(fits: Mapping[Any, "MNProbitResults"]) -> Persons | None:
    """Raises unless all fits have the same cases, and the same persons or none."""
    (first, model), persons = next((name, fit.model) for name, fit in fits.items()), None
    for name, fit in fits.items():
        data, weights = fit.model._spec.data, model._spec.data.weights
        if not fit.model.endog.equals(model.endog) or not np.allclose(
            data.weights, weights, 1e-9, 0
        ):
            raise DataError(
                f"{name!r} ({fit.nobs:,} cases) and {first!r} ({model.nobs:,}) were not fitted "
                "to the same responses in the same order. Drop incomplete rows before fitting, and "
                "give the classes the same names and order."
            )
        if persons and data.persons and not np.array_equal(persons.codes, data.persons.codes):
            raise DataError(f"{name!r} has other persons than the fits before it. Use one panel=.")
        persons = persons or data.persons
    return persons


def _standard_error(values: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))
