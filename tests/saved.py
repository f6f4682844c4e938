"""The fits behind tests/saved. `python tests/saved.py` adds files for a new format version."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import ranked
import simulate
import walks

import mnpbridge as mnp
from mnpbridge.storage import archive

FOLDER = Path(__file__).parent / "saved"
CASES, LONG = simulate.cases(60), simulate.thinned(simulate.offers(60))
MARKET = simulate.structured(400, 5, 1)
NEW = {
    "arrays": CASES[["x", "z"]].tail(4),
    "formula": CASES.tail(4),
    "long": LONG[LONG["id"] > 155],
    "wide": simulate.widened(LONG).tail(4),
}


def fits():
    formula, options = "~ np.log(price) + wifi | scale(income) | time", {"seed": 0, "draws": 800}
    wide = mnp.MNProbit.from_wide(f"mode {formula}", simulate.widened(LONG), available="open")
    full = mnp.MNProbit.from_long("chosen ~ price", LONG, "id", "mode", error_cov="full")
    splines = mnp.MNProbit.from_formula("y ~ bs(x, df=3) + center(z) + g", CASES)
    return {
        "arrays": mnp.MNProbit(CASES["y"], CASES[["x", "z"]]).fit("exact", **options),
        "formula": splines.fit("pfm", **options),
        "long": full.fit("mcmc", **options).rescale("car", 1),
        "wide": wide.fit("mle", **options),
    }


def mixed_fits():
    """From version 2 on."""
    data = simulate.thinned(simulate.panel(24, 6))
    options = {"panel": "person", "random": ["price", "Intercept"]}
    model = mnp.MNProbit.from_long("chosen ~ price", data, "id", "mode", **options)
    clustered = mnp.MNProbit.from_long("chosen ~ price", data, "id", "mode", panel="person")
    found = {method: model.fit(method, seed=0, draws=400) for method in ("laplace", "mcmc", "mle")}
    return found | {"clustered": clustered.fit()}


def structured_fits():
    """From version 3 on."""

    def fit(method, error_cov, data=MARKET, **options):
        model = simulate.from_long(data, "chosen ~ price + time", error_cov=error_cov, **options)
        return model.fit(method, seed=0, draws=200)

    persons, three = simulate.panel(40, 6), simulate.structured(400, 3)
    return {
        "known-laplace": fit("laplace", None),
        "full-laplace": fit("laplace", "full", three),
        "factor-laplace": fit("laplace", mnp.Factors(1), base="c").rescale("a", 1),
        "factor-mcmc": fit("mcmc", mnp.Factors(1), MARKET[:300]),
        "factor-mle": fit("mle", mnp.Factors(1)),
        "diagonal-clustered": fit("laplace", "diagonal", three, panel=three["id"] % 50),
        "diagonal-random": fit("laplace", "diagonal", persons, panel="person", random="price"),
    }


def survey_fits():
    """From version 4 on, each with a table to predict."""
    long = simulate.offers(90).assign(a=lambda x: x["id"] // 2, b=lambda x: x["id"] % 2)
    long = long.assign(w=1 + long["a"] % 3 / 2, sold=long.index % 4)
    inside, wide = long[long["mode"] != "bus"], simulate.widened(long).drop(columns="time.car")
    wide["mode"] = wide["mode"].map(simulate.MODES.index)
    from_long, from_wide = mnp.MNProbit.from_long, mnp.MNProbit.from_wide
    unlabelled = {"outside": "none", "weights": "w", "panel": "a"}
    coded = {"alternatives": dict(enumerate(simulate.MODES)), "absent": 0, "fixed": {"price": -1}}
    models = {
        "weighted": (from_long("chosen ~ price", inside, ["a", "b"], None, **unlabelled), inside),
        "coded": (
            from_wide("mode ~ price + I(income * (alt == 'car')) | 1 | time", wide, **coded),
            wide,
        ),
        "counts": (simulate.from_long(long, "sold ~ scale(price)", response="count"), long),
    }
    return {name: (model.fit("ep"), table) for name, (model, table) in models.items()}


RANKED = ranked.answers(40, (1, 2, 1))
DATED = walks.series(20).assign(t=lambda x: pd.Timestamp("2020") + pd.to_timedelta(x["t"], "D"))
LATER = {"ranked": RANKED} | dict.fromkeys(("dated-ep", "dated-laplace", "dated-mcmc"), DATED)
LATER["moving-exact"] = walks.series(2)


def later_fits():
    """From version 5 on. `LATER` has their tables."""
    options = {"seed": 0, "draws": 400}
    unknown = walks.model(DATED, "y ~ 1", dynamic="Intercept", drift=None)
    return {
        "ranked": ranked.model(RANKED).fit("ep"),
        "dated-ep": walks.model(DATED).fit("ep"),
        "dated-laplace": unknown.fit("laplace", **options),
        "dated-mcmc": unknown.fit("mcmc", **options),
        "moving-exact": walks.model(LATER["moving-exact"]).fit("exact", **options),
    }


def later_answers(name, results):
    found = [results.summary_frame(), results.predict(LATER[name][:4]), results.llf]
    found += [results.model.endog[:4]] if name == "ranked" else [results.path(), results.drift]
    return [np.ravel(each).tolist() for each in found]


def survey_answers(results, table):
    found = results.summary_frame(), results.predict(table)[:3], results.predict()[:3]
    return [np.ravel(each).tolist() for each in (*found, results.pred_table(), results.llf)]


def structured_answers(name, results):
    new = NEW["long"] if "random" in name else MARKET[MARKET["mode"].isin(results.model.classes)]
    found = [results.summary_frame(), results.error_cov, results.predict(new.query("id == 156"))]
    found += [results.sample(2, seed=0)]
    if name.startswith(("factor", "diagonal")):
        found += [results.error_factor_frame()]
    return [np.nan_to_num(each).ravel().tolist() for each in found]


def mixed_answers(results):
    found = [results.summary_frame(), results.predict(NEW["long"])]
    if results.method != "ep":
        found += [results.random_frame(), results.individual_params, results.individual_bse]
    return [np.nan_to_num(each).ravel().tolist() for each in found]


def answers(results, layout):
    """What a saved fit must give back."""
    found = {
        "params": results.params,
        "bse": results.bse,
        "error_cov": results.error_cov,
        "predict": results.predict(NEW[layout]),
        "margeff": results.get_margeff().margeff,
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def write(name, results, expected):
    path = FOLDER / f"v{archive.VERSION}-{name}.mnp"
    if not path.exists():
        results.save(path)
        path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    for layout, results in fits().items():
        write(layout, results, answers(results, layout))
    for name, results in mixed_fits().items():
        write(f"panel-{name}", results, mixed_answers(results))
    for name, results in structured_fits().items():
        write(name, results, structured_answers(name, results))
    for name, (results, table) in survey_fits().items():
        write(f"survey-{name}", results, survey_answers(results, table))
    for name, results in later_fits().items():
        write(name, results, later_answers(name, results))
