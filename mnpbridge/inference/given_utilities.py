"""θ given the latent utilities z, which is Gaussian: the common ground of both algorithms."""

from dataclasses import dataclass

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.problem.dual import Problem, ill_conditioned, invert

# Beyond this ratio of the prior's variance to the errors', their sum keeps too few digits of Λ.
_WIDEST = 1e11


@dataclass(frozen=True)
class Conditional:
    """θ | z ~ N(V AᵀΛ⁻¹(z − c), V), with V = (I + AᵀΛ⁻¹A)⁻¹."""

    problem: Problem
    cov: Array  # V
    precision_factor: Array  # the Cholesky factor of V⁻¹

    @classmethod
    def of(cls, problem: Problem) -> "Conditional":
        """Compute V."""
        return cls(problem, *invert(np.eye(problem.size) + problem.noise_gram()))

    def mean(self, latent: Array) -> Array:
        """E[θ | z] for z of shape (n, d)."""

        def pull(some: Problem, cases: slice) -> tuple[Array]:
            centred = latent[cases] - some.offset
            return (some.pull(some.contrasts.apply(some.noise_precision, centred)),)

        return self.cov @ self.problem.add_up(pull)[0]

    def means(self, latent: Array) -> Array:
        """E[θ | z] for N rows of the h real constraints. The weights must be 1."""
        problem = self.problem
        real = ~problem.contrasts.by_case(problem.contrasts.padding)
        gain = problem.scaled_rows()[real] @ self.cov
        return (latent - problem.offset[real]) @ gain


def marginal(problem: Problem) -> tuple[Array, Array]:
    """The mean c and covariance Λ + AAᵀ of z with θ integrated out. The weights must be 1."""
    rows, offset, noise = problem.stacked()
    if ((rows**2).sum(axis=1) > _WIDEST * np.diag(noise)).any():
        raise ill_conditioned()
    return offset, noise + rows @ rows.T
