"""Exact, independent draws, by whichever sampler is forecast to cost less."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mnpbridge.backends import PythonBackend, RBackend
from mnpbridge.backends.r import MOST_CONSTRAINTS
from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, TooExpensiveError
from mnpbridge.core.types import Array
from mnpbridge.inference.exact import algorithm1, envelope
from mnpbridge.inference.run import Run
from mnpbridge.orthant import rejection
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Draws
from mnpbridge.problem.dual import Problem

_INSTEAD = "Use method='ep', 'mcmc' or 'pfm', or ask for fewer draws, or raise max_seconds."


@dataclass(frozen=True, kw_only=True)
class ExactDraws(Draws):
    """Draws from one of Python's samplers, which can make more."""

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Stored draws, or fresh ones if those are too few."""
        if size <= len(self.draws):
            return super().draw(size, rng)
        run = Run(size, rng, PythonBackend())
        return fit(self.problem, run, sampler=self.diagnostics["sampler"]).held


class Plan(NamedTuple):
    """A sampler, and the forecast for it."""

    sampler: str
    forecast: rejection.Forecast
    draw: Callable[[Run, float], Draws]

    def fit(self, run: Run, max_seconds: float) -> Posterior:
        """Run the sampler."""
        return ExactDraws(**vars(self.draw(run, max_seconds)))


def fit(
    problem: Problem, run: Run, *, sampler: str = "auto", max_seconds: float = 120
) -> Posterior:
    """Raises TooExpensiveError if the draws would take more than `max_seconds`."""
    checks.one_of("sampler", sampler, ("auto", "tilting", "envelope"))
    max_seconds = checks.positive_number("max_seconds", max_seconds)
    in_r = isinstance(run.backend, RBackend)
    if in_r and sampler != "auto":
        raise ValueError(f"sampler={sampler!r} is Python's. For R, use RBackend(sampler=...).")
    if sampler == "envelope" and not envelope.applies(problem):
        raise ValueError(
            "sampler='envelope' needs an exact likelihood: at most five classes on offer, or "
            "independent errors. Use sampler='tilting' or method='mcmc'."
        )
    try:
        if in_r:
            if problem.constraints > MOST_CONSTRAINTS:
                raise TooExpensiveError(
                    f"{problem.constraints:,} constraints are above the R backend's limit of "
                    f"{MOST_CONSTRAINTS:,} for Algorithm 1."
                )
            return algorithm1.fit(problem, run, max_seconds)
        best = cheapest(problem, run.draws, max_seconds, sampler)
        rejection.Deadline(max_seconds, run.draws, best.forecast)
        return best.fit(run, max_seconds)
    except TooExpensiveError as error:
        raise TooExpensiveError(f"{error} {_INSTEAD}") from None


def cheapest(
    problem: Problem, draws: int, budget: float, sampler: str = "auto", skips_hopeless: bool = False
) -> Plan:
    """The plan with the lowest forecast.

    Tilting gets no pilot if its set-up alone would lose to the envelope, or, with
    `skips_hopeless`, if that would use up much of the budget.
    """
    plans = []
    if sampler != "tilting":
        tangents = envelope.Envelope(problem)
        plans.append(Plan("envelope", tangents.forecast(draws, budget), tangents.fit))
    rival = plans[0].forecast.seconds(draws) if plans else math.inf
    worthwhile = min(rival, budget / 4) if skips_hopeless else rival
    setup = rejection.setup_seconds(problem.constraints)
    if sampler == "tilting" or (sampler == "auto" and 2 * setup < worthwhile):
        # A very wide prior can make Γ singular to working precision, and leave the envelope sound.
        with suppress(DataError) if plans else nullcontext():
            forecast = algorithm1.forecast(problem)
            plans.append(Plan("tilting", forecast, partial(algorithm1.fit, problem)))
    return min(plans, key=lambda plan: plan.forecast.seconds(draws))
