import pickle

import numpy as np
import pandas as pd
import pytest
import references
import simulate
import walks
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mnpbridge as mnp

pytestmark = pytest.mark.filterwarnings("ignore::mnpbridge.DataWarning")
DATA = walks.series(60)
NEW = pd.DataFrame({"t": [12.0, 0, 2.5, 1, 3, 7, 20], "x": 0.8, "z": -0.5})
EVERY = np.union1d(walks.TIMES, NEW["t"])


@pytest.fixture(scope="module")
def results():
    return walks.model(DATA).fit("ep")


@pytest.mark.parametrize(("method", "cases"), [("ep", 60), ("exact", 2)])
def test_predictions_between_and_ahead_are_those_of_the_model_written_out(method, cases):
    data = walks.series(cases)
    found = walks.model(data).fit(method, seed=0, draws=8000)
    with references.ignoring():
        truth = walks.written_out(data, EVERY).fit(method, seed=1, draws=8000)
        expected = truth.get_prediction(walks.columns(NEW, EVERY)).summary_frame()
        shares = truth.shares(walks.columns(NEW, EVERY)).summary_frame()
    frame = found.get_prediction(NEW).summary_frame()
    assert_allclose(found.predict(NEW), expected["mean"], atol=1e-5 if method == "ep" else 0.02)
    assert_allclose(frame["sd"], expected["sd"], rtol=0.08)
    assert_allclose(frame, expected, atol=0.06)
    walks.assert_near(found.shares(NEW).summary_frame(), shares.to_numpy().T, 0.07)
    assert (frame["sd"].iloc[[5, 0, 6]].diff().sum(axis=1)[1:] > 0).all()


@pytest.mark.parametrize("drift", [walks.DRIFT, None], ids=["known", "estimated"])
def test_effects_are_the_slopes_of_each_cases_own_prediction(drift):
    with references.ignoring():
        results = walks.model(DATA, "y ~ x + np.tanh(z)", drift=drift).fit()
    for at, data in (("overall", DATA), ({"t": 9.5}, DATA.assign(t=9.5))):
        effects = results.get_margeff(at).summary_frame()
        for name in "xz":
            up, down = (
                results.predict(data.assign(**{name: data[name] + h})) for h in (1e-3, -1e-3)
            )
            own = effects.xs(name, level="term")
            assert (np.abs((up - down).mean() / 2e-3 - own["mean"]) < 0.05 * own["sd"]).all()
    higher = DATA.assign(x=DATA["x"] * 1.001)
    change = (
        results.shares(higher, baseline=DATA).summary_frame()["mean"] / results.predict().mean()
    )
    assert_allclose(results.elasticities("x").matrix["x"], 1000 * change, atol=2e-3)


def test_the_sd_of_an_effect_is_that_of_the_model_written_out(results):
    truth, columns = walks.written_out(DATA).fit("ep"), walks.columns(DATA, walks.TIMES)
    moved = walks.columns(DATA.assign(x=DATA["x"] + 0.01), walks.TIMES)
    expected = 100 * truth.shares(moved, baseline=columns).summary_frame()
    walks.assert_near(
        results.get_margeff(variables="x").summary_frame(), expected.to_numpy().T, 0.06
    )


def test_willingness_to_pay_is_of_the_last_period_or_of_the_time_given():
    data = simulate.offers(600).assign(t=lambda x: x["id"] % 3)
    options = {"time": "t", "dynamic": "time", "drift": 0.5}
    results = simulate.from_long(data, "chosen ~ price + time | 0", **options).fit("ep")
    ratios = -results.path()["mean"].to_numpy() / results.params["(all)", "price"]
    found = [
        results.wtp("price", at=at).summary_frame().iloc[0, 0]
        for at in ({"t": 0}, {"t": 1}, "mean")
    ]
    assert_allclose(found, ratios, rtol=0.02, atol=0.005)
    tram = data.query("mode == 'bus'").assign(mode="tram")
    both = results.predict(pd.concat([data, tram]))
    assert_allclose(both["tram"], both["bus"], atol=1e-6)


def test_the_last_period_is_in_params_and_a_scale_reaches_everything(results):
    assert_allclose(results.path().loc[7], results.summary_frame().drop("z", level="term"))
    assert results.path().index.names == ["time", "alternative", "term"]
    halved = results.rescale("b", 0.5)
    for filtered in (False, True):
        assert_allclose(2 * halved.path(filtered=filtered), results.path(filtered=filtered))
    assert_allclose(2 * halved.drift, results.drift)
    assert_allclose(
        [halved.llf, halved.score().log_score], [results.llf, results.score(DATA).log_score]
    )


