import numba
import numpy as np
import pytest
import ranked
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from mnpbridge.orthant import batch, interval, rankings, tiers
from mnpbridge.problem.contrasts import Contrasts

SHAPES = [(1, 2, 1), (2, 2), (3, 2), (1, 3, 1), (2, 2, 1), (2, 1, 3), (1, 5, 1), (3, 3, 3), (5, 5)]


def problem(sizes, count=4, spread=1.0):
    rng = np.random.default_rng(sum(sizes))
    ranks = np.array([rng.permutation(np.repeat(range(len(sizes)), sizes)) for _ in range(count)])
    utilities, contrasts = rng.normal(0, spread, ranks.shape), Contrasts.of_ranks(ranks, 0)
    return utilities, ranks, contrasts, contrasts.margins(utilities[:, 1:] - utilities[:, :1])


def correlated(others):
    root = np.random.default_rng(0).normal(size=(others, others + 4))
    return root @ root.T / others


@pytest.mark.parametrize("sizes", SHAPES, ids=str)
def test_probabilities_are_those_of_a_grid(sizes):
    utilities, ranks, contrasts, margins = problem(sizes)
    cases = contrasts.orthants(margins, contrasts.noise(np.eye(sum(sizes) - 1) + 1))
    tolerance = 3e-4 if sum(sizes) <= 5 else 0.02
    found = batch.log_prob(cases, batch.Effort(4096, 4096, 0.0))
    assert_allclose(found, ranked.log_probs(utilities, ranks), atol=tolerance)


@pytest.mark.parametrize("sizes", [(1, 2, 1), (2, 3), (1, 4, 1), (3, 3)], ids=str)
def test_moments_with_any_covariance_are_those_of_rejection(sizes):
    utilities, ranks, contrasts, margins = problem(sizes, 1, 0.3)
    error_cov, rng = correlated(sum(sizes) - 1), np.random.default_rng(0)
    draws = rng.multivariate_normal(utilities[0, 1:] - utilities[0, 0], error_cov, 400_000)
    every = np.column_stack([np.zeros(len(draws)), draws])
    better, worse = np.nonzero(ranks[0][:, None] < ranks[0])
    kept = draws[(every[:, better] > every[:, worse]).all(axis=1)] @ contrasts.matrices[0].T
    found, error = batch.moments(contrasts.orthants(margins, contrasts.noise(error_cov))), 4.5
    error /= np.sqrt(len(kept))
    assert abs(found.log_prob[0] - np.log(len(kept) / len(draws))) < error + 0.01
    assert (np.abs(found.mean[0] - kept.mean(axis=0)) < (error + 0.01) * kept.std(axis=0)).all()
    assert_allclose(found.cov[0], np.cov(kept.T), atol=2 * error * kept.var(axis=0).max())


@pytest.mark.parametrize("spread", [1.0, 40.0])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 3, 2), (3, 1, 2), (1, 4, 1)], ids=str)
def test_gradients_are_those_of_the_estimate_even_in_the_tails(sizes, spread):
    _, _, contrasts, margins = problem(sizes, spread=spread)
    cases = contrasts.rankings(margins, correlated(sum(sizes) - 1), np.arange(4))
    tilts, rng = rankings.find_tilts(cases), np.random.default_rng(1)
    _, by_mean, by_cov = rankings.simulate(cases, tilts, 128, 0, 2)
    step, turn = rng.normal(size=margins.shape), rng.normal(size=cases.cov.shape) / spread
    turn += turn.swapaxes(1, 2)
    up, down = (
        rankings.simulate(
            cases._replace(mean=margins + h * step, cov=cases.cov + h * turn), tilts, 128, 0, 0
        )[0]
        for h in (1e-6, -1e-6)
    )
    expected = (by_mean * step).sum(axis=1) + (by_cov * turn[cases.which]).sum(axis=(1, 2))
    assert_allclose((up - down) / 2e-6, expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("sizes", [(1,) * 20, (1, 28, 1)], ids=["complete", "best and worst"])
def test_tilts_tame_long_rankings(sizes):
    _, _, contrasts, margins = problem(sizes, 1, 0.0)
    cases = contrasts.rankings(margins, np.eye(sum(sizes) - 1) + 1, np.arange(1))
    truth = special.gammaln(np.add(sizes, 1)).sum() - special.gammaln(sum(sizes) + 1)
    assert abs(rankings.simulate(cases, rankings.find_tilts(cases), 1024, 0, 0)[0] - truth) < 0.05


def test_orthants_are_the_rankings_with_as_many_constraints_as_margins():
    ranks = np.random.default_rng(0).integers(-1, 4, (400, 6))
    ranks = np.where(
        ranks < 0, -1, stats.rankdata(np.where(ranks < 0, 9, ranks), "dense", axis=1) - 1
    )
    contrasts = Contrasts.of_ranks(ranks, 2)
    constraints = ((ranks[:, :, None] + 1 == ranks[:, None]) & (ranks[:, :, None] >= 0)).sum((1, 2))
    assert (contrasts.by_case(contrasts.inequalities().sizes) == constraints).all()
    is_orthant = constraints == contrasts.by_case(contrasts.sizes)
    assert (contrasts.by_case(tiers.is_orthant(contrasts.tiers)) == is_orthant).all()
    assert 0.2 < is_orthant.mean() < 0.8


def test_intervals_are_scipys_however_far_out():
    low = np.array([-1.0, -9, 0.5, 3, 29, 31, 500, -40.001, -3, -80])
    high = low + [2, 30, 1e-4, 1, 5, 0.01, 1, 0.001, 0.5, 20]
    level, log_probs, x = np.linspace(0.02, 0.97, 10), np.empty(10), np.empty(10)

    @numba.njit
    def run(low, high, level, log_probs, x):
        interval.log_probs(low, high, level, len(low), log_probs, x)
        interval.quantiles(low, high, len(low), x)

    run(low, high, level, log_probs, x)
    truth = stats.truncnorm(low, high)
    assert_allclose(x, truth.isf(level), rtol=1e-9)
    assert_allclose(log_probs, stats.norm.logpdf(x) - truth.logpdf(x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("spread", [1.0, 3.0, 40.0])
@pytest.mark.parametrize("sizes", [(2, 3, 2), (3, 3), (1, 4, 1), (1,) * 6], ids=str)
def test_tilts_hold_for_strong_correlations_and_far_values(sizes, spread):
    """No probability exceeds that of the half-space through the region's nearest point."""
    utilities, _, contrasts, margins = problem(sizes, 8, spread)
    error_cov, every = correlated(sum(sizes) - 1), contrasts.inequalities()
    cases, root = (
        contrasts.rankings(margins, error_cov, np.arange(8)),
        np.linalg.cholesky(error_cov),
    )
    tilts = rankings.find_tilts(cases)
    few, many = (rankings.simulate(cases, tilts, draws, 0, 0)[0] for draws in (512, 8192))
    assert_allclose(few, many, atol=0.03 if spread == 1 else 0.4)
    for rows, own, found in zip(every.by_case(every.matrices), utilities, many, strict=True):
        distance = optimize.nnls((rows @ root).T, -np.linalg.solve(root, own[1:] - own[0]))
        nearest = np.linalg.norm(distance[0] @ rows @ root)
        assert -45 < found + nearest**2 / 2 < 0
