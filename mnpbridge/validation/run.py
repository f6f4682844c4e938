"""Validate one model, or the built-in suite."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mnpbridge import backends
from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, BackendUnavailableError, DataWarning, silenced
from mnpbridge.core.types import Seed
from mnpbridge.core.version import VERSION
from mnpbridge.model import MNProbit
from mnpbridge.r import session
from mnpbridge.threads.parallel import serial_blas
from mnpbridge.validation import closed_forms, fixed_points, methods, moments
from mnpbridge.validation.parts import Whole
from mnpbridge.validation.report import ValidationReport
from mnpbridge.validation.rows import Section
from mnpbridge.validation.sides import Sides, checking

# What these warn of shows in the verdicts.
_JUDGED = (AccuracyWarning, ConvergenceWarning, DataWarning, session.RWarning)


@serial_blas()
def validate(
    model: MNProbit, backend: str | backends.RBackend = "r", seed: Seed = None
) -> ValidationReport:
    """Compare this model's likelihood, posterior and fits with the paper's algorithms in plain R.

    R gets the design, the choices, the prior and Σ, and shares no algebra with Python. Of a model
    that is too large for R, a part is checked, which the report names. What needs a missing R
    package is reported as not run, and the report has then not `passed`.
    """
    if not isinstance(model, MNProbit):
        raise TypeError(
            f"validate takes an MNProbit, not {type(model).__name__}. Use results.model."
        )
    r = backends.resolve(backend)
    if not isinstance(r, backends.RBackend):
        raise ValueError("validate compares Python with R: backend must be 'r' or an RBackend.")
    if model._spec.estimates_cov:
        raise ValueError("validate needs a known error_cov: R has no side for an estimated one.")
    if model._spec.data.coefficients.moving:
        raise ValueError("validate cannot check moving coefficients: R has no side for dynamic=.")
    if model._spec.data.coefficients.random:
        raise ValueError("validate cannot check random coefficients: R has no side for random=.")
    model._spec.data.require_unweighted("validate", "Validate the model without them.")
    if model._spec.data.coefficients.fixed is not None:
        raise ValueError("validate cannot check fixed coefficients: R has no side for fixed=.")
    model._spec.require_orthants("validate", "Validate it on complete or top-k rankings.")
    if model._spec.clusters is not None:  # R's side has the posterior, which no sandwich matches.
        spec, stated = model._spec, model._stated
        model = MNProbit._of(replace(spec, data=replace(spec.data, persons=None)))
        model._stated = stated
    sides = Sides(r, checks.generator(seed))
    sections: list[Section] = []
    with silenced(*_JUDGED):
        whole = Whole(model)
        with checking("Proposition 1", sections) as section:
            closed_forms.likelihood(sides, section, whole.part())
        with checking("Theorem 1", sections) as section:
            closed_forms.posterior(sides, section, whole.part())
        moments_held = fixed_points.variational(sides, whole, sections)
        methods.compare(sides, whole, sections, moments_held)
    name = f"{model.nobs:,} cases, {len(model.classes)} classes"
    return ValidationReport(name, sections, _versions(r), whole.notes)


def suite(backend: backends.RBackend, seed: int) -> Iterator[ValidationReport]:
    """Small models of each kind, on simulated data, and moments in the tails."""
    rng = checks.generator(seed)
    for name, model in _models():
        report = validate(model, backend, rng)
        report.name = name
        yield report
    sections: list[Section] = []
    cov = np.array([[1.0, 0.4, -0.3], [0.4, 2.0, 0.5], [-0.3, 0.5, 1.5]])
    tails = [(-mean, cov) for mean in np.array([[3.0, 5, 4], [6, 2, 8], [12, 20, 9]])]
    with silenced(*_JUDGED), checking("Truncated moments", sections) as section:
        moments.compare(Sides(backend, rng), section, tails)
    yield ValidationReport("the tails", sections, _versions(backend))


def _versions(backend: backends.RBackend) -> dict[str, str]:
    found = dict.fromkeys(["R", backend.moments, "tmvtnorm", "mvtnorm"], "missing")
    for name in found:
        with suppress(BackendUnavailableError):
            found[name] = session.version(name)
    return {"mnpbridge": VERSION, **found}


def _models() -> list[tuple[str, MNProbit]]:
    rng = np.random.default_rng(0)

    def cases(count: int, width: int, classes: str) -> pd.DataFrame:
        frame = pd.DataFrame(rng.normal(0, 0.5, (count, width))).add_prefix("x")
        return frame.assign(y=rng.permutation(np.resize(list(classes), count)))

    correlated = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
    offers = pd.DataFrame(
        {"case": np.repeat(range(30), 3), "alt": list("abc") * 30, "x": rng.normal(size=90)}
    )
    utility = offers["x"] + rng.normal(size=90)
    offers["y"] = utility == utility.groupby(offers["case"]).transform("max")
    offers = offers[offers["y"] | (offers.index % 7 > 0)]
    with silenced(DataWarning):
        return [
            ("2 classes, few cases", MNProbit.from_formula("y ~ .", cases(5, 1, "ab"), prior=2)),
            ("3 classes, wide", MNProbit.from_formula("y ~ .", cases(6, 6, "abc"), prior=5)),
            (
                "4 classes, correlated",
                MNProbit.from_formula("y ~ .", cases(40, 1, "abcd"), error_cov=correlated),
            ),
            ("choice sets", MNProbit.from_long("y ~ x", offers, "case", "alt")),
        ]
