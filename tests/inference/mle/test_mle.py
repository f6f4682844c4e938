"""Maximum likelihood against the reference optima and statsmodels."""

import numpy as np
import pytest
import references
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import OPTIMA, ignoring

import mnpbridge as mnp


@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optima(name):
    case, results = OPTIMA[name], references.model(name).fit("mle")
    results = results.rescale(*case["rescale"]) if "rescale" in case else results
    truth = references.table(name)["estimate"]
    assert results.converged
    assert results.llf == pytest.approx(case["llf"], abs=0.01)
    assert list(results.params.index) == list(truth.index)
    assert (np.abs(results.params.to_numpy() - truth.to_numpy()) < 0.01 * results.bse).all()
    if "differenced_cov" in case:
        truth, frame = np.array(case["differenced_cov"]), results.error_cov_frame()
        expected = np.r_[np.diag(truth), truth[np.triu_indices(len(truth), 1)]]
        found = frame.iloc[: len(expected)]
        assert (np.abs(found["mean"] - expected) < 0.01 * found["sd"].fillna(1e-8)).all()
        assert results.model.loglike(results.params, results.error_cov) == pytest.approx(
            results.llf
        )
        assert results.aic == pytest.approx(
            2 * (len(results.params) + len(expected) - 1 - results.llf)
        )


def test_two_classes_equal_statsmodels_probit():
    data = sm.datasets.spector.load_pandas()
    exog = sm.add_constant(data.exog)
    theirs, ours = (
        sm.Probit(data.endog, exog).fit(disp=0),
        mnp.MNProbit(data.endog, exog).fit("mle"),
    )
    assert_allclose(ours.params, np.sqrt(2) * theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, np.sqrt(2) * theirs.bse, rtol=1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-5)
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic])
    assert_allclose(ours.predict()[1.0], theirs.predict(), atol=1e-7)
    for at in ("overall", "mean", "median"):
        for method in ("dydx", "eyex", "dyex", "eydx"):
            expected, found = theirs.get_margeff(at, method), ours.get_margeff(at, method)
            assert_allclose(found.margeff[1.0], expected.margeff, rtol=1e-5, atol=1e-9)
            assert_allclose(found.margeff_se[1.0], expected.margeff_se, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x + I(y2)", "separated, so no maximum"), ("y ~ x + I(2 * x)", "no unique maximum")],
)
def test_mle_says_when_there_is_no_maximum(formula, message):
    data = simulate.cases()
    data["y2"] = (data["y"] == "car") & (data["z"] > 7)
    with ignoring(), pytest.raises(mnp.DataError, match=f"{message}.*'ep' or 'mcmc'"):
        mnp.MNProbit.from_formula(formula, data).fit("mle")
