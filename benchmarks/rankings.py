"""Rankings: japan.csv against R's MNP, maxdiff.csv with tastes, and what ties cost."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import mnpbridge as mnp
from benchmarks.harness import NotRunError, dataset, duration, in_python, in_r, print_row
from benchmarks.peers import identified, per_effective_draw

_LEAST_RATIO, _MOST_GAP, _MAXDIFF_SECONDS = 10.0, 0.5, 30.0
_TIERS = [(1,) * 12, (1, 1, 1, 9), (1, 10, 1), (6, 6), (4, 4, 4), (2,) * 6]
Work = Callable[[], Any]


def _japan() -> pd.DataFrame:
    return dataset("japan.csv").assign(gender=lambda x: 1 + (x["gender"] == "female"))


def _our_chains() -> Work:
    formula, seeds = "cbind(LDP, NFP, SKG, JCP) ~ gender + education + age", itertools.count()
    model = mnp.MNProbit.from_formula(
        formula, _japan(), response="score", base="JCP", error_cov="full"
    )

    def work() -> dict[str, np.ndarray]:
        cloud = model.fit("mcmc", seed=next(seeds))._estimates.summary_cloud
        columns, rows = np.triu_indices(3)
        return {"beta": cloud.beta, "lower": cloud.error_covs[:, rows, columns]}

    return work


def _against_mnp() -> bool:
    """One core each, warm-up included, on the scale where the first variance is 1."""
    theirs = in_r("MNP_ranked", {"data": _japan().to_dict("list"), "sweeps": 50_000}, threads=1)
    ours = in_python(_our_chains, threads=1)
    a, b = (np.vstack(list(map(identified, each.answers))) for each in (ours, theirs))
    gaps = np.abs(a.mean(axis=0) - b.mean(axis=0)) / a.std(axis=0)
    seconds = per_effective_draw(ours, 4).seconds, per_effective_draw(theirs, 1).seconds
    print_row(["Work", "mnpbridge", "MNP", "Ratio", "Answers"], True)
    print_row(
        [
            "One effective draw, 1 thread, full Ω, japan",
            *map(duration, seconds),
            f"{seconds[1] / seconds[0]:.0f} ×",
            f"coefficients within {gaps[:12].max():.2f} SD, Ω within {gaps[12:].max():.2f} SD, "
            f"SDs within {np.abs(b.std(axis=0) / a.std(axis=0) - 1).max():.0%}",
        ]
    )
    return bool(seconds[1] > _LEAST_RATIO * seconds[0] and gaps.max() < _MOST_GAP)


def _maxdiff(with_scores: bool) -> Work:
    data, options = dataset("maxdiff.csv"), {"panel": "person", "random": "alt"}

    def work() -> str:
        results = mnp.MNProbit.from_long(
            "I(best - worst) ~ C(alt) | 0", data, "case", "alt", response="score", **options
        ).fit(seed=0)
        return results.method + (f", {results.individual_params.shape}" if with_scores else "")

    return work


def _with_tastes() -> bool:
    found = [in_python(_maxdiff, with_scores, repeats=1) for with_scores in (False, True)]
    print_row(["maxdiff, a random coefficient for each item", "Time", "Peak MB", "Method"], True)
    for name, timing in zip(("Default fit", "With each person's scores"), found, strict=True):
        print_row([name, duration(timing.seconds), f"{timing.megabytes:.0f}", timing.answers[0]])
    return found[1].seconds < _MAXDIFF_SECONDS


def _tied(sizes: tuple[int, ...], method: str) -> Work:
    rng, count, classes = np.random.default_rng(0), 300, sum(sizes)
    x = rng.normal(size=(count, classes))
    places = (x + rng.normal(size=x.shape)).argsort(axis=1).argsort(axis=1)
    data = pd.DataFrame(
        {"x": x.ravel(), "y": np.repeat(range(len(sizes)), sizes[::-1])[places].ravel()}
    )
    data = data.assign(case=data.index // classes, alt=data.index % classes)
    model = mnp.MNProbit.from_long("y ~ x", data, "case", "alt", response="score")
    return lambda: model.fit(method, seed=0).converged


def _cost_of_ties() -> bool:
    methods, converged = ("auto", "mle", "mcmc"), True
    print_row(["Tiers of 12 alternatives, n = 300", "Orders within the ties", *methods], True)
    for sizes in _TIERS:
        found = [in_python(_tied, sizes, method, repeats=1) for method in methods]
        orders = np.prod([np.prod(np.arange(1, size + 1)) for size in sizes])
        print_row([" ".join(map(str, sizes)), f"{orders:,}", *(duration(x.seconds) for x in found)])
        converged &= all(x.answers[0] for x in found)
    return converged


def run(only: str = "") -> bool:
    """Fails if MNP disagrees or is over a tenth as fast, or if maxdiff takes half a minute."""
    is_right = True
    for name, part in (("japan", _against_mnp), ("maxdiff", _with_tastes), ("ties", _cost_of_ties)):
        try:
            is_right &= only not in name or part()
        except NotRunError as reason:
            print(f"\n{name}: not run: {reason}")
    return is_right
