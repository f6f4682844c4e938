"""Exact draws: their accuracy, the choice of a sampler, and refusals."""

import numpy as np
import pytest
import references
import simulate
from numpy.testing import assert_allclose
from references import POSTERIORS, assert_within_monte_carlo_error, model
from simulate import small

import mnpbridge as mnp
from mnpbridge.inference.exact import envelope
from mnpbridge.numerics import chains


@pytest.mark.parametrize(
    ("name", "sampler"),
    [(name, "tilting") for name in ("tiny", "binary", "iris_separated", "wide")]
    + [(name, "envelope") for name in ("tiny", "binary", "travel_correlated", "travel_long")],
)
def test_exact_draws(name, sampler):
    results = model(name).fit("exact", sampler=sampler, draws=8000, seed=1)
    assert results.diagnostics["sampler"] == sampler
    assert_within_monte_carlo_error(results, name, 8000)
    assert results.log_evidence == pytest.approx(POSTERIORS[name]["log_evidence"], abs=0.1)
    in_order = results._estimates.posterior.draws
    white = (in_order - in_order.mean(axis=0)) / in_order.std(axis=0)
    for lag in (1, 2, 7):
        assert np.abs((white[lag:] * white[:-lag]).mean(axis=0)).max() < 4.5 / np.sqrt(8000)
    assert chains.effective_size(in_order[None]).min() > 6000


@pytest.mark.parametrize(("count", "width"), [(400, 12), (20_000, 12)])
def test_hopeless_exact_draws_are_refused_with_a_forecast(count, width):
    rng = np.random.default_rng(0)
    model = mnp.MNProbit(rng.integers(4, size=count), rng.normal(size=(count, width)))
    with pytest.raises(
        mnp.TooExpensiveError, match=r"forecast to take .* s, .*'ep', 'mcmc' or 'pfm'"
    ):
        model.fit("exact")


def test_exact_takes_the_cheaper_sampler():
    assert small(2000).fit("exact", seed=0, draws=500).diagnostics["sampler"] == "envelope"
    assert references.model("wide").fit("exact", seed=0).diagnostics["sampler"] == "tilting"


def test_a_violated_envelope_is_an_error(monkeypatch):
    honest = envelope.Envelope._evaluate

    def tilted(self, thetas, with_gradient):
        value, gradient = honest(self, thetas, with_gradient)
        return value, 1.5 * gradient

    monkeypatch.setattr(envelope.Envelope, "_evaluate", tilted)
    with pytest.raises(FloatingPointError, match="exceeds its tangent"):
        small().fit("exact", sampler="envelope", seed=0)


def test_envelope_with_six_classes_agrees_with_ep():
    model = mnp.MNProbit.from_long(
        "chosen ~ price | 0", simulate.offers(60, modes=list("abcdef")), "id", "mode"
    )
    exact, ep = model.fit("exact", sampler="envelope", seed=0), model.fit("ep")
    assert ((exact.params - ep.params) / ep.bse).abs().max() < 4 / np.sqrt(4000)
    assert exact.log_evidence == pytest.approx(ep.log_evidence, abs=0.03)


def test_a_prior_too_wide_for_tilting_is_left_to_the_envelope():
    model = small(prior=1e9)
    results, mle = model.fit(seed=0), model.fit("mle")
    assert results.diagnostics["sampler"] == "envelope"
    assert_allclose(results.bse, mle.bse, rtol=0.1)
    with pytest.raises(mnp.DataError, match="singular to working precision"):
        model.fit("exact", sampler="tilting")
