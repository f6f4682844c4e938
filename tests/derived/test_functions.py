"""Functions of the coefficients."""

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp

MODEL = simulate.from_long(simulate.offers(400), "chosen ~ price + time | income")


def both(b):
    return {
        "gap": b["car", "income"] - b["train", "income"],
        "hour": 60 * b["(all)", "time"] / b["(all)", "price"],
    }


@pytest.mark.parametrize("method", ["ep", "pfm", "mcmc"])
def test_against_draws(method):
    with ignoring():
        results = MODEL.fit(method, seed=0, draws=2000).rescale("car", 1)
    found, draws = (
        results.derive(both, alpha=0.1),
        np.array(list(both(results.sample(2000, 1)).values())),
    )
    expected = [draws.mean(axis=1), draws.std(axis=1), *np.quantile(draws, [0.05, 0.95], axis=1)]
    assert list(found.index) == ["gap", "hour"]
    assert_allclose((found.T.to_numpy() - expected) / expected[1], 0, atol=0.15)


def test_the_delta_method():
    results = MODEL.fit("mle")
    (price, time), cov = results.params["(all)"], results.cov_params().loc["(all)", "(all)"]
    gradient = 60 * np.array([-time / price**2, 1 / price])
    value, sd = 60 * time / price, (gradient @ cov @ gradient) ** 0.5
    found = results.derive(lambda b: both(b)["hour"])
    assert_allclose(
        found.loc["value"], [value, sd, value - 1.959964 * sd, value + 1.959964 * sd], 1e-6
    )
    assert_allclose(results.derive(lambda b: b), results.summary_frame()[found.columns], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        ("mle", lambda b: 1 / b["train", "income"], "delta method does not hold"),
        ("mle", lambda b: b["train", "income"] > 0, "delta method does not hold"),
        ("ep", lambda b: 1 / b["train", "income"], "A few draws decide"),
        ("ep", lambda b: np.log(b["train", "income"] + 0.05), "not finite for .*% of the draws"),
    ],
)
def test_what_defeats_a_summary_is_doubted(method, function, message):
    with pytest.warns(mnp.AccuracyWarning, match=message):
        MODEL.fit(method).derive(function)


@pytest.mark.parametrize(
    "function", [lambda b: None, lambda b: "text", lambda b: np.outer(b, b), lambda b: b[b > 0]]
)
def test_wrong_functions_are_refused(function):
    with pytest.raises(mnp.DataError, match="must"):
        MODEL.fit("ep").derive(function)
