"""Maximum likelihood, with standard errors from the observed information."""

import numpy as np

from mnpbridge.core import checks, progress
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters, newton, tie_noise
from mnpbridge.inference.mle.joint_likelihood import JointLikelihood
from mnpbridge.inference.mle.joint_maximum import Search
from mnpbridge.inference.mle.posterior import JointMaximumLikelihood, MaximumLikelihood
from mnpbridge.inference.run import Run, not_converged
from mnpbridge.orthant import batch
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem, invert
from mnpbridge.problem.separation import separating_direction

_BAYES = "A prior makes the estimates finite: use the default method, or 'ep' or 'mcmc'."
_ROUGH = (
    "The likelihood is so flat or so uneven near its maximum that the standard errors may be off "
    "by a tenth or more. Use method='mcmc', or a known error_cov."
)
# An error of the information is twice that of a standard error.
_MOST_ROUGHNESS = 0.2
_SLOW_PASS = 0.1


def fit(problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 200) -> Posterior:
    """For a known Ω. `tol` bounds the length of the next Newton step, in standard errors."""
    tol, maxiter = _limits(problem, tol, maxiter)
    require_maximum(problem)
    found = newton.maximise(problem, 0.0, tol, maxiter)
    cov = invert(found.information)[0]
    return MaximumLikelihood(
        problem=problem,
        method="mle",
        mean=found.theta,
        cov=cov,
        doubts=tie_noise.doubts(problem, found.theta, cov),
        converged=bool(found.change < tol),
        failure=not_converged("Maximum likelihood", found.iterations, found.change, tol),
        diagnostics={"iterations": found.iterations},
    )


def fit_full(
    problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 500
) -> Posterior:
    """For an estimated Ω, from the fit with independent errors."""
    tol, maxiter = _limits(problem, tol, maxiter)
    first, likelihood = fit(problem, run, tol=0.1), JointLikelihood(problem)
    start = np.concatenate([first.mean, np.zeros(error_cov_parameters.count(likelihood.classes))])
    axes = np.eye(len(start)) * 2 / np.sqrt(problem.weights.sum())
    axes[: problem.size, : problem.size] = np.linalg.cholesky(first.cov).T
    with progress.bar("Maximum likelihood") as advance:
        found = Search(likelihood, axes, advance).find(start, tol, maxiter)
    theta, error_cov = likelihood.normalised(found.point)
    root = _delta_method(likelihood, found.point, found.axes)
    return JointMaximumLikelihood(
        problem=problem,
        method="mle",
        mean=theta,
        cov=root[: len(theta)] @ root[: len(theta)].T,
        error_covs=error_cov[None],
        joint_root=root,
        converged=found.change < tol,
        failure=not_converged("Maximum likelihood", found.iterations, found.change, tol),
        diagnostics={"iterations": found.iterations},
        doubts=(_ROUGH,) if found.roughness > _MOST_ROUGHNESS else (),
    )


def _limits(problem: Problem, tol: float | None, maxiter: int) -> tuple[float, int]:
    if tol is None:
        tol = 1e-7 if problem.dim <= batch.MAX_EXACT_DIM else 0.02
    return checks.positive_number("tol", tol), checks.whole_number("maxiter", maxiter)


def is_slow(problem: Problem) -> bool:
    """Whether the solvers here, which take each case's moments, are far slower than simulation."""
    is_simulated = problem.dim > batch.MAX_EXACT_DIM
    return is_simulated and len(problem) * problem.seconds_each() > _SLOW_PASS


def require_maximum(problem: Problem) -> None:
    """Refuse collinear terms and separated classes."""
    gram = problem.noise_gram()
    spectrum = np.linalg.eigvalsh(gram)
    if spectrum[0] <= 1e-12 * spectrum[-1]:
        raise DataError(
            "The likelihood has no unique maximum, since some terms are constant or collinear. "
            f"Remove them. {_BAYES}"
        )
    require_overlap(problem)


def require_overlap(problem: Problem) -> None:
    """Refuse separated classes."""
    if separating_direction(problem) is not None:
        raise DataError(
            "The classes are separated, so no maximum of the likelihood exists: it rises for ever "
            f"as some coefficients grow. {_BAYES}"
        )


def _delta_method(likelihood: JointLikelihood, point: Array, axes: Array) -> Array:
    """A root of the covariance of (θ, vec Ω), for a point whose own is axesᵀ axes."""

    def joint(at: Array) -> Array:
        return np.concatenate(likelihood.normalised(at), axis=None)

    return np.column_stack([joint(point + h) - joint(point - h) for h in 1e-5 * axes]) / 2e-5
