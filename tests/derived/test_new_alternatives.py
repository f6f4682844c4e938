"""Alternatives that come and go after the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring
from scipy import special

import mnpbridge as mnp

LONG = simulate.LONG
WIDE = simulate.widened(LONG)
SHARED = "~ price + time | 0"
FOUR = pd.DataFrame(
    {"id": 1, "mode": [*simulate.MODES, "tram"], "price": [2, 3, 1.5, 1], "time": [1, 1, 2, 3]}
)


def by_quadrature(utilities, sd=1.0):
    """(S, L) probabilities for independent errors."""
    nodes, weights = special.roots_hermitenorm(60)
    leads = (utilities[:, :, None] - utilities[:, None, :])[..., None] / sd + nodes
    return (special.ndtr(leads).prod(axis=2) / special.ndtr(nodes)) @ weights / weights.sum()


@pytest.mark.parametrize("method", ["exact", "pfm", "ep", "laplace", "mcmc", "mle"])
def test_a_new_alternative_in_long_data(method, tmp_path):
    with ignoring():
        model = simulate.from_long(LONG, f"chosen {SHARED}", error_cov=4 * np.eye(3), base="car")
        model.fit(method, seed=0).save(tmp_path / "fit")
        results = mnp.load(tmp_path / "fit")
        found = results.get_prediction(FOUR)
    draws = by_quadrature(
        results.sample(4000, 1).to_numpy() @ FOUR[["price", "time"]].T.to_numpy(), 2
    )
    assert list(found.predicted.columns) == [*simulate.MODES, "tram"]
    at_estimate = by_quadrature(
        results.params.to_numpy()[None] @ FOUR[["price", "time"]].T.to_numpy(), 2
    )
    expected = (at_estimate if method == "mle" else draws).mean(axis=0)
    assert_allclose(found.predicted.loc[1], expected, atol=0.004)
    assert_allclose(found.summary_frame()["sd"].loc[1], draws.std(axis=0), rtol=0.1)
    assert_allclose(pickle.loads(pickle.dumps(found)).predicted, found.predicted)


@pytest.mark.parametrize("form", ["{stem}.{alt}", "{alt}.{stem}"])
def test_wide_data_gain_and_lose_alternatives(form, tmp_path):
    def spelt(long):
        cells = long.pivot(index="id", columns="mode", values=["price", "time"])
        return cells.set_axis([form.format(stem=a, alt=b) for a, b in cells.columns], axis=1)

    fitted = mnp.MNProbit.from_wide(f"mode {SHARED}", spelt(LONG).join(WIDE["mode"])).fit("ep")
    fitted.save(tmp_path / "fit")
    expected = simulate.from_long(LONG, f"chosen {SHARED}").fit("ep")
    for results in (fitted, mnp.load(tmp_path / "fit")):
        for new in (FOUR, FOUR[1:], FOUR[:2]):
            pd.testing.assert_frame_equal(results.predict(spelt(new)), expected.predict(new))


def test_any_model_can_lose_one():
    results = mnp.MNProbit.from_wide(
        "mode ~ price + wifi | income | time", WIDE, available="open"
    ).fit("ep")
    closed = WIDE.assign(**{"open.bus": 0})
    for dropped in (["price.bus", "wifi.bus", "time.bus"], closed.filter(like="bus").columns):
        assert_allclose(results.predict(closed.drop(columns=dropped)), results.predict(closed))
    for dropped in (["price.bus"], ["price.bus", "wifi.bus", "time.bus"]):
        with pytest.raises(mnp.DataError, match="no column 'price.bus'"):
            results.predict(WIDE.drop(columns=dropped))


def test_one_joins_an_opt_out_without_columns():
    data = WIDE.drop(columns=WIDE.filter(like="bus").columns)
    formula = "mode ~ price + I(1 * (alt != 'bus')) | 0"
    results = mnp.MNProbit.from_wide(formula, data, absent=0).fit("mle")
    found = results.predict(pd.DataFrame({"price.car": [2], "price.train": 1, "price.tram": 3}))
    utilities = np.array([[0, 0], [2, 1], [1, 1], [3, 1]]) @ results.params.to_numpy()
    assert_allclose(found, by_quadrature(utilities[None]), atol=1e-6)


def test_unlabelled_sets_may_grow():
    results = mnp.MNProbit.from_long(f"chosen {SHARED}", LONG, "id", None).fit("mle")
    found = results.predict(pd.DataFrame({"id": 0, "price": [1.0] * 5, "time": 1}))
    assert list(found.columns) == [1, 2, 3, 4, 5]
    assert_allclose(found, 0.2)


def test_random_coefficients_carry_over():
    data = simulate.panel(80, 6)
    with ignoring():
        results = simulate.from_long(data, f"chosen {SHARED}", panel="person", random="price").fit(
            "mle"
        )
    nodes, weights = special.roots_hermitenorm(30)
    tastes = results.params.to_numpy() + np.outer(nodes, [results.random_sd["mean"].item(), 0])
    expected = (
        weights @ by_quadrature(tastes @ FOUR[["price", "time"]].T.to_numpy()) / weights.sum()
    )
    assert_allclose(results.predict(FOUR).loc[1], expected, atol=1e-4)
    far = FOUR.assign(person=5, time=[1, 1, 2, 50])
    own, without = (results.predict(x, individual=True).loc[1] for x in (far, far[:3]))
    assert_allclose(own[:3], without, atol=0.02)


@pytest.mark.parametrize(
    ("formula", "error_cov", "message"),
    [
        ("price", None, "lacks a constant\\."),
        ("price | 0 + income | time", None, "lacks its own coefficient of 'income', 'time'"),
        ("price | 0", "diagonal", "lacks its error's variance\\."),
        ("price | 0", np.diag([1, 2, 1]), "lacks its error's variance and correlations"),
        ("price + C(mode) | 0", None, "lacks its own coefficient of 'mode'"),
        ("price:mode | 0", None, "lacks its own coefficient of 'mode'"),
    ],
)
def test_the_error_says_what_it_lacks(formula, error_cov, message):
    with ignoring():
        results = simulate.from_long(LONG, f"chosen ~ {formula}", error_cov=error_cov).fit(
            "laplace"
        )
    with pytest.raises(mnp.DataError, match=message):
        results.predict(FOUR.assign(income=3))


def test_another_spelling_is_no_new_alternative():
    results = simulate.from_long(LONG, f"chosen {SHARED}").fit("mle")
    with pytest.raises(mnp.DataError, match="holds 'Bus'.*Did you mean 'bus'"):
        results.predict(FOUR.replace("bus", "Bus"))
