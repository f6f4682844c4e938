"""The routes that only many cases take: fused loops, chunks, samples and threads."""

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from references import ignoring
from scipy import optimize

import mnpbridge as mnp
from benchmarks.harness import simulated
from mnpbridge.compiler import fused
from mnpbridge.data import column_stats
from mnpbridge.problem import kronecker, separation


@pytest.mark.parametrize("method", ["ep", "pfm", "mle"])
@pytest.mark.parametrize("modes", ["ab", "abc", "abcd", "abcde"])
def test_repeated_rows_in_fused_loops_give_the_fit_of_their_weights(modes, method):
    few = simulate.offers(50, modes=list(modes)).query("chosen or index % 7 > 0")
    copies = 2 * fused.FEWEST_CASES // 50
    many = pd.concat([few.assign(id=few["id"] + 1000 * copy) for copy in range(copies)])
    root = np.random.default_rng(0).normal(0, 0.4, (len(modes), len(modes)))
    options = {"case": "id", "alt": "mode", "error_cov": np.eye(len(modes)) + root @ root.T}
    with ignoring():
        weighted, repeated = (
            mnp.MNProbit.from_long("chosen ~ price | income", data, **options, **more).fit(method)
            for data, more in [(few.assign(count=copies), {"freq_weights": "count"}), (many, {})]
        )
    assert_allclose((repeated.params - weighted.params) / weighted.bse, 0, atol=2e-3)
    assert_allclose(repeated.bse, weighted.bse, rtol=1e-4)


@pytest.mark.parametrize("method", ["ep", "pfm"])
def test_many_rows_in_threads_give_the_fit_of_their_weights(monkeypatch, method):
    few = simulate.cases(500).assign(count=500)
    many = few.loc[few.index.repeat(500)].reset_index(drop=True)

    def fit(threads, data, **options):
        monkeypatch.setenv("MNPBRIDGE_THREADS", threads)
        with ignoring():
            results = mnp.MNProbit.from_formula("y ~ x + z", data, **options).fit(method)
        return pd.DataFrame({"mean": results.params, "sd": results.bse})

    repeated, weighted = fit("3", many), fit("1", few, freq_weights="count")
    assert_frame_equal(repeated, fit("1", many), check_exact=True)
    assert_allclose((repeated - weighted).div(weighted["sd"], axis=0), 0, atol=1e-4)


def test_levels_and_faults_that_appear_only_late_are_seen():
    data = simulate.cases(3000)
    data["g"] = pd.Categorical(data["g"], ["east", "north", "south", "void", "west"])
    data.loc[2950:, "g"] = "east"
    terms = mnp.MNProbit.from_formula("y ~ g", data).fit("mle").params["car"].index
    assert list(terms) == ["Intercept", "g[T.north]", "g[T.south]", "g[T.west]"]
    data.loc[2999, "x"] = -np.inf
    with pytest.raises(mnp.DataError, match="'x'"):
        mnp.MNProbit.from_formula("y ~ x", data)


def test_spread_in_chunks_is_that_of_all_rows():
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(1e6, 2, (200_000, 4)), rng.integers(1, 5, 200_000).astype(float)
    matrix[:, 2] = 0.1
    found, cov = column_stats.spread(matrix, weights), np.cov(matrix.T, aweights=weights, bias=True)
    assert_allclose(found.mean, np.average(matrix, 0, weights), rtol=1e-11)
    assert_allclose(found.sd, np.sqrt(np.diag(cov)) * [1, 1, 0, 1], rtol=1e-9)
    assert_array_equal([found.lowest, found.highest], [matrix.min(0), matrix.max(0)])
    products = column_stats.cross_products(matrix, weights, found.mean)
    assert_allclose(products / weights.sum(), cov, atol=1e-9)


@pytest.mark.parametrize("width", [1, 7, 40])
def test_kronecker_products_agree_with_dense_rows(width):
    rng = np.random.default_rng(width)
    covariates, roots = rng.normal(size=(700, width)), rng.normal(size=(700, 3, 3))
    rows = np.array([np.kron(np.eye(3), row) for row in covariates])
    inner, cov = roots @ roots.swapaxes(1, 2), np.cov(rng.normal(size=(3 * width, 200)))
    gram, projected = rows.swapaxes(1, 2) @ inner @ rows, rows @ cov @ rows.swapaxes(1, 2)
    assert_allclose(kronecker.gram(covariates, inner), gram.sum(axis=0), atol=1e-9)
    assert_allclose(kronecker.project(covariates, cov), projected, atol=1e-11)


def test_separation_is_found_just_where_a_programme_on_all_cases_finds_it():
    verdicts = []
    for count in (8, 12, 16, 24, 40, 80, 700):
        for rare in (0, 1, 2, 4, 30):
            y, x = simulated(count, 3, 3)
            y[:3] = range(3)
            if 0 < rare < count:
                x[:, 2] = np.arange(count) >= count - rare
            with ignoring():
                problem = mnp.MNProbit(y, x)._spec.problem
            rows = problem.rows().reshape(-1, problem.size)
            best = optimize.linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
            verdicts.append(-best.fun > 1e-6)
            assert (separation.separating_direction(problem) is not None) == verdicts[-1]
    assert 5 < sum(verdicts) < len(verdicts) - 5
