"""Fits by the live R. tmvtnorm's moments serve where a test is not about MomTrunc."""

import numpy as np
import pytest
import references
import simulate
from numpy.testing import assert_allclose
from references import TMVTNORM, assert_within_monte_carlo_error, errors, ignoring, live

import mnpbridge as mnp


@pytest.mark.r("MomTrunc")
@pytest.mark.parametrize("name", ["tiny", "binary", "travel_correlated"])
def test_momtrunc_reproduces_the_reference(name):
    with ignoring():
        results = references.model(name).fit("pfm", backend="r")
    assert results.converged and results.diagnostics["solver"] == "cavi"
    assert "MomTrunc" in results.summary().as_text()
    assert max(errors(results, name, "pfm_mean", "pfm_sd")) < 2e-3


@pytest.mark.r("MomTrunc")
def test_momtrunc_in_the_tails_is_not_believed():
    data = simulate.cases(40)
    prior = mnp.Prior(mean={"x": 12.0}, scale=0.01)
    model = mnp.MNProbit.from_formula("y ~ x", data, prior=prior)
    with pytest.warns(UserWarning) as caught:
        model.fit("pfm", backend="r", maxiter=3)
    assert any("R's truncated means are off" in str(warning.message) for warning in caught)


@live
@pytest.mark.long
def test_mtmvnorm_reproduces_the_reference():
    with ignoring():
        results = references.model("tiny").fit("pfm", backend=TMVTNORM)
    assert "tmvtnorm" in results.backend
    assert max(errors(results, "tiny", "pfm_mean", "pfm_sd")) < 2e-3


@live
@pytest.mark.long
def test_rejection_reproduces_tiny():
    with pytest.warns(mnp.RWarning, match="Acceptance rate is very low"):
        results = references.model("tiny").fit(
            "exact", backend=mnp.RBackend(sampler="rejection"), draws=1000, seed=1
        )
    assert results.diagnostics["sampler"] == "rtmvnorm, rejection"
    assert_within_monte_carlo_error(results, "tiny", 1000)


@live
@pytest.mark.long
def test_200_cases_run_by_gibbs_and_never_by_rejection():
    """Here the determinant of Γ underflows, and rejection would never end."""
    model = mnp.MNProbit.from_formula("y ~ x", simulate.cases(200), prior=5)
    assert np.linalg.det(model.posterior().Gamma) == 0
    results, ep = model.fit("exact", backend="r", seed=1, draws=1000), model.fit("ep")
    assert "dependent; their effective size" in " ".join(results.summary().notes)
    assert ((results.params - ep.params).abs() < 4 * results.summary_frame()["mcse"]).all()
    with pytest.raises(mnp.TooExpensiveError, match="sampler='gibbs'"):
        model.fit("exact", backend=mnp.RBackend(sampler="rejection"))


@live
@pytest.mark.long
def test_gibbs_in_the_far_tail_is_an_error_and_not_a_table_of_nan():
    model = mnp.MNProbit.from_formula(
        "y ~ 1", simulate.cases(20), prior=mnp.Prior(mean=30, scale=0.1)
    )
    backend = mnp.RBackend(sampler="gibbs", moments="tmvtnorm")
    with pytest.raises(mnp.RError, match="not finite"):
        model.fit("exact", backend=backend, seed=0)
    with ignoring(UserWarning):
        assert mnp.validate(model, backend, seed=0).summary_frame()["verdict"].iloc[-1] == "not run"


@live
@pytest.mark.long
def test_choice_sets_and_weights():
    data = simulate.thinned(simulate.offers(20))
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price", data, "id", "mode", freq_weights=data["id"] % 2 + 1
        )
        assert_allclose(
            model.fit("pfm", backend=TMVTNORM).params, model.fit("pfm").params, atol=1e-3
        )
    assert mnp.validate(model, TMVTNORM, seed=0).passed
