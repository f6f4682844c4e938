"""What `fit()` promises, on the reference posteriors and on the data that defeat a Gaussian."""

import pickle

import numpy as np
import pandas as pd
import pytest
import references
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import POSTERIORS, errors, ignoring, model
from scipy import special
from simulate import design, model_of

import mnpbridge as mnp
from benchmarks import designs, promise
from mnpbridge.inference import mcmc


def truth_of(given):
    with ignoring():
        return given.posterior(24_000, np.random.default_rng(0))


def assert_kept(results, draws, weights):
    effective = results.diagnostics.get("ess_tail_min", np.inf)
    found = results.summary_frame().to_numpy()[:, :4].T
    assert promise.Truth.of(draws, weights).excess(found, effective) < 1


def first_of_class_one(y):
    return np.arange(len(y)) == np.argmax(y == 1)


@pytest.mark.parametrize(
    "last",
    [
        lambda x, y: first_of_class_one(y),
        lambda x, y: np.where(first_of_class_one(y), 300, x),
        lambda x, y: (y == 1) & (np.cumsum(y) <= 12),
    ],
    ids=["one case in a term", "one far value", "an empty cell"],
)
def test_a_few_skewed_cases_are_sampled_and_the_rest_left_to_ep(last):
    given = design(1000, 12, 2, last=last)
    model = model_of(given)
    results = model.fit(seed=0)
    assert results.method == "mcmc"
    assert results.diagnostics["exact_cases"] < 30
    assert_kept(results, *truth_of(given))
    with pytest.warns(mnp.AccuracyWarning, match="far from Gaussian"):
        model.fit("ep")


def test_an_empty_cell_among_a_hundred_million_cases():
    """The other cases fix the intercept at zero, which leaves one dimension for a grid."""
    rows = [(0, 0, 5e7), (1, 0, 5e7), (1, 1, 30)]
    data = pd.DataFrame(rows, columns=["y", "t", "w"]).loc[
        np.repeat([0, 1, 2], [50_000, 50_000, 1])
    ]
    data["w"] = np.where(data["t"], 30, 1000)
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_formula("y ~ t", data, freq_weights="w", prior=5)
    results, grid = model.fit(seed=0), np.linspace(-5, 30, 7001)
    assert results.diagnostics["exact_cases"] == 30
    weights = special.softmax(30 * special.log_ndtr(grid / 2**0.5) - grid**2 / 50)
    row = results.summary_frame().loc[(1, "t")]
    assert abs(row["mean"] - weights @ grid) < 4.5 * row["mcse"]
    sd = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    assert row["sd"] == pytest.approx(sd, rel=4.5 / np.sqrt(row["ess_tail"]))


def test_with_as_many_terms_as_cases_the_effects_are_not_left_to_ep():
    given = design(150, 141, 2)
    model = mnp.MNProbit(given.y, given.x)
    results, long = model.fit(seed=0), model.fit("mcmc", draws=8000, seed=1)
    found, expected = (each.get_margeff(variables=["x2"]) for each in (results, long))
    assert results.method != "ep"
    assert ((found.margeff - expected.margeff).abs() < 0.1 * expected.margeff_se).all()


def test_a_rare_class_gets_skewed_intervals_draws_and_predictions(tmp_path):
    given = design(1200, 6, 3, constants=[0, 0, -2.4])
    results, (draws, weights) = model_of(given).fit(), truth_of(given)
    assert (results.method, "skewness" in results.diagnostics) == ("ep", True)
    assert_kept(results, draws, weights)
    at, frame = np.abs(results.diagnostics["skewness"]).argmax(), results.summary_frame()
    ends = promise.Truth.of(draws, weights).values[2:, at]
    assert (ends - frame["mean"].iloc[at]).sum() < -0.1 * frame["sd"].iloc[at]
    sampled = np.quantile(results.sample(200_000, seed=0).iloc[:, at], [0.025, 0.975])
    for found in (frame.iloc[at, 2:4], sampled):
        assert_allclose(found, ends, atol=0.1 * frame["sd"].iloc[at])
    truth = promise.Truth.of(given.probabilities(draws, np.arange(40))[:, :, 2], weights)
    found = results.get_prediction(given.table.query("case < 40")).summary_frame()
    by_statistic = found.xs(2, level="alternative", axis=1).to_numpy().T
    assert truth.excess(by_statistic, 4000, truth.values[0] > 0.01) < 1
    results.save(tmp_path / "fit")
    for copy in (mnp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert_frame_equal(copy.summary_frame(), frame)
        assert_frame_equal(copy.sample(5, seed=1), results.sample(5, seed=1))


def test_the_skewness_moves_the_predicted_probability_of_a_far_case():
    given = designs.simulate(36)[1]
    far = np.abs(given.x).max(axis=1).argsort()[-1:]
    results, (draws, weights) = model_of(given).fit(), truth_of(given)
    assert "skewness" in results.diagnostics
    mean, sd, *_ = promise.Truth.of(given.probabilities(draws, far)[:, 0], weights).values
    found, top = results.predict().to_numpy()[far[0]], mean.argmax()
    assert abs(found[top] - mean[top]) < 0.05 * sd[top]


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("canada.csv", "choice ~ cost + freq + ovt + ivt | income"),
        ("margarine.csv", "choice ~ price | Income + Fam_Size"),
    ],
)
def test_real_data_with_rare_alternatives_raise_no_alarm(name, formula):
    model = mnp.MNProbit.from_long(formula, references.dataset(name), "case", "alt")
    assert model.fit().method == "ep"


def test_where_mcmc_is_too_slow_the_fit_warns(monkeypatch):
    monkeypatch.setattr(mcmc, "LONG_SECONDS", 0.0)
    given = design(300, 400, 2)
    with pytest.warns(mnp.AccuracyWarning, match="effects and predictions"):
        assert mnp.MNProbit(given.y, given.x).fit().method == "ep"


def test_the_benchmark_of_the_promise_sees_a_fit_that_is_off():
    outcome = promise.trial(32)
    assert (outcome.kind, outcome.is_miss, outcome.ep_warned) == ("rare class", False, True)
    assert outcome.ep_error > 1


@pytest.mark.parametrize("name", POSTERIORS)
def test_default_fit(name):
    results = model(name).fit(seed=1, draws=20_000)
    shift, stretch = errors(results, name)
    assert shift < 0.06
    assert stretch < 0.05
    assert results.method == model(name).fit(seed=2).method
    if (evidence := POSTERIORS[name]["log_evidence"]) is not None:
        assert results.log_evidence == pytest.approx(evidence, abs=0.3 if "iris" in name else 0.1)


def test_auto_leaves_ep_for_mcmc_when_a_cell_is_empty():
    data = simulate.cases(1000)
    data.loc[(data["g"] == "west") & (data["y"] == "train"), "y"] = "bus"
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_formula("y ~ x + z + g + x:z", data)
    results = model.fit(seed=0)
    with pytest.warns(mnp.AccuracyWarning, match="far from Gaussian"):
        ep = model.fit("ep")
    assert results.method == "mcmc"
    assert "EP cannot be trusted" in " ".join(results.summary().notes)
    assert (ep.bse / results.bse).min() < 0.9
