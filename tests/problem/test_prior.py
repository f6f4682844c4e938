import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring
from scipy.special import ndtr

import mnpbridge as mnp

DATA = simulate.cases()


def predictions(data, method, **options):
    with ignoring(mnp.AccuracyWarning):
        return mnp.MNProbit.from_formula("y ~ x + z + g", data, **options).fit(method).predict(data)


@pytest.mark.parametrize("method", ["ep", "pfm"])
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA.assign(x=DATA["x"] * 1e-8), {}),
        (DATA.assign(x=DATA["x"] * 1e8), {}),
        (DATA.assign(x=DATA["x"] * 100 + 1e9), {}),
        (DATA.sample(frac=1, random_state=0), {}),
        (DATA, {"base": "train"}),
    ],
    ids=["small unit", "large unit", "far origin", "row order", "base"],
)
def test_default_prior_is_invariant(data, options, method):
    assert_allclose(
        predictions(data, method, **options).sort_index(), predictions(DATA, method), atol=1e-6
    )


def test_default_prior_is_invariant_with_attributes():
    data = simulate.offers()

    def predict(data, **options):
        formula = "chosen ~ price | income | time"
        return mnp.MNProbit.from_long(formula, data, "id", "mode", **options).fit("ep").predict()

    moved = data.assign(
        price=100 * data["price"] + 7, time=data["time"] / 60 + 5, income=data["income"] - 9
    )
    assert_allclose(predict(moved, base="train"), predict(data), atol=1e-6)


def test_default_prior_gives_each_contrast_an_sd_of_2_5():
    data = DATA.head(30)
    omega = mnp.MNProbit.from_formula("y ~ z", data).posterior().Omega
    # The utility at the mean of z, and its change over one SD.
    to_standard = np.kron(np.eye(2), [[1, data["z"].mean()], [0, data["z"].std(ddof=0)]])
    assert_allclose(
        to_standard @ omega @ to_standard.T,
        2.5**2 * np.kron([[1, 0.5], [0.5, 1]], np.eye(2)),
        atol=1e-10,
    )


@pytest.mark.parametrize("width", [2, 9])
@pytest.mark.parametrize("method", ["exact", "mcmc", "ep"])
def test_any_gaussian_prior_against_importance_sampling(width, method):
    rng = np.random.default_rng(width)
    x, y, root = (
        rng.normal(0, 0.5, (6, width)),
        np.arange(6) % 2,
        rng.normal(0, 0.4, (width, 2 * width)),
    )
    mean, cov = rng.normal(0, 0.5, width), root @ root.T
    with ignoring(mnp.DataWarning):
        results = mnp.MNProbit(y, x, prior=mnp.Prior(mean=mean, cov=cov)).fit(
            method, draws=40_000, seed=0
        )
    beta, new = rng.multivariate_normal(mean, cov, 400_000), rng.normal(0, 0.5, (3, width))
    weights = ndtr((2 * y - 1) * (beta @ x.T) / np.sqrt(2)).prod(axis=1)
    assert_allclose(results.params, np.average(beta, 0, weights), atol=0.04)
    assert_allclose(results.cov_params(), np.cov(beta.T, aweights=weights), atol=0.08)
    assert_allclose(
        results.predict(new)[1], np.average(ndtr(beta @ new.T / np.sqrt(2)), 0, weights), atol=0.015
    )
    assert results.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.03)


def test_prior_by_label_by_array_and_by_matrix_are_one():
    def fit(prior):
        return mnp.MNProbit.from_formula("y ~ x", DATA, prior=prior).fit("ep").params

    expected = fit(mnp.Prior(mean=[0, 1, 0, 0], scale=[3, 0.1, 3, 0.5]))
    cov = pd.DataFrame(np.diag([9, 0.01, 9, 0.25]), expected.index, expected.index).iloc[::-1]
    scale = {"Intercept": 3, "x": 0.5, ("car", "x"): 0.1}
    assert_allclose(fit(mnp.Prior(mean={("car", "x"): 1}, scale=scale)), expected, atol=1e-8)
    assert_allclose(fit(mnp.Prior(mean={("car", "x"): 1}, cov=cov)), expected, atol=1e-8)


def test_a_numeric_prior_copes_with_badly_scaled_covariates():
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_formula(
            "y ~ x + z", DATA.assign(x=1e8 * DATA["x"], z=DATA["z"] + 1e4), prior=1e5
        )
    bayes, mle = model.fit("ep"), model.fit("mle")
    assert ((bayes.params - mle.params) / mle.bse).abs().max() < 0.2
    assert_allclose(bayes.bse, mle.bse, rtol=0.02)


def test_error_cov_is_matched_by_label():
    sigma = np.array([[1.0, 0.5, 0.0], [0.5, 2.0, 0.3], [0.0, 0.3, 1.5]])
    labelled = pd.DataFrame(sigma, simulate.MODES, simulate.MODES).iloc[[2, 0, 1], [1, 2, 0]]
    assert_allclose(
        predictions(DATA, "ep", error_cov=labelled), predictions(DATA, "ep", error_cov=sigma)
    )
    assert (
        np.abs(predictions(DATA, "ep", error_cov=sigma) - predictions(DATA, "ep")).max().max()
        > 0.005
    )
