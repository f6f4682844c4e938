import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references import ORTHANTS, ignoring
from scipy import special, stats
from simulate import QUICK, SEEDS, covariance

import mnpbridge as mnp
from benchmarks import two_factors
from mnpbridge import orthant
from mnpbridge.orthant import rejection, tilt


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


def ill_scaled(dim, decades, count):
    """Problems whose covariances have condition numbers up to 1e12."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        root = rng.normal(size=(dim, dim)) * 10 ** rng.uniform(-decades, decades, dim)
        cov = root @ root.T
        yield rng.normal(size=dim) * np.sqrt(np.diag(cov)) * 2, cov


@pytest.mark.parametrize(("dim", "decades"), [(2, 2), (3, 2), (4, 1.5), (8, 1.5), (30, 1)])
def test_the_saddle_point_is_found_for_ill_scaled_covariances(dim, decades):
    """There, and only there, each coordinate's proposal is centred on its own bound."""
    for mean, cov in ill_scaled(dim, decades, 300 if dim < 30 else 20):
        proposal, log_bound = tilt.find(mean, cov)
        if log_bound > -1e6:
            bound, saddle = proposal.vectors[[tilt.BOUND, tilt.SADDLE]]
            hazard = np.sqrt(2 / np.pi) / special.erfcx(-saddle / np.sqrt(2))
            point = np.linalg.solve(proposal.factor, saddle + hazard - bound)
            assert np.abs(proposal.factor.T @ hazard - point).max() < 0.05


def test_ill_scaled_draws_alone_and_in_a_batch_match_plain_rejection():
    mean, cov = list(ill_scaled(4, 1.5, 223))[-1]
    plain = mean + np.random.default_rng(1).normal(size=(2**20, 4)) @ np.linalg.cholesky(cov).T
    kept = plain[(plain > 0).all(axis=1)]
    assert orthant.log_prob(mean, cov) == pytest.approx(
        np.log(len(kept) / len(plain)), abs=4.5 / np.sqrt(len(kept))
    )
    alone, batched = orthant.sample(mean, cov, 5000, 1), orthant.sample([mean] * 2, cov, 5000, 1)
    for draws in (alone, batched[:, 1]):
        assert stats.ks_2samp(draws, kept).pvalue.min() > 1e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_ill_scaled_draws_match_quadrature(dim):
    means, covs = map(np.array, zip(*ill_scaled(dim, 1.5, 100), strict=True))
    found, draws = orthant.moments(means, covs), orthant.sample(means, covs, 2000, 1)
    white = (draws - found.mean) / np.sqrt(np.einsum("nii->ni", found.cov))
    assert np.abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(2000)


def test_draws_keep_their_digits_where_the_tilt_is_enormous():
    """So far out, z is exponential with rates −S⁻¹m, which here are 1e9."""
    cov, mean = np.array([[1, 1e-9 - 1], [1e-9 - 1, 1]]), np.array([-1.0, -1.0])
    rates = -np.linalg.solve(cov, mean)
    draws = orthant.sample(mean, cov, 20_000, 1) * rates
    assert stats.kstest(draws, "expon").pvalue.min() > 1e-3
    assert abs(np.corrcoef(draws.T)[0, 1]) < 4.5 / np.sqrt(20_000)


def test_a_wasteful_order_is_replaced_and_draws_stay_exact():
    problems = [each for each in ill_scaled(5, 2, 300) if tilt.find(*each)[1] > -1e6]
    mean, cov = min(problems, key=lambda each: rejection.Sampler(*each).forecast().log_acceptance)
    (first, usual), (_, best) = tilt.find(mean, cov), tilt.find_best(mean, cov)
    assert best < usual - 2
    in_usual_order = np.empty((300, 5))
    passed, _ = rejection._draw(first, 1, 0, 10**8, in_usual_order, *rejection._scratch(5))
    assert passed >= 300
    for draws in (
        orthant.sample(mean, cov, 4000, 1),
        orthant.sample([mean] * 2, cov, 4000, 1)[:, 0],
    ):
        assert stats.ks_2samp(draws, in_usual_order).pvalue.min() > 1e-3


def by_conditioning(mean, cov, panels=400):
    """log P and the mean, by a fine rule over the first coordinate."""
    sd, (nodes, weights) = np.sqrt(cov[0, 0]), np.polynomial.legendre.leggauss(8)
    width = (max(mean[0], 0) + 8 * sd) / panels
    first = (width * (np.arange(panels)[:, None] + (nodes + 1) / 2)).ravel()
    slope = cov[1:, 0] / cov[0, 0]
    rest = orthant.moments(
        mean[1:] + np.outer(first - mean[0], slope), cov[1:, 1:] - np.outer(slope, cov[0, 1:])
    )
    mass = np.tile(weights, panels) * width / 2 * stats.norm.pdf(first, mean[0], sd)
    mass *= np.exp(rest.log_prob)
    return np.log(mass.sum()), mass @ np.column_stack([first, rest.mean]) / mass.sum()


@pytest.mark.parametrize(("dim", "floor"), [(2, 1e-4), (3, 1e-4), (3, 1e-6), (4, 1e-4), (4, 1e-6)])
def test_nearly_singular_covariances_keep_their_accuracy(dim, floor):
    rng = np.random.default_rng(dim)
    for _ in range(3):
        root = rng.normal(size=(dim, dim - 1))
        mean, cov = rng.uniform(0.2, 1, dim), root @ root.T + floor * np.eye(dim)
        found, (log_prob, centre) = orthant.moments(mean, cov), by_conditioning(mean, cov)
        assert found.log_prob == pytest.approx(log_prob, abs=1e-7)
        assert np.abs((found.mean - centre) / np.sqrt(np.diag(found.cov))).max() < 1e-6


def test_rounding_is_not_taken_for_variance_in_a_thin_corner():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3000, 3, 1))
    covs = root @ root.swapaxes(1, 2) + 2e-7 * np.eye(3)
    found = orthant.moments(3e-4 * rng.normal(size=(3000, 3)), covs)
    is_corner = np.abs(np.sign(root).sum(axis=(1, 2))) == 1
    is_corner &= np.abs(root).min(axis=(1, 2)) > 0.1
    assert np.einsum("nii->ni", found.cov[is_corner]).min() > 0
    assert np.einsum("nii->ni", found.cov[is_corner]).max() < 1e-4


def test_exact_draws_under_a_very_wide_prior():
    """The classes are separated, so the evidence is nearly the prior's share of a cone."""
    rng = np.random.default_rng(8)
    x = rng.normal(size=(8, 2))
    y = (x @ rng.normal(size=(2, 3)) + rng.normal(size=(8, 3))).argmax(axis=1)
    with ignoring():
        wide, wider = (
            mnp.MNProbit(y, x, prior=prior).fit("exact", sampler="tilting", seed=1)
            for prior in (1e3, 1e5)
        )
    assert wider.diagnostics["acceptance_rate"] > 0.7
    assert wider.log_evidence == pytest.approx(wide.log_evidence, abs=4.5 / np.sqrt(4000))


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
