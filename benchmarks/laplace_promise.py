"""Does the Laplace approximation know when it is wrong? Error structures, against long MCMC."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import mnpbridge as mnp
from benchmarks import markets
from benchmarks.harness import ROOT, NotRunError, dataset, print_row

RECORD = ROOT / "tests/reference/long_chains.json"
_DRAWS = 8000
_MEAN_LIMIT, _SD_LIMIT = 0.1, 0.05
# In the reference's standard errors: what its own noise may add to the worst of many errors.
_ALLOWED = 2.5


def _travel(errors: Any) -> mnp.MNProbit:
    data = sm.datasets.modechoice.load_pandas().data
    formula = "choice ~ gc + ttme | hinc"
    return mnp.MNProbit.from_long(formula, data, "individual", "mode", error_cov=errors)


def _detergent(errors: Any) -> mnp.MNProbit:
    return mnp.MNProbit.from_wide("choice ~ Price", dataset("detergent.csv"), "", error_cov=errors)


def _fishing(errors: Any) -> mnp.MNProbit:
    formula = "mode ~ price + catch | income"
    return mnp.MNProbit.from_wide(formula, dataset("fishing.csv"), error_cov=errors)


def _canada(errors: Any) -> mnp.MNProbit:
    formula = "choice ~ cost + freq + ovt + ivt | income"
    return mnp.MNProbit.from_long(formula, dataset("canada.csv"), "case", "alt", error_cov=errors)


def _simulated(structure: str, classes: int, count: int, seed: int) -> mnp.MNProbit:
    return markets.simulate(structure, classes, count, seed).model(structure)


MODELS: dict[str, Callable[[], mnp.MNProbit]] = {
    f"{make.__name__[1:]}, {errors}": partial(make, errors)
    for make in (_travel, _detergent, _fishing, _canada)
    for errors in ("full", "diagonal")
} | {
    "simulated, {}, L = {}, n = {:,}".format(*design): partial(_simulated, *design, seed)
    for seed, design in enumerate(
        [
            ("full", 3, 150),
            ("full", 3, 600),
            ("full", 4, 400),
            ("full", 4, 1500),
            ("full", 6, 1500),
            ("diagonal", 4, 300),
            ("diagonal", 7, 1500),
            ("factor", 5, 3000),
            ("independent", 7, 300),
        ]
    )
}


def moments(results: mnp.MNProbitResults) -> np.ndarray:
    """Rows of means and SDs: of the coefficients, and of all that is reported of the errors."""
    frames = [results.summary_frame()]
    if results.model._spec.estimates_cov:
        frames.append(results.error_cov_frame())
    if results.model._spec.problem.factors is not None:
        frames.append(results.error_factor_frame())
    return pd.concat([x[["mean", "sd"]] for x in frames], ignore_index=True).to_numpy().T


def reference(model: mnp.MNProbit) -> dict[str, Any]:
    """The moments of long chains, and their smallest effective size."""
    chains = model.fit("mcmc", draws=_DRAWS, seed=0)
    size = min(chains.diagnostics["ess_bulk_min"], chains.diagnostics["ess_tail_min"])
    mean, sd = ([float(f"{x:.5g}") for x in row] for row in moments(chains))
    return {"mean": mean, "sd": sd, "effective_size": round(size)}


def errors(results: mnp.MNProbitResults, truth: dict[str, Any]) -> tuple[float, float, bool]:
    """The worst of a mean in SDs, that of an SD as a share, and whether they break the promise."""
    (mean, sd), size = moments(results), truth["effective_size"]
    found = np.abs([(mean - truth["mean"]) / truth["sd"], sd / truth["sd"] - 1]).max(axis=1)
    limits = np.array([_MEAN_LIMIT, _SD_LIMIT]) + _ALLOWED / np.sqrt([size, 2 * size])
    return found[0], found[1], bool((found > limits).any())


def record(only: str = "") -> None:
    """Write the references that the tests use."""
    warnings.simplefilter("ignore")
    command = "python -c 'from benchmarks import laplace_promise; laplace_promise.record()'"
    found = json.loads(RECORD.read_text())["models"] if only and RECORD.exists() else {}
    for name in (each for each in MODELS if only in each):
        found[name] = reference(MODELS[name]())
        rows = ",\n".join(f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in found.items())
        RECORD.write_text(f'{{"command": {json.dumps(command)}, "models": {{\n{rows}\n}}}}\n')


def run(only: str = "", truths: dict[str, Any] | None = None) -> bool:
    """False if a fit that passes its check is further off than is promised."""
    warnings.simplefilter("ignore")
    print_row(["Model", "Check", "Mean", "SD", "MCMC's ESS", "Verdict"], True)
    counts = dict.fromkeys(["right", "MISS", "caught", "false alarm"], 0)
    for name in (each for each in truths or MODELS if only in each):
        try:
            model = MODELS[name]()
        except NotRunError as reason:
            print_row([name, f"not run: {reason}"])
            continue
        ours, truth = model.fit("laplace"), truths[name] if truths else reference(model)
        (shift, stretch, is_off), doubts = errors(ours, truth), ours._estimates.posterior.doubts
        verdict = [["right", "MISS"], ["false alarm", "caught"]][bool(doubts)][is_off]
        counts[verdict] += 1
        check = doubts[0].split("since ")[1].split(".")[0] if doubts else "passes"
        size = f"{truth['effective_size']:,}"
        print_row([name, check, f"{shift:.2f}", f"{stretch:.1%}", size, verdict])
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return not counts["MISS"]
