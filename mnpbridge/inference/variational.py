"""The PFM-B family q(θ | z) Π q(z_i): its ELBO, Newton's step, its moments and its draws.

Each q(z_i) is N(μ_i, Σ_i*) given z_i > 0, with Σ_i* = (Λ_i⁻¹ − H_ii)⁻¹ and H = Λ⁻¹AVAᵀΛ⁻¹. So a
member of the family is its locations μ. Repeats of a case share theirs.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.core import blocks, parallel, progress
from mnpbridge.core.checks import require_memory
from mnpbridge.core.elementary import new_key
from mnpbridge.core.types import Array
from mnpbridge.inference.latent import Conditional
from mnpbridge.orthant import batch, rejection
from mnpbridge.problem.dual import Problem, ill_conditioned, invert


class State(NamedTuple):
    """A member of the family."""

    locations: Array  # μ, (n, d)
    moments: batch.Moments  # of each q(z_i)
    theta: Array  # E[θ] = V AᵀΛ⁻¹(E[z] − c)
    gradient: Array  # of the ELBO in E[z_i], (n, d)
    elbo: float


class Step(NamedTuple):
    """Newton's step from a state."""

    locations: Array  # the change of μ
    distance: float  # from the optimum, in SDs
    response_cov: Array  # the linear-response covariance of θ


class Family:
    """Step 1 of Algorithm 2, and all that follows from it."""

    def __init__(self, problem: Problem) -> None:
        n, d = len(problem), problem.dim
        require_memory(14 * n * d * (d + 1), "PFM-B", "Use method='ep'.")
        self.problem, self.given = problem, Conditional.of(problem)
        self.coupling = blocks.sandwich(problem.noise_precision, problem.project(self.given.cov))
        self.precision = problem.noise_precision - self.coupling
        #: Σ_i*.
        self.scales, log_det = blocks.invert(self.precision)
        kept = np.einsum("nii->ni", self.precision) / np.einsum("nii->ni", problem.noise_precision)
        if np.isnan(log_det).any() or kept.min() < 1e-11:
            raise ill_conditioned()
        log_det += problem.contrasts.by_case(np.linalg.slogdet(problem.noise)[1])
        self._constant = -problem.weights @ log_det / 2
        self._constant -= np.log(np.diag(self.given.precision_factor)).sum()

    def orthants(self, locations: Array) -> batch.Batch:
        """The truncated normals q(z_i)."""
        return self.problem.orthants(locations, self.scales)

    def state(self, locations: Array, moments: batch.Moments) -> State:
        """The member with these locations, whose truncated moments are given."""
        problem, theta = self.problem, self.given.mean(moments.mean)
        residual = moments.mean - problem.offset - problem.margins(theta)
        scaled = blocks.apply(problem.noise_precision, residual)
        shift = moments.mean - locations
        slope = blocks.apply(self.precision, shift)
        terms = moments.log_prob + (blocks.inner(shift, slope) - blocks.inner(residual, scaled)) / 2
        elbo = self._constant + problem.weights @ terms - theta @ theta / 2
        return State(locations, moments, theta, slope - scaled, float(elbo))

    def newton(self, state: State) -> Step:
        """The negative Hessian is blockdiag(C_i⁻¹ + H_ii) − H, which Woodbury's identity inverts."""
        problem, noise_precision = self.problem, self.problem.noise_precision
        truncated_precision = blocks.invert(state.moments.cov)[0]
        own = blocks.invert(truncated_precision + self.coupling)[0]
        sites = noise_precision - blocks.sandwich(noise_precision, own)
        response_cov, factor = invert(np.eye(problem.size) + problem.gram(sites))
        alone = blocks.apply(own, state.gradient)
        theta = response_cov @ problem.pull(blocks.apply(noise_precision, alone))
        latent = alone + blocks.apply(own, blocks.apply(noise_precision, problem.margins(theta)))
        slope = blocks.apply(truncated_precision, latent)
        distance = max(np.abs(factor.T @ theta).max(), np.sqrt(np.abs(blocks.inner(latent, slope)).mean()))
        return Step(blocks.apply(self.scales, slope), float(distance), response_cov)

    def covariance(self, state: State) -> Array:
        """The paper's V + V AᵀΛ⁻¹ var(z) Λ⁻¹A V."""
        spread = self.problem.gram(blocks.sandwich(self.problem.noise_precision, state.moments.cov))
        return blocks.symmetrised(self.given.cov + self.given.cov @ spread @ self.given.cov)

    def draws(self, locations: Array, size: int, rng: np.random.Generator) -> Array:
        """Independent draws of θ from q*: each z_i, then θ given them."""
        problem, key = self.problem, new_key(rng)
        cases = np.repeat(np.arange(len(problem)), problem.weights.astype(int))

        def part(piece: slice) -> Array:
            rows = cases[piece]
            some = problem.take(rows)
            latent = rejection.sample_each(locations[rows], self.scales[rows], size, key, piece.start)
            gain = some.noise_precision @ some.rows()
            return np.tensordot(latent - some.offset[:, None], gain, ([0, 2], [0, 1]))

        pieces = parallel.slices(len(cases), min(2**18 / (size * problem.dim), 2**20 / problem.size))
        pulled = np.zeros((size, problem.size))
        for each in progress.track(parallel.imap(part, pieces), "Draws from q*", len(pieces)):
            pulled += each
        white = rng.standard_normal(pulled.shape)
        return (pulled + white @ self.given.precision_factor.T) @ self.given.cov
