import io
import sys
import types
import warnings

import arviz
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from mnpbridge.core import progress
from mnpbridge.numerics import chains, elementary, stacks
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


@pytest.mark.parametrize("bound", [-1000, -31, -29, -3, 0, 5, 50])
def test_truncated_quantiles_invert_the_distribution(bound):
    level = np.array([1e-15, 1e-4, 0.3, 0.5, 0.9, 1 - 1e-6])
    z = normal.positive_quantiles(np.full(6, float(bound)), level)
    assert_allclose(special.log_ndtr(bound - z) - special.log_ndtr(bound), np.log(level), atol=1e-9)


def test_uniform_stream_is_uniform_and_uncorrelated():
    draws = numba.njit(lambda: np.array([elementary.uniform(7, i) for i in range(100_000)]))()
    assert stats.kstest(draws, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(len(draws))


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 7])
def test_block_algebra_agrees_with_numpy(dim):
    a, b = np.random.default_rng(dim).normal(size=(2, 40, dim, dim))
    inverse, log_det = stacks.invert(a)
    sign, expected = np.linalg.slogdet(a)
    form = np.einsum("nj,njk,nk->n", a[:, 0], a, b[:, 0])
    assert_allclose(inverse, np.linalg.inv(a), rtol=1e-8)
    assert_allclose(log_det, np.where(sign > 0, expected, np.nan), atol=1e-10)
    assert_allclose(stacks.inner(a[:, 0], stacks.apply(a, b[:, 0])), form, atol=1e-12)
    middle = stacks.symmetrised(b)
    assert_allclose(stacks.sandwich(a, middle), a @ middle @ a.swapaxes(1, 2), atol=1e-12)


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


class _Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "setting", "shown"),
    [
        (_Terminal, "auto", True),
        (io.StringIO, "auto", False),
        (_Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_bar_appears_only_where_it_is_watched(monkeypatch, stream, setting, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.showing(setting):
        assert list(progress.track(range(3), "Counting", 3)) == [0, 1, 2]
    assert ("Counting" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("has_widgets", [False, True])
def test_a_bar_in_a_notebook_leaves_the_warning_filters_alone(monkeypatch, has_widgets):
    from tqdm import notebook, std

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(notebook, "IProgress", object if has_widgets else None)
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")  # It swaps the filters of all threads.
        assert progress._bar_class() is (notebook.tqdm if has_widgets else std.tqdm)
        patch.delitem(sys.modules, "IPython")
        with progress.showing(True):
            assert list(progress.track(range(3), "Counting")) == [0, 1, 2]
