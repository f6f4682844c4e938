import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose, assert_array_equal
from references import ignoring

import mnpbridge as mnp
from mnpbridge.compiler import fused
from mnpbridge.numerics import stacks

COUNT = fused.FEWEST_CASES + 3


def _formula(scale, matrices, others, vectors):
    inverse, log_det = stacks.invert(matrices)
    solved = 1.0 - stacks.apply(inverse, vectors) / scale
    return solved, log_det, stacks.sandwich(others, -matrices), np.log(abs(vectors))


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5])
def test_fused_formula_agrees_with_numpy(dim):
    rng = np.random.default_rng(dim)
    matrices, values = rng.normal(size=(COUNT, dim, dim)), rng.normal(size=(7, dim, dim))
    matrices[0] = np.eye(dim)[::-1]  # Every pivot but a middle one needs a swap.
    which, vectors = rng.integers(7, size=COUNT, dtype=np.int8), rng.normal(size=(dim, COUNT)).T
    found = fused.run(_formula, 0.5, matrices, fused.Lookup(values, which), vectors)
    sign, log_det = np.linalg.slogdet(matrices)
    expected = (
        1 - 2 * np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0],
        np.where(sign > 0, log_det, np.nan),
        -np.einsum("nab,nbc,ndc->nad", values[which], matrices, values[which]),
        np.log(np.abs(vectors)),
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def _swap(left, right):
    return right * 2.0, left + right


@pytest.mark.parametrize("count", [5, COUNT])
def test_results_may_overwrite_the_operands(count):
    left, right = np.random.default_rng(0).normal(size=(2, count, 2))
    expected = _swap(left, right)
    fused.run(_swap, left, right, out=(left, right))
    assert_array_equal([left, right], expected)


@pytest.mark.parametrize(
    "target", [np.empty((COUNT, 3)), np.empty((2, COUNT)).T, np.empty((COUNT, 2), np.float32)]
)
def test_an_unfit_target_is_refused(target):
    with pytest.raises(ValueError, match="contiguous doubles"):
        fused.run(_swap, np.ones((COUNT, 2)), np.ones((COUNT, 2)), out=[target])


@pytest.mark.parametrize("count", [5, COUNT])
def test_a_lookup_beyond_its_values_is_refused(count):
    lookup = fused.Lookup(np.ones((3, 2)), np.arange(count) % 4)
    with pytest.raises(IndexError):
        fused.run(_swap, lookup, np.ones((count, 2)))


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
