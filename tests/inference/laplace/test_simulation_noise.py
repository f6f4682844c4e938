"""Few distinct cases, large weights and a small own SD: the simulators' noise must not show."""

import factor_errors
import numpy as np
import pytest
from references import ignoring
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp
from benchmarks import evidence, markets
from mnpbridge.inference.laplace import polish


def table_of(count, variances, seed):
    rng, classes = np.random.default_rng(seed), len(variances)
    x, _ = np.stack(rng.normal(size=(2, count, classes)), axis=2), rng.normal(size=count)
    errors = rng.multivariate_normal(np.zeros(classes), np.diag(variances), count)
    y = (np.linspace(0, 0.4, classes) + x @ [-1, 0.5] + errors).argmax(axis=1)
    return markets.Market(x, y, None, None)


def fit(table, method, error_cov, **options):
    model = mnp.MNProbit.from_wide("y ~ a + b", table, error_cov=error_cov, freq_weights="count")
    return model.fit(method, **options)


@pytest.mark.parametrize("seed", range(5))
def test_the_sds_of_weighted_cases_do_not_follow_their_order(seed):
    """The expected SD is that of MCMC, to about 3%."""
    table = table_of(500, np.linspace(0.6, 1.5, 6), 3).table
    table["count"] = np.random.default_rng(0).integers(0, 40, 500)
    with ignoring(mnp.DataWarning):
        results = fit(table.sample(frac=1, random_state=seed), "laplace", "full")
    assert results.error_cov_frame().loc["cov(2, 4)", "sd"] == pytest.approx(0.1197, rel=0.035)


@pytest.mark.parametrize("weight", [1, 100, 1000])
@pytest.mark.long
def test_the_maximum_at_a_small_own_sd_is_that_of_quadrature(weight):
    market = table_of(2000, np.square([1, 0.25, 1, 1.5, 1, 0.8]), 1)
    with ignoring(mnp.AccuracyWarning):
        results = fit(market.table.assign(count=weight), "mle", "diagonal")
    beta, sds = results.params.to_numpy(), results.error_factor_frame()["mean"].to_numpy()
    utilities = np.append(0, beta[:5]) + market.x @ beta[5:]

    def height(change):
        parts = (sds + change * np.eye(6)[1])[:, None]
        return factor_errors.log_probs(utilities, market.y, parts, 1000).sum()

    assert results.converged
    assert height(0) > max(height(-0.015), height(0.015))


def test_noise_in_the_curvature_that_cannot_be_afforded_away_is_told(monkeypatch):
    table = table_of(300, np.ones(5), 2).table.assign(count=100)
    monkeypatch.setattr(polish, "_CURVATURE_SECONDS", 0.0)
    monkeypatch.setattr(polish, "_TOLD", 1e-4)
    with pytest.warns(mnp.AccuracyWarning, match="may move a standard error"):
        fit(table, "mle", "diagonal")


@pytest.mark.long
def test_few_cases_do_not_fall_into_the_priors_spike():
    """Any choices of so few cases can be explained by an Ω of rank one."""
    data, rng = evidence.Tiny.simulated(10, 5, seed=3), np.random.default_rng(0)
    with ignoring():
        results = data.model("full").fit("laplace")
    covs = stats.invwishart(5, np.eye(4) + 1).rvs(10_000, random_state=rng)
    covs *= 4 / np.einsum("sij,ij->s", covs, np.eye(4) - 1 / 5)[:, None, None]
    beta, logs = rng.normal(size=len(covs)), 0.0
    for x, chosen in zip(data.x, data.y, strict=True):
        rows = np.delete(np.eye(5)[chosen] - np.eye(5), chosen, axis=0)
        noise = rows[:, :4] @ covs @ rows[:, :4].T
        logs += mnp.orthant.log_prob(np.outer(beta, rows @ x), noise)
    weights = special.softmax(logs)
    sd = np.sqrt(weights @ np.square(beta - weights @ beta))
    assert results.converged
    assert abs(results.params.item() - weights @ beta) < 0.3 * sd
    assert results.bse.item() == pytest.approx(sd, rel=0.25)


@pytest.mark.long
def test_chains_near_a_singular_covariance_do_not_spoil_the_evidence():
    with ignoring(mnp.AccuracyWarning, mnp.DataWarning, ConvergenceWarning):
        model = evidence.Tiny.simulated(8, 6).model("full")
        found = model.fit("mcmc", seed=0, draws=400).log_evidence
        assert found == pytest.approx(model.fit("laplace").log_evidence, abs=0.6)
