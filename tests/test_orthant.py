import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import ORTHANTS
from scipy import stats

import mnpbridge as mnp
from benchmarks import two_factors
from mnpbridge import orthant


def worst_errors(found, mean, cov):
    sd = np.sqrt(np.diag(cov))
    return np.abs((found.mean - mean) / sd).max(), np.abs(
        (found.cov - cov) / np.outer(sd, sd)
    ).max()


def limits(dim):
    return (
        (1e-7, 1e-6, 1e-6) if dim <= 3 else (1e-2, 2e-3, 1e-2) if dim <= 9 else (1e-2, 1e-2, 5e-2)
    )


def assert_draws_match(draws, mean, cov):
    assert (draws > 0).all()
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(np.diag(cov) / len(draws))).max() < 4.5
    squares = (draws - mean) ** 2
    error = squares.std(axis=0) / np.sqrt(len(draws))
    assert np.abs((squares.mean(axis=0) - np.diag(cov)) / error).max() < 4.5


@pytest.mark.parametrize("case", ORTHANTS, ids=lambda case: f"{case['kind']}-{case['dim']}")
def test_reference_moments_and_draws(case):
    truth, (log_limit, mean_limit, cov_limit) = case["truth"], limits(case["dim"])
    found = orthant.moments(case["mean"], case["cov"])
    mean_error, cov_error = worst_errors(found, truth["mean"], np.array(truth["cov"]))
    assert mean_error < mean_limit
    assert cov_error < cov_limit
    assert abs(found.log_prob - truth["log_prob"]) < log_limit
    assert abs(orthant.log_prob(case["mean"], case["cov"]) - truth["log_prob"]) < log_limit
    assert_draws_match(
        orthant.sample(case["mean"], case["cov"], 20_000, 1), truth["mean"], truth["cov"]
    )


