import numpy as np
import pandas as pd
import pytest
import simulate
import two_parameters as two
from numpy.testing import assert_allclose
from references import ignoring
from scipy import special, stats

import mnpbridge as mnp
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.inference.mcmc import case_segments, random_tastes, simulated_likelihood
from mnpbridge.inference.mixed.likelihood import Likelihood
from mnpbridge.inference.mixed.space import FlatSpace, RootSpace, Space

DATA = simulate.thinned(simulate.panel(14, 14, modes=list("abcde")))
ALL = {"random": ["Intercept", "price", "time"], "error_cov": "full"}


def panel_of(data=DATA, **options):
    with ignoring():
        return simulate.from_long(data, "chosen ~ price + wifi | 1 | time", **options)._spec.panel


def assert_is_gradient(function, point, gradient, rng):
    for direction in 1e-6 * rng.normal(size=(3, len(point))):
        change = (function(point + direction) - function(point - direction)) / 2
        assert gradient @ direction == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("kind", [Space, RootSpace, FlatSpace])
@pytest.mark.parametrize(
    "options", [{"panel": "person"}, {"panel": "person", "random_cov": "full"}]
)
def test_the_gradient_is_that_of_the_value(kind, options):
    panel, rng = panel_of(**ALL, **options), np.random.default_rng(0)
    surface = Surface(Likelihood(panel), kind.of(panel))
    point = rng.uniform(0.2, 0.6, surface.space.size)
    surface.adapt(0.9 * point)
    gradient = surface.evaluate(point).gradient
    assert_is_gradient(lambda x: surface.evaluate(x).value, point, gradient, rng)


def test_the_exact_route_agrees_with_the_simulated_one():
    panel = panel_of(simulate.thinned(simulate.panel(9, modes=list("abcd"))), **ALL)
    likelihood, space = Likelihood(panel), Space.of(panel)
    natural, jacobian = space.tangent(np.random.default_rng(0).normal(-0.1, 0.2, space.size))
    exact = likelihood.evaluate(natural, 16, 0)
    assert likelihood.is_exact
    likelihood.is_exact = False
    likelihood.adapt(natural)
    found = likelihood.evaluate(natural, 2**14, 0)
    assert_allclose(found.log_probs, exact.log_probs, atol=0.03)
    assert_allclose(jacobian @ found.gradients, jacobian @ exact.gradients, atol=0.05, rtol=0.05)


@pytest.mark.long
def test_the_chains_gradient_is_that_of_their_value():
    panel, rng = panel_of(**ALL, panel="person", random_cov="full"), np.random.default_rng(0)
    likelihood, space = Likelihood(panel), Space.of(panel)
    point = rng.normal(0, 0.3, space.size + len(panel) * len(panel.groups))
    likelihood.adapt(space.natural(point[None, : space.size])[0])
    (run,) = likelihood.runs
    target = case_segments.arrange(panel.problem, point[: space.coefficients], np.eye(4) + 1)
    (tastes,) = random_tastes.for_chains(panel, target, run.sums, 1)
    work, gradient = simulated_likelihood.scratch(target, 1), np.zeros(len(point))

    def value(at):
        return simulated_likelihood.log_density(target, tastes, at, gradient, 0, work)

    value(point)
    assert_is_gradient(value, point, gradient.copy(), rng)


@pytest.mark.parametrize("kind", [Space, RootSpace])
def test_the_prior_integrates_to_one(kind):
    options = {"random": ["Intercept", "price"], "random_cov": "full", "error_cov": "full"}
    model = simulate.from_long(simulate.panel(), "chosen ~ price", panel="person", **options)
    space, rng = kind.of(model._spec.panel), np.random.default_rng(0)
    parts = [stats.norm()] * 3 + [stats.t(4, 0, 0.7)] * 2
    sds = stats.t(4, 0.5, 0.9) if kind is Space else stats.gamma(4, scale=0.35)
    parts += [sds] * 3 + [stats.t(5, 0, 0.7)] * 3
    points = np.column_stack([part.rvs(6000, random_state=rng) for part in parts])
    logs = np.array([space.log_prior(point)[0] for point in points])
    ratios = np.exp(logs - sum(x.logpdf(y) for x, y in zip(parts, points.T, strict=True)))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))
    assert ratios.std() < 2


@pytest.mark.parametrize("sd", [0.0, 0.3, 8.0])
def test_loglike_against_quadrature(sd, monkeypatch):
    monkeypatch.setattr(two, "NODES", nodes := np.linspace(-8, 8, 4001))
    monkeypatch.setattr(two, "WEIGHTS", stats.norm.pdf(nodes) * 0.004)
    table = two.data(60).copy()
    table.loc[3, "x"] = 40.0
    expected = np.log(two.by_node(table, 0.4, sd).sum(axis=1)).sum()
    with pytest.warns(mnp.DataWarning, match="Outliers"):
        model = two.model(table.sample(frac=1, random_state=0))
    found = model.loglike([0.4], random_sd={"x": sd})
    assert found == pytest.approx(expected, abs=0.04)


@pytest.mark.long
def test_a_long_panel_of_many_alternatives_against_quadrature():
    rng, nodes = np.random.default_rng(0), np.linspace(-6, 6, 241)
    x = rng.normal(size=(600, 6))
    choice = (x * np.repeat([0.2, 1.5], 300)[:, None] + rng.normal(size=x.shape)).argmax(axis=1)
    data = pd.DataFrame(x).add_prefix("x.").assign(y=choice, id=np.arange(600) // 300)
    gaps = np.sort(x[np.arange(600), choice, None] - x + 1e9 * np.eye(6)[choice])[:, :5]
    errors, weights = np.polynomial.hermite_e.hermegauss(40)
    slopes = 0.8 + 0.5 * nodes
    cases = [special.ndtr(b * gaps[:, :, None] + errors).prod(axis=1) @ weights for b in slopes]
    logs = np.log(np.array(cases) / weights.sum()).reshape(-1, 2, 300).sum(axis=2)
    expected = special.logsumexp(logs + np.log(0.05 * stats.norm.pdf(nodes))[:, None], axis=0)
    model = mnp.MNProbit.from_wide("y ~ x | 0", data, panel="id", random="x")
    assert model.loglike([0.8], random_sd=[0.5]) == pytest.approx(expected.sum(), abs=0.04)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "needs random_sd"),
        ({"random_sd": [1, 1, 1]}, "needs random_corr"),
        ({"random_sd": [1, -1, 1], "random_corr": np.eye(3)}, "negative"),
        ({"random_sd": {"price": 1}, "random_corr": np.eye(3)}, "no value for"),
        ({"random_sd": {"time": 1}, "random_corr": np.eye(3)}, "not random"),
        ({"random_sd": [1, 1, 1], "random_corr": 2 * np.eye(3)}, "not a matrix of correlations"),
    ],
)
def test_loglike_checks_the_spreads(given, message):
    options = {"panel": "person", "random": ["Intercept", "price"]}
    with pytest.raises(mnp.DataError, match=message):
        simulate.from_long(simulate.panel(), "chosen ~ price", **options).loglike(
            [0, 0, 0], **given
        )
