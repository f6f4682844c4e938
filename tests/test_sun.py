import numpy as np
import pytest
import references
from numpy.testing import assert_allclose
from scipy import stats

import mnpbridge as mnp
from mnpbridge.r import session

PARAMETERS = (
    np.array([0.5, -1.0]),
    np.array([[2.0, 0.6], [0.6, 1.0]]),
    np.array([[0.6, -0.2, 0.1], [0.3, 0.5, 0.2]]),
    np.array([0.3, -0.6, 0.1]),
    np.array([[1.0, 0.2, 0.1], [0.2, 1.0, -0.1], [0.1, -0.1, 1.0]]),
)


def test_one_dimension_is_the_skew_normal():
    sun, skew = mnp.SUN([1.0], [[4.0]], [[0.8]], [0.0], [[1.0]]), stats.skewnorm(0.8 / 0.6, 1, 2)
    points = np.linspace(-12, 8, 9)
    assert_allclose(sun.logpdf(points), skew.logpdf(points), rtol=1e-10)
    assert_allclose([sun.mean()[0], sun.cov()[0, 0]], skew.stats(), rtol=1e-12)
    assert stats.kstest(sun.rvs(20_000, 1)[:, 0], skew.cdf).pvalue > 0.001


def test_density_moments_and_draws_agree():
    sun, axis = mnp.SUN(*PARAMETERS), np.linspace(-9, 10, 120)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass = sun.pdf(points) * (axis[1] - axis[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=1e-7)
    assert_allclose(mass @ points, sun.mean(), atol=1e-6)
    assert_allclose(np.cov(points.T, aweights=mass, ddof=0), sun.cov(), atol=1e-6)
    white = (sun.rvs(100_000, 2) - sun.mean()) @ np.linalg.inv(np.linalg.cholesky(sun.cov())).T
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(len(white))
    assert np.abs(np.cov(white.T) - np.eye(2)).max() < 4 * np.sqrt(2.2 / len(white))


def test_posterior_is_prior_times_likelihood_over_evidence():
    model, truth = references.model("tiny"), references.table("tiny")
    sun, beta = model.posterior(), np.array([0.3, 1.0, -0.5, 2.0])
    evidence = stats.norm(0, 2).logpdf(beta).sum() + model.loglike(beta) - sun.logpdf(beta)
    assert evidence == pytest.approx(references.POSTERIORS["tiny"]["log_evidence"], abs=0.01)
    assert (np.abs(sun.mean() - truth["mean"]) < 4 * truth["mcse"]).all()
    assert_allclose(np.sqrt(np.diag(sun.cov())), truth["sd"], rtol=0.015)


@pytest.mark.r("sn")
def test_agrees_with_r_sn():
    from rpy2 import rinterface

    points = np.array([[0.0, 0.0], [1.5, -2.0], [-1.0, 0.5]])
    code = """function(x, xi, Omega, Delta, tau, Gamma) {
        dp <- list(xi = xi, Omega = Omega, Delta = Delta, tau = tau, Gamma = Gamma)
        c(sn::dsun(x, dp = dp, log = TRUE), sn::sunMean(dp = dp), sn::sunVcov(dp = dp)) }"""
    found = rinterface.evalr(code)(
        *(session._to_r(rinterface, each) for each in (points, *PARAMETERS))
    )
    sun = mnp.SUN(*PARAMETERS)
    assert_allclose(list(found), [*sun.logpdf(points), *sun.mean(), *sun.cov().ravel()], atol=1e-5)


@pytest.mark.parametrize(
    ("position", "value", "message"),
    [
        (2, np.ones((3, 2)), "Delta has shape"),
        (2, np.full((2, 3), 0.9), "Gamma − Delta.* must be positive"),
        (0, [np.nan, 0], "xi holds nan"),
    ],
)
def test_bad_parameters_are_named(position, value, message):
    with pytest.raises(mnp.DataError, match=message):
        mnp.SUN(*PARAMETERS[:position], value, *PARAMETERS[position + 1 :])
