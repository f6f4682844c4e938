"""How often `fit()` and `fit("ep")` break their promise in silence, and how often they cry wolf.

The promise: means within 0.05 SD, SDs within 5%, and the ends of 95% intervals within 0.25 SD.
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import mnpbridge as mnp
from benchmarks import designs
from benchmarks.harness import THREADS, print_row

DESIGNS = 300
#: For the mean, the SD and the two ends, in SDs.
PROMISE = np.array([0.05, 0.05, 0.25, 0.25])[:, None]
_DRAWS, _BATCHES = 24_000, 20
# An error counts only beyond this many Monte Carlo standard errors, since each design has hundreds.
_CLEAR = 3.0
_LEAST_PROBABILITY = 0.01
_EFFECT_CELLS = 3e6
_ROUTES = ("exact", "ep", "skewed EP", "mcmc")


class Truth(NamedTuple):
    """(4, k) statistics, their Monte Carlo errors, and the effective number of draws."""

    values: np.ndarray
    errors: np.ndarray
    effective: float

    @classmethod
    def of(cls, draws: np.ndarray, weights: np.ndarray) -> "Truth":
        """From weighted draws (S, k), in their order."""
        batches = zip(*(np.array_split(each, _BATCHES) for each in (draws, weights)), strict=True)
        errors = np.std([_statistics(*batch) for batch in batches], axis=0) / np.sqrt(_BATCHES - 1)
        values = _statistics(draws, weights)
        varies = errors[0] > 0  # An alternative that is not on offer has probability 0.
        return cls(values, errors, float(np.median(values[1, varies] / errors[0, varies]) ** 2))

    def excess(
        self, found: np.ndarray, draws: float, kept: np.ndarray | slice = slice(None)
    ) -> float:
        """The worst error beyond the noise of both sides, as a multiple of what is promised."""
        noise = self.errors[:, kept] * np.sqrt(1 + self.effective / draws)
        clear = np.abs(found - self.values)[:, kept] - _CLEAR * noise
        worst = float((clear / self.values[1, kept] / PROMISE).max(initial=0.0))
        return np.inf if np.isnan(worst) else worst


class Outcome(NamedTuple):
    """Errors are multiples of what is promised."""

    kind: str
    route: str
    warned: bool
    error: float  # of fit(), in all quantities
    ep_warned: bool
    ep_error: float  # of fit("ep"), in the coefficients
    ep_derived_error: float  # and in all quantities

    @property
    def is_miss(self) -> bool:
        """Whether fit() was off in silence."""
        return self.error > 1 and not self.warned

    @property
    def is_false_alarm(self) -> bool:
        """Whether it ran MCMC where plain EP was right, or warned although it was right itself."""
        needless = self.route == "mcmc" and self.ep_derived_error <= 1
        return needless or (self.warned and self.error <= 1)


def trial(number: int) -> Outcome:
    """Coefficients, the probabilities of 20 cases, and the last term's average effects."""
    (kind, design), rng = designs.simulate(number), np.random.default_rng(number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, (beta, weights) = design.model(), design.posterior(_DRAWS, rng)
    leverage = np.einsum("np,pn->n", design.x, np.linalg.pinv(design.x))
    cases = np.union1d(np.argsort(leverage)[-5:], np.arange(15))
    every, classes = np.arange(len(design.y)), design.offered.shape[1]
    few = slice(int(max(_EFFECT_CELLS / len(every) / (1, 3, 25)[classes - 2], 1000)))
    moved = design.probabilities(beta[few], every, 1e-5) - design.probabilities(beta[few], every)
    coefficients = Truth.of(beta, weights)
    predictions = Truth.of(design.probabilities(beta, cases).reshape(len(beta), -1), weights)
    effects = Truth.of(np.average(moved, 1, design.weights) / 1e-5, weights[few])
    is_clear = np.abs(predictions.values[0] - 0.5) < 0.5 - _LEAST_PROBABILITY

    def judge(method: str) -> tuple[mnp.MNProbitResults, bool, float, float]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = model.fit(method, seed=number)
            warned = any(each.category is mnp.AccuracyWarning for each in caught)
            table = design.table[design.table["case"].isin(cases)]
            predicted = results.get_prediction(table).summary_frame().to_numpy()
            effect = results.get_margeff(variables=design.terms[-1:]).summary_frame().to_numpy()
        draws = results.diagnostics.get("ess_tail_min", 4000)
        is_gaussian = results.method == "ep"
        frame = results.summary_frame().to_numpy()[:, :4].T
        own = coefficients.excess(frame, np.inf if is_gaussian else draws)
        by_statistic = predicted.reshape(len(cases), 4, -1).swapaxes(0, 1).reshape(4, -1)
        derived = predictions.excess(by_statistic, draws, is_clear), effects.excess(effect.T, draws)
        return results, warned, own, max(own, *derived)

    results, warned, _, error = judge("auto")
    route = "skewed EP" if "skewness" in results.diagnostics else results.method
    return Outcome(kind, route, warned, error, *judge("ep")[1:])


def _statistics(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mean = np.average(draws, 0, weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    ends = np.quantile(draws, [0.025, 0.975], 0, method="inverted_cdf", weights=weights)
    return np.vstack([mean, sd, ends])


def _one_thread() -> None:
    os.environ["MNPBRIDGE_THREADS"] = "1"


def run(only: str = "") -> bool:
    """Print the table. It fails if `fit()` misses in more than one design in a hundred."""
    numbers = [i for i in range(DESIGNS) if only in designs.KINDS[i % len(designs.KINDS)]]
    with ProcessPoolExecutor(THREADS, multiprocessing.get_context("spawn"), _one_thread) as pool:
        outcomes = list(pool.map(trial, numbers))
    heading = ["Designs", "Count", "Exact", "EP", "Skewed EP", "MCMC", "Misses", "False alarms"]
    print_row([*heading, '`"ep"`: off', "Misses", "False alarms"], True)
    for kind in (*designs.KINDS, "all"):
        some = [each for each in outcomes if kind in (each.kind, "all")]
        counts = [
            *(sum(each.route == route for each in some) for route in _ROUTES),
            sum(each.is_miss for each in some),
            sum(each.is_false_alarm for each in some),
            sum(each.ep_error > 1 for each in some),
            sum(each.ep_error > 1 and not each.ep_warned for each in some),
            sum(each.ep_error <= 1 and each.ep_warned for each in some),
        ]
        if some:
            print_row([kind, len(some), *counts])
    misses = [each.error for each in outcomes if each.is_miss]
    if misses:
        print(f"\nThe worst miss of fit() is {max(misses):.2f} times what is promised.")
    return len(misses) <= len(outcomes) / 100
