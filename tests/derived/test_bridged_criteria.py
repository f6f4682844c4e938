"""The evidence and loo() for an estimated Ω, against plain sampling from the prior."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from references import ignoring
from scipy import integrate

import mnpbridge as mnp
from benchmarks import markets
from benchmarks.evidence import Reference, Tiny, of_factors, of_three, standard_error
from mnpbridge.derived import comparison
from mnpbridge.inference import ep, point_posteriors
from mnpbridge.inference.error_spaces import Factored, Symmetric, Triangular
from mnpbridge.inference.laplace import (
    at_estimate,
    correction,
    density_ratio,
    guesses,
    ladder,
    left_out,
    likelihood,
    mode,
)

DATA = Tiny.simulated(40, 3)


@pytest.fixture(autouse=True)
def _short(monkeypatch):
    monkeypatch.setattr(ladder, "_AIMS", ((0.05, 0.0, 900),))
    monkeypatch.setattr(ladder, "_DRAWS", (96, 600))
    monkeypatch.setattr(ladder, "_FIRST_MOVES", (8, 32))
    monkeypatch.setattr(density_ratio, "_CHECKED", (6, 20))
    # The criteria must not need a good fit.
    monkeypatch.setattr(correction, "_PASSES", 100)
    monkeypatch.setattr(correction, "_SECONDS", 0.0)
    # More draws than these take longer than Python's own part in a pass.
    monkeypatch.setattr(likelihood, "_MOST_FREE_DRAWS", 16)


def quietly(model, method="laplace"):
    with ignoring():
        return model.fit(method, seed=0, draws=1200)


@functools.cache
def fitted(error_cov, method="laplace"):
    return quietly(DATA.model(error_cov), method)


@functools.cache
def reference(error_cov):
    return of_three(DATA, error_cov, 20_000)


def assert_evidence(results, truth, error, most=0.12):
    assert standard_error(results) <= most
    allowed = 3.5 * np.hypot(error, standard_error(results))
    assert results.log_evidence == pytest.approx(truth, abs=allowed)


def doctored(results, **members):
    estimates = results._estimates
    estimates = replace(estimates, posterior=replace(estimates.posterior, **members))
    return mnp.MNProbitResults(results.model, estimates, results.backend)


@pytest.mark.parametrize("classes", [2, 3, 6])
def test_both_coordinates_of_a_full_covariance_have_one_prior(classes):
    triangular, symmetric = Triangular(classes), Symmetric(classes)
    point = np.random.default_rng(0).normal(0, 0.3, triangular.count)
    steps = 1e-6 * np.eye(len(point))
    there, up, down = (
        symmetric.points_of(triangular.matrices(x))
        for x in (point[None], point + steps, point - steps)
    )
    expected = symmetric.log_prior(there[0])[0] + np.linalg.slogdet((up - down) / 2e-6)[1]
    assert triangular.log_prior(point)[0] == pytest.approx(expected, abs=1e-6)


def test_the_prior_of_the_loadings_is_normalised():
    space = Factored(4, 3, np.eye(5, 4))
    ones, total = np.ones(space.count), 0.0
    at_ones = space.log_prior(ones)[0]
    # It is a product over the parameters.
    for axis in np.eye(space.count):
        line = np.linspace(-8, 8, 201) + 1e-9
        density = [np.exp(space.log_prior(ones + (x - 1) * axis)[0] - at_ones) for x in line]
        total += np.log(integrate.simpson(density, x=line))
    assert at_ones + total == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
@pytest.mark.parametrize("error_cov", ["full", "diagonal"])
def test_three_alternatives(error_cov, method):
    results, truth = fitted(error_cov, method), reference(error_cov)
    assert_evidence(results, *truth.evidence())
    # An unlikely case has the most uneven weights.
    assert_allclose(results.loo().pointwise, truth.loo(), atol=0.03, rtol=0.1)
    assert results.loo().elpd == pytest.approx(truth.loo().sum(), abs=0.4)


@pytest.mark.parametrize(("classes", "factors"), [(5, 1), (6, 2)])
def test_the_mirror_images_of_the_loadings_count_once(classes, factors):
    data = Tiny.simulated(12, classes)
    with ignoring():
        results = quietly(data.model(mnp.Factors(factors)))
        assert_evidence(results, *of_factors(data, factors, 6000).evidence(), most=0.18)


def test_the_simulator_agrees_with_quadrature(monkeypatch):
    results = quietly(markets.simulate("full", 4, 2000).model("full"))
    truth = results.log_evidence, standard_error(results)
    monkeypatch.setattr(density_ratio, "_EXACT_SECONDS", 0.0)
    assert_evidence(simulated := doctored(results), *truth)
    assert isinstance(simulated._criteria._ladder.ratio, density_ratio.SimulatedRatio)


def test_weights_choice_sets_base_and_order():
    weights, offered = 1 + np.arange(40) % 2, np.ones((40, 3), bool)
    offered[::3][np.arange(14), (DATA.y[::3] + 1) % 3] = False
    table = DATA.table.assign(w=weights.repeat(3))[offered.ravel()][::-1]
    results = quietly(DATA.model("full", table, freq_weights="w", base=1))
    truth = Reference(of_three(DATA, "full", 30_000, offered).log_probs.repeat(weights, axis=1))
    assert_evidence(results, *truth.evidence())
    found = results.loo()
    assert_allclose(found.pointwise.sort_index(), truth.loo()[weights.cumsum() - 1], atol=0.15)
    assert found.elpd == pytest.approx(truth.loo().sum(), abs=0.4)


def test_by_person(monkeypatch):
    monkeypatch.setattr(ladder, "_DRAWS", (96, 2000))
    persons = np.arange(40) // 2
    panel = quietly(DATA.model("diagonal", DATA.table.assign(id=persons.repeat(3)), panel="id"))
    assert_evidence(panel, *reference("diagonal").evidence())
    assert_allclose(panel.loo().pointwise, reference("diagonal").loo(persons), atol=0.15)
    table = mnp.compare({"diagonal": panel, "full": fitted("full")})
    assert table["loo_method"].str.contains("one person at a time").all()
    assert table.loc["full", "elpd"] == pytest.approx(reference("full").loo(persons).sum(), abs=0.3)


def test_a_wall_that_no_draw_shows(monkeypatch):
    """The far case demands a positive coefficient, against all the others."""
    x = -DATA.x.copy()
    x[0] = 1e3 * np.eye(3)[DATA.y[0]]
    data = Tiny(x[:8], DATA.y[:8])
    with ignoring():
        model = data.model("diagonal")
    results, truth = quietly(model, "mcmc"), of_three(data, "diagonal", 40_000).loo()
    assert truth[0] < -2
    with ignoring():
        assert results.loo().pointwise[0] == pytest.approx(truth[0], abs=0.4)
    assert "refits" in results._criteria.loo().method
    monkeypatch.setattr(left_out, "_MOST_REFITS", 0)
    results._criteria._weighed.clear()
    with pytest.warns(mnp.AccuracyWarning, match="may be too optimistic, for 0:"):
        assert results.loo().pointwise[0] > -1


def test_rungs_make_up_for_a_poor_gaussian(monkeypatch):
    monkeypatch.setattr(density_ratio, "_WIDE", np.inf)
    guess = guesses.of(fitted("diagonal")._estimates.posterior)
    poor = guess._replace(mean=guess.mean + 2.5 * np.sqrt(np.diag(guess.cov)), cov=guess.cov / 2)
    monkeypatch.setattr(ladder, "_AIMS", ((0.1, 0.0, 3000),))
    found = ladder.Ladder(poor, lambda _: None)
    assert len(found.rungs) > 2 and found.error < 0.4
    assert found.log_evidence == pytest.approx(
        reference("diagonal").evidence()[0], abs=3.5 * found.error
    )


def test_ends_that_never_meet_are_warned_of(monkeypatch):
    monkeypatch.setattr(ladder, "_AIMS", ((0.05, 0.0, 0),))
    results = fitted("diagonal")
    far = doctored(results, centre=results._estimates.posterior.centre + [3, 0, 0])
    with pytest.warns(mnp.AccuracyWarning, match="simulation error of about"):
        _ = far.log_evidence


def test_a_fit_that_has_not_converged_is_warned_of():
    results = doctored(fitted("diagonal", "mcmc"), converged=False)
    with pytest.warns(mnp.AccuracyWarning, match="not converged, so log_evidence"):
        _ = results.log_evidence


def test_several_modes_are_warned_of(monkeypatch):
    find = mode.find
    monkeypatch.setattr(mode, "find", lambda *given: find(*given)._replace(rivals=[np.zeros(3)]))
    results = quietly(DATA.model("diagonal"))
    with pytest.warns(mnp.AccuracyWarning, match="several modes, and the draws may miss some"):
        _ = results.log_evidence


def test_the_same_after_saving(tmp_path):
    results = fitted("diagonal", "mcmc")
    results.save(tmp_path / "fit.mnp")
    loaded = mnp.load(tmp_path / "fit.mnp")
    pd.testing.assert_series_equal(loaded.loo().pointwise, results.loo().pointwise)
    assert loaded.log_evidence == pytest.approx(results.log_evidence, abs=1e-6)


@pytest.mark.parametrize(("truth", "seed"), [("independent", 0), ("full", 3)])
def test_compare_finds_the_structure(truth, seed, monkeypatch):
    monkeypatch.setattr(ladder, "_DRAWS", (96, 96))
    monkeypatch.setattr(ladder, "_AIMS", ((0.2, 0.0, 900),))
    market = markets.simulate(truth, 4, 2000, seed)
    fits = {x: quietly(market.model(x)) for x in ("independent", "diagonal", "full")}
    assert mnp.compare(fits)["log_evidence"].idxmax() == truth


def test_many_cases_with_a_known_covariance_need_no_ep(monkeypatch):
    model = markets.simulate("independent", 6, 250).model("independent")
    by_ep, results = quietly(model, "ep"), quietly(model)
    value, pointwise = by_ep.log_evidence, by_ep.loo().pointwise
    monkeypatch.setattr(comparison, "_EP_PASS_SECONDS", 0.0)
    monkeypatch.delattr(ep, "iterate")
    assert_evidence(results, value, 0.01)
    assert_allclose(results.loo().pointwise, pointwise, atol=0.02, rtol=0.02)
    assert results.loo().elpd == pytest.approx(pointwise.sum(), abs=0.4)


@pytest.mark.parametrize(
    ("structure", "method"),
    [("independent", "laplace"), ("full", "laplace"), ("factor", "laplace"), ("factor", "mle")],
)
def test_the_simulated_log_likelihood(structure, method, monkeypatch):
    results = _six(structure, method)
    estimates = results._estimates
    truth = estimates.spec.log_likelihood(estimates.mean, estimates.error_cov)
    monkeypatch.setattr(at_estimate, "_SLOW_SECONDS", 0.0)
    assert doctored(results).llf == pytest.approx(truth, abs=0.06)
    # The factors that are nearest to the mean of Ω.
    monkeypatch.setattr(at_estimate, "_ANY_SECONDS", 0.0)
    assert doctored(results).llf == pytest.approx(truth, abs=0.5)


def test_exports_with_factors(monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.setattr(at_estimate, "_SLOW_SECONDS", 0.0)
    results = _six("factor", "laplace")
    monkeypatch.setattr(point_posteriors, "_FEWEST_HELD", 400)
    results = doctored(results, count=400)
    found, spec = results.to_arviz(log_likelihood=True), results._estimates.spec
    frame = results.error_factor_frame()["mean"].unstack()
    assert_allclose(found.posterior["error_sd"].mean(["chain", "draw"]), frame["sd"])
    assert_allclose(
        found.posterior["error_loading"].mean(["chain", "draw"])[:, 0], frame["loading1"]
    )
    for chain, draw in [(0, 0), (3, 7)]:
        beta, error_cov = (found.posterior[x].values[chain, draw] for x in ("beta", "error_cov"))
        total = found.log_likelihood["choice"].values[chain, draw].sum()
        assert total == pytest.approx(spec.log_likelihood(beta, error_cov), abs=0.5)


@functools.cache
def _six(structure, method):
    return quietly(markets.simulate(structure, 6, 250, seed=1).model(structure), method)


@pytest.mark.r
def test_coda_gets_the_own_sds():
    results = fitted("diagonal", "mcmc")
    chains = list(results.to_r())
    names = list(chains[0].do_slot("dimnames")[1])
    means = pd.Series(np.vstack(list(map(np.array, chains))).mean(axis=0), names)
    assert_allclose(
        means[[f"error_sd[{j}]" for j in range(3)]], results.error_factor_frame()["mean"]
    )
