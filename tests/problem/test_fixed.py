"""Coefficients that are held at a value, and priors that name only some."""

import numpy as np
import pandas as pd
import pytest
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import ignoring
from scipy import optimize

import mnpbridge as mnp

LONG = simulate.LONG
FORMULAS = ["chosen ~ price | income", "chosen ~ price | income | time"]


def prior_of(model):
    """The mean and covariance of the coefficients that are not fixed."""
    layout, sun = model._spec.data.coefficients, model.posterior()
    index = layout.index[~layout.is_fixed]
    return pd.Series(sun.xi, index), pd.DataFrame(sun.Omega, index, index)


def test_a_fixed_slope_is_statsmodels_offset():
    data = simulate.cases(300).assign(y=lambda x: x["y"] == "car")
    ours = mnp.MNProbit.from_formula("y ~ x + z", data, fixed={"x": 0.9}).fit("mle")
    offset = 0.9 * data["x"].to_numpy() / 2**0.5
    theirs = sm.Probit(data["y"], sm.add_constant(data["z"]), offset=offset).fit(disp=False)
    assert_allclose(ours.params, np.insert(2**0.5 * theirs.params.to_numpy(), 1, 0.9), rtol=1e-5)
    assert_allclose(ours.bse, np.insert(2**0.5 * theirs.bse.to_numpy(), 1, 0), rtol=1e-5)
    assert (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic))
    assert np.isnan(ours.pvalues[True, "x"])
    assert "Held fixed, and not estimated: 'True: x'" in ours.summary().as_text()


@pytest.mark.parametrize("method", ["auto", "exact", "pfm", "ep", "laplace", "mcmc"])
def test_fixing_is_the_limit_of_a_tight_prior(method, tmp_path):
    fixed, long = {"price": -0.7, ("car", "income"): 0.3}, LONG[:120]
    scale = {"Intercept": 2, "income": 2} | dict.fromkeys(fixed, 1e-7)
    tight = simulate.from_long(long, prior=mnp.Prior(mean=fixed, scale=scale))
    with ignoring():
        model = simulate.from_long(long, prior=2, fixed=fixed)
        results, expected = (each.fit(method, seed=0) for each in (model, tight))
    results.save(tmp_path / "fit")
    for found in (results, mnp.load(tmp_path / "fit")):
        assert found.summary_frame().loc["(all)", "price"][:4].tolist() == [-0.7, 0, -0.7, -0.7]
        assert (abs(found.params - expected.params) <= 0.12 * expected.bse + 1e-6).all()
        assert_allclose(found.bse, expected.bse, rtol=0.08, atol=1e-6)
        assert (found.sample(5, 0)["car", "income"] == 0.3).all()
    assert results.converged
    assert results.log_evidence == pytest.approx(expected.log_evidence, abs=0.1)


@pytest.mark.parametrize("error_cov", ["full", "diagonal"])
@pytest.mark.long
def test_an_estimated_covariance_is_at_the_constrained_maximum(error_cov):
    """With three classes both structures hold this Ω, on the scale tr(S⁻¹Ω) = 2."""
    long = simulate.thinned(simulate.offers(500, seed=1))
    model = simulate.from_long(
        long, "chosen ~ price + time | 0", error_cov=error_cov, fixed={"price": -1.6}
    )
    results = model.fit("mle")

    def loss(point):
        root = np.array([[1, 0], point[1:]])
        cov = root @ root.T
        cov *= 2 / np.trace(np.linalg.solve(np.eye(2) + 1, cov))
        return -model.loglike([-1.6, point[0]], cov)

    best = optimize.minimize(loss, [-0.5, 0.5, 0.8])
    assert (results.params.iloc[0], results.bse.iloc[0]) == (-1.6, 0)
    assert results.llf == pytest.approx(-best.fun, abs=0.02)
    assert results.params.iloc[1] == pytest.approx(best.x[0], abs=0.01)
    assert results.bse.iloc[1] == pytest.approx(best.hess_inv[0, 0] ** 0.5, rel=0.1)
    for method in ("laplace", "mcmc"):
        with ignoring():
            drawn = model.fit(method, seed=0, draws=2000)
        assert drawn.params.tolist() == [-1.6, pytest.approx(best.x[0], abs=0.05)]


def test_a_random_coefficient_may_have_a_fixed_mean():
    data, options = simulate.panel(150, 8), {"panel": "person", "random": "price"}
    free = simulate.from_long(data, "chosen ~ price + time | 0", **options).fit("mle")
    value = free.params.iloc[0]
    held = simulate.from_long(data, "chosen ~ price + time | 0", fixed={"price": value}, **options)
    results = held.fit("mle")
    assert_allclose(results.params, free.params, atol=0.01)
    assert_allclose(results.random_sd["mean"], free.random_sd["mean"], atol=0.01)
    assert_allclose(results.individual_params, free.individual_params, atol=0.05)


