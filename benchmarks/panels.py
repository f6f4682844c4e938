"""Random coefficients: us against xlogit, RprobitB and pybhatlib, and with many persons."""

import importlib.metadata
import itertools
import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import mnpbridge as mnp
from benchmarks import targets
from benchmarks.harness import ROOT, Timing, dataset, in_python, in_r
from benchmarks.targets import Outcome
from mnpbridge.numerics import chains

Work = Callable[[], Any]
_SWEEPS = 4000
#: The last is RprobitB's default. Its chain is judged after whichever serves it best.
_WARM_UPS = (500, 1000, 2000)
_FEW, _MANY = 10_000, 100_000
_TRUTH = pd.DataFrame(
    {"mean": [-1.0, -0.5, 0.0, 0.3, 0.6, 1.0], "sd": [0.5, 0.3, 0.8, 0.4, 0.6, 1.0]}, list("abcdef")
)
_MODES, _ATTRIBUTES = ["DA", "SR", "TR"], ["IVTT", "OVTT", "COST"]
_COMMUTE = "mode ~ " + " + ".join(_ATTRIBUTES)
#: pybhatlib's options for each structure of the errors.
_ERRORS = {"iid": {"iid": True}, "heteronly": {"heteronly": True}, "full": {}}


def _reference(name: str) -> dict[str, Any]:
    cases = json.loads((ROOT / "tests/reference/panels.json").read_text())
    return next(case for case in cases if case["name"] == name)


def _model(case: dict[str, Any], data: pd.DataFrame, **more: Any) -> mnp.MNProbit:
    options = {key: case[key] for key in ("panel", "prior", "random", "random_cov")}
    return mnp.MNProbit.from_wide(case["formula"], data, **case["wide"], **options, **more)


def _posterior(results: mnp.MNProbitResults, terms: list[str]) -> np.ndarray:
    """Rows of posterior means and SDs, for the terms' means and then their SDs across persons."""
    labels = [("(all)", term) for term in terms]
    means = [results.params.loc[labels], results.bse.loc[labels]]
    return np.hstack([means, results.random_sd.loc[labels, ["mean", "sd"]].to_numpy().T])


def _our_fit(case: dict[str, Any]) -> Work:
    data = dataset(case["data"])

    def work() -> tuple[str, np.ndarray]:
        results = _model(case, data).fit(seed=0)
        return results.method, _posterior(results, case["random"])

    return work


def _xlogit(case: dict[str, Any], draws: int) -> Work:
    xlogit, terms = targets.peer("xlogit"), case["random"]
    wide = dataset(case["data"]).reset_index(names="case")
    long = pd.wide_to_long(wide, terms, "case", "alt", **case["wide"]).sort_index().reset_index()

    def work() -> tuple[bool, np.ndarray]:
        model = xlogit.MixedLogit()
        model.fit(
            long[terms],
            long["choice"] == long["alt"],
            varnames=terms,
            alts=long["alt"],
            ids=long["case"],
            panels=long[case["panel"]],
            randvars=dict.fromkeys(terms, "n"),
            n_draws=draws,
            verbose=0,
        )
        # Its flag is also set when it stalls, so one more Newton step must be negligible too.
        step = model.hess_inv @ model.grad_n.sum(axis=0) / model.stderr
        return bool(model.convergence and np.abs(step).max() < 0.01), model.coeff_[: len(terms)]

    return work


def against_xlogit(name: str, draws: int, speedup: float) -> Outcome:
    """From a table to the estimates. A logit has another scale, so only ratios can agree."""
    case = _reference(name)
    theirs = in_python(_xlogit, case, draws, repeats=1)
    ours = in_python(_our_fit, case)
    (method, (mean, sd)), (converged, logit) = ours.answers[0], theirs.answers[0]
    truth = pd.DataFrame(case["coefficients"] + case["random_sd"])
    shift = np.abs((mean - truth["mean"].to_numpy()) / truth["sd"].to_numpy()).max()
    stretch = np.abs(sd / truth["sd"].to_numpy() - 1).max()
    gap = np.abs((mean[: len(logit)] / mean[0]) / (logit / logit[0]) - 1).max()
    # xlogit's tastes are always independent, which moves the reference's own ratios by 9%.
    limit = 0.05 if case["random_cov"] == "diagonal" else 0.15
    return Outcome(
        ours,
        theirs,
        theirs.seconds >= speedup * ours.seconds,
        f"{method}: within {shift:.2f} SD and {stretch:.0%} of the reference; ratios to the price "
        f"within {gap:.0%} of xlogit's" + ("" if converged else ", which did not converge"),
        converged and shift < 0.15 and stretch < 0.06 and gap < limit,
    )


