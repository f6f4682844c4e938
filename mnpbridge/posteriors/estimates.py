"""A posterior of θ as estimates of the user's coefficients. Arrays, no labels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mnpbridge.backends import PythonBackend
from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.inference import ep, exact, pfm
from mnpbridge.inference.ep import skewness
from mnpbridge.inference.posterior import Posterior, Run
from mnpbridge.numerics import chains
from mnpbridge.orthant import quadrature
from mnpbridge.posteriors import wald
from mnpbridge.posteriors.parameter_cloud import Cloud, Spread, normal_spread
from mnpbridge.problem.specification import Specification
from mnpbridge.threads import parallel

# q* is a sum of one independent term for each case, so with many cases it is Gaussian.
_SKEWED_INTERVALS_BELOW = 2000
_SKEWED_PREDICTIONS_BELOW = 5  # constraints for each coefficient
_CLOUD_CELLS = 2e7
_GAUSSIAN_DRAWS = 2000


@dataclass(frozen=True)
class Estimates:
    """Costly members are computed when first asked for, from streams that `key` fixes."""

    spec: Specification
    posterior: Posterior
    key: int
    draws: int
    #: Report on the scale where this diagonal entry of Ω has this value.
    scale: tuple[int, float] | None = None

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.key, purpose])

    @property
    def is_mle(self) -> bool:
        """Whether these are maximum-likelihood estimates."""
        return self.posterior.method == "mle"

    @cached_property
    def _factor(self) -> float:
        """What the scale does to the coefficients when Ω is known."""
        if self.scale is None:
            return 1.0
        return float(np.sqrt(self.scale[1] / self.spec.error_cov[self.scale[0], self.scale[0]]))

    def _on_scale(self, cloud: Cloud) -> Cloud:
        return cloud if self.scale is None else cloud.rescaled(*self.scale)

    @cached_property
    def joint(self) -> Cloud:
        """The stored draws of β and Ω, or the delta method's steps, on the reported scale."""
        if self.is_mle:
            return self._on_scale(self._steps(1e-5))
        return self._on_scale(
            self._cloud(self.theta_draws, self.posterior.error_covs, self._rng(0))
        )

    @cached_property
    def mean(self) -> Array:
        """(Q,)"""
        if self.spec.estimates_cov:
            return self.joint.mean(self.joint.beta)
        basis = self.spec.basis
        return self._factor * (basis.mean + basis.linear(self.posterior.mean[None])[0])

    @cached_property
    def sd(self) -> Array:
        """(Q,)"""
        if self.spec.estimates_cov:
            return self.joint.spread(self.joint.beta, 0.5).sd
        return self._factor * np.sqrt(self.spec.basis.variances(self.posterior.cov))

    def cov(self) -> Array:
        """(Q, Q)"""
        if self.spec.estimates_cov:
            deviations = self.joint.deviations(self.joint.beta)
            return deviations.T @ deviations
        return self._factor**2 * self.spec.basis.covariance(self.posterior.cov)

    @cached_property
    def error_cov(self) -> Array:
        """Ω, or its estimate."""
        if self.spec.estimates_cov:
            return self.joint.mean(self.joint.error_covs)
        return self._factor**2 * self.spec.error_cov

    @property
    def has_quantiles(self) -> bool:
        """Whether intervals are quantiles of draws, and so show skewness."""
        if self.posterior.locations is not None:
            return bool(self.spec.data.weights.sum() < _SKEWED_INTERVALS_BELOW)
        return self.posterior.draws is not None

    @property
    def predicts_as_gaussian(self) -> bool:
        """Whether the predictive probabilities have a closed form."""
        if self.posterior.locations is not None and self.has_quantiles:
            problem = self.spec.problem
            return problem.constraints >= _SKEWED_PREDICTIONS_BELOW * problem.size
        return not self.has_quantiles and not self.is_mle

    def spread(self, alpha: float) -> Spread:
        """The coefficients with their intervals."""
        if self.spec.estimates_cov:
            return self.joint.spread(self.joint.beta, alpha)
        if not self.has_quantiles:
            return self._skewed_spread(alpha)
        bounds, levels = np.empty((2, len(self.mean))), checks.tail_levels(alpha)
        for at, draws in self.spec.basis.marginal_draws(self.theta_draws, self._rng(1)):
            bounds[:, at] = self._factor * np.quantile(np.sort(draws.T), levels, axis=1)
        return Spread(self.mean, self.sd, *bounds)

    def _skewed_spread(self, alpha: float) -> Spread:
        skews = np.array(self.posterior.diagnostics.get("skewness", ()))
        if len(skews) != len(self.mean):  # Of very many coefficients, none is much skewed.
            return normal_spread(self.mean, self.sd, alpha)
        ends = skewness.quantile(special.ndtri(checks.tail_levels(alpha))[:, None], skews)
        return Spread(self.mean, self.sd, *(self.mean + self.sd * ends))

    def _skewing(self, white: Array) -> Array | float:
        """What turns standard normal draws into those of EP with its skewness."""
        is_skewed = "skewness" in self.posterior.diagnostics
        return self._cumulants.correction(white) if is_skewed else 0.0

    @cached_property
    def _cumulants(self) -> skewness.Cumulants:
        """They need EP's sites, which are found again: they are as large as the data."""
        return skewness.Cumulants(ep.iterate(self.spec.problem)[1])

    @cached_property
    def theta_draws(self) -> Array:
        """The method's own draws, or as many from its approximation."""
        if self.posterior.draws is not None:
            return self.posterior.draws
        return self._fresh(self.draws, self._rng(2), literal=self.has_quantiles).draws  # type: ignore[return-value]

    @cached_property
    def chain_table(self) -> Array | None:
        """(4, Q) diagnostics of the coefficients, if the draws are dependent."""
        if not self.posterior.chains:
            return None
        if self.spec.estimates_cov:
            return self.diagnose(self.joint.beta)
        table = np.empty((len(chains.NAMES), len(self.mean)))
        pieces = self.spec.basis.marginal_draws(self.theta_draws, self._rng(1))
        for at, found in parallel.imap(lambda piece: (piece[0], self.diagnose(piece[1])), pieces):
            table[:, at] = found
        table[0] *= self._factor
        return table

    def diagnose(self, values: Array) -> Array:
        """The diagnostics of some functions (N, k) of the draws."""
        return chains.diagnose(values.reshape(self.posterior.chains, -1, values.shape[1]))

    def sample(self, size: int, rng: np.random.Generator) -> Cloud:
        """Draws on the reported scale: some of the stored ones, or else fresh ones."""
        posterior = self.posterior
        checks.require_memory(4 * size * len(self.mean), f"{size:,} draws", "Ask for fewer.")
        if self.is_mle and self.spec.estimates_cov:
            return wald.draws(self.joint, self.scale, size, rng)
        stored = 0 if posterior.draws is None else len(posterior.draws)
        can_draw = posterior.draws is None or posterior.log_evidence is not None
        if size > stored and can_draw:
            posterior, rows = self._fresh(size, rng, literal=True), np.arange(size)
        else:
            if size > stored:
                warn(
                    f"The fit holds {stored:,} draws, so {size:,} of them include repeats. Fit "
                    "again with more draws.",
                    AccuracyWarning,
                )
            rows = rng.choice(stored, size, replace=size > stored)
        assert posterior.draws is not None
        error_covs = None if posterior.error_covs is None else posterior.error_covs[rows]
        return self._on_scale(self._cloud(posterior.draws[rows], error_covs, rng))

    @property
    def _is_cheap(self) -> bool:
        return len(self.spec.error_cov) <= quadrature.MAX_DIM

    @cached_property
    def cloud(self) -> Cloud:
        """For probabilities and effects, which do not depend on the scale."""
        if self.is_mle:  # Quasi-Monte Carlo probabilities need wider steps.
            return self._steps(1e-4 if self._is_cheap else 0.2)
        most = int(max(min(10_000 if self._is_cheap else 1000, _CLOUD_CELLS / len(self.mean)), 500))
        if self.predicts_as_gaussian:
            rng = np.random.default_rng(0)  # A fit that draws nothing should not need a seed.
            pairs = min(most, max(_GAUSSIAN_DRAWS, self.draws // 2)) // 2
            return self._cloud(self._balanced(pairs, rng), None, rng)
        count = len(self.theta_draws)
        rows = np.arange(min(most, count)) * count // min(most, count)
        error_covs = self.posterior.error_covs
        error_covs = None if error_covs is None else error_covs[rows]
        return self._cloud(self.theta_draws[rows], error_covs, self._rng(3))

    @cached_property
    def fine_cloud(self) -> Cloud | None:
        """More draws than `cloud` has, for what rests on the tails; if more are to be had."""
        count = int(min(30_000 if self._is_cheap else 5000, _CLOUD_CELLS / len(self.mean)))
        if not self.predicts_as_gaussian or count < 2 * len(self.cloud):
            return None
        rng = np.random.default_rng(0)
        return self._cloud(self._balanced(count // 2, rng), None, rng)

    def _cloud(self, theta: Array, error_covs: Array | None, rng: np.random.Generator) -> Cloud:
        known = self.spec.error_cov
        return Cloud(self.spec.basis.draws(theta, rng), known if error_covs is None else error_covs)

    def _fresh(self, size: int, rng: np.random.Generator, literal: bool) -> Posterior:
        """The posterior with new draws. Unless `literal`, q* may be taken as Gaussian."""
        posterior = self.posterior
        if posterior.draws is not None:
            run = Run(max(size, 2), rng, PythonBackend())
            return exact.fit(self.spec.problem, run, sampler=posterior.diagnostics["sampler"])
        if posterior.locations is not None and literal:
            return replace(posterior, draws=pfm.draws(self.spec.problem, posterior, size, rng))
        white = rng.standard_normal((size, self._root.shape[1]))
        theta, error_covs = self._shifted(white + self._skewing(white))
        if error_covs is not None and posterior.error_covs is not None:
            error_covs = wald.regular(error_covs, posterior.error_covs[0])
        return replace(posterior, draws=theta, error_covs=error_covs)

    @cached_property
    def _root(self) -> Array:
        root = self.posterior.joint_root
        return np.linalg.cholesky(self.posterior.cov) if root is None else root

    def _shifted(self, white: Array) -> tuple[Array, Array | None]:
        """θ and Ω at these standardised distances from the estimate."""
        posterior, shifts = self.posterior, white @ self._root.T
        theta = posterior.mean + shifts[:, : len(posterior.mean)]
        if posterior.error_covs is None:
            return theta, None
        by_cov = shifts[:, len(posterior.mean) :].reshape(-1, *posterior.error_covs.shape[1:])
        return theta, posterior.error_covs + by_cov

    def _steps(self, step: float) -> Cloud:
        if self.posterior.error_covs is not None:
            step = min(step, wald.longest_step(self.posterior.error_covs[0], self._root))
        axes = step * np.eye(self._root.shape[1])
        theta, error_covs = self._shifted(np.vstack([0 * axes[0], axes, -axes]))
        return replace(self._cloud(theta, error_covs, self._rng(0)), step=step)

    def _balanced(self, pairs: int, rng: np.random.Generator) -> Array:
        """Gaussian draws in mirrored pairs, with exactly the right covariance if enough."""
        white = rng.standard_normal((pairs, len(self.posterior.mean)))
        if pairs >= 2 * white.shape[1]:
            white = np.linalg.qr(white)[0] * np.sqrt(pairs)
        skewing = self._skewing(white)
        return self._shifted(np.vstack([skewing + white, skewing - white]))[0]
