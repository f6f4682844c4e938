"""MCMC against the reference posteriors and exact draws, and with an estimated covariance."""

from dataclasses import replace

import numpy as np
import pytest
import references
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import POSTERIORS, assert_within_monte_carlo_error, ignoring, long_run
from simulate import design, from_long, model_of

import mnpbridge as mnp
from benchmarks import calibration
from mnpbridge.inference import error_cov_parameters
from mnpbridge.inference.mcmc import simulated_likelihood
from mnpbridge.inference.mcmc.case_segments import arrange


@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.long
def test_mcmc(name):
    results = long_run(name)
    draws = len(results._estimates.posterior.draws)
    assert results.converged
    assert results.diagnostics["ess_bulk_min"] > draws / 5
    assert_within_monte_carlo_error(results, name, draws)


def test_estimated_covariance():
    model = from_long(error_cov="full")
    results, other = (
        model.fit("mcmc", seed=0, draws=10_000),
        from_long(error_cov="full", base="train").fit("mcmc", seed=0, draws=10_000),
    )
    text = results.summary().as_text()
    assert "corr(car, train)" in text and "normalised by" in text
    assert np.trace(np.linalg.solve(np.eye(2) + 1, results.error_cov)) == pytest.approx(2)
    assert_allclose(other.predict(), results.predict(), atol=0.006)
    rescaled = results.rescale("train", 1.0)
    assert rescaled.error_cov.loc["train", "train"] == pytest.approx(1)
    assert_frame_equal(rescaled.predict(), results.predict())
    for method in ("exact", "pfm", "ep"):
        with pytest.raises(ValueError, match="needs a known error_cov"):
            model.fit(method)
    assert other.log_evidence == pytest.approx(results.log_evidence, abs=0.2)
    with pytest.warns(mnp.DataWarning, match="barely identified"):
        from_long(formula="chosen ~ 0 | income", error_cov="full")


@pytest.mark.long
def test_detergent_with_a_full_covariance():
    data = references.dataset("detergent.csv")
    model = mnp.MNProbit.from_wide("choice ~ Price", data, sep="", error_cov="full")
    results = model.fit("mcmc", seed=0, chains=2, draws=1400)
    price = results.rescale("EraPlus", 1).summary_frame().loc[("(all)", "Price")]
    assert results.diagnostics["rhat_max"] < 1.05
    assert abs(price["mean"] + 81) < 1.5 * 8
    assert 6 < price["sd"] < 12


@pytest.mark.long
def test_calibration_catches_a_wrong_covariance_prior(monkeypatch):
    monkeypatch.setattr(error_cov_parameters, "prior_df", lambda classes: classes + 3.0)
    assert calibration.p_value("mcmc, full covariance", 250) < 1e-4


def test_gradient_of_the_simulated_posterior():
    data = simulate.thinned(simulate.offers(30, modes=list("abcde")))
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price", data, "id", "mode", prior=mnp.Prior(mean=0.2, scale=1)
        )
    target = arrange(model._spec.problem, np.full(5, 2.0), np.eye(4) + 1)
    assert target.tilts.any()
    work, point = (
        simulated_likelihood.scratch(target, 1),
        np.random.default_rng(0).normal(0, 0.3, 5 + 9),
    )
    gradient = np.zeros(len(point))

    def value(at):
        return simulated_likelihood.log_density(target, None, at, gradient, 0, work)

    numeric = [(value(point + h) - value(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    value(point)
    assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-6)


def test_mcmc_mixes_and_is_right_with_very_surprising_cases():
    data = simulate.offers(600, modes=list("abcd"))
    data.loc[data["chosen"] & (data["id"] < 103), "price"] = 15.0
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_long("chosen ~ price", data, "id", "mode")
    exact, mcmc = model.fit("exact", seed=0), model.fit("mcmc", seed=0)
    assert mcmc.diagnostics["ess_bulk_min"] > 2000
    assert ((exact.params - mcmc.params) / exact.bse).abs().max() < 4 * np.sqrt(1 / 4000 + 1 / 2000)
    assert_allclose(mcmc.bse, exact.bse, rtol=0.07)


@pytest.mark.parametrize(
    ("error_cov", "faster"), [("full", "laplace"), ("diagonal", "laplace"), (None, "ep")]
)
def test_a_long_run_of_mcmc_says_so_before_it_starts(error_cov, faster):
    given = replace(design(600, 2, 3), price=np.random.default_rng(0).random((600, 3)))
    model = model_of(replace(given, weights=np.full(600, 10_000.0), error_cov=error_cov))
    # The tests turn the warning into an error, which ends the run.
    with pytest.raises(mnp.SlowWarning, match=f"6,000,000 cases .* hours.*method='{faster}'"):
        model.fit("mcmc")
