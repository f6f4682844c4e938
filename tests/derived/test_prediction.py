import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from scipy import stats
from simulate import CASES_120, LONG, from_long, quick_fit

import mnpbridge as mnp


def test_prediction_averages_over_the_covariance():
    results = from_long(error_cov="full").fit(seed=0, draws=1000)
    draws, case = results.to_arviz().posterior, LONG[LONG["id"] == 100]
    beta, omega = draws["beta"].values.reshape(-1, 5), draws["error_cov"].values.reshape(-1, 2, 2)
    prices, income = case["price"].to_numpy(), case["income"].iloc[0]
    utilities = beta[:, [0, 2]] + income * beta[:, [1, 3]] + beta[:, [4]] * (prices[1:] - prices[0])
    expected = np.exp(mnp.orthant.log_prob(-utilities, omega)).mean()
    assert results.predict(case).loc[100, "bus"] == pytest.approx(expected, abs=1e-9)


def test_predictions_are_the_shares_of_simulated_choices():
    results, rng = quick_fit("y ~ x", data=CASES_120.head(25)), np.random.default_rng(0)
    beta = results.sample(400_000, seed=1).to_numpy()
    utility = np.column_stack([0 * beta[:, 0], beta[:, ::2] + 1.5 * beta[:, 1::2]])
    shares = np.bincount((utility + rng.normal(size=utility.shape)).argmax(axis=1)) / len(beta)
    assert_allclose(
        results.predict({"x": [1.5]}).iloc[0], shares, atol=4 * 0.5 / np.sqrt(len(beta))
    )


@pytest.mark.long
def test_intervals_cover_at_their_rate():
    """The truth is simulate.cases: at x = 1 outside the west, the utilities are 0, 0.8 and −0.5."""

    def truth(x):
        return stats.multivariate_normal(cov=np.eye(2) + 1).cdf([0.8 * x, 1.3 * x])

    slope, repeats, hits = (truth(1.01) - truth(0.99)) / 0.02, 200, np.zeros(2)
    for seed in range(repeats):
        results = quick_fit("y ~ x", data=simulate.cases(120, seed).query("g != 'west'"))
        band = results.get_prediction({"x": [1.0]}).summary_frame().iloc[0]
        effect = results.get_margeff({"x": 1.0}).summary_frame().loc[("car", "x")]
        hits += [
            band["lower", "car"] < truth(1) < band["upper", "car"],
            effect["lower"] < slope < effect["upper"],
        ]
    assert np.abs(hits / repeats - 0.95).max() < 3 * np.sqrt(0.95 * 0.05 / repeats)
