"""Timing in a fresh process or in R, and tables of the results."""

import json
import multiprocessing
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba.core import event
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]
#: For us, for BLAS and for R, unless a row says otherwise.
THREADS = 2
#: Does the set-up, and returns the work that is timed.
Setup = Callable[..., Callable[[], Any]]


class NotRunError(Exception):
    """A peer or a data set is missing."""


class Timing(NamedTuple):
    """The median time, the peak memory of the process, and what each repeat returned."""

    seconds: float
    megabytes: float
    answers: list[Any]


def in_python(setup: Setup, *arguments: Any, threads: int = THREADS, repeats: int = 3) -> Timing:
    """Time work in a new process. With several repeats, one more comes first and is not counted.

    A process that had to compile is run again, since the compiler adds to the time and the memory.
    """
    for _ in range(2):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            timing, compiled = pool.submit(_watched, setup, arguments, threads, repeats).result()
        if not compiled:
            break
    return timing


def _watched(*arguments: Any) -> tuple[Timing, bool]:
    with event.install_recorder("numba:compile") as recorder:
        return _timed(*arguments), bool(recorder.buffer)


def _timed(setup: Setup, arguments: tuple[Any, ...], threads: int, repeats: int) -> Timing:
    os.environ["MNPBRIDGE_THREADS"] = str(threads)
    warnings.simplefilter("ignore")
    work, seconds, answers = setup(*arguments), [], []
    threadpool_limits(threads)
    if repeats > 1:
        work()
    for _ in range(repeats):
        started = time.perf_counter()
        answers.append(work())
        seconds.append(time.perf_counter() - started)
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return Timing(statistics.median(seconds), int(peak[1]) / 1e3 if peak else np.nan, answers)


def in_r(task: str, given: dict[str, Any], threads: int = THREADS, repeats: int = 3) -> Timing:
    """Time a function of peers.R."""
    if not shutil.which("Rscript"):
        raise NotRunError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange.json"
        path.write_text(json.dumps(given, default=lambda array: array.tolist()))
        done = subprocess.run(
            ["Rscript", str(ROOT / "benchmarks/peers.R"), task, str(path), str(repeats)],
            env=os.environ | {"OPENBLAS_NUM_THREADS": str(threads), "LANGUAGE": "en"},
            capture_output=True,
            text=True,
            check=False,
        )
        if absent := re.search(r"there is no package called .(\w+)", done.stderr):
            raise NotRunError(f"{absent[1]} is not installed")
        if done.returncode:
            raise RuntimeError(done.stderr)
        found = json.loads(path.read_text())
    return Timing(found["seconds"], found["megabytes"] or np.nan, found["answers"])


def dataset(name: str) -> pd.DataFrame:
    """A public data set, from the folder MNPBRIDGE_DATA."""
    if not os.environ.get("MNPBRIDGE_DATA"):
        raise NotRunError(f"MNPBRIDGE_DATA does not name the folder of {name}")
    return pd.read_csv(Path(os.environ["MNPBRIDGE_DATA"]) / name)


def simulated(
    count: int, width: int, classes: int, sd: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """A response, and covariates of which the first is the intercept."""
    rng = np.random.default_rng(0)
    x = rng.normal(0, sd, (count, width))
    x[:, 0] = 1
    utility = x @ rng.normal(0, 0.7 / np.sqrt(width), (width, classes))
    return (utility + rng.normal(size=utility.shape)).argmax(axis=1), x


def duration(seconds: float) -> str:
    """Three digits, in a unit that suits."""
    units = [(1, "s"), (1e-3, "ms"), (1e-6, "µs")]
    size, name = next((unit for unit in units if seconds >= unit[0]), (1e-9, "ns"))
    return f"{seconds / size:.3g} {name}"


def print_row(cells: Sequence[object], is_heading: bool = False) -> None:
    """One row of a Markdown table."""
    print("\n" * is_heading + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if is_heading:
        print("|" + " --- |" * len(cells))
