"""What a fit with random coefficients gives, against plain computations from its draws."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose
from references import ignoring, live, r
from scipy import stats

import mnpbridge as mnp
from mnpbridge.derived import effects

DATA = simulate.thinned(simulate.panel(150, 12))
FORMULA = "chosen ~ price + time | income"


def model(data=DATA, formula=FORMULA, **options):
    options = {"panel": "person", "random": ["Intercept", "price"]} | options
    return simulate.from_long(data, formula, **options)


@functools.cache
def fit(method="laplace", **options):
    with ignoring():
        return model(**options).fit(method, seed=0, draws=1000)


def assert_same_fit(results, other, limit=0.1):
    frames = [(x.summary_frame(), x.random_frame()) for x in (results, other)]
    for first, second in zip(*frames, strict=True):
        assert ((first["mean"] - second["mean"]) / first["sd"]).abs().max() < limit
        assert_allclose(first["sd"], second["sd"], rtol=0.6 * limit)


@pytest.mark.long
def test_layouts_and_row_orders_agree():
    wide = simulate.widened(DATA).assign(person=DATA.groupby("id")["person"].first())
    wide = wide.sample(frac=1, random_state=0).assign(person=lambda x: 1000 - x["person"])
    other = mnp.MNProbit.from_wide(
        "mode ~ price + time | income", wide, available="open", panel="person",
        random=["price", "Intercept"],
    ).fit("laplace")  # fmt: skip
    assert_same_fit(fit(), other)
    apart = other.individual_params.to_numpy()[::-1] - fit().individual_params
    assert (apart / fit().individual_bse).abs().max(axis=None) < 0.1


@pytest.mark.parametrize("options", [{}, {"panel": None, "random": "price"}])
@pytest.mark.long
def test_weights_repeat_cases(options):
    data = DATA[DATA["person"] < 70].assign(count=lambda x: x["id"] % 3)
    copies = [data[data["count"] > i].assign(id=lambda x, i=i: 2 * x["id"] + i) for i in (0, 1)]
    with ignoring():
        weighted = model(data, freq_weights="count", **options).fit("laplace")
        repeated = model(pd.concat(copies), **options).fit("laplace")
        assert_same_fit(weighted, repeated, 1e-4)
        assert weighted.loo().elpd == pytest.approx(repeated.loo().elpd, abs=0.05)
    assert len(weighted.individual_params) == len(weighted.loo().pointwise)


@pytest.mark.long
def test_units_of_a_term_change_nothing_else():
    other = model(DATA.assign(price=DATA["price"] * 1e6)).fit("laplace")
    assert_allclose(other.random_sd.mul([1, 1, 1e6], axis=0), fit().random_sd, rtol=1e-4)
    assert other.log_evidence == pytest.approx(fit().log_evidence, abs=1e-3)


def test_the_frames_are_labelled():
    results, labels = fit(), [("car", "Intercept"), ("train", "Intercept"), ("(all)", "price")]
    assert list(results.random_sd.columns) == ["mean", "sd", "lower", "upper"]
    assert list(results.random_sd.index) == list(results.random_corr.columns) == labels
    assert list(results.individual_bse.columns) == labels
    assert results.individual_params.index.equals(pd.RangeIndex(150, name="person"))
    assert results.random_corr.iloc[2].tolist() == [0, 0, 1]
    text = results.summary().as_text()
    assert f"{results.random_corr.iloc[0, 1]:.4f}" in text.split("corr(car:")[1]
    assert f"{results.random_sd.iloc[2, 0]:.4f}" in text.split("SD across persons")[1]
    given = {"random_sd": results.random_sd, "random_corr": results.random_corr}
    assert results.model.loglike(results.params, **given) == pytest.approx(results.llf, abs=1e-6)


def test_the_population_chooses_as_simulated_persons_do():
    results, rng = fit("mle", error_cov="full", random="price"), np.random.default_rng(0)
    case = DATA[DATA["id"] == 102]
    assert len(case) == 3
    params, size = results.params, 400_000
    slopes = rng.normal(params["(all)", "price"], results.random_sd["mean"].item(), size)
    utility = np.outer(slopes, case["price"]) + params["(all)", "time"] * case["time"].to_numpy()
    own = params.drop("(all)").unstack()[["Intercept", "income"]] @ [1, case["income"].iloc[0]]
    utility[:, 1:] += own.to_numpy() + rng.multivariate_normal([0, 0], results.error_cov, size)
    assert_allclose(results.predict(case).iloc[0], np.bincount(utility.argmax(1)) / size, atol=3e-3)


def test_known_persons_get_their_own_coefficients_and_strangers_the_populations():
    results, new = fit(), DATA[DATA["person"].isin([11, 23])]
    own, population = results.predict(new, individual=True), results.predict(new)
    assert (own - population).abs().max(axis=None) > 0.1
    assert_allclose(own.sum(axis=1), 1)
    assert ((own == 0) == (population == 0)).all(axis=None)
    mixed = new.assign(
        person=new["person"].replace(23, -5), time=new["time"].mask(new["id"] == own.index[0])
    )
    found = results.get_prediction(mixed.iloc[::-1], individual=True)
    expected = pd.concat([own.iloc[:1] * np.nan, own.iloc[1:12], population.iloc[12:]])
    assert_allclose(found.predicted, expected, atol=1e-6)
    frame = found.summary_frame().iloc[1:]
    assert ((frame["lower"] <= frame["mean"]) & (frame["mean"] <= frame["upper"])).all(axis=None)


@pytest.mark.parametrize("method", ["laplace", "mle"])
@pytest.mark.parametrize("kind", ["dydx", "eyex"])
def test_effects_are_the_slopes_of_the_predictions(method, kind):
    results = fit(method, random=("price", "income"))
    frame = results.get_margeff(method=kind, variables=["price", "income"]).summary_frame()
    for name, term, rows in [
        ("price", "price[car]", DATA["mode"] == "car"),
        ("income",) * 2 + (1,),
    ]:
        step = 1e-4 * rows * (DATA[name] if kind == "eyex" else 1)
        up, down = (results.predict(DATA.assign(**{name: DATA[name] + x})) for x in (step, -step))
        slopes = (up - down) / 2e-4 / ((up + down) / 2 if kind == "eyex" else 1)
        found = frame.xs(term, level="term")
        # The mean of a ratio is not quite the ratio of the means.
        limit = 1e-3 if method == "mle" else 0.25 if kind == "eyex" else 0.03
        assert ((found["mean"] - slopes.mean()).abs() < limit * found["sd"]).all()


@pytest.mark.long
def test_effects_from_a_sample_of_cases_agree_with_those_from_all(monkeypatch):
    found = []
    for cases in (50, 10_000):
        monkeypatch.setattr(effects, "_CLOUD_SECONDS", 0)
        monkeypatch.setattr(effects, "_FEWEST_CASES", cases)
        found.append(fit("mcmc").get_margeff(variables=["price"]).summary_frame())
    assert ((found[0] - found[1]).abs().max(axis=1) < 0.06 * found[1]["sd"]).all()


def test_willingness_to_pay_with_a_fixed_price_is_normal():
    results = fit("mle")
    wtp, slope = results.wtp("time"), results.params["(all)", "time"]
    row, sd = wtp.summary_frame().loc["(all)", "price"], results.random_sd["mean"].iloc[-1]
    assert row["spread"] == pytest.approx(sd / -slope)
    assert row["spread_lower"] < row["spread"] < row["spread_upper"]
    normal = stats.norm(row["median"], row["spread"])
    expected = [*normal.ppf([0.1, 0.25, 0.5, 0.75, 0.9]), normal.sf(0)]
    assert_allclose(wtp.across_persons().loc["(all)", "price"], expected, rtol=1e-6)
    assert wtp.summary_frame().loc[("car", "income"), "spread"] == 0


def test_willingness_to_pay_with_a_random_price_is_a_ratio():
    results = fit("mle", random_cov="full")
    sd, mean = results.random_sd["mean"], results.params[results.random_sd.index]
    cov = results.random_corr * np.outer(sd, sd)
    persons = np.random.default_rng(0).multivariate_normal(mean, cov, 1_000_000)
    ratios, wtp = -persons[:, 0] / persons[:, 2], results.wtp("price")
    low, *levels, high = np.quantile(ratios, [0.158655, 0.1, 0.25, 0.5, 0.75, 0.9, 0.841345])
    found = wtp.across_persons().loc["car", "Intercept"]
    assert_allclose(found, [*levels, (ratios > 0).mean()], atol=0.02)
    spread = wtp.summary_frame().loc[("car", "Intercept"), "spread"]
    assert spread == pytest.approx((high - low) / 2, rel=0.01)
    assert "neither a mean nor an SD" in " ".join(wtp.summary().notes)


def test_rescaling_moves_tastes_with_the_coefficients():
    results, half = fit(), fit().rescale("car", 0.5)
    assert_allclose(half.random_sd, results.random_sd / 2)
    assert_allclose(half.individual_params, results.individual_params / 2)
    assert_allclose(half.random_corr, results.random_corr)
    assert half.llf == results.llf


@pytest.mark.long
def test_compare_says_whether_a_coefficient_varies():
    with ignoring():
        plain, clustered = (model(random=None, panel=x).fit() for x in (None, "person"))
    table = mnp.compare({"plain": plain, "clustered": clustered, "mixed": fit()})
    assert table.index[0] == "mixed"
    assert table.loc["plain", "log_bayes_factor"] < -20
    assert table.loc["plain", "elpd_diff"] < -3 * table.loc["plain", "se_diff"]
    assert table.loc["plain", "elpd"] == table.loc["clustered", "elpd"] == clustered.loo().elpd
    assert table.loc["plain", "elpd"] < plain.loo().elpd
    with ignoring():
        halves = model(DATA.assign(person=DATA["person"] // 2), random=None).fit()
    with pytest.raises(mnp.DataError, match="other persons"):
        mnp.compare({"mixed": fit(), "halves": halves})


def test_loo_of_persons_with_one_case_is_loo_of_cases():
    by_case = simulate.from_long().fit("ep").loo().pointwise
    assert_allclose(simulate.from_long(panel="id").fit().loo().pointwise, by_case, atol=0.03)


def test_loo_warns_of_a_person_who_decides_a_coefficient():
    data = DATA[DATA["person"] < 40].assign(rare=30 * DATA["time"] * (DATA["person"] == 11))
    results = model(data, "chosen ~ price + rare", prior=5, random=None).fit(
        "ep", cov_type="nonrobust"
    )
    with pytest.warns(mnp.AccuracyWarning, match="rough.* 11"):
        results.loo()


@pytest.mark.parametrize("method", ["laplace", "mcmc", "mle"])
def test_saving_keeps_everything(method, tmp_path):
    results, new = fit(method), DATA.head(20)
    results.save(tmp_path / "fit")
    for other in (mnp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert other.summary().as_text() == results.summary().as_text()
        assert other.predict(new, individual=True).equals(results.predict(new, individual=True))
    assert other.individual_bse.equals(results.individual_bse)


@pytest.mark.long
def test_arviz_gets_the_spreads_and_a_log_likelihood_by_person():
    arviz = pytest.importorskip("arviz")
    results = fit("mcmc")
    with ignoring(UserWarning):
        data = results.to_arviz(log_likelihood=True)
        theirs = arviz.loo(data, pointwise=True)
    sds = data.posterior["random_sd"].mean(["chain", "draw"])
    assert_allclose(sds, results.random_sd["mean"])
    assert_allclose(data.posterior["random_corr"].mean(["chain", "draw"]), results.random_corr)
    pointwise = theirs.loo_i if hasattr(theirs, "loo_i") else theirs.elpd_i
    # ArviZ has only the 1,000 draws, whose error grows with a person's influence.
    assert_allclose(pointwise, results.loo().pointwise, atol=0.02, rtol=0.015)


@live
def test_coda_gets_the_spreads():
    results = fit("mcmc")
    means = r("function(x) colMeans(do.call(rbind, x))")(results.to_r())
    assert list(r("names")(means))[-2:] == [
        "random_sd[(all):price]", "random_corr[car:Intercept,train:Intercept]",
    ]  # fmt: skip
    assert_allclose(list(means)[-4:], results.random_frame()["mean"])


def test_figures():
    figure = fit().plot_tastes()
    assert [x.get_xlabel() for x in figure.axes] == ["car:Intercept", "train:Intercept", "price"]
    x, density = figure.axes[2].lines[0].get_data()
    assert x[density.argmax()] == pytest.approx(fit().params["(all)", "price"])
    assert any("SD of" in x.get_ylabel() for x in fit("mcmc").plot_trace().axes)
    assert fit("mcmc").plot_error_corr().axes[0].images[0].get_array()[0, 1] == pytest.approx(-0.5)
    pyplot.close("all")


def test_a_plain_fit_has_no_tastes():
    results = simulate.from_long().fit("ep")
    assert not hasattr(results, "random_sd")
    for call in (results.plot_tastes, lambda: results.predict(individual=True)):
        with pytest.raises(ValueError, match="random="):
            call()


@pytest.mark.parametrize("method", ["laplace", "mcmc", "mle"])
def test_the_origin_of_a_slope_that_is_correlated_with_the_constants_changes_nothing(method):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(100), 10)
    own, wave = rng.normal(0, [1, 0.4], (100, 2))[person], np.tile(np.arange(10.0), 100)
    data = pd.DataFrame(
        {"id": person, "y": own[:, 0] + own[:, 1] * (wave - 4) > rng.normal(size=1000)}
    )
    options = {"panel": "id", "random": ["Intercept", "year"], "random_cov": "full"}
    tables = [data.assign(year=wave + first) for first in (0, 2011)]
    with ignoring(mnp.AccuracyWarning):
        near, far = (
            mnp.MNProbit.from_formula("y ~ year", x, **options).fit(method, seed=0, draws=1000)
            for x in tables
        )
    slack = 0.1 if method == "mcmc" else 1e-3
    assert_allclose(far.random_sd.iloc[1], near.random_sd.iloc[1], rtol=slack)
    assert_allclose(far.individual_params.iloc[:, 1], near.individual_params.iloc[:, 1], atol=slack)
    assert far.llf == pytest.approx(near.llf, abs=0.1)
    for individual in (False, True):
        found = [
            x.predict(y.head(20), individual) for x, y in zip((near, far), tables, strict=True)
        ]
        assert_allclose(*found, atol=slack / 3)
    with pytest.warns(mnp.DataWarning, match="'year' lies far from zero"):
        mnp.MNProbit.from_formula("y ~ year", tables[1], **options | {"random_cov": "diagonal"})


def test_nor_does_that_of_an_attribute_with_a_coefficient_for_each_alternative():
    options = {"random": ["Intercept", "time"], "random_cov": "full"}
    models = [
        model(DATA.assign(time=DATA["time"] + x), "chosen ~ price | 1 | time", **options)
        for x in (0, 100)
    ]
    offered = models[0]._spec.data.design.offered().all(axis=1)
    assert_allclose(*(each._spec.panel.terms[offered] for each in models), atol=1e-9)


def test_a_far_attribute_is_named():
    data = DATA.assign(time=DATA["time"].mask(DATA.index == 7, 9999))
    with pytest.warns(mnp.DataWarning, match="'time' is 9999 for 'car' in case 102"):
        model(data)


def test_no_cases_have_no_predictions():
    assert fit().predict(DATA.head(0), individual=True).shape == (0, 3)
