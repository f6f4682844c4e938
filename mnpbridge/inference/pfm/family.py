"""The PFM-B family q(θ | z) Π q(z_i): its ELBO, Newton's step, its moments and its draws.

Each q(z_i) is N(μ_i, Σ_i*) given z_i > 0, with Σ_i* = (Λ_i⁻¹ − H_ii)⁻¹ and H = Λ⁻¹AVAᵀΛ⁻¹. So a
member of the family is its locations μ. Repeats of a case share theirs.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core import progress
from mnpbridge.core.checks import require_memory
from mnpbridge.core.types import Array
from mnpbridge.inference.given_utilities import Conditional
from mnpbridge.numerics import stacks
from mnpbridge.numerics.elementary import new_key
from mnpbridge.orthant import batch, rejection
from mnpbridge.problem.dual import Problem, ill_conditioned, invert
from mnpbridge.threads import parallel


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
        require_memory(7 * n * d * (d + 1), "PFM-B", "Use method='ep'.")
        self.problem, self.given = problem, Conditional.of(problem)
        #: H_ii and Σ_i*.
        self.coupling, self.scales = np.empty((2, n, d, d))

        def prepare(some: Problem, cases: slice) -> tuple[float]:
            *_, log_det, kept = fused.run(
                _scales, _noise_precision(some), some.project(self.given.cov),
                out=(self.coupling[cases], self.scales[cases]),
            )  # fmt: skip
            if np.isnan(log_det).any() or kept.min() < 1e-11:
                raise ill_conditioned()
            log_det += some.contrasts.by_case(np.linalg.slogdet(some.noise)[1])
            return (-some.weights @ log_det / 2,)

        self._constant = problem.add_up(prepare)[0]
        self._constant -= np.log(np.diag(self.given.precision_factor)).sum()

    def orthants(self, locations: Array) -> batch.Batch:
        """The truncated normals q(z_i)."""
        return self.problem.orthants(locations, self.scales)

    def state(self, locations: Array, moments: batch.Moments) -> State:
        """The member with these locations, whose truncated moments are given."""
        theta, gradient = self.given.mean(moments.mean), np.empty_like(locations)

        def terms(some: Problem, cases: slice) -> tuple[float]:
            _, squares = fused.run(
                _elbo_terms, _noise_precision(some), self.coupling[cases], locations[cases],
                moments.mean[cases], some.offset, some.margins(theta), out=[gradient[cases]],
            )  # fmt: skip
            return (some.weights @ (moments.log_prob[cases] + squares),)

        elbo = self._constant + self.problem.add_up(terms)[0] - theta @ theta / 2
        return State(locations, moments, theta, gradient, float(elbo))

    def newton(self, state: State) -> Step:
        """The negative Hessian is blockdiag(C_i⁻¹ + H_ii) − H, inverted by Woodbury's identity."""
        step = np.empty_like(state.locations)

        def given(some: Problem, cases: slice) -> tuple[fused.Operand, ...]:
            stacks = self.coupling, state.moments.cov, state.gradient
            return _noise_precision(some), *(stack[cases] for stack in stacks)

        def reduce(some: Problem, cases: slice) -> tuple[Array, Array]:
            precision, alone = fused.run(_eliminate, *given(some, cases))
            return some.gram(precision), some.pull(alone)

        gram, pull = self.problem.add_up(reduce)
        response_cov, factor = invert(np.eye(len(gram)) + gram)
        theta = response_cov @ pull

        def substitute(some: Problem, cases: slice) -> tuple[float]:
            _, squares = fused.run(
                _substitute, *given(some, cases), self.scales[cases], some.margins(theta),
                out=[step[cases]],
            )  # fmt: skip
            return (squares.sum(),)

        by_block = np.sqrt(self.problem.add_up(substitute)[0] / len(step))
        return Step(step, float(max(np.abs(factor.T @ theta).max(), by_block)), response_cov)

    def covariance(self, state: State) -> Array:
        """The paper's V + V AᵀΛ⁻¹ var(z) Λ⁻¹A V."""

        def spread(some: Problem, cases: slice) -> tuple[Array]:
            scaled = some.contrasts.sandwich(some.noise_precision, state.moments.cov[cases])
            return (some.gram(scaled),)

        cov = self.given.cov
        return stacks.symmetrised(cov + cov @ self.problem.add_up(spread)[0] @ cov)

    def draws(self, locations: Array, size: int, rng: np.random.Generator) -> Array:
        """Independent draws of θ from q*: each z_i, then θ given them."""
        problem, key = self.problem, new_key(rng)
        cases = np.repeat(np.arange(len(problem)), problem.weights.astype(int))

        def part(piece: slice) -> Array:
            rows = cases[piece]
            some = problem.take(rows)
            latent = rejection.sample_each(
                locations[rows], self.scales[rows], size, key, piece.start
            )
            gain = some.scaled_rows()
            return np.tensordot(latent - some.offset[:, None], gain, ([0, 2], [0, 1]))

        most = min(2**18 / (size * problem.dim), 2**20 / problem.size)
        pieces = parallel.slices(len(cases), most)
        pulled = np.zeros((size, problem.size))
        for each in progress.track(parallel.imap(part, pieces), "Draws from q*", len(pieces)):
            pulled += each
        white = rng.standard_normal(pulled.shape)
        return (pulled + white @ self.given.precision_factor.T) @ self.given.cov


def _noise_precision(problem: Problem) -> fused.Lookup:
    return problem.contrasts.lookup(problem.noise_precision)


def _scales(noise_precision: Array, spread: Array) -> tuple[Array, ...]:
    """H_ii, Σ_i*, log det Σ_i*⁻¹, and the share of Λ_i⁻¹'s diagonal that Σ_i*⁻¹ keeps."""
    coupling = stacks.symmetrised(stacks.sandwich(noise_precision, spread))
    precision = noise_precision - coupling
    kept = precision.diagonal(0, 1, 2) / noise_precision.diagonal(0, 1, 2)
    return coupling, *stacks.invert(precision), kept


def _elbo_terms(
    noise_precision: Array,
    coupling: Array,
    locations: Array,
    latent: Array,
    offset: Array,
    margins: Array,
) -> tuple[Array, Array]:
    """The ELBO's gradient in `latent`, which is E[z_i], and each case's quadratic terms."""
    residual, shift = latent - offset - margins, latent - locations
    scaled = stacks.apply(noise_precision, residual)
    slope = stacks.apply(noise_precision - coupling, shift)
    return slope - scaled, (stacks.inner(shift, slope) - stacks.inner(residual, scaled)) / 2


def _eliminate(
    noise_precision: Array, coupling: Array, truncated_cov: Array, gradient: Array
) -> tuple[Array, Array]:
    """What a block leaves in Newton's system for θ, on the left and on the right."""
    own = stacks.invert(stacks.invert(truncated_cov)[0] + coupling)[0]
    alone = stacks.apply(noise_precision, stacks.apply(own, gradient))
    return noise_precision - stacks.sandwich(noise_precision, own), alone


def _substitute(
    noise_precision: Array,
    coupling: Array,
    truncated_cov: Array,
    gradient: Array,
    scales: Array,
    margins: Array,
) -> tuple[Array, Array]:
    """The step of μ_i, given the margins of θ's step, and its squared length in SDs."""
    truncated_precision = stacks.invert(truncated_cov)[0]
    own = stacks.invert(truncated_precision + coupling)[0]
    latent = stacks.apply(own, gradient + stacks.apply(noise_precision, margins))
    slope = stacks.apply(truncated_precision, latent)
    return stacks.apply(scales, slope), abs(stacks.inner(latent, slope))
