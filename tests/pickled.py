"""The pickles in tests/saved. `python tests/pickled.py name` writes new ones."""

import json
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import saved
import simulate
import walks

import mnpbridge as mnp
from mnpbridge.sklearn import MNProbitClassifier

X = saved.CASES[["x", "z"]].to_numpy()


def objects():
    found = {f"{layout} results": fit for layout, fit in saved.fits().items()}
    found |= {f"{layout} model": found[f"{layout} results"].model for layout in saved.NEW}
    indexed = saved.CASES.set_axis(pd.interval_range(0, 60))
    own = mnp.MNProbit.from_formula("y ~ bend(x) + g", indexed, context={"bend": np.tanh})
    joint = mnp.MNProbit.from_long(
        "chosen ~ price", simulate.offers(150), "id", "mode", error_cov="full"
    )
    prior = mnp.Prior(mean=0.1, scale=2.0)
    diagonal = simulate.from_long(simulate.offers(150), "chosen ~ price", error_cov="diagonal")
    ep, wide = own.fit("ep"), found["wide results"]
    return found | {
        "formula results by EP": ep,
        "formula results by MCMC": own.fit("mcmc", draws=200, seed=0),
        "long results by mle": joint.fit("mle"),
        "long results with unequal variances": diagonal.fit("laplace", seed=0),
        "unfitted factors": simulate.from_long(saved.MARKET[:200], error_cov=mnp.Factors(1)),
        "structure": mnp.Factors(2),
        "path": walks.model(saved.DATED).fit("ep"),
        "classifier": MNProbitClassifier(prior=prior).fit(X, saved.CASES["y"].to_numpy(str)),
        "effects": wide.get_margeff(),
        "prediction": wide.get_prediction(saved.NEW["wide"]),
        "wtp": found["long results"].wtp("price"),
        "loo": ep.loo(),
        "summary": ep.summary(),
        "sun": mnp.SUN([0.0], [[1.0]], [[0.8]], [0.0], [[1.0]]),
        "backend": mnp.RBackend(sampler="gibbs"),
        "public names": [getattr(mnp, name) for name in mnp.__all__ if name != "orthant"],
    }


def answers(name, item):
    """What the object must give back."""
    if "results" in name:
        layout = name.split()[0]
        found = [item.summary_frame(), item.error_cov, item.predict(saved.NEW[layout])]
        found += [item.sample(3, seed=0)] * (item.method != "mle")
        return [np.ravel(each).tolist() for each in found] + [str(item.model.endog.index[0])]
    if "model" in name:
        results = item.fit("mle") if name != "long model" else item.fit("mcmc", draws=100, seed=0)
        value = item.loglike(0 * results.params + 0.1, np.eye(3))
        return [value, *[results.params.tolist()] * (results.method == "mle")]
    return {
        "classifier": lambda: [item.predict_proba(X[:3]).ravel().tolist(), repr(item.prior)],
        "effects": lambda: [np.ravel(item.summary_frame()).tolist()],
        "prediction": lambda: [np.ravel(item.summary_frame()["mean"]).tolist()],
        "wtp": lambda: [np.ravel(item.summary_frame()).tolist()],
        "loo": lambda: [item.elpd, item.method],
        "summary": lambda: [item.as_text()],
        "sun": lambda: [item.mean().tolist()],
        "public names": lambda: [float(all(x is getattr(mnp, x.__name__) for x in item))],
        "unfitted factors": lambda: [item.nobs, item._spec.factors],
        "path": lambda: [np.ravel(item.path()).tolist(), str(item.path().index[-1][0])],
        "structure": lambda: [repr(item)],
        "backend": lambda: [repr(item)],
    }[name]()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found, path = objects(), saved.FOLDER / sys.argv[1]
    with path.with_suffix(".pickle").open("xb") as file:
        pickle.dump(found, file, protocol=4)
    expected = {name: answers(name, item) for name, item in found.items()}
    path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
