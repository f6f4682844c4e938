"""EP against the reference posteriors and MCMC, and its check of itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import POSTERIORS, errors, ignoring, model
from simulate import design

import mnpbridge as mnp


@pytest.mark.parametrize("name", [name for name in POSTERIORS if name != "iris_separated"])
def test_ep(name):
    results = model(name).fit("ep")
    shift, stretch = errors(results, name)
    assert results.converged
    assert shift < 0.05
    assert stretch < 0.03


def test_ep_and_mcmc_agree_with_ten_classes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    model = mnp.MNProbit(
        (x @ rng.normal(0, 0.4, (2, 10)) + rng.normal(size=(300, 10))).argmax(axis=1), x
    )
    ep, mcmc = model.fit("ep"), model.fit("mcmc", seed=0).summary_frame()
    assert ((ep.params - mcmc["mean"]).abs() < 4.5 * mcmc["mcse"]).all()
    assert_allclose(ep.bse, mcmc["sd"], rtol=0.07)


def test_eps_check_with_many_classes():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), rng.normal(size=1000), np.arange(1000) % 2])
    y = (x @ rng.normal(0, 0.2, (3, 15)) + rng.normal(size=(1000, 15))).argmax(axis=1)
    assert mnp.MNProbit(y, x).fit().method == "ep"
    with ignoring(mnp.DataWarning), pytest.warns(mnp.AccuracyWarning, match="far from Gaussian"):
        mnp.MNProbit(np.where((y == 3) & (x[:, 2] == 1), 4, y), x).fit("ep")


@pytest.mark.parametrize("numeric", [False, True], ids=["a level of 60", "a 0/1 term of 130"])
def test_an_empty_cell_is_seen_in_any_row_order(numeric):
    if numeric:
        given = design(3000, 130, 2, last=lambda _, y: (y == 1) & (np.cumsum(y) <= 25))
        x, y = given.x, given.y
    else:
        level, y = np.repeat(np.arange(60), 40), np.tile(np.arange(40) % 3, 60)
        y[level == 30] = np.arange(40) % 2
        x = np.column_stack([np.ones(2400), level[:, None] == np.arange(1, 60)])
    errors = []
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(len(y))
        with ignoring(mnp.DataWarning), pytest.warns(mnp.AccuracyWarning, match="SDs may be"):
            errors.append(mnp.MNProbit(y[order], x[order]).fit("ep").diagnostics["ep_error"])
    assert_allclose(errors, errors[0], rtol=1e-6)


def test_ep_warns_of_the_fitted_cases_where_they_decide_much():
    given = design(150, 141, 2)
    results = mnp.MNProbit(given.y, given.x).fit("ep")
    for call in (results.predict, results.get_margeff, lambda: results.predict(given.x[[70]])):
        with pytest.warns(mnp.AccuracyWarning, match="fitted cases' own"):
            call()
    assert results.predict(design(5, 141, 2, seed=1).x).notna().all(axis=None)
