"""Summaries, predictions, effects and figures."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import references
import simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose
from references import ignoring
from scipy import stats
from simulate import CASES_120, METHODS, quick_fit
from statsmodels.iolib.summary import Summary

import mnpbridge as mnp
from mnpbridge.derived import effects


@pytest.mark.parametrize("method", METHODS)
def test_members_are_consistent(method):
    results = quick_fit("y ~ x", method)
    frame, text = results.summary_frame(), results.summary().as_text()
    assert isinstance(results.summary(), Summary)
    assert results.params.index.names == ["alternative", "term"]
    assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse)
    assert ((frame["lower"] < frame["mean"]) & (frame["mean"] < frame["upper"])).all()
    assert (results.conf_int(0.5)["lower"] > frame["lower"]).all()
    assert results.llf == pytest.approx(results.model.loglike(results.params[::-1]))
    assert results.sample(7, seed=1).columns.equals(results.params.index)
    table = pd.crosstab(CASES_120["y"], results.predict().idxmax(axis=1))
    assert (results.pred_table().to_numpy() == table.to_numpy()).all()
    for word in (
        "Method:",
        "Backend:",
        "No. Cases:",
        "Base:",
        "Prior:",
        "Converged:",
        f"{results.params.iloc[1]:.4f}",
    ):
        assert word in text


def test_predictions_are_the_shares_of_simulated_choices():
    results, rng = quick_fit("y ~ x", data=CASES_120.head(25)), np.random.default_rng(0)
    beta = results.sample(400_000, seed=1).to_numpy()
    utility = np.column_stack([0 * beta[:, 0], beta[:, ::2] + 1.5 * beta[:, 1::2]])
    shares = np.bincount((utility + rng.normal(size=utility.shape)).argmax(axis=1)) / len(beta)
    assert_allclose(
        results.predict({"x": [1.5]}).iloc[0], shares, atol=4 * 0.5 / np.sqrt(len(beta))
    )


def test_intervals_show_skewness():
    frame = references.model("iris_separated").fit("exact", seed=0, draws=20_000).summary_frame()
    row = frame.loc[("setosa", "petal_length")]
    assert row["mean"] - row["lower"] > 1.08 * (row["upper"] - row["mean"])


def test_more_draws_than_were_stored():
    exact = quick_fit("y ~ x", "exact")
    assert not exact.sample(3000, seed=0).duplicated().any()
    with pytest.warns(mnp.AccuracyWarning, match="include repeats"):
        assert len(quick_fit("y ~ x", "mcmc").sample(3000, seed=0)) == 3000


@pytest.mark.parametrize("method", ["pfm", "ep", "mcmc", "mle"])
def test_effects_are_differences_of_predictions(method):
    results = quick_fit("y ~ x + I(x**2) + np.log(z) + g + x:np.log(z)", method)
    found = results.get_margeff().margeff.unstack("alternative")
    assert set(found.index) == {"x", "z", "g[south]", "g[west]"}
    for name in ("x", "z"):
        up, down = (
            results.predict(CASES_120.assign(**{name: CASES_120[name] + h})).mean()
            for h in (1e-5, -1e-5)
        )
        assert_allclose(
            found.loc[name], (up - down) / 2e-5, atol=3e-4 if method in ("ep", "pfm") else 1e-7
        )
    west, north = (results.predict(CASES_120.assign(g=level)).mean() for level in ("west", "north"))
    assert_allclose(found.loc["g[west]"], west - north, atol=5e-4)
    assert_allclose(found.sum(axis=1), 0, atol=1e-10)


@pytest.mark.parametrize("modes", [simulate.MODES, list("abcde")])
@pytest.mark.parametrize("method", ["exact", "mle"])
def test_own_and_cross_effects(modes, method):
    data = simulate.thinned(simulate.offers(40, modes=modes))
    with ignoring():
        model = mnp.MNProbit.from_long("chosen ~ I(price / income) + wifi | 0", data, "id", "mode")
        results = model.fit(method, seed=0, draws=200)
    found, moved = results.get_margeff().margeff.unstack("alternative"), data["mode"] == modes[1]

    def shares(**columns):
        return results.predict(data.assign(**columns))

    up, down = (shares(price=data["price"] * (1 + h * moved)) for h in (1e-5, -1e-5))
    elasticities = results.get_margeff(method="eyex").margeff.unstack("alternative")
    if method == "mle":  # A posterior mean of elasticities is not the elasticity of a mean.
        assert_allclose(
            elasticities.loc[f"price[{modes[1]}]"], (np.log(up / down) / 2e-5).mean(), atol=1e-6
        )
    up, down = (shares(income=data["income"] + h).mean() for h in (1e-5, -1e-5))
    assert_allclose(found.loc["income"], (up - down) / 2e-5, atol=1e-7)
    yes, no = (shares(wifi=data["wifi"].mask(moved, level)).mean() for level in ("yes", "no"))
    assert_allclose(found.loc[f"wifi[yes][{modes[1]}]"], yes - no, atol=1e-9)
    assert_allclose(found.sum(axis=1), 0, atol=1e-10)


def test_effects_at_given_values_and_at_the_mean():
    results = quick_fit("y ~ x + z + g", "mle")
    for at, data in (
        ({"x": 1, "g": "west"}, CASES_120.assign(x=1, g="west")),
        ("mean", CASES_120.assign(**CASES_120[["x", "z"]].mean())),
    ):
        up, down = (results.predict(data.assign(z=data["z"] + h)).mean() for h in (1e-5, -1e-5))
        assert_allclose(
            results.get_margeff(at, variables=["z"]).margeff, (up - down) / 2e-5, atol=1e-8
        )
    with pytest.raises(mnp.DataError, match="no variable 'xx'"):
        results.get_margeff({"xx": 1})


def test_a_step_has_no_derivative():
    with pytest.warns(mnp.DataWarning, match="derivative in 'z' is zero"):
        assert (quick_fit("y ~ I(z > 5)").get_margeff().margeff == 0).all()


def test_effects_on_a_subsample_are_close_to_those_on_all(monkeypatch):
    results = quick_fit("y ~ x + g", data=simulate.cases(1500))
    whole = results.get_margeff().summary_frame()
    monkeypatch.setattr(effects, "_CLOUD_SECONDS", 0)
    part = results.get_margeff().summary_frame()
    assert ((part["mean"] - whole["mean"]).abs() < 0.02 * whole["sd"]).all()
    assert_allclose(part["sd"], whole["sd"], rtol=0.08)


def test_intervals_cover_at_their_rate():
    """The truth is simulate.cases: at x = 1 outside the west, the utilities are 0, 0.8 and −0.5."""

    def truth(x):
        return stats.multivariate_normal(cov=np.eye(2) + 1).cdf([0.8 * x, 1.3 * x])

    slope, repeats, hits = (truth(1.01) - truth(0.99)) / 0.02, 200, np.zeros(2)
    for seed in range(repeats):
        results = quick_fit("y ~ x", data=simulate.cases(120, seed).query("g != 'west'"))
        band = results.get_prediction({"x": [1.0]}).summary_frame().iloc[0]
        effect = results.get_margeff({"x": 1.0}).summary_frame().loc[("car", "x")]
        hits += [
            band["lower", "car"] < truth(1) < band["upper", "car"],
            effect["lower"] < slope < effect["upper"],
        ]
    assert np.abs(hits / repeats - 0.95).max() < 3 * np.sqrt(0.95 * 0.05 / repeats)


def test_willingness_to_pay():
    results = mnp.MNProbit.from_long("chosen ~ price + time", simulate.offers(), "id", "mode").fit(
        "ep"
    )
    draws = results.sample(200_000, seed=0)["(all)"]
    expected = (-draws["time"] / draws["price"]).quantile([0.5, 0.025, 0.975])
    assert_allclose(
        results.wtp("price").summary_frame().loc[("(all)", "time")], expected, atol=0.015
    )
    assert "Willingness to Pay" in results.wtp("price").summary().as_text()
    with pytest.raises(mnp.DataError, match="Did you mean 'price'"):
        results.wtp("prize")


def test_labels_stay_text():
    data = CASES_120.assign(
        y=CASES_120["y"].map({"bus": "a_b & 5%", "car": "<b>", "train": "=1+1"})
    )
    results = quick_fit("y ~ `@x`", data=data.rename(columns={"x": "@x"}))
    for summary in (results.summary(), results.get_margeff().summary()):
        assert "&lt;b&gt;" in summary.as_html() and "<b>" not in summary.as_html()
        assert r"a\_b \& 5\%" in summary.as_latex() and r"\textless{}b" in summary.as_latex()
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert {"'=1+1", "'@x", "<b>"} <= set(cells)
        assert "<b>" not in "".join(table.as_html() for table in summary.tables)
    assert "&lt;b&gt;" in results._repr_html_()


def test_long_labels_and_extreme_numbers_keep_the_table_readable():
    data = CASES_120.assign(
        x=CASES_120["x"] * 1e-9, z=CASES_120["z"] * 1e9, y=CASES_120["y"] + "-" * 200
    )
    lines = quick_fit("y ~ x + z", data=data).summary().as_text().splitlines()
    assert max(map(len, lines)) < 100
    assert all("0.0000" not in line for line in lines if line.startswith("z"))


def test_a_summary_of_2000_coefficients_is_short():
    rng = np.random.default_rng(0)
    results = mnp.MNProbit(np.arange(30) % 3, rng.normal(size=(30, 1000))).fit("pfm")
    text = results.summary().as_text()
    assert len(text.splitlines()) < 100
    assert "Of 2,000 rows" in text
    assert len(results.summary(max_rows=2000).as_text().splitlines()) > 2000


@pytest.mark.parametrize("method", METHODS)
def test_figures(method):
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price + wifi | income", simulate.offers(40), "id", "mode"
        )
        results = model.fit(method, seed=0, draws=400)
    _, ax = pyplot.subplots()
    assert results.plot_coefficients(ax=ax) is ax.figure
    assert_allclose(np.concatenate([line.get_xdata() for line in ax.lines[:3]]), results.params)
    own_price = results.plot_effect("price", alternative="car").axes[0].lines[1]
    assert own_price.get_label() == "car" and (np.diff(own_price.get_ydata()) < 0).all()
    figures = [results.plot_effect("wifi"), results.plot_effect("income")]
    figures += [] if method == "mle" else [results.plot_trace()]
    assert all(
        panel.get_xlabel() and panel.get_ylabel() for figure in figures for panel in figure.axes
    )
    pyplot.close("all")


def test_the_effect_curve_is_the_average_prediction():
    data = simulate.cases(1000)
    results = quick_fit("y ~ z + x + g", data=data)
    line = results.plot_effect("z").axes[0].lines[1]
    expected = results.predict(data.assign(z=line.get_xdata()[3]))["car"].mean()
    assert line.get_ydata()[3] == pytest.approx(expected, abs=0.003)
    pyplot.close("all")
