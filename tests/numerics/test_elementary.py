import numba
import numpy as np
from numpy.testing import assert_allclose
from scipy import special, stats

from mnpbridge.numerics import elementary
from mnpbridge.orthant import normal


@numba.njit
def _scalar_functions(x):
    return (
        elementary.exp(x),
        elementary.log(abs(x)),
        normal.cdf(x / 20),
        *normal.log_cdf_and_hazard(x),
    )


def test_scalar_functions_agree_with_scipy():
    x = np.linspace(-590, 590, 4000)
    exp, log, cdf, log_cdf, hazard = np.array([_scalar_functions(value) for value in x]).T
    assert_allclose(exp, np.exp(x), rtol=1e-14)
    assert_allclose(log, np.log(np.abs(x)), rtol=1e-14, atol=1e-15)
    assert_allclose(cdf, special.ndtr(x / 20), rtol=1e-12)
    assert_allclose(log_cdf, special.log_ndtr(x), rtol=1e-13, atol=1e-15)
    assert_allclose(
        hazard, np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), rtol=1e-12, atol=1e-250
    )


def test_uniform_stream_is_uniform_and_uncorrelated():
    draws = numba.njit(lambda: np.array([elementary.uniform(7, i) for i in range(100_000)]))()
    assert stats.kstest(draws, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(len(draws))
