"""Shares and their elasticities, against draws of the coefficients and plain quadrature."""

import numpy as np
import pandas as pd
import pytest
import simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose
from references import ignoring
from scipy import special

import mnpbridge as mnp

FORMULA = "chosen ~ np.log(price) + time"


def market(count=300):
    """With choice sets, weights, and a train that few choose."""
    rng, data = np.random.default_rng(0), simulate.offers(count, seed=3)
    utility = -2 * np.log(data["price"]) - 0.5 * data["time"] - 2 * (data["mode"] == "train")
    utility = (utility + rng.normal(size=len(data))).where(data.index % 7 > 0)
    data["chosen"] = utility == utility.groupby(data["id"]).transform("max")
    return data.assign(f=data["id"] % 3 + 1, w=0.3 + data["id"] % 5)[utility.notna()]


DATA = market()
CHEAPER = DATA.assign(price=DATA["price"] * np.where(DATA["mode"] == "train", 0.7, 1))


def plain(draws, data, weight):
    """(S, 3) shares, for independent errors."""
    cells = data.pivot(index="id", columns="mode").reindex(columns=simulate.MODES, level=1)
    cells = {x: cells[x].reindex(columns=simulate.MODES).to_numpy(float) for x in ("price", "time")}
    beta = draws.to_numpy()[:, :, None, None]
    utility = beta[:, 2] * np.log(cells["price"]) + beta[:, 3] * cells["time"]
    utility = np.nan_to_num(utility + np.insert(beta[:, :2, 0, 0], 0, 0, axis=1)[:, None], nan=-50)
    found = np.zeros(utility.shape)
    for node, mass in zip(*special.roots_hermitenorm(14), strict=True):
        for j in range(3):
            leads = utility[..., [j]] + node - np.delete(utility, j, axis=2)
            found[..., j] += mass / (2 * np.pi) ** 0.5 * special.ndtr(leads).prod(axis=2)
    return np.average(found, axis=1, weights=data.groupby("id")[weight].first())


def assert_agrees(frame, values):
    """To about four standard errors of 800 draws."""
    values = values.reshape(len(values), -1)
    sd = values.std(axis=0)
    assert_allclose((frame["mean"] - values.mean(axis=0)) / sd, 0, atol=0.15)
    assert_allclose(frame["sd"], sd, rtol=0.1)
    ends = np.quantile(values, [0.025, 0.975], axis=0)
    assert_allclose((frame[["lower", "upper"]].T - ends) / sd, 0, atol=0.5)


@pytest.mark.parametrize(
    ("method", "option", "weight"),
    [("ep", "weights", "w"), pytest.param("mcmc", "freq_weights", "f", marks=pytest.mark.long)],
)
def test_against_draws(method, option, weight):
    with ignoring():
        results = simulate.from_long(DATA, FORMULA, **{option: weight}).fit(method, seed=0)
    draws, others = (
        results.sample(800, 1),
        CHEAPER[(CHEAPER["id"] > 150) & (CHEAPER["mode"] != "bus")],
    )
    level = plain(draws, DATA, weight)
    assert_agrees(results.shares().summary_frame(), level)
    for new in (CHEAPER.sample(frac=1, random_state=0), others):
        assert_agrees(
            results.shares(new, baseline=DATA).summary_frame(), plain(draws, new, weight) - level
        )
    nudged = (
        DATA.assign(price=DATA["price"] * (1 + 1e-5 * (DATA["mode"] == x))) for x in simulate.MODES
    )
    slopes = np.stack(
        [np.log(plain(draws, each, weight) / level) / 1e-5 for each in nudged], axis=2
    )
    assert_agrees(results.elasticities("price").summary_frame(), slopes)


def test_the_delta_method():
    results = simulate.from_long(DATA, FORMULA, weights="w").fit("mle")
    steps = 1e-4 * np.linalg.cholesky(results.cov_params()).T
    points = pd.DataFrame(results.params.to_numpy() + np.vstack([0 * steps[0], steps, -steps]))
    level = plain(points, DATA, "w")
    nudged = DATA.assign(price=DATA["price"] * (1 + 1e-5 * (DATA["mode"] == "car")))
    elasticities = results.elasticities("price")
    for frame, values in (
        (results.shares().summary_frame(), level),
        (
            results.shares(CHEAPER, baseline=DATA).summary_frame(),
            plain(points, CHEAPER, "w") - level,
        ),
        (
            elasticities.summary_frame().xs("car", level=1),
            np.log(plain(points, nudged, "w") / level) / 1e-5,
        ),
    ):
        assert_allclose(frame["mean"], values[0], rtol=1e-3)
        assert_allclose(
            frame["sd"], np.linalg.norm(values[1:5] - values[5:], axis=0) / 2e-4, rtol=5e-3
        )
    assert (
        elasticities.matrix.loc["bus", "car"]
        == elasticities.summary_frame().loc[("bus", "car"), "mean"]
    )
    assert "share of bus" in elasticities.summary().as_text()
    assert "use elasticities()" in " ".join(results.get_margeff(method="eyex").summary().notes)