@pytest.mark.parametrize(
    ("method", "drift", "data"), [("laplace", None, DATA), ("exact", 0.2, walks.series(2))]
)
def test_a_fit_is_saved_pickled_and_exported_whole(method, drift, data, tmp_path):
    dates = (
        pd.Timestamp("2021-03-01", tz="Europe/Rome") + pd.to_timedelta(x["t"], "D")
        for x in (data, NEW)
    )
    data, new = (x.assign(t=when) for x, when in zip((data, NEW), dates, strict=True))
    with references.ignoring():
        results = walks.model(data, "y ~ center(x) + z", dynamic="x", drift=drift).fit(
            method, seed=0
        )
    results.save(tmp_path / "fit.mnp")
    for other in (mnp.load(tmp_path / "fit.mnp"), pickle.loads(pickle.dumps(results))):
        assert other.summary().as_text() == results.summary().as_text()
        assert other.path().equals(results.path())
        assert other.path(filtered=True).equals(results.path(filtered=True))
        assert other.predict(new).equals(results.predict(new))
    posterior = results.to_arviz().posterior
    assert ("drift" in posterior) == (drift is None)
    if drift is None:
        assert_allclose(posterior["drift"].mean(), results.drift["mean"], rtol=0.05)


def test_the_figure_draws_the_path(results):
    figure = results.plot_path(filtered=True)
    assert [each.get_ylabel() for each in figure.axes] == ["Intercept", "x"]
    expected = results.path(filtered=True).xs(("c", "x"), level=[1, 2])["mean"]
    assert_allclose(figure.axes[1].lines[1].get_xydata(), expected.reset_index())
    assert len(results.plot_path(ax=pyplot.subplots()[1]).axes[0].lines) == 4
    pyplot.close("all")


def test_a_time_that_is_also_a_term_is_the_same_in_the_formula_and_the_walk():
    found = walks.model(DATA, "y ~ x + t").fit("ep")
    up, down = (found.predict(DATA.assign(x=DATA["x"].mean() + h)).mean() for h in (1e-3, -1e-3))
    effects = found.get_margeff(at="mean")
    assert_allclose(effects.margeff.xs("x", level=1), (up - down) / 2e-3, atol=2e-3)
    for each in (effects, found.elasticities("t")):
        assert "without the walk" in " ".join(each.summary().as_text().split())
    with pytest.warns(mnp.DataWarning, match="without the walk"):
        pyplot.close(found.plot_effect("t"))


@pytest.mark.parametrize("at", ["mean", "median", "overall", {}])
def test_willingness_to_pay_is_of_the_last_period_in_the_formula_too(at):
    data = simulate.offers(600).assign(t=lambda x: x["id"] % 3)
    options = {"time": "t", "dynamic": "price", "drift": 0.05}
    found = simulate.from_long(data, "chosen ~ price + time + time:t", **options).fit("ep")
    beta = found.sample(40_000, seed=0)["(all)"]
    truth = -(beta["time"] + 2 * beta["time:t"]) / beta["price"]
    ratios = found.wtp("price", at=at)
    shown = ratios.summary_frame().loc[("(all)", "time"), "median"]
    assert abs(shown - truth.median()) < 0.03 * truth.std()
    assert "t = 2" in " ".join(ratios.summary().as_text().split())


@pytest.mark.parametrize(("method", "cases"), [("ep", 300), ("exact", 9)])
def test_a_new_alternative_has_the_coefficients_of_its_time(method, cases):
    data = simulate.offers(cases).assign(t=lambda x: x["id"] % 3)
    options = {"time": "t", "dynamic": "price", "drift": 0.5, "prior": 1}
    with references.ignoring():
        found = simulate.from_long(data, "chosen ~ price | 0", **options).fit(method, seed=0)
    for time in (0, 6):
        known = data[:2].assign(t=time, price=[0.0, 1.0])
        new, pair = known.assign(mode=[known["mode"].iloc[0], "tram"]), found.predict(known)
        truth = pair[known["mode"].iloc[1]].iloc[0]
        assert_allclose(found.predict(new)["tram"], truth, atol=2e-3)
        assert_allclose(found.shares(new).summary_frame().loc["tram", "mean"], truth, atol=0.01)
