"""The dynamic model: its time and memory, its self-check, and the calibration of its drift."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import mnpbridge as mnp
from benchmarks.harness import NotRunError, dataset, duration, in_python, print_row

_MOVING = ["Intercept", "x"]
_SECONDS, _MEGABYTES, _GROWTH, _SURVEY_SECONDS = 10.0, 1500, 12.0, 5.0
_REPEATS, _DRAWS = 300, 16_000


def series(
    periods: int, cases: int, classes: int, drift: Any, seed: int = 0, first: float = 0.5
) -> pd.DataFrame:
    """The constants and the slopes of x move, with independent contrasts; those of z do not."""
    rng, time = np.random.default_rng(seed), np.repeat(np.arange(periods), cases)
    steps = rng.normal(size=(periods, classes - 1, 3)) * np.append(np.broadcast_to(drift, 2), 0)
    steps[0] = rng.normal(0, first, steps[0].shape)
    terms = np.column_stack([np.ones(len(time)), rng.normal(size=(len(time), 2))])
    utilities = rng.normal(size=(len(time), classes))
    utilities[:, 1:] += np.einsum("njp,np->nj", steps.cumsum(axis=0)[time], terms)
    return pd.DataFrame({"t": time, "x": terms[:, 1], "z": terms[:, 2], "y": utilities.argmax(1)})


def _long_series(periods: int, drift: float | None) -> Callable[[], str]:
    data = series(periods, 5, 3, 0.003)

    def work() -> str:
        model = mnp.MNProbit.from_formula("y ~ x", data, time="t", dynamic=_MOVING, drift=drift)
        (results := model.fit()).path()
        return results.method

    return work


def _survey() -> Callable[[], str]:
    data, options = dataset("gss_party.csv"), {"time": "year", "dynamic": ["Intercept", "age"]}
    return lambda: (
        mnp.MNProbit.from_formula("party ~ age + race + marital", data, **options).fit().method
    )


def _times() -> bool:
    print_row(["From a table to the default fit and its path", "Time", "Peak MB", "Method"], True)
    rows = {
        "10,000 periods, known drift": (_long_series, 10_000, 0.003),
        "100,000 periods, known drift": (_long_series, 100_000, 0.003),
        "10,000 periods, estimated drift": (_long_series, 10_000, None),
        "gss_party, estimated drift": (_survey,),
    }
    found = []
    for name, work in rows.items():
        try:
            found.append(timing := in_python(*work))
            print_row(
                [name, duration(timing.seconds), f"{timing.megabytes:,.0f}", timing.answers[0]]
            )
        except NotRunError as reason:
            print_row([name, f"not run: {reason}", "", ""])
    short, long, _, *survey = found
    print(f"\nTen times the periods take {long.seconds / short.seconds:.1f} times as long.")
    is_quick = long.seconds < min(_SECONDS, _GROWTH * short.seconds) and long.megabytes < _MEGABYTES
    return is_quick and all(each.seconds < _SURVEY_SECONDS for each in survey)


def _errors(found: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """The worst of a mean, in SDs, and of an SD."""
    shifts, ratios = (found["mean"] - truth["mean"]) / truth["sd"], found["sd"] / truth["sd"]
    return np.array([shifts.abs().max(), (ratios - 1).abs().max()])


def _promise() -> bool:
    """Laplace against long chains. The limits are the promise, plus those chains' own error."""
    heading = [
        "Periods",
        "Cases",
        "L",
        "Drift",
        "Estimated",
        "Warns",
        "Mean",
        "SD",
        "Drift's mean, SD",
    ]
    print_row(heading, True)
    designs = [(6, 4, 3, 0.3), (8, 60, 3, 0.2), (30, 1, 2, 0.2), (30, 5, 3, 0.1), (30, 20, 4, 0.4)]
    designs += [
        (200, 1, 2, 0.05),
        (200, 1, 3, 0.15),
        (100, 1, 2, 0.6),
        (100, 5, 3, 0.3),
        (60, 8, 2, 0.0),
    ]
    is_kept = True
    for design, is_estimated in itertools.product(designs, (False, True)):
        options = {"time": "t", "dynamic": _MOVING, "drift": None if is_estimated else design[3]}
        model = mnp.MNProbit.from_formula("y ~ x + z", series(*design), **options)
        found, truth = model.fit("laplace"), model.fit("mcmc", draws=_DRAWS, seed=0)
        errors = _errors(
            *(pd.concat([x.path(), x.summary_frame()], ignore_index=True) for x in (found, truth))
        )
        of_drift = _errors(found.drift, truth.drift) if is_estimated else np.zeros(2)
        warns = bool(found._estimates.posterior.doubts)
        shown = "{:.2f} SD, {:.0%}".format(*of_drift) * is_estimated
        print_row([*design, is_estimated, warns, f"{errors[0]:.2f} SD", f"{errors[1]:.1%}", shown])
        limits = [0.1 if is_estimated else 0.05, 0.05] + 3 / np.sqrt(
            truth.diagnostics["ess_bulk_min"]
        )
        is_kept &= warns or bool((np.maximum(errors, of_drift) < limits).all())
    return is_kept


def _calibration() -> bool:
    """Each series has drifts of its own, drawn from their prior, so intervals hold their level."""
    print_row(
        ["Periods", "Cases", "L", "Method", "Series", "In the 50% interval", "In the 95%"], True
    )
    is_calibrated = True
    for shape, method, count in (
        ((20, 20, 3), "laplace", _REPEATS),
        ((150, 1, 2), "laplace", _REPEATS),
        ((20, 5, 2), "mcmc", _REPEATS // 3),
    ):
        rng, levels = np.random.default_rng(0), []
        for seed in range(count):
            drift = 2.5 * np.abs(rng.standard_t(3, 2)) / np.sqrt(shape[0] - 1)
            data = series(*shape, drift, seed, first=0.5)
            if data["y"].nunique() == shape[2]:
                model = mnp.MNProbit.from_formula(
                    "y ~ x + z", data, time="t", dynamic=_MOVING, prior=0.5
                )
                draws = model.fit(method, draws=600, seed=seed)._estimates.drift_draws
                levels.append((draws < drift).mean(axis=0))
        gaps, nominal = np.abs(np.ravel(levels) - 0.5), np.array([0.5, 0.95])
        shares = (gaps[:, None] < nominal / 2).mean(axis=0)
        print_row([*shape, method, len(levels), *(f"{share:.1%}" for share in shares)])
        is_calibrated &= (
            np.abs(shares - nominal) < 3.5 * np.sqrt(nominal * (1 - nominal) / len(gaps))
        ).all()
    return bool(is_calibrated)


def run(only: str = "") -> bool:
    """Fails if a time or a promise is missed, or if the drift's intervals miss their level."""
    parts = {"times": _times, "promise": _promise, "calibration": _calibration}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        outcomes = [part() for name, part in parts.items() if only in name]
    return all(outcomes)