def _our_chains(case: dict[str, Any]) -> Work:
    model, seeds = _model(case, dataset(case["data"]), error_cov="full"), itertools.count()

    def work() -> tuple[float, np.ndarray]:
        results = model.fit("mcmc", seed=next(seeds))
        return results.diagnostics["ess_bulk_min"], _posterior(results, case["random"])

    return work


def _sds_and_correlations(covs: np.ndarray) -> np.ndarray:
    sd, (rows, columns) = np.sqrt(np.einsum("nii->ni", covs)), np.triu_indices(covs.shape[1], 1)
    return np.hstack([sd, covs[:, rows, columns] / (sd[:, rows] * sd[:, columns])])


def _on_our_scale(found: dict[str, Any]) -> np.ndarray:
    """Draws of the means, and of the SDs and correlations of W and of Ω, with tr(S⁻¹Ω) = L − 1."""
    means, tastes, errors = (np.array(found[key]) for key in ("means", "tastes", "errors"))
    dim = errors.shape[1]
    unit = np.einsum("ij,nij->n", np.linalg.inv(np.eye(dim) + 1), errors)[:, None] / dim
    covs = (_sds_and_correlations(each / unit[:, :, None]) for each in (tastes, errors))
    return np.hstack([means / np.sqrt(unit), *covs])


@cache
def _rprobitb(name: str) -> tuple[Timing, float, np.ndarray]:
    """The time of its sampler alone, its smallest effective size, and its posterior means."""
    case = _reference(name)
    terms, data = case["random"], dataset(case["data"])
    data.columns = data.columns.str.replace(r"(\d)$", r"_\1", regex=True)
    given = {"data": data.to_dict("list"), "sweeps": _SWEEPS, "warm_up": _WARM_UPS[0]}
    given |= {key: case[key] for key in ("formula", "panel", "prior")} | {"random": terms}
    timing = in_r("RprobitB", given, threads=1, repeats=1)
    draws = _on_our_scale(timing.answers[0])
    kept = [draws[warm_up - _SWEEPS :] for warm_up in _WARM_UPS]
    size = max(chains.diagnose(each[None])[1].min() for each in kept)
    mean = kept[-1][:, : 2 * len(terms)].mean(axis=0)
    return timing._replace(seconds=timing.answers[0]["seconds"]), size, mean


def against_rprobitb(threads: int, speedup: float) -> Outcome:
    """Warm-up included, with the same scale and estimator of the ESS. RprobitB uses one core."""
    theirs, their_size, their_mean = _rprobitb("electricity_full")
    ours = in_python(_our_chains, _reference("electricity_full"), threads=threads, repeats=1)
    size, (mean, sd) = ours.answers[0]
    ours = ours._replace(seconds=ours.seconds / size)
    theirs = theirs._replace(seconds=theirs.seconds / their_size)
    gap = np.abs((mean - their_mean) / sd).max()
    return Outcome(
        ours,
        theirs,
        theirs.seconds >= speedup * ours.seconds,
        f"ESS {size:,.0f} and {their_size:,.0f}; means within {gap:.1f} SD (priors differ)",
        gap < 1.5,
    )


def _survey(persons: int, cases: int = 10, classes: int = 4) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    tastes = rng.normal(_TRUTH["mean"], _TRUTH["sd"], (persons, len(_TRUTH)))
    x = rng.normal(size=(persons, cases, classes, len(_TRUTH)))
    utility = np.einsum("ntjk,nk->ntj", x, tastes) + rng.normal(size=x.shape[:3])
    columns = [f"{term}.{j}" for j in range(1, classes + 1) for term in _TRUTH.index]
    data = pd.DataFrame(x.reshape(persons * cases, -1), columns=columns, copy=False)
    data["choice"] = utility.argmax(axis=2).ravel() + 1
    data["id"] = np.arange(persons).repeat(cases)
    return data


def _our_survey(persons: int) -> Work:
    terms = list(_TRUTH.index)
    formula = f"choice ~ {' + '.join(terms)} | 0"
    build = partial(mnp.MNProbit.from_wide, formula, panel="id", random=terms)
    # Loading the kernels would count against the smaller size, and flatter the ratio.
    build(_survey(500)).fit("laplace", seed=0)
    model = build(_survey(persons))

    def work() -> tuple[str, np.ndarray]:
        results = model.fit(seed=0)
        return results.method, _posterior(results, terms)

    return work


@cache
def _timed_survey(persons: int) -> Timing:
    return in_python(_our_survey, persons, repeats=1)


def many_persons(persons: int) -> Outcome:
    """One fit of a built model. The larger size is held against the smaller."""
    ours, smaller = _timed_survey(persons), _timed_survey(_FEW)
    method, (mean, sd) = ours.answers[0]
    gap = np.abs((mean - np.concatenate([_TRUTH["mean"], _TRUTH["sd"]])) / sd).max()
    growth = ours.seconds / smaller.seconds
    agreement = f"{method}: within {gap:.1f} SD of the truth"
    if persons > _FEW:
        agreement += f"; {growth:.1f} × the time of {_FEW:,} persons"
    is_met = growth <= 12 and ours.seconds < 300 and ours.megabytes < 3000
    return Outcome(ours, None, is_met, agreement, gap < 4)


