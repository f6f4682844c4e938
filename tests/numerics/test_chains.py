import arviz
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from mnpbridge.numerics import chains


@pytest.mark.parametrize(("rho", "offset"), [(0.0, 0), (0.9, 0), (-0.4, 0), (0.5, 0.4)])
def test_chain_diagnostics_agree_with_arviz(rho, offset):
    rng = np.random.default_rng(1)
    draws = signal.lfilter([1], [1, -rho], rng.standard_t(5, size=(4, 601))).round(1)
    draws[0] += offset
    expected = [
        arviz.mcse(draws, method="mean"),
        arviz.ess(draws, method="bulk"),
        min(
            arviz.ess((draws <= q).astype(float), method="mean")
            for q in np.quantile(draws, [0.05, 0.95])
        ),
        arviz.rhat(draws),
    ]
    found = chains.diagnose(draws[:, :, None])[:, 0]
    assert_allclose(found[:3], np.ravel([np.ravel(each) for each in expected[:3]]), rtol=0.01)
    assert found[3] == pytest.approx(float(expected[3]), abs=1e-4)