def test_fixing_mends_collinear_terms():
    data = LONG.assign(
        twice=2 * LONG["income"], fare=LONG["mode"].map({"bus": 1, "car": 3, "train": 2})
    )
    formula, plain = "chosen ~ price + fare | income + twice", simulate.from_long().fit("mle")
    assert simulate.from_long(data, formula, fixed={"twice": 0, "fare": -1}).fit(
        "mle"
    ).llf == pytest.approx(plain.llf)
    with pytest.warns(mnp.DataWarning, match=r"\('train', 'twice'\)"):
        simulate.from_long(data, formula, fixed={("car", "twice"): 0, "fare": -1})


def test_more_terms_than_cases():
    rng = np.random.default_rng(0)
    x, y = pd.DataFrame(rng.normal(size=(12, 30))).add_prefix("x"), np.arange(12) % 3
    for fixed in ({"x3": 0.0}, {(1, "x3"): 0.0, (2, "x3"): 0.0}):
        with ignoring():
            held, without = (
                mnp.MNProbit(y, x, fixed=fixed).fit("ep"),
                mnp.MNProbit(y, x.drop(columns="x3")).fit("ep"),
            )
            assert_allclose(held.predict(x + 1), without.predict(x + 1), atol=1e-6)
        assert_allclose(held.bse.drop("x3", level=1), without.bse)
        assert (held.sample(3, 0)[1, "x3"] == 0).all()


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("key", ["price", "income", ("car", "income"), "Intercept"])
def test_what_a_prior_leaves_out_keeps_the_default(formula, key):
    long = LONG[:60].assign(
        **{x: LONG[x] - LONG[:60].groupby("mode")[x].transform("mean") for x in ("income", "time")}
    )
    with ignoring():
        _, default = prior_of(simulate.from_long(long, formula))
        mean, cov = prior_of(
            simulate.from_long(long, formula, prior=mnp.Prior(mean={key: 0.4}, scale={key: 0.5}))
        )
        _, held = prior_of(simulate.from_long(long, formula, fixed={key: 0.4}))
    named = np.array([key in (pair, pair[1]) for pair in cov.index])
    assert_allclose(mean, 0.4 * named, atol=1e-12)
    assert_allclose(cov, default * np.outer(~named, ~named) + np.diag(0.25 * named), atol=1e-12)
    assert_allclose(held, default.loc[~named, ~named], atol=1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"income": 0.2}},
        {"fixed": {("car", "income"): 0.2}},
        {"prior": mnp.Prior(mean={"income": 0.2}, scale={"income": 0.1})},
        {"prior": mnp.Prior(mean={"income": 0.2})},
    ],
)
def test_the_constants_still_follow_a_far_origin(formula, options):
    far = LONG.assign(income=LONG["income"] + 2000, time=LONG["time"] + 500)
    near, found = (simulate.from_long(x, formula, **options).fit("ep") for x in (LONG, far))
    assert_allclose(found.predict(), near.predict(), atol=1e-5)


def test_a_mean_of_zero_is_a_mean():
    prior = mnp.Prior(mean={"Intercept": 0, "income": 0.5})
    assert prior_of(simulate.from_long(LONG[:90], prior=prior))[0].tolist() == [0, 0.5, 0, 0.5, 0]


def test_a_covariance_for_some_coefficients():
    given = pd.DataFrame([[1, 0.3], [0.3, 0.5]], *[["time", "price"]] * 2)
    with ignoring():
        model = simulate.from_long(LONG[:60], "chosen ~ price + time", prior=mnp.Prior(cov=given))
    cov = prior_of(model)[1]
    assert_allclose(cov.loc["(all)", "(all)"].loc[given.index, given.columns], given)
    assert_allclose(np.diag(cov)[:2], 2.5**2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"prise": 1}}, "fixed names 'prise'.*Did you mean 'price'"),
        ({"fixed": {("bus", "income"): 1}}, "'bus' is the base"),
        ({"fixed": {"price": np.nan}}, "must be finite"),
        ({"prior": mnp.Prior(mean=1, scale={"price": 1})}, "Give the mean by label too"),
        ({"prior": mnp.Prior(cov=pd.DataFrame({"income": {"income": 1}}))}, "several coefficients"),
        ({"fixed": ["price"]}, "fixed must map"),
        ({"fixed": {"price": 1, "income": 0, "Intercept": 0}}, "none is left"),
        ({"fixed": {"price": 1}, "prior": "evidence"}, "cannot be combined with fixed="),
    ],
)
def test_wrong_values_are_refused(options, message):
    with pytest.raises(mnp.DataError, match=message):
        simulate.from_long(**options)
