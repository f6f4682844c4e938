"""The Laplace approximation against long chains, and on the inputs that defeat its shortcuts."""

import json
import warnings

import factor_errors
import numpy as np
import pandas as pd
import pytest
import references
from references import ignoring
from scipy import special

import mnpbridge as mnp
from benchmarks import laplace_promise, markets
from mnpbridge.inference import mcmc
from mnpbridge.inference.laplace import mode, self_check
from mnpbridge.inference.laplace.likelihood import Likelihood
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.inference.point_posteriors import balanced

CHAINS = json.loads(laplace_promise.RECORD.read_text())["models"]
FAILS = "fails its own check"


def fitted(model):
    """And whether its check fails."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        results = model.fit("laplace")
    return results, any(FAILS in str(each.message) for each in seen)


def model_of(table, formula="y ~ a + b", error_cov="full", **options):
    with ignoring():
        return mnp.MNProbit.from_wide(formula, table, error_cov=error_cov, **options)


def assert_close(results, other, shift=0.06, stretch=0.04):
    (mean, sd), (other_mean, other_sd) = map(laplace_promise.moments, (results, other))
    assert np.abs((mean - other_mean) / other_sd).max() < shift
    assert np.abs(sd / other_sd - 1).max() < stretch


@pytest.mark.parametrize("name", ["travel", "detergent", "fishing", "canada"])
def test_on_real_data_it_is_right_or_says_so(name):
    references.dataset(f"{name}.csv")
    results, warns = fitted(laplace_promise.MODELS[f"{name}, full"]())
    shift, stretch, is_off = laplace_promise.errors(results, CHAINS[f"{name}, full"])
    assert warns or not is_off
    assert warns or name != "travel"
    assert shift < 0.5  # Even with a warning it is no nonsense.
    assert stretch < 0.35


@pytest.mark.parametrize(
    "design",
    [
        "full, L = 3, n = 600",
        "full, L = 4, n = 1,500",
        "diagonal, L = 7, n = 1,500",
        "independent, L = 7, n = 300",
    ],
)
def test_on_simulated_data_it_passes_its_check_and_keeps_its_promise(design):
    results = laplace_promise.MODELS[f"simulated, {design}"]().fit("laplace")
    shift, stretch, is_off = laplace_promise.errors(results, CHAINS[f"simulated, {design}"])
    assert not is_off, (shift, stretch)


@pytest.mark.long
def test_with_a_factor_it_keeps_its_promise_against_importance_sampling():
    """Each of 40 cases comes many times, so that plain quadrature can weigh every draw."""
    market, rng = markets.simulate("independent", 7, 40), np.random.default_rng(0)
    parts = np.column_stack([np.linspace(0.8, 1.2, 7), 1.2 * np.cos(np.arange(7))])
    x, y = np.tile(market.x, (7, 1, 1)), np.repeat(np.arange(7), 40)
    shares = np.exp(factor_errors.log_probs(market.constants + x @ markets.SLOPES, y, parts))
    counts = rng.multinomial(500, (shares.reshape(7, 40) / shares.reshape(7, 40).sum(0)).T)
    table = markets.Market(x, y, None, None).table.assign(count=counts.T.ravel())
    results = model_of(table, error_cov=mnp.Factors(1), freq_weights="count").fit("laplace")
    posterior, white = results._estimates.posterior, balanced(3000, 20, rng)
    points = posterior.centre + 1.1 * white @ posterior.joint_root.T
    cloud = posterior.cloud_of(results.model._spec.basis, points, rng)
    logs = np.square(white).sum(axis=1) / 2 + [posterior.space.log_prior(u)[0] for u in points]
    for i, (beta, drawn) in enumerate(zip(cloud.beta, cloud.parts, strict=True)):
        utilities = np.append(0, beta[:6]) + x @ beta[6:]
        logs[i] += table["count"] @ factor_errors.log_probs(utilities, y, np.roll(drawn, 1, 0), 24)
    weights = special.softmax(logs)
    covs = cloud.error_covs
    values = np.hstack([cloud.beta, np.einsum("sjj->sj", covs), covs[:, *np.triu_indices(6, 1)]])
    mean = weights @ values
    sd = np.sqrt(weights @ np.square(values - mean))
    found = laplace_promise.moments(results)[:, : len(mean)]
    assert weights @ weights < 1e-3
    assert np.abs((found[0] - mean) / sd).max() < 0.1
    assert np.abs(found[1] / sd - 1).max() < 0.05


def test_fit_takes_it_where_the_check_holds_and_else_mcmc():
    assert markets.simulate("full", 3, 2000).model("full").fit().method == "laplace"
    with ignoring():
        results = laplace_promise.MODELS["travel, full"]().fit(draws=400, seed=0)
    assert results.method == "mcmc"
    assert "Laplace approximation cannot be trusted" in " ".join(str(results.summary()).split())


def test_fit_warns_where_the_check_fails_and_mcmc_would_be_slow(monkeypatch):
    monkeypatch.setattr(mcmc, "LONG_SECONDS", 0.0)
    with pytest.warns(mnp.AccuracyWarning, match=FAILS):
        assert laplace_promise.MODELS["travel, full"]().fit().method == "laplace"


def test_neither_the_order_of_the_rows_nor_the_threads_matter(monkeypatch):
    table = markets.simulate("full", 4, 25_000).table  # Enough for a search on a sample.
    results = model_of(table).fit("laplace")
    assert_close(model_of(table.sort_values(["y", "a.0"])).fit("laplace"), results)
    monkeypatch.setenv("MNPBRIDGE_THREADS", "3")
    assert model_of(table).fit("laplace").params.equals(results.params)


def test_weights_are_repeated_rows_at_the_cost_of_one(monkeypatch):
    table = markets.simulate("full", 4, 500).table.assign(count=np.arange(500) % 9 + 1)
    repeated = model_of(table.loc[table.index.repeat(table["count"])]).fit("laplace")
    sizes, evaluate = set(), Likelihood.evaluate

    def watched(self, *arguments, **options):
        sizes.add(len(self.problem))
        return evaluate(self, *arguments, **options)

    monkeypatch.setattr(Likelihood, "evaluate", watched)
    assert_close(model_of(table, freq_weights="count").fit("laplace"), repeated)
    assert sizes == {500}


def test_simulation_leaves_no_bias_at_ten_million_cases():
    """With the expected counts as weights, the likelihood is highest at the truth itself."""
    market = markets.simulate("full", 4, 40)
    utilities = (market.constants + market.x @ markets.SLOPES) @ (np.eye(4) - np.eye(4)[0]).T[:, 1:]
    rows = []
    for chosen in range(4):
        contrasts = np.delete(np.eye(4)[chosen] - np.eye(4), chosen, axis=0)[:, 1:]
        cov = np.tile(contrasts @ market.error_cov @ contrasts.T, (40, 1, 1))
        shares = np.exp(mnp.orthant.log_prob(utilities @ contrasts.T, cov))
        rows.append(market.table.assign(y=chosen, count=np.round(250_000 * shares)))
    table = pd.concat(rows, ignore_index=True).query("count > 0")
    assert np.abs(market.gaps(model_of(table, freq_weights="count").fit("laplace"))).max() < 0.15


@pytest.mark.parametrize("count", [3000, 25_000])
def test_a_level_of_three_cases_is_not_missed(count):
    """All choose alike, which makes a wall. The search's sample holds hardly any of them."""
    table = markets.simulate("full", 3, count).table
    table["rare"] = 1.0 * table.index.isin(table.index[table["y"] == 1][:3])
    assert fitted(model_of(table, "y ~ a + b | rare"))[1]


