"""The sandwich covariance: robust, or clustered by person (Liang and Zeger, 1986).

With V a fit's own covariance and s the weighted score of a case or a person at the estimate, it is
V (c Σ s sᵀ + P) V. P is the prior's curvature, which is I in θ, and 0 for maximum likelihood. So V
comes back where the model holds without weights, and where the prior dominates. As in statsmodels,
c is 1 for cases, and G/(G − 1) · (N − 1)/(N − k) for G persons, N cases and k parameters.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference import mle, score_scatter
from mnpbridge.inference.laplace.bent import Bent
from mnpbridge.inference.laplace.posteriors import JointLaplace, Laplace, SimulatedMaximum
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Coordinates
from mnpbridge.inference.mixed.posteriors import MixedLaplace, MixedMaximumLikelihood
from mnpbridge.inference.mle.posterior import JointMaximumLikelihood
from mnpbridge.inference.score_scatter import ByCase, ByPerson, Units
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem import carriers
from mnpbridge.problem.carriers import Carriers
from mnpbridge.problem.specification import Specification

# Units in all, and those that carry one term: on five, a 95% interval misses one time in eight.
_FEW, _FEW_CARRIERS = 30, 8
# The prior and the skewness move an estimate by about 0.08 / (w √n) SDs, for n cases of weight w.
_LIGHT = 0.5
# As shares of the fit's own variance in some direction: one that shows that the units' scores say
# nothing of it, and the least that keeps the covariance positive definite.
_COLLAPSED, _LEAST = 1e-3, 1e-8
_ONE_PERSON = (
    "All cases belong to one person, so the standard errors cannot be clustered, and the cases are "
    "treated as independent. Check panel=."
)


def applied(posterior: Posterior, spec: Specification) -> Posterior:
    """A fit by EP, Laplace or maximum likelihood, with the sandwich in place of its covariance."""
    data = spec.data
    if data.persons is not None and len(data.persons.labels) == 1:
        if data.sampling is not None:
            posterior = applied(posterior, replace(spec, data=replace(data, persons=None)))
        return doubted(posterior, _ONE_PERSON)
    units = ByCase(data.counts) if data.persons is None else ByPerson(data.persons.codes)
    root, scatter, prior = _ingredients(posterior, units)
    if data.persons is not None:
        # What the prior decides costs the data no degree of freedom.
        count, spent = len(data.persons.labels), len(prior) - np.trace(prior)
        scatter *= count / (count - 1) * (data.nobs - 1) / max(data.nobs - spent, 1)
    ratios, axes = np.linalg.eigh(scatter + prior)
    root, size = root @ axes * np.sqrt(np.maximum(ratios, _LEAST)), posterior.problem.size
    members: dict[str, Any] = {"cov": root[:size] @ root[:size].T}
    if hasattr(posterior, "joint_root"):
        members["joint_root"] = root
    # Their skewness is that of independent cases of equal weight.
    if isinstance(posterior, Laplace | JointLaplace):
        members["bends"] = posterior.bends[:0]
    elif isinstance(posterior, MixedLaplace):
        members["skewness"] = 0 * posterior.skewness
    name = "robust" if data.persons is None else "clustered"
    diagnostics = posterior.diagnostics | {"cov_type": name}
    if data.sampling is not None and not posterior.is_bayesian:
        diagnostics["effective_parameters"] = float(ratios.sum())
    found = replace(posterior, diagnostics=diagnostics, **members)
    carried = carriers.find(data)
    if posterior.is_bayesian and data.sampling is not None:
        found = _doubted_if_light(found, carried)
    if not (fault := _too_few(spec, len(prior), ratios[0], carried)):
        return found
    remedy = "a fit without weights="
    if data.sampling is None:
        remedy = f"cov_type='nonrobust'{or_random(spec)}"
    return doubted(
        found,
        f"{fault}, so the {name} standard errors are unreliable, and may be far too small. "
        f"Compare them with {remedy}.",
    )


def doubted(posterior: Posterior, doubt: str) -> Posterior:
    """With one more doubt."""
    return replace(posterior, doubts=(*posterior.doubts, doubt))


def or_random(spec: Specification) -> str:
    """The end of a remedy. Common factors cannot be combined with random coefficients."""
    is_possible = spec.clusters is not None and not spec.factors
    return ", or model the persons with random=" if is_possible else ""


def _ingredients(posterior: Posterior, units: Units) -> tuple[Array, Array, Array]:
    """A root of V; and the scores' scatter and P in its coordinates, where V is I."""
    problem, theta = posterior.problem, posterior.mean
    if isinstance(posterior, MixedLaplace | MixedMaximumLikelihood):
        point, root = posterior.centre, posterior.joint_root
        scatter = score_scatter.of_tastes(posterior, point, root)
        return root, scatter, _prior_curvature(posterior.space, point, root)
    if isinstance(posterior, JointLaplace | SimulatedMaximum):
        space, point, root = posterior.space, posterior.centre, posterior.joint_root
        if isinstance(posterior, JointLaplace):
            root = np.linalg.cholesky(Bent(point, root, posterior.bends).cov())
        scatter = score_scatter.simulated(problem, space, point, units, root)
        return root, scatter, _prior_curvature(space, point, root)
    if isinstance(posterior, JointMaximumLikelihood):
        root = posterior.joint_root
        scatter = score_scatter.by_moments(problem, theta, posterior.error_covs[0], units, root)
    elif posterior.method != "ep" and mle.is_slow(problem):
        root = np.linalg.cholesky(posterior.cov)
        scatter = score_scatter.simulated(problem, Space.known(problem), theta, units, root)
    else:
        root = np.linalg.cholesky(posterior.cov)
        scatter = score_scatter.by_moments(problem, theta, None, units, root)
    return root, scatter, posterior.is_bayesian * root.T @ root


