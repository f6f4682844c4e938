"""MCMC on the few cases that make the posterior skewed, with EP's sites for all the others.

Those sites and the prior are together one Gaussian, which serves as the prior of a small problem.
So one empty cell or far value among a million cases costs no more than among a thousand.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mnpbridge.core.types import Array
from mnpbridge.inference.ep import self_check
from mnpbridge.inference.ep.cavity import Approximation
from mnpbridge.inference.run import Run
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Chains
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.problem.dual import Problem, invert

_SHARPEST_LEFT = (1.0, 0.5, 0.25, 0.12)
_LARGEST_SHARE = 0.5
_SLACK = 1.5
# A margin that moves less than this over one SD does not inform that direction.
_UNSEEN = 1e-6


@dataclass(frozen=True)
class Hybrid:
    """θ = mean + seen · ξ + unseen · N(0, I), where ξ has the posterior of `problem`."""

    problem: Problem
    mean: Array
    seen: Array
    unseen: Array

    def completed(self, whole: Problem, found: Posterior, run: Run) -> Posterior:
        """From chains of ξ, those of θ for the problem that this was split from."""
        white = run.rng.standard_normal((len(found.held), self.unseen.shape[1]))
        draws = self.mean + found.held @ self.seen.T + white @ self.unseen.T
        diagnostics = {**found.diagnostics, "exact_cases": int(self.problem.weights.sum())}
        return Chains.of(whole, "mcmc", draws, chains=found.chains, diagnostics=diagnostics)


def split(fit: Approximation, bounds: self_check.Bounds) -> Hybrid | None:
    """The smallest problem that leaves only Gaussian sites behind, unless that is most of it."""
    sharpness, weights = bounds.sharpness.max(axis=1), fit.problem.weights
    for limit in _SHARPEST_LEFT:
        is_left = sharpness <= limit
        if weights[~is_left].sum() > _LARGEST_SHARE * weights.sum():
            break
        if not is_left.all() and self_check.bounds(fit, is_left).negligible(_SLACK):
            return _given(fit, is_left)
    return None


def _given(fit: Approximation, is_left: Array) -> Hybrid:
    problem, few = fit.problem, fit.problem.take(np.flatnonzero(~is_left))
    gram = problem.gram(fit.precision * is_left[:, None, None])
    cov, factor = invert(np.eye(problem.size) + gram)
    mean = cov @ problem.pull(fit.linear * is_left[:, None])
    root = linalg.solve_triangular(factor, np.eye(problem.size), lower=True).T
    rows = few.rows().reshape(-1, problem.size) @ root
    _, reach, axes = linalg.svd(np.linalg.qr(rows, mode="r"))
    seen, unseen = np.hsplit(root @ axes.T, [max(int((reach > _UNSEEN).sum()), 1)])
    utilities = replace(few, contrasts=Contrasts.identity(len(few.mix), len(few))).rows()
    small = replace(
        few,
        covariates=few.covariates[:, :0],
        dense=utilities @ seen,
        shift=utilities @ mean + (0.0 if few.shift is None else few.shift),
        reported=None,
    )
    return Hybrid(small, mean, seen, unseen)
