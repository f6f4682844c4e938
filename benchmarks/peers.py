"""Us and the peers on the same data. A ratio is reported only if the answers agree."""

import itertools
import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mnpbridge as mnp
from benchmarks import two_factors
from benchmarks.harness import (
    ROOT,
    NotRunError,
    Timing,
    dataset,
    duration,
    in_python,
    in_r,
    print_row,
    simulated,
)
from mnpbridge.numerics import chains

Work = Callable[[], Any]
_TRAVEL_COV = [[1.5, 0, 0, 0.2], [0, 1, 0.3, 0.6], [0, 0.3, 0.8, 0.3], [0.2, 0.6, 0.3, 1.2]]


class Race(NamedTuple):
    """Both timings, each for one unit of work, and how the answers compare."""

    ours: Timing
    theirs: Timing
    agreement: str
    agrees: bool


def _per(timing: Timing, units: float) -> Timing:
    return timing._replace(seconds=timing.seconds / units)


def _our_moments(mean: np.ndarray, cov: np.ndarray, copies: int) -> Work:
    means, covs = np.tile(mean, (copies, 1)), np.tile(cov, (copies, 1, 1))

    def work() -> np.ndarray:
        found = mnp.orthant.moments(means, covs)
        return np.hstack([found.mean[: len(mean)], found.cov[: len(mean)].reshape(len(mean), -1)])

    return work


def _central_cases(dim: int) -> list[dict[str, Any]]:
    """The reference cases outside the tails, or simulated ones in a dimension that has none."""
    cases = json.loads((ROOT / "tests/reference/orthant_moments.json").read_text())
    cases = [
        case for case in cases if case["dim"] == dim and case["kind"] in ("central", "near_iid")
    ]
    rng = np.random.default_rng(dim)
    for _ in range(0 if cases else 4):
        mean, loadings = rng.normal(0, 1, dim), rng.normal(0, 0.7, (dim, 2))
        truth = dict(zip(("mean", "cov"), two_factors.moments(mean, loadings)[1:], strict=True))
        cases.append({"mean": mean, "cov": np.eye(dim) + loadings @ loadings.T, "truth": truth})
    return cases


def moments(dim: int) -> Race:
    """Outside the tails, where MomTrunc is right."""
    cases = _central_cases(dim)
    mean, cov = (np.array([case[key] for case in cases]) for key in ("mean", "cov"))
    truth = np.array([[*case["truth"]["mean"], *np.ravel(case["truth"]["cov"])] for case in cases])
    sd = np.sqrt([np.diag(case["truth"]["cov"]) for case in cases])
    units = np.hstack([sd, np.einsum("ni,nj->nij", sd, sd).reshape(len(sd), -1)])
    copies, r_copies = (10_000, 30) if dim <= 3 else (250, 5 if dim < 9 else 1)
    theirs = in_r(
        "moments", {"mean": np.tile(mean, (r_copies, 1)), "cov": np.tile(cov, (r_copies, 1, 1))}
    )
    ours = in_python(_our_moments, mean, cov, copies, repeats=7)
    our_error, their_error = (
        np.abs((np.array(each.answers[0])[: len(cases)] - truth) / units).max()
        for each in (ours, theirs)
    )
    return Race(
        _per(ours, copies * len(cases)),
        _per(theirs, r_copies * len(cases)),
        f"errors {our_error:.0e} and {their_error:.0e} SD",
        our_error <= max(their_error, 1e-12) < 0.05,
    )


def _our_fit(y: np.ndarray, x: np.ndarray, model: dict[str, Any], fit: dict[str, Any]) -> Work:
    built = mnp.MNProbit(y, x, **model)

    def work() -> np.ndarray:
        results = built.fit(**fit)
        return np.array([results.params, results.bse])

    return work


def pfm() -> Race:
    """The reference case travel_correlated."""
    trips = dataset("travel.csv").query("choice == 1")
    y = trips["mode"].map({"air": 1, "bus": 2, "train": 3, "car": 4}).to_numpy()
    x, order = np.column_stack([np.ones(len(y)), trips[["hinc", "psize"]]]), [0, 1, 3, 2]
    sigma = np.array(_TRAVEL_COV)[np.ix_(order, order)]
    theirs = in_r("pfm", {"y": y, "X": x, "Sigma": sigma, "nu": 5})
    model = {"base": 4, "prior": 5, "error_cov": sigma}
    # Enough repeats to span seconds, as R's do: the speed of a shared core drifts.
    ours = in_python(_our_fit, y, x, model, {"method": "pfm"}, repeats=2001)
    found = theirs.answers[0]
    gap = np.abs((ours.answers[0] - [found["mean"], found["sd"]]) / ours.answers[0][1]).max()
    return Race(ours, theirs, f"within {gap:.0e} SD", gap < 5e-3)


def exact(count: int, width: int) -> Race:
    """Our whole fit against R's step 2 alone."""
    y, x = simulated(count, width, 3, sd=0.5)
    theirs = in_r("mvrandn", {"y": y + 1, "X": x, "nu": 5}, repeats=3 if count < 100 else 1)
    options = {"method": "exact", "sampler": "tilting", "draws": 1000, "seed": 0}
    ours = in_python(_our_fit, y, x, {"base": 2, "prior": 5}, options, repeats=5)
    mean, sd = ours.answers[0]
    gap = np.abs((mean - theirs.answers[0]) / (sd * np.sqrt(2 / 1000))).max()
    return Race(ours, theirs, f"means within {gap:.1f} MCSE", gap < 4.5)


