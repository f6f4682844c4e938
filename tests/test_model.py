"""MNProbit: its closed forms, its options, and its fits on random inputs and in workers."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dense
import numpy as np
import pytest
import simulate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from references import ignoring, run_python
from simulate import MODEL, QUICK, SEEDS, covariance, small
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp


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


def fit_one(job):
    model, method = job
    return model.fit(method, seed=3, draws=1000)


@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
def test_fits_in_workers_equal_fits_here(kind):
    jobs = [(MODEL, method) for method in ("ep", "exact", "mcmc", "mle")]
    expected, new = [fit_one(job) for job in jobs], simulate.cases(5, seed=1)
    pool = (
        ThreadPoolExecutor(4)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(kind))
    )
    with pool:
        for found, here in zip(pool.map(fit_one, jobs), expected, strict=True):
            assert_array_equal(found.params, here.params)
            assert_frame_equal(found.predict(new), here.predict(new))


def test_import_loads_no_extra():
    loaded = run_python("import sys, mnpbridge; print(*sys.modules)").split()
    assert "mnpbridge.model" in loaded
    assert not {"rpy2", "matplotlib", "arviz", "sklearn"} & set(loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "vb"}, "'exact', 'pfm', 'ep', 'laplace', 'mcmc', 'mle'"),
        ({"method": "pfm", "slover": "cavi"}, "'solver', 'cov_type', 'tol', 'maxiter'"),
        ({"method": "pfm", "solver": "lbfgs"}, "'cavi', 'newton'"),
        ({"method": "ep", "tol": -1}, "tol must be a positive"),
        ({"method": "mcmc", "chains": 2.5}, "chains must be a whole"),
        ({"method": "ep", "backend": "r"}, "The R backend runs"),
        ({"backend": "julia"}, "'python', 'r'"),
        ({"draws": 0}, "draws must be"),
        ({"seed": "x"}, "seed must be"),
        ({"progress": "yes"}, "'auto', True, False"),
    ],
)
def test_bad_options_list_the_valid_ones(options, message):
    with pytest.raises(ValueError, match=message):
        small().fit(**options)


@pytest.mark.parametrize(
    "make", [np.random.RandomState, np.random.SeedSequence, np.random.default_rng]
)
def test_any_kind_of_seed(make):
    first, second = (small().fit("mcmc", seed=make(1), draws=1000).params for _ in range(2))
    assert first.equals(second)


def test_proposition_1(example):
    model, given = example
    beta = np.random.default_rng(0).normal(0, 0.15, given[1].shape[1] * (len(model.classes) - 1))
    assert model.loglike(beta) == pytest.approx(dense.log_likelihood(*given, beta), abs=2e-3)


def test_theorem_1(example):
    model, given = example
    sun, (delta, gamma) = model.posterior(), dense.theorem_1(*given, 1.5)
    assert_allclose(sun.Omega, 1.5**2 * np.eye(len(delta)), atol=1e-12)
    assert_allclose(sun.Delta, delta, atol=1e-12)
    assert_allclose(sun.Gamma, gamma, atol=1e-12)
    assert not sun.xi.any() and not sun.gamma.any()