def test_one_far_value_is_not_missed():
    """A term without effect, whose sign one case fixes: half a Gaussian."""
    table = markets.simulate("full", 3, 3000).table
    for j in range(3):
        table[f"c.{j}"] = np.random.default_rng(j).normal(size=3000)
    table.loc[0, f"c.{table['y'][0]}"] = 3000.0
    assert fitted(model_of(table, "y ~ a + b + c", prior=1.0))[1]


def test_two_signs_of_a_factor_are_one_mode():
    problem = markets.simulate("factor", 12, 8000).model("factor")._spec.problem
    assert not mode.find(problem, Space.estimated(problem, None), lambda _: None, 500).rivals


def test_one_factor_for_two_equal_nests_has_two_modes():
    """Each alternative loads on the first factor or the second, in equal shares of either sign."""
    market, rng = markets.simulate("independent", 12, 6000), np.random.default_rng(1)
    loadings = 1.5 * np.repeat([[1, 0], [-1, 0], [0, 1], [0, -1]], 3, axis=0)
    utility = market.x @ markets.SLOPES + rng.normal(size=(6000, 12))
    y = (utility + rng.normal(size=(6000, 2)) @ loadings.T).argmax(axis=1)
    # Each case comes again with the nests exchanged, so that neither mode is the higher.
    twins = markets.Market(
        np.vstack([market.x, np.roll(market.x, 6, axis=1)]), np.append(y, (y + 6) % 12), None, None
    )
    problem = twins.model("factor")._spec.problem
    assert mode.find(problem, Space.estimated(problem, None), lambda _: None, 500).rivals


def test_of_many_alternatives_each_has_an_equal_part_in_the_check():
    problem = markets.simulate("factor", 61, 6000).model("factor")._spec.problem
    space = Space.estimated(problem, None)
    point = np.random.default_rng(0).normal(size=(1, space.errors.count))
    checked = np.isin(space.errors.matrices(point)[0], self_check._covariances(space, point))
    counts = (checked | checked.T).sum(axis=0)
    assert counts.min() == counts.max() > 3


@pytest.mark.parametrize(
    ("structure", "classes"), [("full", 5), ("diagonal", 8), ("factor", 5), ("factor", 9)]
)
def test_the_gradient_is_the_slope_of_the_value(structure, classes):
    problem = markets.simulate(structure, classes, 200).model(structure)._spec.problem
    space, rng = Space.estimated(problem, None), np.random.default_rng(0)
    surface, (point, step) = (
        Surface(Likelihood(problem, space.errors), space),
        rng.normal(0, 0.1, (2, space.size)),
    )
    surface.adapt(point)
    surface.draws = 1024
    up, down = (surface.evaluate(point + side * 0.05 * step).value for side in (1, -1))
    assert (up - down) / 0.1 == pytest.approx(surface.evaluate(point).gradient @ step, abs=0.03)