def _full_model(name: str) -> mnp.MNProbit:
    if name == "travel":
        formula, data = "choice ~ gc + ttme | hinc", dataset("travel.csv")
        return mnp.MNProbit.from_long(formula, data, "individual", "mode", error_cov="full")
    return mnp.MNProbit.from_wide(
        "choice ~ Price", dataset("detergent.csv"), sep="", error_cov="full"
    )


def _our_chains(name: str) -> Work:
    model, seeds = _full_model(name), itertools.count()

    def work() -> dict[str, np.ndarray]:
        cloud = model.fit("mcmc", seed=next(seeds))._estimates.summary_cloud
        columns, rows = np.triu_indices(cloud.error_covs.shape[1])
        return {"beta": cloud.beta, "lower": cloud.error_covs[:, rows, columns]}

    return work


def identified(draws: dict[str, Any]) -> np.ndarray:
    """Coefficients and covariances on the scale where the first variance is 1."""
    beta, lower = np.array(draws["beta"]), np.array(draws["lower"])
    return np.hstack([beta / np.sqrt(lower[:, :1]), lower[:, 1:] / lower[:, :1]])


def per_effective_draw(timing: Timing, count: int) -> Timing:
    """For answers that hold `count` chains."""
    sizes = [
        chains.diagnose(values.reshape(count, -1, values.shape[1]))[1].min()
        for values in map(identified, timing.answers)
    ]
    return _per(timing, np.median(sizes))


def mixing(name: str, peer: str) -> Race:
    """One core each, warm-up included, with the same scale and the same estimator of the ESS."""
    data = _full_model(name)._spec.data
    layout = data.coefficients
    given = {
        "design": data.design.differences(layout, np.arange(layout.size)),
        "choice": data.choice,
        "constants": layout.case_at[:, 0] + 1,
        "sweeps": 50_000 if name == "travel" else 30_000,
    }
    theirs = in_r(peer, given, threads=1, repeats=3 if name == "travel" else 1)
    if name not in _OUR_CHAINS:
        _OUR_CHAINS[name] = in_python(
            _our_chains, name, threads=1, repeats=5 if name == "travel" else 2
        )
    ours = _OUR_CHAINS[name]
    a, b = (identified(each.answers[0])[:, : layout.size] for each in (ours, theirs))
    gap = np.abs((a.mean(axis=0) - b.mean(axis=0)) / a.std(axis=0)).max()
    agreement = f"means within {gap:.1f} SD (priors differ)"
    return Race(per_effective_draw(ours, 4), per_effective_draw(theirs, 1), agreement, gap < 1.5)


_OUR_CHAINS: dict[str, Timing] = {}


def _million(is_ours: bool) -> Work:
    from statsmodels.discrete.discrete_model import MNLogit

    y, x = simulated(1_000_000, 10, 3)
    if is_ours:
        return lambda: np.array(mnp.MNProbit(y, x).fit().predict(x[:1000]))
    return lambda: MNLogit(y, x).fit(disp=0).predict(x[:1000])


def million() -> Race:
    """From arrays to a fit. The models differ, so their probabilities agree only roughly."""
    ours, theirs = in_python(_million, True), in_python(_million, False)
    gap = np.abs(ours.answers[0] - theirs.answers[0]).mean()
    return Race(ours, theirs, f"probabilities within {gap:.3f} on average", gap < 0.01)


RACES: list[tuple[str, str, Callable[[], Race]]] = [
    *((f"Moments of a block, d = {d}", "MomTrunc", partial(moments, d)) for d in range(2, 10)),
    ("PFM-B, travel", "Algorithm 2 with MomTrunc", pfm),
    *(
        (f"1,000 exact draws, n = {n}, p = {p}", "TruncatedNormal", partial(exact, n, p))
        for n, p in ((50, 3), (60, 500), (100, 500))
    ),
    *(
        (f"One effective draw, 1 thread, full Σ, {name}", peer, partial(mixing, name, peer))
        for name in ("travel", "detergent")
        for peer in ("MNP", "bayesm")
    ),
    ("Default fit, n = 1,000,000, p = 10", "statsmodels MNLogit", million),
]


def run(only: str = "") -> bool:
    """Print the table, and return whether all answers agreed."""
    print_row(
        [
            "Work",
            "Peer",
            "mnpbridge",
            "Peer's time",
            "Ratio",
            "Peak MB, ours and peer's",
            "Answers",
        ],
        True,
    )
    agreed = True
    for work, peer, race in (each for each in RACES if only in each[0]):
        try:
            ours, theirs, agreement, agrees = race()
        except NotRunError as reason:
            print_row([work, peer, "", "", f"not run: {reason}", "", ""])
            continue
        ratio = theirs.seconds / ours.seconds
        shown = f"{ratio:,.{int(ratio < 10)}f} ×" if agrees else "DISAGREE"
        memory = f"{ours.megabytes:,.0f}, {theirs.megabytes:,.0f}"
        print_row(
            [work, peer, duration(ours.seconds), duration(theirs.seconds), shown, memory, agreement]
        )
        agreed &= agrees
    return (only not in "False alarms of validate" or _raises_no_alarm()) and agreed


def _raises_no_alarm(seeds: int = 50) -> bool:
    """Correct code must pass `validate` whatever the seed."""
    y, x = simulated(12, 2, 3)
    model, backend = mnp.MNProbit(y, x, prior=2), mnp.RBackend(moments="tmvtnorm", sampler="gibbs")
    try:
        failed = sum(not mnp.validate(model, backend, seed).passed for seed in range(seeds))
    except mnp.BackendUnavailableError as reason:
        print(f"\nFalse alarms of validate: not run: {reason}")
        return True
    print(f"\nFalse alarms of validate: {failed} of {seeds} seeds")
    return not failed
