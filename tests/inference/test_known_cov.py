"""With a known Ω, simulation stands in for each case's moments only where it is as good."""

import functools

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp
from mnpbridge.inference import known_cov, mle
from mnpbridge.inference.laplace import mode, polish


@pytest.fixture
def as_if_slow(monkeypatch):
    monkeypatch.setattr(known_cov, "_SLOW_SECONDS", 0.0)
    monkeypatch.setattr(mle, "_SLOW_PASS", 0.0)


@functools.cache
def market():
    return simulate.offers(6000, modes=list("abcdef")).assign(who=lambda x: x["id"] % 300)


def assert_close(results, expected, shift, stretch):
    assert ((results.params - expected.params) / expected.bse).abs().max() < shift
    assert_allclose(results.bse, expected.bse, rtol=stretch)


@pytest.mark.parametrize("options", [{}, {"panel": "who"}], ids=str)
def test_laplace_stands_in_for_a_slow_ep(as_if_slow, options):
    model = simulate.from_long(market(), "chosen ~ price + time", **options)
    results, expected = model.fit(), model.fit("ep")
    assert results.method == "laplace"
    assert results.diagnostics.get("cov_type") == expected.diagnostics.get("cov_type")
    assert_close(results, expected, 0.04, 0.015)


@pytest.mark.parametrize("trouble", ["a rare level", "a far value"])
def test_a_skewed_posterior_is_left_to_ep_and_its_check(as_if_slow, trouble):
    long = market().query("id < 3100")
    rare = (long["id"] < 125) & (long["mode"] == "b")
    far = np.where(long["chosen"] & (long["id"] == 100), 3000.0, long["wifi"] == "yes")
    long = long.assign(odd=rare * 1.0 if trouble == "a rare level" else far)
    with ignoring(mnp.DataWarning):
        plain, odd = (simulate.from_long(long, f"chosen ~ price{x}") for x in ("", " + odd"))
    assert known_cov.plain_laplace(plain._spec.problem) is not None
    assert known_cov.plain_laplace(odd._spec.problem) is None


def test_a_small_problem_never_pays_for_the_attempt(monkeypatch):
    monkeypatch.delattr(mode, "find")
    model = simulate.from_long(market().query("id < 2100"), "chosen ~ price")
    assert (model.fit().method, model.fit("mle").method) == ("ep", "mle")


@pytest.mark.parametrize("options", [{}, {"panel": "who"}], ids=str)
def test_the_simulated_maximum_agrees_with_newtons(monkeypatch, options):
    sigma = 0.5 * np.eye(6) + 0.5 * np.kron(np.eye(3), np.ones((2, 2)))
    model = simulate.from_long(market().query("id < 1100"), error_cov=sigma, **options)
    expected = model.fit("mle")
    monkeypatch.setattr(mle, "_SLOW_PASS", 0.0)
    results = model.fit("mle")
    assert "draws_per_case" in results.diagnostics.keys() - expected.diagnostics.keys()
    assert_close(results, expected, 0.05, 0.015)


@pytest.mark.parametrize("tol", [1e-7, None])
def test_newton_takes_over_what_simulation_cannot_settle(as_if_slow, monkeypatch, tol):
    if tol is None:  # No noise is small enough, so the simulated fit has a doubt.
        monkeypatch.setattr(polish, "_NOISE", polish.Noise(0.15, 1e-12))
    results = simulate.from_long(market().query("id < 300")).fit("mle", tol=tol)
    assert results.converged
    assert "draws_per_case" not in results.diagnostics