@pytest.mark.parametrize(
    ("data", "options", "method"),
    [
        (simulate.offers(200), {}, "pfm"),
        (simulate.structured(300, 3), {"error_cov": "full"}, "laplace"),
        (simulate.panel(60, 6), {"panel": "person", "random": "price"}, "mle"),
        (simulate.panel(60, 6), {"panel": "person", "random": "price"}, "mcmc"),
        (simulate.structured(600, 8, 1), {"error_cov": mnp.Factors(1)}, "laplace"),
    ],
    ids=["pfm", "full", "random mle", "random mcmc", "factor"],
)
@pytest.mark.long
def test_every_model_agrees_with_its_predictions(data, options, method):
    with ignoring(UserWarning):
        results = simulate.from_long(data, "chosen ~ price + time", **options).fit(method, seed=0)
        first = results.model.classes[0]
        up, down = (
            data.assign(price=data["price"] * (1 + x * (data["mode"] == first)))
            for x in (0.03, -0.03)
        )
        change = results.predict(up).mean() - results.predict(down).mean()
        level = results.predict().mean()
        pairs = [(results.shares(), level), (results.shares(up, baseline=down), change)]
        pairs = [(found.summary_frame(), expected) for found, expected in pairs]
        pairs += [
            (
                results.elasticities("price").summary_frame().xs(first, level=1),
                change / level / 0.06,
            )
        ]
    # Predictions give an elasticity only as a ratio of means, which is not quite the ratio's mean.
    for (frame, expected), tolerance in zip(pairs, [0.1, 0.1, 0.3], strict=True):
        assert_allclose((frame["mean"] - expected) / frame["sd"], 0, atol=tolerance)


def test_a_new_alternative_takes_its_share():
    results = simulate.from_long(DATA, f"{FORMULA} | 0").fit("ep")
    more = pd.concat([DATA, DATA[DATA["mode"] == "car"].assign(mode="tram")])
    change = results.shares(more, baseline=DATA).summary_frame()
    expected = results.predict(more).mean().sub(results.predict().mean(), fill_value=0)
    assert_allclose(change["mean"], expected[change.index], atol=3e-4)
    assert_allclose(change.loc["tram"], results.shares(more).summary_frame().loc["car"], atol=3e-4)
    assert results.elasticities("price", more).matrix.shape == (4, 4)


def test_weights_come_from_the_table_the_fit_or_the_call():
    by_name, by_array = (simulate.from_long(DATA, weights=x).fit("mle") for x in ("w", DATA["w"]))

    def mean(results, data, **options):
        return results.shares(data, **options).summary_frame()["mean"]

    def expected(data, name):
        return np.average(by_name.predict(data), 0, data.groupby("id")[name].first())

    assert_allclose(mean(by_array, CHEAPER), expected(CHEAPER, "w"))
    assert_allclose(mean(by_name, CHEAPER.assign(w=CHEAPER["f"])), expected(CHEAPER, "f"))
    assert_allclose(mean(by_name, CHEAPER, weights="f"), expected(CHEAPER, "f"))
    assert_allclose(mean(by_name, None, weights=1), by_name.predict().mean())
    assert_allclose(mean(by_array, CHEAPER[:30]), expected(CHEAPER[:30], "w"))
    strangers = simulate.offers(300, seed=9)
    with pytest.raises(mnp.DataError, match="index of weights differs"):
        by_name.shares(weights=DATA.groupby("id")["w"].first()[::-1])
    with pytest.raises(mnp.DataError, match="two tables of the same rows"):
        by_name.shares(strangers, baseline=strangers[::-1], weights=strangers["id"].to_numpy())
    with pytest.warns(mnp.DataWarning, match="The model has 'weights', and these data do not"):
        assert_allclose(mean(by_array, strangers), by_name.predict(strangers).mean())
    with pytest.raises(mnp.DataError, match="must not be negative"):
        by_name.shares(DATA, weights=-DATA["w"])


def test_a_market_keeps_its_size_when_a_product_leaves():
    data = DATA[:90].assign(sold=DATA.index[:90] % 6 + 1)
    results, fewer = (
        simulate.from_long(data, "sold ~ price", response="count").fit("mle"),
        data[data["mode"] != "bus"],
    )
    expected = np.average(results.predict(fewer), 0, data.groupby("id")["sold"].sum())
    assert_allclose(results.shares(fewer).summary_frame()["mean"], expected)
    before = results.shares().summary_frame()["mean"]
    others = (each.assign(id=each["id"] + 1000) for each in (fewer, data))
    change = results.shares(next(others), baseline=next(others)).summary_frame()["mean"]
    assert_allclose(change, expected - before)
    busier = data.assign(sold=data["sold"] * data["f"])
    expected = np.average(results.predict(), 0, busier.groupby("id")["sold"].sum())
    assert_allclose(results.shares(busier).summary_frame()["mean"], expected)


def test_cases_that_leave_with_their_only_row_are_named():
    inside = DATA[DATA["mode"] != "bus"]
    results = simulate.from_long(inside, FORMULA, outside="bus").fit("mle")
    with pytest.warns(mnp.DataWarning, match="have no rows in the data.*available="):
        results.shares(inside[inside["mode"] != "car"], baseline=inside)


def test_an_incomplete_case_leaves_both_markets():
    results = simulate.from_long(DATA, FORMULA).fit("mle")
    gappy = DATA.assign(price=DATA["price"].mask(DATA["id"] == 101))
    with pytest.warns(mnp.DataWarning, match="The cases 101 have missing values"):
        assert_allclose(results.shares(gappy, baseline=DATA).summary_frame(), 0, atol=1e-12)


def test_covariates_factors_and_the_figure():
    results = simulate.from_long(DATA, "chosen ~ price + wifi | income").fit("mle")
    richer = results.predict(DATA.assign(income=DATA["income"] * (1 + 1e-6))).mean()
    assert_allclose(
        results.elasticities("income").matrix["income"],
        np.log(richer / results.predict().mean()) / 1e-6,
        1e-4,
    )
    with pytest.raises(mnp.DataError, match="'wifi' is a factor"):
        results.elasticities("wifi")
    change = results.shares(CHEAPER, baseline=DATA)
    widths = [bar.get_width() for bar in change.plot().axes[0].patches]
    assert_allclose(widths, 100 * change.summary_frame()["mean"])
    pyplot.close("all")
