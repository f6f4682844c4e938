"""Does the Laplace approximation know when it is wrong? Panels of many kinds, against long MCMC."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import mnpbridge as mnp
from benchmarks.harness import NotRunError, dataset, print_row

_DRAWS, _DESIGNS = 8000, 15
_MEAN_LIMIT, _SD_LIMIT = 0.15, 0.06
# In the reference's standard errors: what its own noise may add to the worst of many errors.
_ALLOWED = 2.5


def simulated(seed: int) -> mnp.MNProbit:
    """Few to many persons and cases, small to large SDs, and every kind of random term."""
    rng = np.random.default_rng(seed)
    persons, longest = rng.choice([60, 150, 300, 600]), rng.choice([4, 8, 12])
    classes, width = rng.choice([2, 2, 3, 3, 3, 4, 5]), rng.integers(1, 4)
    has_constants, is_full, has_errors = rng.random(3) < [0.4, 0.4, 0.25]
    person = np.repeat(np.arange(persons), rng.integers(longest // 2, longest + 1, persons))
    x = rng.normal(size=(len(person), classes, width + 1))
    x[:, :, 0] = x[:, :, 0] > rng.choice([0, 1])
    sd = rng.choice([0.2, 0.5, 1, 2], width + classes, p=[0.04, 0.16, 0.55, 0.25])
    tastes = rng.normal(size=(persons, width + classes)) + is_full * rng.normal(size=(persons, 1))
    tastes = (rng.normal(0, 0.6, width + classes) + sd * tastes / np.sqrt(1 + is_full))[person]
    utility = np.einsum("nlk,nk->nl", x[:, :, :width], tastes[:, :width]) - x[:, :, -1]
    utility += has_constants * tastes[:, width:] + rng.normal(size=utility.shape)
    data = pd.DataFrame(x.reshape(-1, width + 1)).add_prefix("x")
    data["case"], data["alt"] = np.divmod(np.arange(len(data)), classes)
    data["id"], data["y"] = person[data["case"]], (utility == utility.max(axis=1)[:, None]).ravel()
    return mnp.MNProbit.from_long(
        "y ~ .", data, "case", "alt", panel="id", error_cov="full" if has_errors else None,
        random=[f"x{j}" for j in range(width)] + ["Intercept"] * int(has_constants),
        random_cov="full" if is_full else "diagonal",
    )  # fmt: skip


def _yogurt(random: list[str]) -> mnp.MNProbit:
    data = dataset("yogurt.csv")
    return mnp.MNProbit.from_long(
        "choice ~ price + feat", data, "obsID", "brand", panel="id", random=random
    )


def _margarine(brands: list[str], random: list[str]) -> mnp.MNProbit:
    data = dataset("margarine.csv").query("alt in @brands")
    data = data[data.groupby("case")["choice"].transform("sum") > 0]
    return mnp.MNProbit.from_long(
        "choice ~ price", data, "case", "alt", panel="person", random=random
    )


def swissmetro(random: list[str], error_cov: str | None = None) -> mnp.MNProbit:
    """The commuters and business travellers, with fares of zero for season tickets."""
    data = dataset("swissmetro.csv").query("CHOICE > 0 and PURPOSE in (1, 3)")
    data = data.assign(mode=data["CHOICE"].map({1: "TRAIN", 2: "SM", 3: "CAR"}))
    for mode in ("TRAIN", "SM"):
        data[f"{mode}_CO"] *= data["GA"] == 0
    return mnp.MNProbit.from_wide(
        "mode ~ TT + CO", data, "_", available="AV", panel="ID", random=random, error_cov=error_cov
    )


def _train() -> mnp.MNProbit:
    terms = ["price", "time", "change", "comfort"]
    return mnp.MNProbit.from_wide(
        f"choice ~ {' + '.join(terms)} | 0", dataset("train.csv"), "_", panel="id", random=terms,
        random_cov="full",
    )  # fmt: skip


def _commute() -> mnp.MNProbit:
    data = dataset("commute.csv")
    return mnp.MNProbit.from_wide("mode ~ IVTT + OVTT + COST", data, "_", random="OVTT")


def _models() -> Iterator[tuple[str, Callable[[], mnp.MNProbit]]]:
    three = ["Pk_Stk", "BB_Stk", "Hse_Stk"]
    yield "yogurt, price", partial(_yogurt, ["price"])
    yield "yogurt, constants and price", partial(_yogurt, ["Intercept", "price"])
    yield "margarine, constants", partial(_margarine, three, ["Intercept"])
    yield "margarine, constants and price", partial(_margarine, three, ["Intercept", "price"])
    yield "swissmetro, time", partial(swissmetro, ["TT"])
    yield "swissmetro, all", partial(swissmetro, ["Intercept", "TT", "CO"])
    yield "swissmetro, time, full errors", partial(swissmetro, ["TT"], "full")
    yield "train, correlated", _train
    yield "commute, no panel", _commute
    for seed in range(_DESIGNS):
        yield f"simulated {seed}", partial(simulated, seed)


def _frame(results: mnp.MNProbitResults) -> pd.DataFrame:
    frames = [results.summary_frame(), results.random_frame()]
    if results.model._spec.estimates_cov:
        frames.append(results.error_cov_frame())
    return pd.concat([frame.reset_index(drop=True) for frame in frames], ignore_index=True)


def run(only: str = "") -> bool:
    """False if a fit that passes its check is further off than is promised."""
    warnings.simplefilter("ignore")
    heading = ["Panel", "Check", "Mean", "SD", "Persons' mean", "Their SD", "MCMC's ESS"]
    print_row([*heading, "Verdict"], True)
    counts = dict.fromkeys(["right", "MISS", "caught", "false alarm"], 0)
    for name, make in (each for each in _models() if only in each[0]):
        try:
            model = make()
        except NotRunError as reason:
            print_row([name, f"not run: {reason}"])
            continue
        ours, chains = model.fit("laplace"), model.fit("mcmc", draws=_DRAWS, seed=0)
        found, truth = _frame(ours), _frame(chains)
        apart = ours.individual_params - chains.individual_params
        errors = np.array([
            ((found["mean"] - truth["mean"]) / truth["sd"]).abs().max(),
            (found["sd"] / truth["sd"] - 1).abs().max(),
            (apart / chains.individual_bse).abs().max(axis=None),
            (ours.individual_bse / chains.individual_bse - 1).abs().max(axis=None),
        ])  # fmt: skip
        size = min(chains.diagnostics["ess_bulk_min"], chains.diagnostics["ess_tail_min"])
        limits = np.array([_MEAN_LIMIT, _SD_LIMIT]) + _ALLOWED / np.sqrt([size, 2 * size])
        is_off, doubts = (errors > np.tile(limits, 2)).any(), ours._estimates.posterior.doubts
        verdict = [["right", "MISS"], ["false alarm", "caught"]][bool(doubts)][int(is_off)]
        counts[verdict] += 1
        check = doubts[0].split("since ")[1].split(".")[0] if doubts else "passes"
        cells = [f"{x:.2f}" if i % 2 == 0 else f"{x:.1%}" for i, x in enumerate(errors)]
        print_row([name, check, *cells, f"{size:,.0f}", verdict])
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return not counts["MISS"]