@pytest.mark.parametrize("dim", [2, 3, 4, 6, 9])
@pytest.mark.parametrize("floor", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("distance", [1, 3, 20])
def test_both_sides_of_a_bound_add_up_to_the_problem_without_it(dim, floor, distance):
    """The laws of total probability, expectation and variance, on inputs of every kind."""
    rng, count = np.random.default_rng(dim), 500 if dim <= 3 else 4
    loadings = rng.normal(size=(count, dim, dim - 1))
    cov = loadings @ loadings.swapaxes(1, 2) + floor * np.eye(dim)
    mean = distance * rng.normal(size=(count, dim)) * np.sqrt(np.einsum("nii->ni", cov))
    flip = np.r_[-1, np.ones(dim - 1)]
    sides = orthant.moments(mean, cov), orthant.moments(mean * flip, cov * np.outer(flip, flip))
    whole = orthant.moments(mean[:, 1:], cov[:, 1:, 1:])
    total = np.logaddexp(sides[0].log_prob, sides[1].log_prob)
    shares = [np.exp(side.log_prob - total)[:, None] for side in sides]
    mixed = sum(share * side.mean[:, 1:] for share, side in zip(shares, sides, strict=True))
    variance = sum(
        share * (np.einsum("nii->ni", side.cov)[:, 1:] + (side.mean[:, 1:] - mixed) ** 2)
        for share, side in zip(shares, sides, strict=True)
    )
    expected, (log_limit, mean_limit, cov_limit) = np.einsum("nii->ni", whole.cov), limits(dim)
    assert_allclose(total, whole.log_prob, atol=log_limit, rtol=1e-12)
    assert np.abs((mixed - whole.mean) / np.sqrt(expected)).max() < mean_limit
    assert np.abs(variance / expected - 1).max() < cov_limit


def test_four_dimensions_are_exact_outside_the_tails():
    rng, count = np.random.default_rng(0), 300
    loadings, mean = rng.uniform(-1.2, 1.2, (count, 4, 2)), rng.normal(0.3, 1.5, (count, 4))
    mean[::50] -= 9  # These go to another route, in the midst of the batch.
    found = orthant.moments(mean, loadings @ loadings.swapaxes(1, 2) + np.eye(4))
    central = np.flatnonzero(found.log_prob > np.log(1e-5))
    assert 250 < len(central) < count
    for i in central:
        for ours, truth in zip(found, two_factors.moments(mean[i], loadings[i]), strict=True):
            assert_allclose(ours[i], truth, rtol=0, atol=1e-8)


@pytest.mark.parametrize("dim", [2, 3, 5, 12, 40])
def test_exchangeable_closed_form(dim):
    assert orthant.log_prob(np.zeros(dim), np.eye(dim) + 1) == pytest.approx(
        -np.log(dim + 1), abs=1e-9
    )


@pytest.mark.parametrize("rho", [-0.999999, -0.9, 0.3, 0.9995, 0.999999])
def test_sheppards_formula(rho):
    prob = 0.25 + np.arcsin(rho) / (2 * np.pi)
    found = orthant.moments([0, 0], [[1, rho], [rho, 1]])
    assert found.log_prob == pytest.approx(np.log(prob), abs=1e-8)
    assert_allclose(found.mean, (1 + rho) / (2 * np.sqrt(2 * np.pi) * prob), rtol=1e-7)


@pytest.mark.parametrize("dim", [2, 3, 5])
@pytest.mark.parametrize("rho", [-0.999999, 0.0, 0.999999])
@pytest.mark.parametrize("bound", [0.0, -1000.0, 1000.0])
def test_extreme_inputs_agree_with_draws_or_are_refused(dim, rho, bound):
    scale, cov = np.geomspace(1e-2, 1e2, dim), np.eye(dim)
    cov[0, 1] = cov[1, 0] = rho
    mean, cov = np.r_[bound, np.zeros(dim - 1)] * scale, cov * np.outer(scale, scale)
    if rho < 0 and bound < 0:
        for call in (orthant.moments, lambda *given: orthant.sample(*given, 10)):
            with pytest.raises(mnp.DataError, match="too far from the mean"):
                call(mean, cov)
        return
    found = orthant.moments(mean, cov)
    assert_draws_match(orthant.sample(mean, cov, 20_000, 2), found.mean, found.cov)


def test_draws_have_the_right_distribution_and_no_memory():
    draws = orthant.sample([-2.0, 0.5], np.diag([1.0, 4.0]), 50_000, seed=3)
    assert stats.kstest(draws[:, 0], stats.truncnorm(2, np.inf, -2, 1).cdf).pvalue > 0.001
    assert stats.kstest(draws[:, 1], stats.truncnorm(-0.25, np.inf, 0.5, 2).cdf).pvalue > 0.001
    assert abs(np.corrcoef(draws[1:, 0], draws[:-1, 0])[0, 1]) < 4 / np.sqrt(len(draws))


@pytest.mark.parametrize("dim", [2, 5])
def test_batches_broadcast(dim):
    rng = np.random.default_rng(0)
    mean, root = rng.normal(size=(4, 1, dim)), rng.normal(size=(3, dim, 2 * dim))
    cov = root @ root.swapaxes(1, 2)
    found, one = orthant.moments(mean, cov), orthant.moments(mean[2, 0], cov[1])
    assert [each.shape for each in found] == [(4, 3), (4, 3, dim), (4, 3, dim, dim)]
    assert_allclose(found.cov[2, 1], one.cov, atol=1e-10)
    draws = orthant.sample(mean, cov, 5000, seed=0)
    assert draws.shape == (5000, 4, 3, dim)
    assert_draws_match(draws[:, 2, 1], one.mean, one.cov)
    assert orthant.moments(np.zeros((0, dim)), cov[0]).mean.shape == (0, dim)


def test_draws_do_not_depend_on_the_threads(monkeypatch):
    def draw(threads):
        monkeypatch.setenv("MNPBRIDGE_THREADS", threads)
        return orthant.sample(-np.ones(20), np.eye(20) + 0.5, 100_000, seed=4)

    assert_array_equal(draw("1"), draw("3"))


@pytest.mark.parametrize(
    ("mean", "cov", "message"),
    [
        ([0, np.nan], np.eye(2), "mean holds nan"),
        ([0, 0], [[1, 0], [0, np.inf]], "cov holds inf"),
        ([0, 0], np.eye(3), "shape"),
        (np.zeros((2, 2)), np.ones((3, 1, 1)) * np.eye(2), "broadcast"),
        ([0, 0], [[1, 0.5], [0.1, 1]], "not symmetric"),
        ([0, 0], np.ones((2, 2)), "singular"),
        ([0, 0], [[1, 0], [0, -1]], "variance -1"),
        (["a", "b"], np.eye(2), "real numbers"),
    ],
)
def test_bad_input_is_named(mean, cov, message):
    for call in (orthant.moments, orthant.log_prob, lambda *given: orthant.sample(*given, 1)):
        with pytest.raises(mnp.DataError, match=message):
            call(mean, cov)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[1, 1], [1, 1]], "singular"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        (-np.eye(2), "variance"),
    ],
)
def test_one_bad_matrix_among_many_is_found(bad, message):
    cov = np.tile(np.eye(2), (5000, 1, 1))
    cov[4321] = bad
    with pytest.raises(mnp.DataError, match=message):
        orthant.moments(np.zeros(2), cov)
