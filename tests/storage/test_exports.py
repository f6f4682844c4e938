import arviz
import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from references import r
from simulate import MODEL

import mnpbridge as mnp


@pytest.mark.parametrize("method", ["mcmc", "ep"])
def test_arviz_agrees_with_us(method):
    results = MODEL.fit(method, seed=0)
    exported, ours = results.to_arviz(log_likelihood=True), results.summary_frame()
    theirs = arviz.summary(exported, round_to="none").astype(float)
    assert list(theirs.index) == [f"beta[{alternative}:{term}]" for alternative, term in ours.index]
    assert (np.abs(theirs["mean"].to_numpy() - ours["mean"]) < 0.06 * ours["sd"]).all()
    assert_allclose(theirs["sd"], ours["sd"], rtol=0.04)
    if method == "mcmc":
        assert_allclose(theirs[["ess_bulk", "r_hat"]], ours[["ess_bulk", "rhat"]], rtol=0.02)
        # The default tail quantiles differ between ArviZ's versions.
        tail = arviz.ess(exported, method="tail", prob=(0.05, 0.95))["beta"]
        assert_allclose(tail, ours["ess_tail"], rtol=0.02)
    loo = arviz.loo(exported)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        results.loo().elpd, abs=0.5
    )
    assert loo.se == pytest.approx(results.loo().se, rel=0.02)


@pytest.mark.r("coda")
@pytest.mark.parametrize("method", ["mcmc", "ep"])
def test_coda_reads_the_draws_and_labels_stay_text(method):
    data = simulate.cases(60)
    data["y"] = data["y"].replace({"car": "c\"); stop('é') #"})
    results = mnp.MNProbit.from_formula("y ~ x", data).fit(method, seed=0)
    draws = results.to_r()
    assert list(r("coda::varnames")(draws))[0] == "c\"); stop('é') #:Intercept"
    assert r("coda::nchain")(draws)[0] == (4 if method == "mcmc" else 1)
    means = r("function(x) summary(x)$statistics[, 'Mean']")(draws)
    assert_allclose(list(means), results.params, atol=0.02)
