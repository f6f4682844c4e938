"""Algorithm 1 of Fasano, Rebaudo and Anceschi: draws from the unified skew-normal posterior.

In terms of θ, the paper's Γ is Λ + AAᵀ up to the scaling s, its I − ΔΓ⁻¹Δᵀ is V, and its ΔΓ⁻¹ is
V AᵀΛ⁻¹, both by Woodbury's identity.
"""

from mnpbridge.inference import given_utilities
from mnpbridge.inference.run import Run
from mnpbridge.orthant import rejection
from mnpbridge.orthant.rejection import Forecast
from mnpbridge.posteriors.draws import Chains, Draws
from mnpbridge.problem.dual import Problem

# Up to this many constraints the proposal is found in about half a second.
_PILOT_CONSTRAINTS = 900


def fit(problem: Problem, run: Run, max_seconds: float) -> Draws:
    """`run.draws` draws of θ."""
    repeated = problem.expanded()
    given = given_utilities.Conditional.of(repeated)
    # [2] V₁ from the truncated normal. It comes first, since it may be refused.
    v1 = run.backend.truncated_draws(
        *given_utilities.marginal(repeated), run.draws, run.rng, max_seconds
    )
    # [1] V₀ from the normal.
    v0 = run.backend.normal_draws(given.cov, run.draws, run.rng)
    # [3] θ = V₀ + ΔΓ⁻¹V₁.
    theta = v0 + given.means(v1.values)
    return (Draws if v1.independent else Chains).of(
        problem,
        "exact",
        theta,
        diagnostics=v1.diagnostics,
        log_evidence=v1.log_prob,
        evidence_method="acceptance rate of minimax tilting",
    )


def forecast(problem: Problem) -> Forecast:
    """The cost of tilting: from a pilot, or for many constraints from two pilots on subsets."""
    h = problem.constraints
    if h <= _PILOT_CONSTRAINTS:
        return _pilot(problem.expanded())
    count = max(_PILOT_CONSTRAINTS // (3 * problem.dim), 1)
    small, large = problem.spaced(count), problem.spaced(2 * count)
    first, second = _pilot(small), _pilot(large)
    loss = max(first.log_acceptance - second.log_acceptance, 0.0) / count
    return Forecast(
        second.log_acceptance - loss * (problem.weights.sum() - 2 * count),
        second.seconds_a_proposal * h / max(large.constraints, 1),
        rejection.setup_seconds(h),
    )


def _pilot(problem: Problem) -> Forecast:
    return rejection.Sampler(*given_utilities.marginal(problem)).forecast()
