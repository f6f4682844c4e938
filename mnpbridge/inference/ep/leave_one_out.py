"""log p(y_i | the other cases), from EP's cavities, and from refits where a case is influential.

A cavity keeps the other cases' sites as they were fitted with this one present. That holds only
while the case moves the posterior little. Otherwise the answer is the evidence with the case less
that without it, which needs no Gaussian to be right far out in its tail.
"""

from dataclasses import dataclass, replace

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.inference import ep, evidence
from mnpbridge.inference.ep import cavity, self_check
from mnpbridge.inference.ep.cavity import Approximation
from mnpbridge.numerics import stacks
from mnpbridge.posteriors.base import Posterior
from mnpbridge.problem.dual import Problem

# In log units: errors that are not worth a refit, and their total that is worth a warning.
_NEGLIGIBLE, _NOTICEABLE = 0.02, 0.5
# A cavity's error is far below its bound if the other sites pull in unrelated directions, as with
# many terms. So refits stop after a run of these many that change nothing.
_QUIET_RUN = 6
_SECONDS, _FEWEST_REFITS, _PASSES = 20.0, 3, 6
_EVIDENCE_ERROR, _MOST_SAMPLED = 0.1, 4
# A change of this size shows that the posterior without the case is another one altogether.
_WORTH_SAMPLING = 0.15


@dataclass(frozen=True)
class Pointwise:
    """One value for one repeat of each case."""

    values: Array
    refits: int
    doubt: str


def pointwise(problem: Problem) -> Pointwise:
    """Refit the cases in the order of their influence, for as long as that changes anything."""
    whole, gaussian, verdict = ep.checked(problem)
    assert whole.log_evidence is not None
    values, risks = whole.log_loo.copy(), _risks(gaussian, verdict.bounds.largest)
    suspects = np.argsort(-risks, kind="stable")[: np.count_nonzero(risks > _NEGLIGIBLE)]
    each = len(problem) * (problem.seconds_each() + 2e-7 + 1e-10 * problem.size**2)
    each = _PASSES * (each + 1e-10 * problem.size**3 + 1e-3)
    most = max(int(_SECONDS / each), _FEWEST_REFITS)
    is_rough = _is_rough(whole, verdict)
    sampled = _Sampled(problem, whole.mean, whole.cov)
    changes: list[float] = []
    for case in progress.track(suspects[:most], "Refits", min(len(suspects), most)):
        rest, start = _without(gaussian, case)
        refit, other = ep.iterate(rest, 10 * ep.default_tolerance(problem), start=start)
        assert refit.log_evidence is not None
        value = whole.log_evidence - refit.log_evidence
        is_far = abs(value - values[case]) > _WORTH_SAMPLING
        if is_far and not is_rough and _is_rough(refit, self_check.check(other)):
            value = sampled.difference(rest, refit.mean, refit.cov, value)
        changes.append(abs(value - values[case]))
        values[case] = min(value, 0.0)
        if len(changes) >= _QUIET_RUN and max(changes[-_QUIET_RUN:]) < _NEGLIGIBLE:
            break
    done, left = suspects[: len(changes)], suspects[len(changes) :]
    # The last refits show how much of the bound is real.
    real = sum(changes[-_QUIET_RUN:]) / max(risks[done[-_QUIET_RUN:]].sum(), 1e-300)
    doubt = ""
    if is_rough or sampled.failed:
        doubt = "loo() comes from EP, which is only rough for so skewed a posterior."
    elif len(changes) == most and real * (risks[left] @ problem.weights[left]) > _NOTICEABLE:
        doubt = (
            f"loo() refitted the {most:,} most influential cases. Up to {len(left):,} more would "
            "need that, so it may be too optimistic. Hold cases out instead."
        )
    return Pointwise(values, len(changes), doubt)


def _is_rough(found: Posterior, verdict: self_check.Verdict) -> bool:
    return not found.converged or verdict.sd_error > self_check.SD_LIMIT


def _risks(fit: Approximation, skewness: float) -> Array:
    """A bound on each cavity's error: the cubic term, over the distance that the case moves θ."""

    def part(some: Problem, cases: slice) -> tuple[list[Array]]:
        precision, linear = fit.precision[cases], fit.linear[cases]
        margins, spread = some.margins(fit.mean), some.project(fit.cov)
        wider = cavity.of(precision, linear, margins, spread)[1]
        slope = stacks.apply(precision, margins) - linear
        pull = slope + stacks.apply(precision @ wider, slope)
        squared = stacks.inner(pull, stacks.apply(spread, pull))
        return ([squared + np.einsum("njk,nkj->n", precision, wider)],)

    return skewness * np.maximum(np.concatenate(fit.problem.add_up(part)[0]), 0.0) ** 1.5 / 6


def _without(fit: Approximation, case: int) -> tuple[Problem, tuple[Array, Array]]:
    """The problem less one repeat of a case, and its sites."""
    weights = fit.problem.weights.copy()
    weights[case] -= 1
    kept = np.flatnonzero(weights)
    rest = replace(fit.problem.take(kept), weights=weights[kept])
    return rest, (fit.precision[kept], fit.linear[kept])


class _Sampled:
    """Differences of evidence by importance sampling, for the few refits that EP cannot do."""

    def __init__(self, problem: Problem, mean: Array, cov: Array) -> None:
        self._given, self._used, self.failed = (problem, mean, cov), 0, False
        self._whole: tuple[float, float] | None = None

    def difference(self, rest: Problem, mean: Array, cov: Array, rough: float) -> float:
        """The whole problem's log evidence less that of `rest`; `rough` if it cannot be had."""
        self._used += 1
        if self._used <= _MOST_SAMPLED and not self.failed:
            self._whole = self._whole or evidence.by_importance(*self._given)
            if self._whole[1] < _EVIDENCE_ERROR:
                value, error = evidence.by_importance(rest, mean, cov)
                if error < _EVIDENCE_ERROR:
                    return self._whole[0] - value
        self.failed = True
        return rough
