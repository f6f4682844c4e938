"""The reference values, the models that they belong to, and the ways to R and to a new process."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels import datasets

import mnpbridge as mnp

FOLDER = Path(__file__).parent / "reference"
ORTHANTS = json.loads((FOLDER / "orthant_moments.json").read_text())
POSTERIORS = {case["name"]: case for case in json.loads((FOLDER / "posteriors.json").read_text())}
OPTIMA = {
    case["name"]: case for case in json.loads((FOLDER / "maximum_likelihood.json").read_text())
}


def _travel():
    data = datasets.modechoice.load_pandas().data.astype(int)
    return data.assign(mode=data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"}))


def _anes96():
    return (
        datasets.anes96.load_pandas().data[["PID", "selfLR", "age", "educ", "income"]].astype(int)
    )


def _spector():
    return datasets.spector.load_pandas().data.astype({"GRADE": int})


def _iris():
    """Fisher's values, as in R. The UCI repository's copy differs in two flowers."""
    from sklearn.datasets import load_iris

    iris, columns = load_iris(), ["sepal_length", "sepal_width", "petal_length", "petal_width"]
    return pd.DataFrame(iris.data, columns=columns).assign(species=iris.target_names[iris.target])


#: The public data sets that statsmodels and scikit-learn ship.
SHIPPED = {"travel.csv": _travel, "anes96.csv": _anes96, "spector.csv": _spector, "iris.csv": _iris}


def dataset(name):
    """Simulated data come with the tests; public data sets are shipped, or in MNPBRIDGE_DATA."""
    if name in SHIPPED:
        return SHIPPED[name]()
    if (FOLDER / name).exists():
        return pd.read_csv(FOLDER / name)
    return public_file(name)


def public_file(name):
    if not os.environ.get("MNPBRIDGE_DATA"):
        pytest.skip(f"{name} is public data: set MNPBRIDGE_DATA to the folder that holds it")
    return pd.read_csv(Path(os.environ["MNPBRIDGE_DATA"]) / name)


@contextlib.contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories or (mnp.DataWarning, mnp.AccuracyWarning):
            warnings.simplefilter("ignore", category)
        yield


@functools.cache
def model(name):
    case = (POSTERIORS | OPTIMA)[name]
    data = dataset(case["data"])
    data = data.query(case["query"]) if "query" in case else data
    options = {key: case[key] for key in ("base", "prior", "error_cov") if key in case}
    with ignoring(mnp.DataWarning):
        if "long" in case:
            return mnp.MNProbit.from_long(case["formula"], data, **case["long"], **options)
        if "wide" in case:
            return mnp.MNProbit.from_wide(case["formula"], data, **case["wide"], **options)
        return mnp.MNProbit.from_formula(case["formula"], data, **options)


def table(name):
    columns = (POSTERIORS | OPTIMA)[name]["coefficients"]
    return pd.DataFrame(columns).set_index(["alternative", "term"])


def errors(results, name, mean="mean", sd="sd"):
    """The worst error of a mean, in SDs, and the worst relative error of an SD."""
    truth = table(name)
    assert list(results.params.index) == list(truth.index)
    shift = (results.params.to_numpy() - truth[mean].to_numpy()) / truth[sd].to_numpy()
    return np.abs(shift).max(), np.abs(results.bse.to_numpy() / truth[sd].to_numpy() - 1).max()


def assert_within_monte_carlo_error(results, name, count):
    truth, frame = table(name), results.summary_frame()
    ours = frame["mcse"] if "mcse" in frame else frame["sd"] / np.sqrt(count)
    error = np.hypot(ours.to_numpy(), truth["mcse"])
    assert (np.abs(frame["mean"].to_numpy() - truth["mean"]) < 4.5 * error).all()
    # An SD's error is about that of a mean, in the same units, or less.
    slower = np.sqrt(count / frame["ess_tail"].to_numpy()).clip(1) if "mcse" in frame else 1
    sd_error = np.hypot(slower * truth["sd"] / np.sqrt(count), truth["mcse"])
    assert (np.abs(frame["sd"].to_numpy() - truth["sd"]) < 4.5 * sd_error).all()


@functools.cache
def long_run(name):
    """For the ends of intervals, which the references lack. `test_mcmc` vouches for it."""
    # Two reference means of iris lie over 3 of their own standard errors from exact draws, which
    # leaves little room for ours.
    return model(name).fit("mcmc", seed=1, draws=40_000 if name == "iris_separated" else 4000)


TMVTNORM = mnp.RBackend(moments="tmvtnorm")


live = pytest.mark.r("tmvtnorm", "mvtnorm")


def r(code):
    from rpy2 import rinterface

    return rinterface.evalr(code)


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout
