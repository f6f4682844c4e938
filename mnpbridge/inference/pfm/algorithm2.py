"""Algorithm 2 of Fasano, Rebaudo and Anceschi: one sweep of coordinate ascent for PFM-B.

H is never formed. With θ = V AᵀΛ⁻¹(E[z] − c) kept up to date block by block,

    H_[i,−i] (E[z_−i] − c_−i) = Λ_i⁻¹A_i θ − H_ii (E[z_i] − c_i),

so a sweep is linear in n. Step 1 is `family.Family`.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.backends import Backend, PythonBackend
from mnpbridge.compiler.jit import kernel
from mnpbridge.core.types import Array
from mnpbridge.inference.pfm.family import Family, State
from mnpbridge.numerics.vectors import add_multiple, dot
from mnpbridge.orthant import quadrature
from mnpbridge.orthant.batch import Batch, Moments


class _Coupling(NamedTuple):
    reach: Array  # Σ_i* Λ_i⁻¹A_i, (n, d, q)
    own: Array  # Σ_i* H_ii, (n, d, d)
    gain: Array  # Λ_i⁻¹A_i V, (n, d, q)
    offset: Array  # c_i


class Sweeper:
    """Step 2. The weights must be 1: repeats of a case take their turns one after another."""

    def __init__(self, family: Family, backend: Backend) -> None:
        self.family, self.backend = family, backend
        scaled = family.problem.scaled_rows()
        own = family.scales @ family.coupling
        self._coupling = _Coupling(
            family.scales @ scaled, own, scaled @ family.given.cov, family.problem.offset
        )

    def sweep(self, state: State) -> State:
        """Update every block once, in order."""
        theta, before = state.theta.copy(), state.moments.mean
        mean, cov, _, sizes, keys, _ = self.family.orthants(state.locations.copy())
        after = Moments(*(np.empty_like(each) for each in state.moments))
        is_small = mean.shape[1] <= quadrature.MAX_DIM and sizes is None
        if isinstance(self.backend, PythonBackend) and is_small:
            which, work = np.arange(len(mean)), quadrature.workspace()
            _compiled_sweep(self._coupling, theta, before, mean, cov, which, after, work)
            return self.family.state(mean, after)
        for i in range(len(mean)):
            one = slice(i, i + 1)
            # [2.1] μ_i = Σ_i* H_[i,−i] E[z_−i].
            _locate(self._coupling, i, theta, before, mean)
            # [2.2] E[z_i] under the truncated normal.
            own = (x if x is None else x[one] for x in (sizes, keys))
            found = self.backend.truncated_moments(Batch(mean[one], cov[one], None, *own))
            after.log_prob[one], after.mean[one], after.cov[one] = found
            _commit(self._coupling, i, theta, before, after.mean)
        return self.family.state(mean, after)


@kernel
def _locate(coupling: _Coupling, i: int, theta: Array, latent: Array, locations: Array) -> None:
    for j in range(latent.shape[1]):
        location = coupling.offset[i, j] + dot(coupling.reach[i, j], theta, len(theta))
        for k in range(latent.shape[1]):
            location -= coupling.own[i, j, k] * (latent[i, k] - coupling.offset[i, k])
        locations[i, j] = location


@kernel
def _commit(coupling: _Coupling, i: int, theta: Array, before: Array, after: Array) -> None:
    for j in range(before.shape[1]):
        add_multiple(theta, after[i, j] - before[i, j], coupling.gain[i, j], len(theta))


@kernel
def _compiled_sweep(
    coupling: _Coupling,
    theta: Array,
    before: Array,
    locations: Array,
    scales: Array,
    which: Array,
    after: Moments,
    work: quadrature.Workspace,
) -> None:
    """The loop of `Sweeper.sweep`, for blocks that cost less than a step of the interpreter."""
    for i in range(len(before)):
        _locate(coupling, i, theta, before, locations)
        quadrature.integrate(
            locations[i : i + 1], scales, which[i:], after.log_prob[i:], after.mean[i:],
            after.cov[i:], work,
        )  # fmt: skip
        _commit(coupling, i, theta, before, after.mean)
