"""Every method against the reference posteriors."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import (
    POSTERIORS,
    assert_within_monte_carlo_error,
    errors,
    ignoring,
    long_run,
    model,
    table,
)

import mnpbridge as mnp
from mnpbridge.numerics import chains

ONE_ROW_A_CASE = [name for name, case in POSTERIORS.items() if "long" not in case]


@pytest.mark.parametrize("name", POSTERIORS)
def test_default_fit(name):
    results = model(name).fit(seed=1, draws=20_000)
    shift, stretch = errors(results, name)
    assert shift < 0.06
    assert stretch < 0.05
    assert results.method == model(name).fit(seed=2).method
    if (evidence := POSTERIORS[name]["log_evidence"]) is not None:
        assert results.log_evidence == pytest.approx(evidence, abs=0.3 if "iris" in name else 0.1)


@pytest.mark.parametrize("name", [name for name in POSTERIORS if name != "iris_separated"])
def test_ep(name):
    results = model(name).fit("ep")
    shift, stretch = errors(results, name)
    assert results.converged
    assert shift < 0.05
    assert stretch < 0.03


@pytest.mark.parametrize("name", POSTERIORS)
def test_mcmc(name):
    results = long_run(name)
    draws = len(results._estimates.posterior.draws)
    assert results.converged
    assert results.diagnostics["ess_bulk_min"] > draws / 5
    assert_within_monte_carlo_error(results, name, draws)


@pytest.mark.parametrize(
    ("name", "sampler"),
    [(name, "tilting") for name in ("tiny", "binary", "iris_separated", "wide")]
    + [(name, "envelope") for name in ("tiny", "binary", "travel_correlated", "travel_long")],
)
def test_exact_draws(name, sampler):
    results = model(name).fit("exact", sampler=sampler, draws=8000, seed=1)
    assert results.diagnostics["sampler"] == sampler
    assert_within_monte_carlo_error(results, name, 8000)
    assert results.log_evidence == pytest.approx(POSTERIORS[name]["log_evidence"], abs=0.1)
    in_order = results._estimates.posterior.draws
    white = (in_order - in_order.mean(axis=0)) / in_order.std(axis=0)
    for lag in (1, 2, 7):
        assert np.abs((white[lag:] * white[:-lag]).mean(axis=0)).max() < 4.5 / np.sqrt(8000)
    assert chains.effective_size(in_order[None]).min() > 6000


@pytest.mark.parametrize("name", ONE_ROW_A_CASE)
def test_pfm_by_both_solvers(name):
    with ignoring():
        cavi, newton = (model(name).fit("pfm", solver=solver) for solver in ("cavi", "newton"))
        assert model(name).fit("pfm").converged and cavi.converged and newton.converged
    assert ((cavi.params - newton.params) / newton.bse).abs().max() < 2e-3
    if "pfm_mean" in table(name):
        assert (
            max(
                *errors(cavi, name, "pfm_mean", "pfm_sd"),
                *errors(newton, name, "pfm_mean", "pfm_sd"),
            )
            < 2e-3
        )
    # Beyond three dimensions the ELBO itself is simulated.
    slack = 1e-9 if len(model(name).classes) <= 4 else 1e-3
    assert np.diff(cavi.diagnostics["elbo_history"]).min() > -slack
    if POSTERIORS[name]["log_evidence"] is not None:
        assert cavi.diagnostics["elbo"] < POSTERIORS[name]["log_evidence"]


@pytest.mark.parametrize("name", ["tiny", "wide", "travel_long"])
@pytest.mark.parametrize("cov_type", ["pfm", "linear_response"])
def test_draws_from_q_star_have_its_moments(name, cov_type):
    with ignoring():
        results = model(name).fit("pfm", cov_type=cov_type)
    white = (results.sample(10_000, seed=1) - results.params) / results.bse
    assert white.mean().abs().max() < 4.5 / 100
    assert_allclose(white.std(), 1, atol=4.5 / 100)


@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.parametrize(
    "options",
    [{"method": "ep"}, {"method": "pfm"}, {"method": "pfm", "cov_type": "linear_response"}],
    ids=str,
)
def test_a_fit_warns_if_and_only_if_it_is_off(name, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mnp.AccuracyWarning)
        results = model(name).fit(**options, draws=20_000, seed=1)
    shift, stretch = errors(results, name)
    truth = long_run(name)
    ends = (results.conf_int() - truth.conf_int()).div(truth.bse, axis=0).abs().max(axis=None)
    assert bool(caught) == (shift > 0.05 or stretch > 0.05 or ends > 0.25)
    assert ("Warning:" in results.summary().as_text()) == bool(caught)


@pytest.mark.parametrize(
    "name", [name for name, case in POSTERIORS.items() if case["log_evidence"]]
)
@pytest.mark.parametrize("method", ["ep", "pfm"])
def test_evidence_of_an_approximation(name, method):
    with ignoring():
        results = model(name).fit(method)
    assert results.log_evidence == pytest.approx(POSTERIORS[name]["log_evidence"], abs=0.1)
    assert results.evidence_method.startswith("importance" if "iris" in name else "expectation")
