"""Work that has no peer: its time and memory."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import mnpbridge as mnp
from benchmarks.harness import NotRunError, dataset, duration, in_python, print_row, simulated

Work = Callable[[], Any]
_SCRIPT = """
import numpy as np, pandas as pd, mnpbridge as mnp
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(1000, 3)), columns=list("abc"))
data["y"] = (np.outer(data["a"], range({0})) / 4 + rng.normal(size=(1000, {0}))).argmax(axis=1)
str(mnp.MNProbit.from_formula("y ~ a + b + c", data).fit().summary())
"""


def fit(count: int, width: int, classes: int, options: dict[str, Any]) -> Work:
    """From simulated arrays to the estimates."""
    y, x = simulated(count, width, classes)
    return lambda: mnp.MNProbit(y, x).fit(seed=0, **options).bse.sum()


def _summary(count: int, width: int, method: str) -> Work:
    y, x = simulated(count, width, 3)
    return lambda: len(str(mnp.MNProbit(y, x).fit(method, seed=0).summary()))


def _after_fit(member: str) -> Work:
    results = mnp.MNProbit(*simulated(1_000_000, 10, 3)).fit()
    return lambda: bool(getattr(results, member)() is not None)


def _party() -> Work:
    formula, data = "PID ~ selfLR + age + educ + income", dataset("anes96.csv")
    return lambda: str(mnp.MNProbit.from_formula(formula, data, prior=5).fit().summary())


def _travel() -> Work:
    given = "choice ~ gc + ttme | hinc", dataset("travel.csv"), "individual", "mode"
    return lambda: mnp.MNProbit.from_long(*given, error_cov="full").fit("mle").llf


def _long(name: str, formula: str) -> Work:
    given = formula, dataset(name), "case", "alt"
    return lambda: str(mnp.MNProbit.from_long(*given).fit().summary())


def _rare_term() -> Work:
    y, x = simulated(1_000_000, 10, 3)
    x[:, -1] = 0.0
    x[np.flatnonzero(y > 0)[:20], -1] = 1.0
    return lambda: mnp.MNProbit(y, x).fit(seed=0).bse.sum()


def _lesions(method: str) -> Work:
    data = dataset("lesions.csv")
    y, x = data.pop("lesion"), (data - data.mean()) / data.std()
    return lambda: mnp.MNProbit(y, x, prior=5).fit(method, seed=0).bse.size


def _new_process(classes: int, is_cold: bool) -> Work:
    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | ({"NUMBA_CACHE_DIR": folder} if is_cold else {})
            subprocess.run(
                [sys.executable, "-c", _SCRIPT.format(classes)],
                env=env,
                check=True,
                capture_output=True,
            )

    return work


def _against_mcmc(classes: int) -> Work:
    model = mnp.MNProbit(*simulated(2000, 5, classes))

    def work() -> str:
        ep, mcmc = model.fit("ep"), model.fit("mcmc", seed=0)
        shift, stretch = (
            ((ep.params - mcmc.params) / mcmc.bse).abs().max(),
            (ep.bse / mcmc.bse - 1).abs().max(),
        )
        ess = mcmc.diagnostics["ess_bulk_min"]
        return f"EP is within {shift:.2f} SD and {stretch:.0%}; ESS {ess:,.0f}"

    return work


TASKS: list[tuple[str, Callable[..., Work], tuple[Any, ...], int]] = [
    ("New process: import, fit, summary, n = 1,000", _new_process, (3, False), 3),
    ("The same with nothing compiled", _new_process, (3, True), 1),
    ("The same with nothing compiled, L = 7", _new_process, (7, True), 1),
    ("Default fit and summary, party (n = 944, L = 7)", _party, (), 3),
    (
        "Default fit and summary, canada (n = 4,324, L = 4)",
        _long,
        ("canada.csv", "choice ~ cost + freq + ovt + ivt | income"),
        3,
    ),
    (
        "Default fit and summary, margarine (n = 4,470, L = 10)",
        _long,
        ("margarine.csv", "choice ~ price | Income + Fam_Size"),
        3,
    ),
    ("Default fit with an empty cell of 20 cases, n = 1,000,000, p = 10", _rare_term, (), 3),
    ("Maximum likelihood, full Σ, travel", _travel, (), 5),
    (
        "1,000 exact draws, n = 5,000, p = 4",
        fit,
        (5000, 4, 3, {"method": "exact", "draws": 1000}),
        3,
    ),
    ("4,000 exact draws, lesions (n = 76, p = 929)", _lesions, ("exact",), 3),
    ("PFM-B, lesions", _lesions, ("pfm",), 3),
    ("PFM-B and summary, n = 1,000,000, p = 10", _summary, (1_000_000, 10, "pfm"), 3),
    ("PFM-B and summary, n = 100, p = 10,000", _summary, (100, 10_000, "pfm"), 3),
    ("predict, n = 1,000,000, p = 10", _after_fit, ("predict",), 3),
    ("get_margeff, n = 1,000,000, p = 10", _after_fit, ("get_margeff",), 3),
    *(
        (f"Default fit, n = 2,000, p = 5, L = {count}", fit, (2000, 5, count, {}), 3)
        for count in (10, 20)
    ),
    *(
        (f"MCMC and EP, n = 2,000, p = 5, L = {count}", _against_mcmc, (count,), 1)
        for count in (10, 20)
    ),
]


def run(only: str = "") -> bool:
    """Print the table."""
    print_row(["Work", "Time", "Peak MB", ""], True)
    for name, setup, arguments, repeats in (each for each in TASKS if only in each[0]):
        try:
            timing = in_python(setup, *arguments, repeats=repeats)
        except NotRunError as reason:
            print_row([name, f"not run: {reason}", "", ""])
            continue
        memory = "" if setup is _new_process else f"{timing.megabytes:,.0f}"
        print_row(
            [
                name,
                duration(timing.seconds),
                memory,
                timing.answers[0] if setup is _against_mcmc else "",
            ]
        )
    return True
