"""Willingness to pay, against the ratios of derivatives written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp
from mnpbridge.derived.wtp import ratios

DATA = simulate.thinned(simulate.offers(600)).assign(w=lambda d: 1 + 3 * (d["income"] > 5))
DATA["price"] += DATA["mode"] == "train"
DATA["group"] = np.where(DATA["id"] % 3, "work", "leisure")
ALL = "(all)"


def fit(terms, method="mle", data=DATA):
    with ignoring():
        model = mnp.MNProbit.from_long(f"chosen ~ {terms}", data, "id", "mode", freq_weights="w")
        return model.fit(method, seed=0)


def mean(values, mode=None):
    rows = DATA["mode"] == (DATA["mode"] if mode is None else mode)
    return np.average(values[rows], weights=DATA["w"][rows])


def medians(results, price="price", **options):
    return results.wtp(price, **options).summary_frame()["median"]


def test_a_linear_model_gives_the_ratios_of_its_coefficients():
    results = fit("price + wifi | np.log(income) + group | time")
    expected = -results.params.drop((ALL, "price")) / results.params[ALL, "price"]
    for at in ("mean", "median", "overall", {"price": 9}):
        found = medians(results, at=at)
        assert found.index.tolist() == expected.index.tolist()
        assert_allclose(found, expected)


def test_the_logarithm_of_the_price():
    results = fit("np.log(price) + time")
    b = results.params / -results.params[ALL, "np.log(price)"]
    found = medians(results)
    assert found[ALL, "time"] == pytest.approx(b[ALL, "time"] * mean(DATA["price"]))
    own = mean(DATA["price"], "train")
    assert found["train", "Intercept"] == pytest.approx(b["train", "Intercept"] * own)
    assert medians(results, at={"price": 2})[ALL, "time"] == pytest.approx(2 * b[ALL, "time"])
    assert f"price = {mean(DATA['price']):.6g}" in results.wtp("price").summary().as_text()
    assert_allclose(medians(results, "np.log(price)"), b.drop((ALL, "np.log(price)")))


def test_squares_and_interactions_with_their_intervals():
    results = fit("price + I(price**2) + price:income + time", "ep")
    b = results.sample(100_000, seed=0)[ALL]
    draws = -b["time"] / (b["price"] + 2 * 1.5 * b["I(price ** 2)"] + 3 * b["price:income"])
    found = results.wtp("price", at={"price": 1.5, "income": 3})
    frame = found.summary_frame()
    assert frame.loc[ALL].index.tolist() == ["time"]
    assert_allclose(
        frame.loc[ALL, "time"], draws.quantile([0.5, 0.025, 0.975]), atol=draws.std() / 15
    )
    assert "price = 1.5, income = 3" in found.summary().as_text()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).summary_frame(), frame)


def test_ratios_are_averaged_over_what_is_not_fixed():
    results = fit("I(price / income) + price:group + time")
    b = results.params[ALL]
    by_group = DATA["group"].map(lambda level: b[f"price:group[{level}]"])
    for at, income in (("overall", DATA["income"]), ({"income": 4}, 4)):
        expected = mean(-b["time"] / (b["I(price / income)"] / income + by_group))
        assert medians(results, at=at)[ALL, "time"] == pytest.approx(expected)
    assert "averaged over the observed 'group'" in results.wtp("price").summary().as_text()


@pytest.mark.parametrize("terms", ["time | 1 | price", "time + price:mode"])
def test_each_alternative_has_its_own_price_slope(terms):
    results = fit(terms)
    b, found = results.params, medians(results)
    assert ALL not in found.index.get_level_values(0)
    for mode in simulate.MODES:
        slope = b[mode, "price"] if "|" in terms else b[ALL, f"price:mode[{mode}]"]
        assert found[mode, "time"] == pytest.approx(-b[ALL, "time"] / slope)
    assert found["train", "Intercept"] == pytest.approx(-b["train", "Intercept"] / slope)


def test_what_is_paid_for_counts_through_all_its_terms():
    results = fit("price + time + I(time**2) + wifi + wifi:time | income + I(income**2)")
    b = results.params / -results.params[ALL, "price"]
    found = medians(results, at={"time": 2, "income": 3})
    slope, product = b[ALL, "time"] + 4 * b[ALL, "I(time ** 2)"], b[ALL, "wifi[T.yes]:time"]
    assert found[ALL, "time"] == pytest.approx(slope + mean(DATA["wifi"] == "yes") * product)
    gain = b[ALL, "wifi[T.yes]"] + 2 * product
    assert found[ALL, "wifi[T.yes]"] == pytest.approx(gain)
    assert found["car", "income"] == pytest.approx(
        b["car", "income"] + 6 * b["car", "I(income ** 2)"]
    )


def test_a_transformed_attribute_has_a_row_in_its_own_unit():
    results = fit("price + np.log(time)")
    found = medians(results, at={"time": 2})[ALL]
    assert found["time"] == pytest.approx(found["np.log(time)"] / 2)


def test_many_cases_are_added_up_first_only_where_that_is_accurate():
    rng = np.random.default_rng(0)
    beta = [-1, 0.1, 0.5] + rng.normal(size=(2000, 3)) * [0.008, 0.002, 0.001]
    rows = np.column_stack([np.ones(5000), [*rng.uniform(0, 5, 4999), 9.2]])
    weights, top = rng.integers(1, 5, 5000) * 1.0, rng.uniform(size=(5000, 1))
    numerator, divisor = ratios.Linear(np.array([2]), top), ratios.Linear(np.arange(2), rows)
    found, _ = ratios.averages(beta, [numerator], divisor, weights)
    expected = np.average(beta[:, [2]] * top.T / (beta[:, :2] @ rows.T), axis=1, weights=weights)
    assert_allclose(found[:, 0], expected, atol=0.01 * expected.std())


def test_doubtful_ratios_warn():
    results = fit("np.log(price) + I(price**2) + time")
    with pytest.warns(mnp.AccuracyWarning) as caught:
        results.wtp("np.log(price)")
    assert "name the variable: 'price'" in str(caught[0].message)
    with pytest.warns(mnp.AccuracyWarning, match="positive with probability"):
        fit("price + price:income + time").wtp("price", at={"income": 500})
    with pytest.warns(mnp.DataWarning, match=r"\('bus', 'time'\) are NaN"):
        found = medians(fit("I(price * (mode != 'bus')) + time"))
    assert found.isna().tolist() == [True] + [False] * 4


@pytest.mark.parametrize(
    ("terms", "price", "at", "message"),
    [
        ("price + wifi", "wifi", "mean", "'wifi' is a factor"),
        ("price | income", "income", "mean", "'income' is the same for all alternatives"),
        ("I(price > 2) + time", "price", "mean", "only in steps"),
        ("np.maximum(price, 2) + time | 0", "price", "overall", "zero for some of the cases"),
        ("price | 0", "price", "mean", "nothing to pay for"),
        ("price + time", "price", {"tim": 1}, "Did you mean 'time'"),
        ("np.log(price) + time", "price", {"price": 0}, "is -inf where price = 0"),
        ("price + time", "price", "average", "Choose from 'overall'"),
    ],
)
def test_what_has_no_answer_is_refused(terms, price, at, message):
    with pytest.raises(ValueError, match=message):
        fit(terms).wtp(price, at=at)


def test_a_price_slope_that_rests_on_the_prior_warns_and_has_finite_ratios():
    free = DATA.assign(price=DATA["price"].where(DATA["mode"] != "train", 0.0))
    results = fit("time | 1 | price", "ep", free)
    with pytest.warns(mnp.AccuracyWarning, match="50% for 'train'") as caught:
        frame = results.wtp("price").summary_frame()
    assert len(caught) == 1 and np.isfinite(frame.to_numpy()).all()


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
