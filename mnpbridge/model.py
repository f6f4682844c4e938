"""MNProbit: its constructors and `fit`. It validates, and delegates."""

import os
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mnpbridge import backends
from mnpbridge.core import checks
from mnpbridge.core import progress as progress_bars
from mnpbridge.core.errors import AccuracyWarning, DataError, UnknownOptionError, listing, warn
from mnpbridge.core.types import Seed
from mnpbridge.data import reading
from mnpbridge.data.audit import audit
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.layouts import Layout
from mnpbridge.data.options import Options
from mnpbridge.inference import evidence, methods
from mnpbridge.inference.cov_type import CovType
from mnpbridge.inference.mixed.likelihood import log_likelihood
from mnpbridge.inference.run import Run
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.problem import dynamics
from mnpbridge.problem import error_cov as error_covs
from mnpbridge.problem import prior as priors
from mnpbridge.problem import random_cov as random_covs
from mnpbridge.problem.shrinkage import Shrinkage
from mnpbridge.problem.specification import Specification
from mnpbridge.problem.stated import Stated
from mnpbridge.results import MNProbitResults
from mnpbridge.storage import document, pickles
from mnpbridge.sun import SUN
from mnpbridge.threads.parallel import serial_blas

_OPTIONS = (
    "base", "freq_weights", "missing", "prior", "error_cov", "available", "panel", "random",
    "random_cov", "alternatives", "absent", "outside", "response", "fixed", "weights",
    "time", "dynamic", "drift",
)  # fmt: skip
_LAYOUTS_OF = {
    "available": ("long", "wide"),
    "alternatives": ("wide",),
    "absent": ("long", "wide"),
    "outside": ("long",),
    "time": ("formula", "long", "wide"),
    "dynamic": ("formula", "long", "wide"),
}


