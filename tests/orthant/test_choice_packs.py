"""The simulators of whole choice probabilities, against the moments kernel and SciPy."""

import numpy as np
import pytest
from scipy import special

from mnpbridge.compiler import packs
from mnpbridge.compiler.jit import kernel
from mnpbridge.orthant import batch, common_factors, ghk, packed_normal
from mnpbridge.orthant.choice_packs import Choices
from mnpbridge.problem.contrasts import Contrasts


@kernel
def _functions(given, out):
    t, level = packs.get(given, 0), packs.get(given, 1)
    body, depth, hazard, tail = packed_normal.cdf(t)
    packs.put(out, 0, packed_normal.log(body) + depth)
    packs.put(out, 1, hazard)
    packs.put(out, 2, packed_normal.truncated_quantile(t, level, body, depth, tail))


def test_the_normal_distribution_has_single_precision():
    given, out = packs.zeros(2), packs.zeros(3)
    given[0] = np.linspace(-25, 8, packs.WIDTH)
    given[1] = np.random.default_rng(0).uniform(size=packs.WIDTH)
    _functions(given, out)
    t, level = given.astype(float)
    log_cdf = special.log_ndtr(t)
    hazard = np.exp(-(t**2) / 2 - log_cdf) / np.sqrt(2 * np.pi)
    expected = [log_cdf, hazard, -special.ndtri_exp(np.log(level) + log_cdf)]
    np.testing.assert_allclose(out, expected, rtol=5e-6, atol=5e-6)


def problem(classes, factors, count=70):
    """Some alternatives are off offer, and the first case chose a very poor one."""
    rng = np.random.default_rng(classes)
    parts = np.column_stack(
        [rng.uniform(0.7, 1.3, classes), rng.normal(0, 0.5, (classes, factors))]
    )
    utilities, chosen = rng.normal(size=(count, classes - 1)), rng.integers(classes, size=count)
    chosen[0], utilities[0, 0] = 0, -9.0
    available = rng.uniform(size=(count, classes)) < 0.85
    available[0] = available[np.arange(count), chosen] = True
    rivals = np.full((count, classes - 1), -1, np.int16)
    for i, row in enumerate(available):
        own = [j for j in np.flatnonzero(row) if j != chosen[i]]
        rivals[i, : len(own)] = sorted(own, key=lambda j: -np.append(utilities[i], 0)[j])
    weights = rng.uniform(1, 2, count)
    cases = Choices(utilities, chosen, rivals, np.arange(count), weights, np.zeros(count, int))
    return cases, Contrasts.of(chosen, available, classes, classes - 1), parts


def omega(parts):
    differences = np.eye(len(parts))[:-1] - np.eye(len(parts))[-1]
    return differences @ (np.diag(parts[:, 0] ** 2) + parts[:, 1:] @ parts[:, 1:].T) @ differences.T


ENGINES = {"ghk": (ghk.simulate, omega), "factors": (common_factors.simulate, lambda parts: parts)}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("classes", "factors"), [(2, 0), (4, 1), (5, 2), (9, 1)])
def test_probabilities_and_gradients(engine, classes, factors):
    (simulate, given), (cases, contrasts, parts) = ENGINES[engine], problem(classes, factors)

    def exact(utilities, parts):
        orthants = contrasts.orthants(contrasts.margins(utilities), contrasts.noise(omega(parts)))
        return batch.log_prob(orthants, batch.Effort(4096, 4096, 0.0))

    found = simulate(cases, given(parts), 4096, 0, 1)
    expected = exact(cases.utilities, parts)
    np.testing.assert_allclose(found.log_probs[1:], expected[1:], atol=4e-3)
    assert found.log_probs[0] == pytest.approx(expected[0], rel=5e-3)
    rng = np.random.default_rng(1)
    move, turn = (1e-3 * rng.normal(size=x.shape) for x in (cases.utilities, parts))
    slope = (exact(cases.utilities + move, parts) - exact(cases.utilities - move, parts)) / 2
    changes = (found.by_utilities * move).sum(axis=1)
    np.testing.assert_allclose(changes[1:], (cases.weights * slope)[1:], atol=2e-5)
    assert changes[0] == pytest.approx(cases.weights[0] * slope[0], abs=2e-4)
    slope = (exact(cases.utilities, parts + turn) - exact(cases.utilities, parts - turn)) / 2
    change = (found.by_errors[0] * (given(parts + turn) - given(parts - turn))).sum() / 2
    assert change == pytest.approx(cases.weights @ slope, rel=0.01, abs=2e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_few_draws_give_a_probability_without_bias(engine):
    (simulate, given), (cases, _, parts) = ENGINES[engine], problem(6, 1)
    cases = cases._replace(weights=np.empty(0))
    precise = simulate(cases, given(parts), 8192, 0, 0).log_probs
    runs = [simulate(cases, given(parts), 4, key, 0).log_probs for key in range(400)]
    ratios = np.exp(runs - precise)[:, 1:].mean(axis=1)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20 < 0.01


def test_a_rival_with_a_small_own_sd_does_not_hide_the_mass():
    cases, _, parts = problem(9, 1)
    parts[:3, 0] = 0.1
    cases = cases._replace(weights=np.empty(0))
    expected = ghk.simulate(cases, omega(parts), 8192, 0, 0).log_probs
    found = common_factors.simulate(cases, parts, 512, 0, 0).log_probs
    np.testing.assert_allclose(np.exp(found), np.exp(expected), atol=2e-3)
