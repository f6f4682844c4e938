"""loo() against integration on a grid, with influential cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import ignoring
from scipy import special

import mnpbridge as mnp
from mnpbridge.inference.ep import leave_one_out


def outliers(count, far, slope=1.0):
    rng = np.random.default_rng(49)
    x = np.column_stack([np.ones(count), rng.normal(size=count)])
    y = (slope * x[:, 1] + rng.normal(size=count) > 0) * 1
    x[: len(far), 1], y[: len(far)] = far, 0
    return y, x


def on_a_grid(y, x, weights):
    axis = np.linspace(-12, 16, 351)
    beta = np.stack(np.meshgrid(axis[40:261], axis), axis=-1).reshape(-1, 2)
    logs = special.log_ndtr(beta @ x.T * (2 * y - 1) / 2**0.5)
    posterior = special.log_softmax(logs @ weights - (beta**2).sum(axis=1) / 18)
    return -special.logsumexp(posterior[:, None] - logs, axis=0)


@pytest.mark.parametrize(
    ("count", "far", "slope", "repeats"),
    [
        (20, [6], 1, 1),
        (200, [15], 1, 1),
        (100, [6, 9, 12], 1, 1),
        (60, [8], 1, 3),
        (40, [2], 1e6, 1),
    ],
    ids=["few cases", "far out", "several", "weights", "all that prevents separation"],
)
def test_influential_cases_are_refitted(count, far, slope, repeats):
    y, x = outliers(count, far, slope)
    weights = 1 + np.arange(count) % repeats
    with ignoring():
        results = mnp.MNProbit(y, x, prior=3, freq_weights=weights).fit("ep")
    loo, expected = results.loo(), on_a_grid(y, x, weights)
    assert_allclose(loo.pointwise, expected, atol=0.1)
    assert loo.elpd == pytest.approx(weights @ expected, abs=0.25)
    assert "refits" in loo.method


def test_too_many_influential_cases_get_a_warning(monkeypatch):
    monkeypatch.setattr(leave_one_out, "_SECONDS", 0.0)
    monkeypatch.setattr(leave_one_out, "_FEWEST_REFITS", 1)
    y, x = outliers(200, [15])
    x = np.kron(np.eye(3), x)
    with ignoring():
        results = mnp.MNProbit(np.tile(y, 3), x, prior=3).fit("ep")
    with pytest.warns(mnp.AccuracyWarning, match="too optimistic"):
        results.loo()
