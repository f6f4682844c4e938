"""The gain from a second thread."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Setup, duration, in_python, print_row
from benchmarks.tasks import fit
from mnpbridge.threads import parallel

_PAIRS = 21


def _arithmetic() -> Callable[[], float]:
    """Work with no serial part that stays in the cache: the most that the machine gives."""
    angles = np.linspace(0, 1, 100_000)
    return lambda: sum(parallel.each(lambda _: np.sin(angles).sum(), range(2000)))


_ROWS: dict[str, tuple[Any, ...]] = {
    "EP, n = 1,000,000, p = 10": (fit, 1_000_000, 10, 3, {"method": "ep"}),
    "PFM-B, n = 1,000,000, p = 10": (fit, 1_000_000, 10, 3, {"method": "pfm"}),
    "EP, n = 2,000, p = 5, L = 20": (fit, 2000, 5, 20, {"method": "ep"}),
    "Tilting, n = 100, p = 500": (fit, 100, 500, 3, {"method": "exact", "draws": 10_000}),
    "Envelope, n = 5,000, p = 4": (fit, 5000, 4, 3, {"method": "exact", "draws": 1000}),
    "MCMC, n = 2,000, p = 5": (fit, 2000, 5, 3, {"method": "mcmc"}),
    "Control: arithmetic alone": (_arithmetic,),
}


def _in_turns(setup: Setup, *arguments: Any) -> Callable[[], list[tuple[float, float]]]:
    """One thread and then two, so that a change in the machine's speed touches both."""
    work = setup(*arguments)

    def timed(threads: int) -> tuple[float, float]:
        os.environ["MNPBRIDGE_THREADS"] = str(threads)
        started = time.perf_counter()
        answer = work()
        return time.perf_counter() - started, answer

    return lambda: [timed(1), timed(2)]


def run(only: str = "") -> bool:
    """Print the table, and return whether no answer depended on the threads."""
    print_row(["Work", "1 thread", "2 threads", "Gain", "Quartiles of the pairs"], True)
    agreed = True
    for name in (each for each in _ROWS if only in each):
        pairs = in_python(_in_turns, *_ROWS[name], repeats=_PAIRS).answers
        seconds, answers = np.moveaxis(np.array(pairs), 2, 0)
        one, two = np.median(seconds, axis=0)
        low, high = np.quantile(seconds[:, 0] / seconds[:, 1], [0.25, 0.75])
        agrees = bool((answers == answers[0, 0]).all())
        gain = f"{one / two:.2f} ×" if agrees else "DISAGREE"
        print_row([name, duration(one), duration(two), gain, f"{low:.2f} to {high:.2f}"])
        agreed &= agrees
    return agreed
