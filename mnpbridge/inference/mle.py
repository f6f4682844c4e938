"""Maximum likelihood, with standard errors from the observed information."""

from dataclasses import replace

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.inference import covariance, mode
from mnpbridge.inference.posterior import Posterior, Run, not_converged
from mnpbridge.orthant import batch, quadrature
from mnpbridge.problem.dual import Problem, invert
from mnpbridge.problem.separation import separating_direction

_BAYES = "A prior makes the estimates finite: use the default method, or 'ep' or 'mcmc'."
# Beyond this ratio of its eigenvalues, Ω has run to the edge of the positive definite matrices.
_SINGULAR = 1e-5


def fit(problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 200) -> Posterior:
    """For a known Ω. `tol` bounds the length of the next Newton step, in standard errors."""
    tol, maxiter = _limits(problem, tol, maxiter)
    _require_maximum(problem)
    found = mode.find(problem, 0.0, tol, maxiter)
    return Posterior(
        "mle",
        found.theta,
        invert(found.information)[0],
        converged=bool(found.change < tol),
        failure=not_converged("Maximum likelihood", found.iterations, found.change, tol),
        diagnostics={"iterations": found.iterations},
    )


def fit_full(
    problem: Problem, run: Run, *, tol: float | None = None, maxiter: int = 500
) -> Posterior:
    """For an estimated Ω: BFGS from the fit with independent errors, then Newton's method."""
    from scipy.optimize import minimize

    tol, maxiter = _limits(problem, tol, maxiter)
    first, classes = fit(problem, run, tol=0.1), len(problem.mix)
    start = np.concatenate([first.mean, np.zeros(covariance.count(classes))])
    axes = np.eye(len(start)) * 2 / np.sqrt(problem.weights.sum())
    axes[: problem.size, : problem.size] = np.linalg.cholesky(first.cov).T

    def objective(white: Array) -> tuple[float, Array]:
        value, gradient = _log_likelihood(problem, start + white @ axes)
        return -value, -axes @ gradient

    def information(width: float) -> tuple[Array, Array]:
        nudges = width * np.eye(len(start))
        hessian = np.array([objective(h)[1] - objective(-h)[1] for h in nudges])
        return np.linalg.eigh((hessian + hessian.T) / (4 * width))

    # Quasi-Monte Carlo gradients are a little rough, which a line search and differences feel.
    is_smooth = problem.dim <= quadrature.MAX_DIM
    options = {"gtol": 1e-5 if is_smooth else 0.01, "maxiter": maxiter}
    found = minimize(objective, np.zeros(len(start)), jac=True, method="BFGS", options=options)
    start, iterations = start + found.x @ axes, found.nit
    spectrum = np.linalg.eigvalsh(covariance.matrices(start[None, problem.size :], classes)[0])
    is_regular = spectrum[0] > _SINGULAR * spectrum[-1]
    # The first differences find the standard errors, so that the second can be sized in them.
    for _ in range(2):
        curvature, directions = information(1e-3 if is_smooth else 0.05)
        is_regular &= np.abs(curvature).min() > 1e-7
        axes = (directions / np.sqrt(np.maximum(np.abs(curvature), 1e-7))).T @ axes
    if iterations < maxiter and not (is_regular and curvature[0] > 0):
        raise DataError(
            "The likelihood has no maximum with a regular covariance: it is flat there, or still "
            "rising as the covariance becomes singular. Use method='mcmc', or a known error_cov."
        )
    step = objective(0 * start)[1]
    while (change := float(np.linalg.norm(step))) >= tol and iterations < maxiter:
        following = objective(-step)[1]
        if not np.linalg.norm(following) < change:
            break
        start, step, iterations = start - step @ axes, following, iterations + 1
    return replace(
        _with_covariance(start, axes, classes),
        converged=change < tol,
        failure=not_converged("Maximum likelihood", iterations, change, tol),
        diagnostics={"iterations": iterations},
    )


def _limits(problem: Problem, tol: float | None, maxiter: int) -> tuple[float, int]:
    if tol is None:
        tol = 1e-7 if problem.dim <= quadrature.MAX_DIM else 0.02
    return checks.positive_number("tol", tol), checks.whole_number("maxiter", maxiter)


def _require_maximum(problem: Problem) -> None:
    gram = problem.noise_gram()
    spectrum = np.linalg.eigvalsh(gram)
    if spectrum[0] <= 1e-12 * spectrum[-1]:
        raise DataError(
            "The likelihood has no unique maximum, since some terms are constant or collinear. "
            f"Remove them. {_BAYES}"
        )
    if separating_direction(problem) is not None:
        raise DataError(
            "The classes are separated, so no maximum of the likelihood exists: it rises for ever "
            f"as some coefficients grow. {_BAYES}"
        )


def _log_likelihood(problem: Problem, point: Array) -> tuple[float, Array]:
    """At θ and the parameters of Ω. The gradient in Λ_i is (G + ggᵀ)/2."""
    size, contrasts = problem.size, problem.contrasts
    frame, root = covariance.frame(len(problem.mix)), np.zeros_like(problem.error_cov)
    if np.abs(point[size:]).max() > 300:
        return -1e300, np.zeros(len(point))
    covariance.unpack(point[size:], root)
    if np.linalg.cond(root) > 1e5:
        return -1e300, np.zeros(len(point))
    noise = contrasts.noise(frame @ root @ root.T @ frame.T)
    cases = contrasts.orthants(problem.margins(point[:size]), noise, problem.keys)
    log_prob, slope, hessian = batch.derivatives(cases)
    by_noise = problem.weights[:, None, None] * (hessian + slope[:, :, None] * slope[:, None, :])
    loadings = contrasts.by_case(contrasts.matrices @ frame)
    twice_by_square = np.tensordot(loadings, by_noise @ loadings, ([0, 1], [0, 1]))
    gradient = np.concatenate([problem.pull(slope), np.zeros(len(point) - size)])
    covariance.pull_back(root, twice_by_square @ root, gradient[size:])
    return float(problem.weights @ log_prob), gradient


def _with_covariance(point: Array, axes: Array, classes: int) -> Posterior:
    """The delta method, for parameters whose covariance is axesᵀ axes."""
    points = point + 1e-5 * np.vstack([0 * point, axes, -axes])
    theta, parameters = np.hsplit(points, [len(point) - covariance.count(classes)])
    error_covs = covariance.matrices(parameters, classes)
    joint = np.column_stack([theta, error_covs.reshape(len(theta), -1)])
    root = (joint[1 : len(axes) + 1] - joint[len(axes) + 1 :]).T / 2e-5
    own = root[: theta.shape[1]]
    return Posterior("mle", theta[0], own @ own.T, error_covs=error_covs[:1], joint_root=root)