def _prior_curvature(space: Coordinates, point: Array, root: Array) -> Array:
    """The errors' prior is not concave everywhere, and can decide no more than all of V."""
    slopes = [space.log_prior(point - h)[1] - space.log_prior(point + h)[1] for h in 1e-4 * root.T]
    curvature = np.array(slopes) @ root / 2e-4
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors * np.clip(values, 0.0, 1.0) @ vectors.T


def _doubted_if_light(posterior: Posterior, carried: list[Carriers]) -> Posterior:
    """Many light cases count as few in the weighted posterior, however much they know."""
    light = [x for x in carried if x.weight < _LIGHT / np.sqrt(x.cases)]
    if not light:
        return posterior
    worst = min(light, key=lambda x: x.weight * np.sqrt(x.cases))
    return doubted(
        posterior,
        f"The cases that tell of {worst.what} have weights of about {worst.weight:.1g} of the "
        "mean, so the prior outweighs them, and both its estimate and its SD may be far off. Use "
        "method='mle'.",
    )


def _too_few(
    spec: Specification, parameters: int, least_ratio: float, carried: list[Carriers]
) -> str:
    data = spec.data
    count, kind = (len(data.persons.labels), "persons") if data.persons else (data.nobs, "cases")
    if count <= parameters:
        return f"There are only {count:,} {kind} for {parameters:,} parameters"
    if count < _FEW:
        return f"There are only {count} {kind}"
    if data.sampling is not None and (worth := data.effective_count) < max(_FEW, parameters):
        return f"The weights are so uneven that the {count:,} {kind} are worth {worth:.0f}"
    if least_ratio < _COLLAPSED:
        return f"Some combination of the coefficients rests on very few {kind}"
    if thin := sorted((x for x in carried if x.units < _FEW_CARRIERS), key=lambda x: x.units):
        return (
            f"What is known of {thin[0].what} rests on very few {kind}, about {thin[0].units:.0f}"
        )
    return ""
