"""`python -m benchmarks [section [text]]` prints Markdown tables, of the rows that hold `text`."""

import importlib.metadata
import importlib.util
import os
import platform
import sys

from benchmarks import (
    calibration,
    correlated,
    dynamic,
    evidence,
    laplace_promise,
    panel_promise,
    panels,
    peers,
    promise,
    rankings,
    scaling,
    scenarios,
    surveys,
    tasks,
    threads,
)
from benchmarks.harness import THREADS, NotRunError, in_r, print_row

_REPEATS = 1000


def _versions(only: str = "") -> bool:
    names = ("numpy", "scipy", "numba", "pandas", "statsmodels")
    found = {"Python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in names
    }
    for name in ("xlogit", "pybhatlib"):
        is_installed = importlib.util.find_spec(name)
        found[name] = importlib.metadata.version(name) if is_installed else "not installed"
    try:
        packages = ["MomTrunc", "TruncatedNormal", "MNP", "bayesm", "RprobitB"]
        found |= in_r("versions", {"packages": packages}, repeats=1).answers[0]
    except NotRunError as reason:
        found["R"] = f"not run: {reason}"
    print(
        f"{platform.machine()}, {os.cpu_count()} cores; " + ", ".join(map(" ".join, found.items()))
    )
    print(f"Times are medians, on {THREADS} threads for each side unless a row says otherwise.")
    return True


def _calibration(only: str = "") -> bool:
    print_row(["Sampler", f"p value of {_REPEATS:,} repeats, L = 4"], True)
    found = {
        name: calibration.p_value(name, _REPEATS, classes=4)
        for name in calibration.SAMPLERS
        if only in name
    }
    for name, value in found.items():
        print_row([name, f"{value:.2f}"])
    return all(value > 0.001 for value in found.values())


SECTIONS = {
    "versions": _versions,
    "peers": peers.run,
    "panels": panels.run,
    "correlated": correlated.run,
    "surveys": surveys.run,
    "scenarios": scenarios.run,
    "rankings": rankings.run,
    "dynamic": dynamic.run,
    "tasks": tasks.run,
    "scaling": scaling.run,
    "threads": threads.run,
    "calibration": _calibration,
    "promise": promise.run,
    "panel_promise": panel_promise.run,
    "laplace_promise": laplace_promise.run,
    "evidence": evidence.run,
}

if __name__ == "__main__":
    if not set(sys.argv[1:2]) <= set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}.")
    outcomes = [SECTIONS[name](*sys.argv[2:3]) for name in sys.argv[1:2] or SECTIONS]
    sys.exit(not all(outcomes))