def _pybhatlib(errors: str, random: list[str]) -> Work:
    peer, data = targets.peer("pybhatlib.models.mnp"), dataset("commute.csv")
    data = data.join(pd.get_dummies(data["mode"], dtype=int))
    spec = {
        f"Intercept {own}": {mode: "uno" if mode == own else "sero" for mode in _MODES}
        for own in _MODES[1:]
    } | {term: {mode: f"{term}_{mode}" for mode in _MODES} for term in _ATTRIBUTES}

    def work() -> dict[str, Any]:
        control = peer.MNPControl(verbose=0, seed=0, **_ERRORS[errors])
        found = peer.MNPModel(data, _MODES, spec=spec, ranvars=random, control=control).fit()
        sds = np.sqrt(np.diag(found.omega_hat)) if random else np.empty(0)
        return {
            "converged": bool(found.converged),
            "llf": round(float(found.loglik * found.n_obs), 4),
            "coefficients": dict(zip(spec, found.b_original.round(5).tolist(), strict=False)),
            "random_sd": dict(zip(random, sds.round(5).tolist(), strict=True)),
            "differenced_cov": found.lambda_hat.round(5).tolist(),
        }

    return work


def record_pybhatlib() -> None:
    """Write tests/reference/pybhatlib.json."""
    fits = [
        {"errors": errors, "random": random} | _pybhatlib(errors, random)()
        for random in ([], ["OVTT"])
        for errors in _ERRORS
    ]
    record = {
        "command": "python -c 'from benchmarks import panels; panels.record_pybhatlib()'",
        "version": importlib.metadata.version("pybhatlib"),
        "data": "commute.csv",
        "wide": {"sep": "_"},
        "formula": _COMMUTE,
        "base": _MODES[0],
        "rescale": [_MODES[1], 1.0],
        "notes": [
            "The difference of the errors of SR and DA has variance 1. With iid errors, our "
            "coefficients and SDs are sqrt(2) times these.",
            "heteronly makes the differences from DA uncorrelated, not the errors.",
            "Each case is a person. pybhatlib's own example also has AGE45, which the data lack.",
        ],
        "fits": fits,
    }
    (ROOT / "tests/reference/pybhatlib.json").write_text(json.dumps(record, indent=1) + "\n")


def _our_mle(errors: str, random: list[str]) -> Work:
    data, options = dataset("commute.csv"), {"base": _MODES[0]}
    if errors == "full":
        options["error_cov"] = "full"
    if random:
        options["random"] = random
    return lambda: mnp.MNProbit.from_wide(_COMMUTE, data, sep="_", **options).fit("mle").llf


def against_pybhatlib(errors: str, random: list[str]) -> Outcome:
    """From a table to the optimum. With three classes neither side approximates the likelihood."""
    theirs, ours = in_python(_pybhatlib, errors, random), in_python(_our_mle, errors, random)
    llf, found = ours.answers[0], theirs.answers[0]
    agrees = found["converged"] and abs(llf - found["llf"]) < 0.01
    return Outcome(
        ours, theirs, agrees, f"log likelihoods {llf:.3f} and {found['llf']:.3f}", agrees
    )


ROWS: list[targets.Row] = [
    (
        "Default fit, electricity_diagonal",
        "xlogit, 1,500 draws",
        "5 × (aim: 20 ×)",
        partial(against_xlogit, "electricity_diagonal", 1500, 5),
    ),
    (
        "Default fit, electricity_full",
        "xlogit, diagonal, 600 draws",
        "1 ×",
        partial(against_xlogit, "electricity_full", 600, 1),
    ),
    *(
        (
            f"One effective draw, {label}, full W and Ω, electricity",
            "RprobitB, 1 thread",
            "50 ×",
            partial(against_rprobitb, threads, 50),
        )
        for threads, label in ((2, "2 threads"), (1, "1 thread"))
    ),
    *(
        (
            f"Default fit, {persons:,} persons × 10 cases, L = 4, 6 random",
            "",
            "5 minutes, 3 GB" + (persons > _FEW) * f", 12 × the time of {_FEW:,}",
            partial(many_persons, persons),
        )
        for persons in (_FEW, _MANY)
    ),
    *(
        (
            f"Maximum likelihood, commute, {'random' if random else 'fixed'} OVTT, {errors} Σ",
            "pybhatlib",
            "the same optimum",
            partial(against_pybhatlib, errors, random),
        )
        for errors in ("iid", "full")
        for random in ([], ["OVTT"])
    ),
]


def run(only: str = "") -> bool:
    """Print the table, and return whether all answers agreed."""
    return targets.run(ROWS, only)