class MNProbit:
    """Multinomial probit regression: each case takes the class of the highest utility.

    `endog` holds one label for each case, and `exog` one row of numbers. No intercept is added.
    Every constructor takes these options:

    base : the class whose coefficients are zero; by default the first.
    prior : a number ν for N(0, ν²I) on the coefficients as written; a `Prior`; "evidence"; or by
        default one that is weakly informative whatever the units.
    error_cov : the errors' L × L covariance; by default the identity. "full", "diagonal" or
        `Factors(k)` estimate it.
    fixed : values at which coefficients are held, by term or by (alternative, term).
    response : "choice"; or a number for each class, which is a "count" of those who chose it, a
        "rank" (lower is better) or a "score" (higher is better). Those are a column of long data,
        a stem of wide data, `cbind(a, b, c)` in a formula, or a matrix as `endog`.
    freq_weights : counts of the cases, as a column name or an array.
    weights : sampling weights, likewise: positive numbers whose scale does not matter.
    missing : "drop" or "raise".
    panel : who made each choice, as the names of columns or of levels of the index, or an array.
    random : the terms or variables whose coefficients are normal across persons.
    random_cov : "diagonal", or "full" to correlate them all.
    time, dynamic : a column of numbers or dates, and the terms whose coefficients follow a random
        walk over it. Not for arrays.
    drift : the SD of a step in one unit of time, which for dates is a day: a number, a mapping by
        term, or None to estimate it.

    >>> import statsmodels.api as sm
    >>> grades = sm.datasets.spector.load_pandas().data
    >>> results = MNProbit.from_formula("GRADE ~ GPA + PSI", grades).fit("ep")
    >>> print(results.params[1].round(1).to_dict())
    {'Intercept': -10.0, 'GPA': 2.6, 'PSI': 2.1}
    """

    _spec: Specification
    #: None for a model that was loaded.
    _stated: Stated | None = None

    def __init__(self, endog: Any, exog: Any, **options: Any) -> None:
        self._specify(reading.from_arrays(endog, exog, _data_options(options, "arrays")), options)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, context: Mapping[str, Any] | None = None, **options: Any
    ) -> Self:
        """One row a case. Every term gets a coefficient for each class but the base.

        The formula may call the caller's own functions, or those in `context`.
        """
        return cls._from_table(formula, data, Layout("formula"), _scope(context), options)

    @classmethod
    def from_long(
        cls,
        formula: str,
        data: Any,
        case: str | Sequence[str],
        alt: str | Sequence[str] | None,
        *,
        available: str | None = None,
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """One row for each case and alternative, named by `case` and `alt`.

        Each is a name or a list of names, of columns or of levels of the index. With alt=None the
        alternatives are 1, 2, … in the order of a case's rows, and have constants only if the
        formula's second part says 1.

        The formula is "chosen ~ shared attributes | case covariates | attributes by alternative".
        A missing row, or a false value in the column `available`, takes an alternative off offer.
        The option `absent` is the value of an attribute that is blank in all of an alternative's
        rows. `outside` names one more alternative, which is chosen where no row is.
        """
        keys = _names("case", case), () if alt is None else _names("alt", alt)
        layout = Layout("long", *keys, available=_text("available", available))
        return cls._from_table(formula, data, layout, _scope(context), options)

    @classmethod
    def from_wide(
        cls,
        formula: str,
        data: Any,
        sep: str = ".",
        *,
        available: str | None = None,
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """One row a case, with columns such as `price.bus` (or `bus.price`) for the attributes.

        The formula is as in `from_long`, and `available` is a prefix like an attribute's.
        In its first and third part, `alt` is the alternative's name. The option `alternatives` is
        a list of those names, or a mapping to them from the response's codes; and `absent`
        is the value of an attribute for which an alternative has no column.
        """
        layout = Layout("wide", sep=_text("sep", sep), available=_text("available", available))
        return cls._from_table(formula, data, layout, _scope(context), options)

    @classmethod
    def _from_table(
        cls,
        formula: str,
        data: Any,
        layout: Layout,
        scope: Mapping[str, Any],
        options: dict[str, Any],
    ) -> Self:
        choices = reading.from_formula(
            formula, data, layout, scope, _data_options(options, layout.kind)
        )
        model = cls.__new__(cls)
        model._specify(choices, options)
        return model

    @classmethod
    def _of(cls, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._spec = spec
        return model

    @serial_blas()
    def _specify(self, data: ChoiceData, options: Mapping[str, Any]) -> None:
        prior, error_cov = options.get("prior"), options.get("error_cov")
        layout = priors.with_fixed(options.get("fixed"), data.coefficients)
        if isinstance(prior, str) and layout is not data.coefficients:
            raise DataError(f"prior={prior!r} cannot be combined with fixed=.")
        if isinstance(prior, str) and layout.fixed is not None:  # Those of absent attributes.
            layout = replace(layout, fixed=None)
        if layout is not data.coefficients:
            data = replace(data, coefficients=layout)
        is_estimated = error_covs.is_estimated(error_cov)
        factors = error_covs.factors_of(error_cov, len(layout.classes))
        if factors and layout.random:
            raise DataError(
                "error_cov=Factors(k) cannot be combined with random=. Use 'diagonal' or 'full'."
            )
        sigma = None if is_estimated else error_cov
        omega = error_covs.differenced(sigma, layout)
        dynamics.require_compatible(data, options, is_estimated and len(omega) > 1)
        informative = data.informative
        audit(informative)
        self._stated = Stated.of(prior, sigma, layout)
        basis, label = priors.read(self._stated.prior, informative)
        # With two classes the normalisation leaves nothing of Ω to estimate.
        estimates_cov = is_estimated and len(omega) > 1
        of_tastes = random_covs.prior(prior, informative)
        spec = Specification(
            data, basis.rotated_for(data), omega, estimates_cov, label, *of_tastes, factors
        )
        spec.warn_of_weak_data()
        if isinstance(prior, str):
            data.require_unweighted(
                "prior='evidence'", "Give a number or a Prior, or keep the default."
            )
            if estimates_cov:
                raise DataError("prior='evidence' needs a known error_cov, not an estimated one.")
            slopes = Shrinkage.of(informative)
            factor = evidence.best_factor(lambda f: replace(spec, basis=slopes.at(f)).problem)
            label = f"evidence, scale {priors.DEFAULT_SCALE * factor:.3g}"
            spec = replace(spec, basis=slopes.at(factor), prior_label=label)
        if data.periods is not None:
            moves = options["dynamic"], options.get("drift")
            spec = dynamics.specify(spec, basis, self._stated.prior, *moves)
        self._spec = spec

    def __reduce__(self) -> tuple[Any, ...]:
        # The model is whole before its attributes are set, which may be its own results.
        saved = pickles.pack_model(self._spec, self._stated)
        return _unpickled, (type(self), saved), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_spec", "_stated")}

    def __repr__(self) -> str:
        return f"<MNProbit: {self.nobs:,} cases, classes {listing(self.classes)}>"

    @property
    def classes(self) -> list[Any]:
        """The labels of the classes, in order."""
        return list(self._spec.data.classes)

    @property
    def base(self) -> Any:
        """The label of the base class."""
        return self.classes[self._spec.data.coefficients.base]

    @property
    def nobs(self) -> int:
        """The number of cases, each counted by its frequency weight."""
        return self._spec.data.nobs

    @property
    def endog(self) -> Any:
        """The class that each fitted case chose. Counts give one entry for each that is not 0.

        Ranks and scores give a DataFrame of places: 1 for the best, 2 for the next, and so on.
        """
        data = self._spec.data
        if data.ranks is not None:
            places = np.where(data.ranks < 0, np.nan, data.ranks + 1)
            return pd.DataFrame(places, data.table.index, data.class_index)
        labels = np.array(data.classes, object)[data.choice]
        return pd.Series(labels, data.table.index, dtype=object, name=data.response)

    @serial_blas()
    def loglike(
        self, params: Any, error_cov: Any = None, *, random_sd: Any = None, random_corr: Any = None
    ) -> float:
        """The log likelihood (Proposition 1) at a Series like `results.params`, or an array.

        `error_cov` replaces the model's own: L × L, or differenced like `results.error_cov`.
        Random coefficients are integrated out, at SDs and correlations like the results' own.
        """
        spec, layout = self._spec, self._spec.data.coefficients
        if layout.moving:
            raise DataError(
                "loglike takes one set of coefficients, and with dynamic= each period has its own. "
                "Use results.llf, or the model without dynamic=."
            )
        if error_cov is None and spec.estimates_cov:
            raise DataError("This model estimates error_cov, so loglike needs a value for it.")
        omega = (
            spec.error_cov if error_cov is None else error_covs.differenced(error_cov, layout, True)
        )
        beta = priors.coefficient_vector(params, layout)
        if (cov := random_covs.read(random_sd, random_corr, layout)) is None:
            return spec.log_likelihood(beta, omega)
        return log_likelihood(spec.at(beta, omega).panel, cov)

    def posterior(self) -> SUN:
        """The posterior of the coefficients, less any fixed, in their order (Theorem 1).

        For a dynamic model it is the smoothing distribution: the moving coefficients in the order
        of `results.path()`, then the others. One with a drift of zero is among the others.
        """
        self._spec.data.require_unweighted("posterior()", "Use fit().")
        if self._spec.data.coefficients.random:
            raise ValueError("With random=, the posterior is no SUN. Use fit().")
        if self._spec.estimates_cov:
            raise ValueError("The posterior is a SUN only for a known error_cov.")
        self._spec.require_orthants("posterior()", "Use fit().")
        return self._spec.posterior()

    @serial_blas()
    def fit(
        self,
        method: str = "auto",
        *,
        draws: int = 4000,
        seed: Seed = None,
        backend: str | backends.RBackend = "python",
        progress: bool | str = "auto",
        **options: Any,
    ) -> MNProbitResults:
        """Fit by one of these methods, each with its options.

        "exact" : independent draws (Algorithm 1, or a tangent envelope); sampler, max_seconds.
        "pfm" : PFM-B (Algorithm 2); solver, cov_type, tol, maxiter.
        "ep" : expectation propagation; tol, maxiter.
        "laplace" : a Gaussian at the mode, corrected and checked; maxiter.
        "mcmc" : Markov chains; chains, warmup, thin.
        "mle" : maximum likelihood, ignoring the prior; tol, maxiter.
        "auto" : an accurate one that the problem can afford.

        With `weights`, or with `panel` and no `random`, "ep", "laplace", "mle" and "auto" report
        the sandwich covariance, clustered by any `panel`. cov_type="robust" asks for it anywhere
        else, and cov_type="nonrobust" declines it.

        The same `seed` gives the same result, whatever the number of threads.
        """
        engine, rng = backends.resolve(backend), checks.generator(seed)
        cov_type = CovType.of(self._spec, method, engine, options)
        solve = methods.choose(method, self._spec, engine, options)
        solve = cov_type.solver(solve, method, engine, options)
        checks.one_of("progress", progress, ("auto", True, False))
        draws = checks.whole_number("draws", draws, least=checks.MIN_DRAWS)
        spec = self._spec.without_prior() if method == "mle" else self._spec
        size = spec.problem.size
        what = f"A fit of {size:,} coefficients with {draws:,} draws"
        checks.require_memory(size * (16 * size + 3 * draws), what, "Use fewer terms or draws.")
        key = int(rng.integers(2**63))
        with progress_bars.showing(progress):
            posterior = solve(spec.given, Run(draws, rng, engine), **options)
            estimates = Estimates.of(spec, replace(posterior, key=key, count=draws)).assessed()
            estimates = cov_type.applied(estimates)
        if estimates.posterior.failure:
            warn(estimates.posterior.failure, ConvergenceWarning)
        for doubt in estimates.posterior.doubts:
            warn(doubt, AccuracyWarning)
        return MNProbitResults(self, estimates, engine.label(posterior.method))


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None
) -> MNProbitResults:
    """Read a fit that `results.save` wrote.

    Its formula is code, and runs when new cases or effects are asked for: do that only with files
    that you trust. Functions that it calls are looked up in `context`, or else where `load` is
    called.
    """
    estimates, backend = document.load(path, _scope(context))
    return MNProbitResults(MNProbit._of(estimates.spec), estimates, backend)


def _unpickled(kind: type[MNProbit], saved: dict[str, Any]) -> MNProbit:
    """Pickles call this by its name."""
    model = kind.__new__(kind)
    model._spec, model._stated = pickles.unpack_model(saved)
    return model


def _scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """`context`, or the variables of whoever called this function's caller."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals) if context is None else context


def _text(name: str, value: Any) -> Any:
    if not isinstance(value, str) and not (value is None and name == "available"):
        raise DataError(f"{name} must be text, not {type(value).__name__}.")
    return value


def _names(name: str, value: Any) -> tuple[str, ...]:
    names = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
    if not names or not all(isinstance(each, str) for each in names):
        raise DataError(
            f"{name} must be text, or a list of texts, that name columns or levels of the index; "
            f"not {value!r:.60}."
        )
    return tuple(dict.fromkeys(names))


def _data_options(options: Mapping[str, Any], kind: str) -> Options:
    for name, kinds in _LAYOUTS_OF.items():
        if options.get(name) is not None and kind not in kinds:
            constructors = " or ".join(f"from_{each}" for each in kinds)
            hint = " An alternative without columns needs absent=0." * (kind == "wide")
            raise DataError(f"{name}= is an option of {constructors} only.{hint}")
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise UnknownOptionError(
            f"There is no option {listing(unknown)}. Valid options: {listing(_OPTIONS, 20)}."
        )
    return Options.among(options)
