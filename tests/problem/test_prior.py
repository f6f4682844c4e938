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


@pytest.mark.parametrize(
    "constants",
    [
        "1", "0 + g", "x0 + 0 + C(g) + h", "0 + share + I(1 - share)", "0 + cr(share, df=4)",
        "0 + bs(share, df=5, include_intercept=True)",
        " + ".join(["0", *(f"x{j}" for j in range(179)), "share + I(100 - 100 * share)"]),
    ],
    ids=lambda constants: constants[-30:],
)  # fmt: skip
def test_evidence_leaves_the_constants_free(constants):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 300))).add_prefix("x")
    slopes = " + ".join(data)
    data["y"] = 0.7 * data["x0"] + 0.7 * data["x1"] + 2**0.5 * rng.normal(size=200) > 2.1
    data["g"], data["h"] = rng.choice(["a", "b"], (2, 200))
    data["share"] = rng.random(200)
    with ignoring():
        model = mnp.MNProbit.from_formula(f"y ~ {constants} + {slopes}", data, prior="evidence")
        new = data.assign(**{f"x{j}": rng.normal(size=200) for j in range(300)})
        predicted = model.fit("ep").predict(new)[True].mean()
    assert data["y"].mean() < 0.15
    assert predicted == pytest.approx(data["y"].mean(), abs=0.02)


@pytest.mark.parametrize("constants", ["+ g:is_b + g:is_c | 0", "+ fare | 0", "| 0 | u + I(1 - u)"])
def test_evidence_finds_the_constants_among_the_attributes(constants):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 60))).add_prefix("x")
    slopes = " + ".join(data)
    data = data.assign(id=np.repeat(range(300), 3), mode=["a", "b", "c"] * 300)
    data["y"] = np.eye(3)[rng.choice(3, 300, p=[0.8, 0.1, 0.1])].ravel()
    data["g"] = np.repeat(rng.choice(["u", "v"], 300), 3)
    data["u"] = rng.random(900)
    data["is_b"], data["is_c"] = (1.0 * (data["mode"] == mode) for mode in "bc")
    data["fare"] = np.repeat(rng.random(300), 3) + (data["mode"] != "a")
    data = data[(data["y"] == 1) | (rng.random(900) < 0.9)]
    with ignoring():
        formula = f"y ~ {slopes} {constants}"
        model = mnp.MNProbit.from_long(formula, data, "id", "mode", prior="evidence")
        new = data.assign(**{f"x{j}": rng.normal(size=len(data)) for j in range(60)})
        predicted = model.fit("ep").predict(new)["a"].mean()
    assert predicted == pytest.approx(data["y"][data["mode"] == "a"].sum() / 300, abs=0.015)


@pytest.mark.parametrize("formula", ["noise", "noise | 1 | other", "mode + noise | 0"])
def test_evidence_shrinks_attributes_that_do_not_matter_but_not_the_constants(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(300), 3), "mode": ["a", "b", "c"] * 300})
    data["noise"], data["other"] = rng.normal(5, 1, (2, 900))
    data["y"] = np.eye(3)[rng.choice(3, 300, p=[0.8, 0.15, 0.05])].ravel()
    with ignoring():
        tuned, default = (
            mnp.MNProbit.from_long(f"y ~ {formula}", data, "id", "mode", prior=prior).fit("ep")
            for prior in ("evidence", None)
        )
    assert_allclose(tuned.predict().mean(), data.groupby("mode")["y"].mean(), atol=0.01)
    assert tuned.bse["(all)", "noise"] < 0.7 * default.bse["(all)", "noise"]


def test_repeated_rows_of_wide_data_make_no_constant():
    rng = np.random.default_rng(0)
    exog, endog = rng.normal(size=(15, 60)), np.arange(15) < 3
    with ignoring():
        weighted = mnp.MNProbit(endog, exog, prior="evidence", freq_weights=np.full(15, 2))
        repeated = mnp.MNProbit(endog.repeat(2), exog.repeat(2, axis=0), prior="evidence")
        assert_allclose(repeated.fit("ep").bse, weighted.fit("ep").bse, rtol=0.02)
