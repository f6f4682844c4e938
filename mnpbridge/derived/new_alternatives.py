"""A fit with alternatives that were never on offer, where the model says what they are worth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mnpbridge.core.errors import DataError, listing
from mnpbridge.data import new_alternatives, syntax
from mnpbridge.data.collinear import intercept_and_idle
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.problem import error_cov
from mnpbridge.problem.specification import Specification


def for_tables(estimates: Estimates, tables: Sequence[Any]) -> Estimates:
    """With the alternatives of these tables; the very same object if they have no new ones.

    An alternative that nobody was offered changes no likelihood, so the posterior stays as it is.
    """
    spec, data = estimates.spec, estimates.spec.data
    frames = [data.frame(each) for each in tables if each is not None]
    found = [new for frame in frames for new in new_alternatives.find(data, frame)]
    if not found:
        return estimates
    if lacks := _lacks(spec):
        for new in (new for new in found if new.fault):
            raise DataError(
                f"{new.fault} The model cannot predict a new alternative, which lacks "
                f"{'; and '.join(lacks)}. Fit the model with it, or with shared coefficients and "
                "independent errors alone, as in 'choice ~ price | 0'."
            )
        return estimates
    wider = new_alternatives.added(data, list(dict.fromkeys(new.label for new in found)))
    others = wider.coefficients.others
    case = replace(spec.basis.case, at=wider.coefficients.case_at, mix=np.eye(len(others)))
    omega = spec.error_cov[0, 0] / 2 * error_cov.independent(len(others))
    spec = replace(spec, data=wider, basis=replace(spec.basis, case=case), error_cov=omega)
    posterior = estimates.posterior
    if isinstance(posterior, Mixed):
        posterior = replace(posterior, problem=spec.panel.problem, panel=spec.panel)
    else:
        posterior = replace(posterior, problem=spec.problem)
    return Estimates.of(spec, posterior, estimates.scale)


def _lacks(spec: Specification) -> list[str]:
    layout, found = spec.data.coefficients, []
    constants = intercept_and_idle(spec.data)[0]
    if len(constants):
        found.append("a constant")
    terms = [term for j, term in enumerate(layout.case_terms) if j not in constants]
    alt, shared = spec.data.layout.alt_variable, spec.data.encoder.parts[1] or ""
    if any(use.name == alt and use.inside in (None, "C") for use in syntax.uses(shared)):
        terms.append(alt)
    if terms := [*terms, *layout.specific_terms]:
        found.append(f"its own coefficient of {listing(terms)}")
    # One difference's variance cannot show that two errors are alike, unless it is the default's.
    variance = spec.error_cov[0, 0] / 2 if len(layout.others) > 1 else 1.0
    alike = variance * error_cov.independent(len(layout.others))
    if spec.estimates_cov or not np.allclose(spec.error_cov, alike, rtol=1e-12, atol=0):
        found.append("its error's variance" + " and correlations" * (spec.factors != 0))
    return found
