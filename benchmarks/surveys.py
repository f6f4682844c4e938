"""Weighted panels: how often the sandwich's intervals hold the truth, and what it costs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import mnpbridge as mnp
from benchmarks.harness import NotRunError, dataset, duration, in_python, print_row, simulated
from mnpbridge.core.errors import silenced

_PERSONS, _TASKS, _REPEATS = 300, 6, 1000
_FORMULA = "choice ~ price | age"
#: In the order of `params`: the second and third alternatives' constant and age, then the price.
_TRUTH = np.array([0.3, 0.5, -0.2, -0.4, -1.0])


def survey(seed: int) -> pd.DataFrame:
    """Half of each error is the person's own, and those who like the second are oversampled.

    So the population is a plain probit, and its sample is neither independent nor representative.
    """
    rng = np.random.default_rng(seed)
    own = rng.normal(0, 0.5**0.5, (4 * _PERSONS, 3))
    chance = np.where(own[:, 1] > 0, 0.9, 0.3)
    sampled = np.flatnonzero(rng.random(len(own)) < chance)[:_PERSONS]
    person = np.repeat(sampled, _TASKS)
    age, price = rng.normal(size=len(own))[person], rng.uniform(0, 3, (len(person), 3))
    utility = own[person] + rng.normal(0, 0.5**0.5, price.shape) + _TRUTH[4] * price
    utility[:, 1:] += _TRUTH[[0, 2]] + np.outer(age, _TRUTH[[1, 3]])
    columns = {"choice": utility.argmax(axis=1), "id": person, "age": age, "w": 1 / chance[person]}
    return pd.DataFrame(columns).join(pd.DataFrame(price).add_prefix("price."))


def coverage(repeats: int, method: str, **options: Any) -> np.ndarray:
    """The share of 95% intervals that hold each coefficient."""
    held = []
    for seed in range(repeats):
        with silenced(mnp.AccuracyWarning):
            results = mnp.MNProbit.from_wide(_FORMULA, survey(seed), **options).fit(method)
        ends = results.conf_int()
        held.append((ends["lower"] < _TRUTH) & (ends["upper"] > _TRUTH))
    return np.mean(held, axis=0)


def _million(is_weighted: bool, has_persons: bool) -> Callable[[], Any]:
    y, x = simulated(1_000_000, 10, 3)
    persons = np.arange(len(y)) // 10
    weights = np.random.default_rng(0).lognormal(0, 0.7, len(y))[persons] if is_weighted else None
    options = {"weights": weights, "panel": persons if has_persons else None}
    return lambda: mnp.MNProbit(y, x, **options).fit().bse.sum()


def _swissmetro() -> Callable[[], Any]:
    given = "CHOICE ~ TT + CO + HE", dataset("swissmetro.csv").query("CHOICE != 0"), "_"
    options: dict[str, Any] = {"alternatives": {1: "TRAIN", 2: "SM", 3: "CAR"}, "absent": 0}
    return lambda: str(mnp.MNProbit.from_wide(*given, available="AV", panel="ID", **options).fit())


def _cars(random: list[str]) -> Callable[[], Any]:
    data = dataset("cars.csv")
    formula = "choice ~ " + " + ".join(data.columns[3:-1])
    options = {"weights": "weights", "panel": "id", "random": random}
    return lambda: str(mnp.MNProbit.from_long(formula, data, "obsnum", None, **options).fit())


_TIMED: list[tuple[str, Callable[..., Callable[[], Any]], tuple[Any, ...]]] = [
    ("Swissmetro, clustered (n = 10,719)", _swissmetro, ()),
    ("cars, weighted and clustered (n = 5,760, 16 terms)", _cars, ([],)),
    ("The same with two random coefficients", _cars, (["price", "opCost"],)),
    ("n = 1,000,000, p = 10, no weights", _million, (False, False)),
    ("The same, weighted", _million, (True, False)),
    ("The same, weighted and clustered", _million, (True, True)),
]


def run(only: str = "") -> bool:
    """Fails if the sandwich's coverage is outside 92.5% to 97.5%."""
    both = {"weights": "w", "panel": "id"}
    rows = [(f"`weights` and `panel`, `{x}`", x, both) for x in ("mle", "ep", "laplace")]
    rows += [(f"`{name}` alone, `mle`", "mle", {name: value}) for name, value in both.items()]
    print_row(["Fit", "Least coverage", "Mean coverage"], True)
    is_right = True
    for name, method, options in (row for row in rows if only in row[0]):
        found = coverage(_REPEATS, method, **options)
        print_row([name, f"{found.min():.1%}", f"{found.mean():.1%}"])
        is_right &= options is not both or bool(np.abs(found - 0.95).max() < 0.025)
    print_row(["Model and default fit", "Time", "Peak MB"], True)
    for name, setup, arguments in (row for row in _TIMED if only in row[0]):
        try:
            timing = in_python(setup, *arguments)
            print_row([name, duration(timing.seconds), f"{timing.megabytes:,.0f}"])
        except NotRunError as reason:
            print_row([name, f"not run: {reason}", ""])
    return is_right
