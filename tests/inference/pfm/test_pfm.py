"""PFM-B against the reference posteriors and the dense transcription of Algorithm 2."""

import dense
import numpy as np
import pytest
import references
from numpy.testing import assert_allclose
from references import (
    POSTERIORS,
    errors,
    ignoring,
    model,
    table,
)

import mnpbridge as mnp

ONE_ROW_A_CASE = [name for name, case in POSTERIORS.items() if "long" not in case]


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


def test_lesions_fit_with_both_algorithms():
    data = references.dataset("lesions.csv")
    x = data.drop(columns="lesion")
    model = mnp.MNProbit(data["lesion"], (x - x.mean()) / x.std(), prior=1.0)
    with ignoring():
        exact, pfm = (
            model.fit("exact", draws=2000, seed=0),
            model.fit("pfm", cov_type="linear_response"),
        )
    assert pfm.converged
    assert ((exact.params - pfm.params) / exact.bse).abs().mean() < 0.05


def test_algorithm_2_sweep_by_sweep(example):
    model, given = example
    with pytest.warns(UserWarning, match="did not converge in 2 iterations"):
        results = model.fit("pfm", solver="cavi", maxiter=2)
    mean, cov, _ = dense.algorithm_2(*given, 1.5, sweeps=2)
    assert not results.converged
    assert_allclose(results.params, mean, atol=1e-9)
    assert_allclose(results.cov_params(), cov, atol=1e-9)


def test_newton_reaches_algorithm_2s_optimum(example):
    model, given = example
    mean, cov, response = dense.algorithm_2(*given, 1.5, sweeps=60)
    results = model.fit("pfm", solver="newton")
    assert_allclose(results.params, mean, atol=1e-5)
    assert_allclose(results.cov_params(), cov, atol=1e-5)
    assert_allclose(results.bse, np.sqrt(np.diag(cov)), atol=1e-5)
    assert_allclose(model.fit("pfm", cov_type="linear_response").cov_params(), response, atol=1e-5)
