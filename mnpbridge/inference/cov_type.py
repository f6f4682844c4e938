"""Which covariance a fit reports, and which methods that leaves to `fit()`."""

from dataclasses import dataclass, replace
from typing import Any

from mnpbridge.backends import Backend, RBackend
from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.inference import ep, known_cov, laplace, mixed, sandwich
from mnpbridge.inference.methods import Method
from mnpbridge.inference.run import Run, because
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.problem.dual import Problem
from mnpbridge.problem.specification import Specification

_WITH_SANDWICH = ("ep", "laplace", "mle")
_NO_MCMC = " MCMC takes no weights=, so it can check only the model without them."


@dataclass(frozen=True)
class CovType:
    """The sandwich is the default with weights, and for persons whom the model itself ignores."""

    spec: Specification
    is_sandwich: bool
    #: Whether the user has declined it, which the summary then says.
    is_declined: bool = False

    @classmethod
    def of(
        cls, spec: Specification, method: str, backend: Backend, options: dict[str, Any]
    ) -> "CovType":
        """Takes `cov_type` out of the options, unless it is PFM-B's own."""
        data, asked = spec.data, options.get("cov_type")
        is_default = spec.clusters is not None or data.sampling is not None
        found = cls(spec, is_default)
        if isinstance(asked, str) and asked == "nonrobust":
            del options["cov_type"]
            found = cls(spec, False, method != "pfm")
        elif "cov_type" in options and (method != "pfm" or asked == "robust"):
            checks.one_of("cov_type", options.pop("cov_type"), ("clustered", "robust", "nonrobust"))
            if asked == "clustered" and data.persons is None:
                raise DataError("cov_type='clustered' needs persons. Make the model with panel=.")
            found = cls(spec, True)
        if found.is_sandwich and data.coefficients.moving:
            raise ValueError("A model with dynamic= has no sandwich covariance. Drop cov_type=.")
        if unable := _unable(method, backend, options):
            remedy = f"Use method={_methods(spec)}."
            data.require_unweighted(unable, f"{remedy} If they count cases, pass freq_weights=.")
            if found.is_sandwich and not is_default:
                raise ValueError(f"{unable} has no sandwich covariance. {remedy}")
        return found

    def solver(
        self, solve: Method, method: str, backend: Backend, options: dict[str, Any]
    ) -> Method:
        """The automatic choice must be one that takes weights and has a sandwich."""
        is_free = not self.is_sandwich and self.spec.data.sampling is None
        if is_free or method != "auto" or _unable(method, backend, options):
            return solve
        if not (self.spec.estimates_cov or self.spec.data.coefficients.random):
            return _with_known_cov
        fit: Method = mixed.fit_laplace if self.spec.data.coefficients.random else laplace.fit_joint
        reason = "Laplace can give the sandwich covariance, and MCMC cannot"
        return lambda given, run, **_: because(fit(given, run), reason)

    def applied(self, estimates: Estimates) -> Estimates:
        """With the sandwich, or else a doubt. It follows `assessed`, which resets the doubts."""
        posterior, data = estimates.posterior, self.spec.data
        if data.sampling is not None:
            doubts = tuple(x + _NO_MCMC * ("'mcmc'" in x) for x in posterior.doubts)
            posterior = replace(posterior, doubts=doubts)
        if self.is_sandwich and posterior.method in _WITH_SANDWICH:
            return replace(estimates, posterior=sandwich.applied(posterior, self.spec))
        if self.is_sandwich:
            doubt = (
                f"method={posterior.method!r} cannot cluster by person, so the cases are treated "
                "as independent, and the intervals may be too narrow. "
                f"Use method={_methods(self.spec)}{sandwich.or_random(self.spec)}."
            )
            posterior = sandwich.doubted(posterior, doubt)
        elif self.is_declined:
            seen: dict[str, Any] = {"cov_type": "nonrobust"}
            if data.sampling is not None and not posterior.is_bayesian:  # For `aic`.
                seen = sandwich.applied(posterior, self.spec).diagnostics | seen
            posterior = replace(posterior, diagnostics=posterior.diagnostics | seen)
        if posterior is estimates.posterior:
            return estimates
        found = replace(estimates, posterior=posterior)
        vars(found)["chain_table"] = estimates.chain_table
        return found


def _unable(method: str, backend: Backend, options: dict[str, Any]) -> str:
    """What has been asked for that has no sandwich, if anything."""
    if isinstance(backend, RBackend):
        return "The R backend"
    if method == "auto" and any(options.get(x) is not None for x in ("chains", "warmup", "thin")):
        return "MCMC"
    return f"method={method!r}" if method in ("exact", "pfm", "mcmc") else ""


def _methods(spec: Specification) -> str:
    has_ep = not (spec.estimates_cov or spec.data.coefficients.random)
    return "'ep' or 'mle'" if has_ep else "'laplace' or 'mle'"


def _with_known_cov(problem: Problem, run: Run) -> Posterior:
    if plain := known_cov.plain_laplace(problem):
        return because(plain, "EP would be slow, and Laplace has a sandwich covariance too")
    return because(ep.approximate(problem), "EP can give the sandwich covariance")
