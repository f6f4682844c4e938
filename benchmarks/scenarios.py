"""What-if questions on canada.csv, after MCMC with a full Ω: their time, and their error."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mnpbridge as mnp
from benchmarks.harness import NotRunError, dataset, duration, in_python, print_row
from mnpbridge.derived import probabilities
from mnpbridge.numerics import chains
from mnpbridge.threads import parallel

_FORMULA = "choice ~ cost + freq + ovt + ivt | income"
_SECONDS, _ERROR = 1.0, 0.1
_SCENARIOS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "Train fares fall by 20%": lambda x: x.assign(cost=x["cost"] * (1 - (x["alt"] == "train") / 5)),
    "No flights": lambda x: x[x["alt"] != "air"],
}


def _scenario(path: Path, name: str) -> Callable[[], Any]:
    results, data = mnp.load(path), dataset("canada.csv")
    new = _SCENARIOS[name](data)
    return lambda: results.shares(new, baseline=data).summary_frame()


def _at_every_draw(results: mnp.MNProbitResults, table: pd.DataFrame) -> np.ndarray:
    """(S, L), from all cases."""
    data, cloud = results._estimates.spec.data, results._estimates.summary_cloud
    design = data.new_cases(table).design

    def part(cases: slice) -> list[np.ndarray]:
        logs = probabilities.log_probabilities(design.take(cases), data.coefficients, cloud)
        return [np.exp(logs).sum(axis=1)]

    return parallel.totals(part, parallel.slices(len(design), 128))[0] / len(design)


def run(only: str = "") -> bool:
    """Fails if a scenario takes a second, or a mean's error is a tenth of its SD."""
    try:
        data = dataset("canada.csv")
    except NotRunError as reason:
        print(f"Scenarios: not run: {reason}")
        return True
    model = mnp.MNProbit.from_long(_FORMULA, data, "case", "alt", error_cov="full")
    results, is_right = model.fit("mcmc", seed=0, progress=False), True
    baseline = _at_every_draw(results, data)
    print_row(["Scenario", "Time", "Mean", "SD", "Interval's end", "Chains' own error"], True)
    with tempfile.TemporaryDirectory() as folder:
        results.save(path := Path(folder) / "canada.mnp")
        for name in (name for name in _SCENARIOS if only in name):
            timing = in_python(_scenario, path, name)
            found, exact = (
                timing.answers[0],
                _at_every_draw(results, _SCENARIOS[name](data)) - baseline,
            )
            sd, ends = exact.std(axis=0), np.quantile(exact, [0.025, 0.975], axis=0)
            of_mean = np.abs(found["mean"] - exact.mean(axis=0)) / sd
            of_ends = np.abs(found[["lower", "upper"]].to_numpy().T - ends) / sd
            own = chains.effective_size(exact.reshape(4, -1, exact.shape[1])) ** -0.5
            errors = f"{of_mean.max():.3f} SD", f"{np.abs(found['sd'] / sd - 1).max():.1%}"
            print_row(
                [
                    name,
                    duration(timing.seconds),
                    *errors,
                    f"{of_ends.max():.2f} SD",
                    f"{own.max():.3f} SD",
                ]
            )
            is_right &= timing.seconds < _SECONDS and np.hypot(of_mean, own).max() < _ERROR
    return bool(is_right)
