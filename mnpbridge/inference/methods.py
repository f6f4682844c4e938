"""The methods by name, and the options that each takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from mnpbridge.backends import Backend, RBackend
from mnpbridge.core import checks
from mnpbridge.core.errors import UnknownOptionError, listing
from mnpbridge.inference import (
    auto,
    dynamic,
    ep,
    estimated_cov,
    exact,
    known_cov,
    laplace,
    mcmc,
    mixed,
    pfm,
)
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dynamics import MovingSpecification
from mnpbridge.problem.specification import Specification

Method = Callable[..., Posterior]

KNOWN_COV: dict[str, Method] = {
    "auto": auto.fit,
    "exact": exact.fit,
    "pfm": pfm.fit,
    "ep": ep.fit,
    "laplace": laplace.fit,
    "mcmc": mcmc.fit,
    "mle": known_cov.fit_mle,
}
ESTIMATED_COV: dict[str, Method] = {
    "auto": estimated_cov.fit_auto,
    "laplace": laplace.fit_joint,
    "mcmc": estimated_cov.fit_mcmc,
    "mle": estimated_cov.fit_mle,
}
RANDOM: dict[str, Method] = {
    "auto": mixed.fit_auto,
    "laplace": mixed.fit_laplace,
    "mcmc": mixed.fit_mcmc,
    "mle": mixed.fit_mle,
}
DYNAMIC: dict[str, Method] = {
    "auto": dynamic.fit_auto,
    "exact": dynamic.on_whole_path(exact.fit),
    "pfm": dynamic.on_whole_path(pfm.fit),
    "ep": dynamic.fit_ep,
    "laplace": dynamic.fit_laplace,
    "mcmc": dynamic.fit_mcmc,
}
_IN_R = ("auto", "exact", "pfm")


def choose(name: str, spec: Specification, backend: Backend, options: Mapping[str, Any]) -> Method:
    """The function for a method. Its keyword-only parameters are the valid options."""
    checks.one_of("method", name, list(KNOWN_COV | RANDOM))
    estimates_cov, is_random = spec.estimates_cov, spec.random_scale is not None
    if is_random and (name not in RANDOM or isinstance(backend, RBackend)):
        what = "The R backend" if name in RANDOM else f"method={name!r}"
        raise ValueError(
            f"{what} cannot fit random coefficients. With random=, use method='laplace', 'mcmc' "
            "or 'mle' on the Python backend."
        )
    if (
        estimates_cov
        and not is_random
        and (name not in ESTIMATED_COV or isinstance(backend, RBackend))
    ):
        needs = "The R backend" if name in ESTIMATED_COV else f"method={name!r}"
        raise ValueError(
            f"{needs} needs a known error_cov. To estimate it, use method='laplace', 'mcmc' or "
            "'mle' on the Python backend."
        )
    if isinstance(backend, RBackend) and name not in _IN_R:
        raise ValueError(f"The R backend runs the methods {listing(_IN_R)}, not {name!r}.")
    if isinstance(backend, RBackend) or name in ("exact", "pfm"):
        what = "The R backend" if isinstance(backend, RBackend) else f"method={name!r}"
        spec.require_orthants(what, "Use fit(), or method='mcmc' or 'mle', on the Python backend.")
    method = (RANDOM if is_random else ESTIMATED_COV if estimates_cov else KNOWN_COV)[name]
    if isinstance(spec, MovingSpecification):
        method = _over_time(name, spec, backend)
    parameters = inspect.signature(method).parameters.values()
    valid = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    if unknown := [option for option in options if option not in valid]:
        raise UnknownOptionError(
            f"method={name!r} has no option {listing(unknown)}. Valid options: "
            f"{listing([*valid, 'draws', 'seed', 'backend', 'progress'], 20)}."
        )
    return method


def _over_time(name: str, spec: MovingSpecification, backend: Backend) -> Method:
    if name not in DYNAMIC:
        raise ValueError(
            f"method={name!r} cannot fit dynamic=, since the random walk is a prior. Use fit(), or "
            "method='laplace' or 'mcmc'."
        )
    needs_drift = name in ("exact", "pfm", "ep") or isinstance(backend, RBackend)
    if needs_drift and len(spec.series.estimated):
        needs = "The R backend" if isinstance(backend, RBackend) else f"method={name!r}"
        raise ValueError(
            f"{needs} needs a known drift. Give drift= a value, or estimate it with "
            "method='laplace' or 'mcmc' on the Python backend."
        )
    return DYNAMIC[name]
