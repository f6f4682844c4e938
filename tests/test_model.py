"""Over random shapes, dtypes, scales and covariances, only the documented exceptions occur."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import ignoring
from simulate import QUICK, SEEDS, covariance
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp


@QUICK
@given(SEEDS, st.integers(1, 8), st.sampled_from([1, 1e-2, 1e-5]), st.sampled_from([0.1, 3, 100]))
def test_truncated_moments_are_those_of_a_distribution(seed, dim, floor, distance):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-4, 4, dim)
    mean, cov = (
        distance * rng.normal(size=dim) * scale,
        covariance(rng, dim, floor) * np.outer(scale, scale),
    )
    with ignoring():
        found = mnp.orthant.moments(mean, cov)
    sd = np.sqrt(np.diag(found.cov))
    assert found.log_prob <= 0
    assert (found.mean > 0).all()
    assert np.linalg.eigvalsh(found.cov / np.outer(sd, sd))[0] > 0
    assert (np.diag(found.cov) < 1.02 * np.diag(cov)).all()


@QUICK
@given(
    seed=SEEDS,
    shape=st.tuples(st.integers(2, 40), st.integers(1, 12), st.integers(2, 5)),
    dtype=st.sampled_from(["float64", "float32", "int64", "bool"]),
    decades=st.sampled_from([0, 2, 7]),
    prior=st.sampled_from([None, None, 0.1, 5.0]),
    floor=st.sampled_from([None, 1, 0.05]),
    method=st.sampled_from(["exact", "pfm", "ep", "mcmc", "mle"]),
)
def test_a_fit_is_a_distribution_or_a_documented_error(
    seed, shape, dtype, decades, prior, floor, method
):
    rng, (count, width, classes) = np.random.default_rng(seed), shape
    x = rng.normal(size=(count, width)) * 10 ** rng.uniform(-decades, decades, width)
    x, y = (x > 0 if dtype == "bool" else x).astype(dtype), rng.integers(classes, size=count)
    error_cov = floor and covariance(rng, len(np.unique(y)), floor)
    options = {"max_seconds": 0.2} if method == "exact" else {}
    with ignoring(mnp.DataWarning, mnp.AccuracyWarning, ConvergenceWarning):
        try:
            results = mnp.MNProbit(y, x, prior=prior, error_cov=error_cov).fit(
                method, seed=0, draws=64, **options
            )
        except (mnp.DataError, mnp.TooExpensiveError):
            assert method in ("exact", "mle") or len(np.unique(y)) == 1 or (prior and decades == 7)
            return
        predicted = results.predict(x[:3])
    assert (predicted > 0).all(axis=None)
    assert_allclose(predicted.sum(axis=1), 1)
    assert np.isfinite(results.summary_frame()[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert np.linalg.eigvalsh(results.cov_params() / np.outer(results.bse, results.bse))[0] > -1e-7
