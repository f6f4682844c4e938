"""Predictions and effects of many classes, against cubature and against running every draw."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import ignoring

import mnpbridge as mnp
from mnpbridge.derived import effects, probabilities, probability_intervals
from mnpbridge.derived.effects import many_classes
from mnpbridge.derived.many_classes import predictions, simulation
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.posteriors.estimates import JointEstimates
from mnpbridge.posteriors.parameter_cloud import Cloud, FactorCloud

CLASSES, BASE = 8, 2


def fit(kind, count=12, width=0.02, step=0.0, tiny=1.0):
    """Class 0 is rare. Case 0 has a far price, case 1 a single option, and others lack some."""
    rng = np.random.default_rng(0)
    price, offered = rng.normal(size=(count, CLASSES)), rng.random((count, CLASSES)) < 0.85
    choice = np.arange(count) % CLASSES
    price[0, 3], offered[0], offered[1] = -15.0, True, False
    offered[np.arange(count), choice] = True
    case, alt = np.nonzero(offered)
    table = {"id": case, "alt": alt, "price": price[offered], "y": alt == choice[case]}
    with ignoring():
        model = mnp.MNProbit.from_long(
            "y ~ price", pd.DataFrame(table), "id", "alt", base=BASE, error_cov="full"
        )
    parts = np.column_stack([rng.uniform(0.7, 1.3, CLASSES), rng.normal(0, 0.5, CLASSES)])
    parts[3, 0] *= tiny
    centre = np.concatenate([[-4.0], rng.normal(0, 0.4, CLASSES - 2), [-1.0], parts.ravel()])
    white = np.eye(len(centre)) * step if step else rng.normal(size=(100, len(centre)))
    values = centre + width * np.vstack([0 * centre, white, -white])
    parts = values[:, CLASSES:].reshape(-1, CLASSES, 2)
    sigma = parts[:, :, :1] ** 2 * np.eye(CLASSES) + parts[:, :, 1:] * parts[:, None, :, 1]
    differences = np.eye(CLASSES)[:-1] - np.eye(CLASSES)[-1]
    cloud = Cloud(values[:, :CLASSES], differences @ sigma @ differences.T, step)
    estimates = JointEstimates(model._spec, SimpleNamespace())
    vars(estimates)["cloud"] = cloud if kind == "full" else FactorCloud(**vars(cloud), parts=parts)
    return estimates, model._spec.data.design, model._spec.data.coefficients


@pytest.mark.parametrize(
    ("kind", "tiny", "most_for_ghk"),
    [("full", 1, 40), ("factors", 1, 40), ("factors", 1e-3, 40), ("factors", 1e-3, 0)],
)
def test_probabilities_are_those_of_cubature(kind, tiny, most_for_ghk, monkeypatch):
    monkeypatch.setattr(simulation, "_MOST_FOR_GHK", most_for_ghk)
    estimates, design, layout = fit(kind, step=0.2, tiny=tiny)
    centre, found = estimates.cloud.central(), probabilities.predictive(estimates, design)
    expected = np.exp(probabilities.log_probabilities(design, layout, centre, Points(2048))[0])
    assert_allclose(found, expected, atol=1e-3)
    assert_allclose(found, expected, rtol=0.05, atol=1e-12)
    assert_allclose(found.sum(axis=1), 1)
    assert_array_equal(found > 0, design.available)


@pytest.mark.parametrize("kind", ["full", "factors"])
@pytest.mark.parametrize(("width", "step"), [(0.02, 0.0), (0.15, 0.0), (0.02, 1.0)])
def test_intervals_are_those_of_the_whole_cloud(kind, width, step):
    estimates, design, layout = fit(kind, width=width, step=step)
    design, cloud = design.take(slice(1, 6)), estimates.cloud
    logs = simulation.over_cloud(design, layout, cloud, slice(None), Points(512), 0)[0]
    expected = np.stack(cloud.spread(np.exp(logs), 0.1), axis=1)
    found = probability_intervals.of_probabilities(estimates, design, 0.1)
    errors = np.abs(found - expected) / (expected[:, 1:2] + 1e-5)
    assert (errors.max(axis=(0, 2)) < [0.15, 0.1, 0.3, 0.3]).all()
    assert_allclose(found[:, 0], probabilities.predictive(estimates, design))


@pytest.mark.parametrize("kind", ["full", "factors"])
def test_a_case_depends_neither_on_its_row_nor_on_the_threads(kind, monkeypatch):
    estimates, design, _ = fit(kind, count=30)
    found, rows = predictions.predict(estimates, design, 0.05), np.arange(30)[::-2]
    assert np.isfinite(found).all()
    monkeypatch.setenv("MNPBRIDGE_THREADS", "1")
    assert_array_equal(predictions.predict(estimates, design, 0.05), found)
    assert_allclose(predictions.predict(estimates, design.take(rows), 0.05), found[rows], 1e-6)


def test_long_work_is_forecast(monkeypatch):
    monkeypatch.setattr(simulation, "_LONG_SECONDS", 0.0)
    with pytest.warns(mnp.SlowWarning, match="Predicting 12 cases"):
        probabilities.predictive(*fit("factors", step=0.2)[:2])


@pytest.mark.parametrize("kind", ["full", "factors"])
def test_effects_are_differences_of_probabilities(kind, monkeypatch):
    estimates, design, layout = fit(kind, count=100, step=1.0)
    cloud, moved = estimates.cloud, []
    for shift in (0.02, -0.02):
        shared = design.shared + shift * (np.arange(CLASSES) == BASE)[:, None]
        other = type(design)(design.case, shared, design.specific, design.available)
        points = Points(64, np.arange(100))
        logs = simulation.over_cloud(other, layout, cloud, slice(None), points, 0)[0]
        moved.append(np.exp(logs).mean(axis=1))
    expected = cloud.spread((moved[0] - moved[1]) / 0.04, 0.05)
    found = effects.marginal_effects(estimates, "overall", "dydx", None).summary_frame()
    own = found.xs(f"price[{BASE}]", level="term")
    assert_allclose(own["mean"], expected.mean, rtol=0.02, atol=2e-5)
    assert_allclose(own["sd"], expected.sd, rtol=0.1, atol=2e-6)
    monkeypatch.setattr(many_classes, "_MOST_CASES", 32)
    with pytest.warns(mnp.AccuracyWarning, match="sample of the cases"):
        sampled = effects.marginal_effects(estimates, "overall", "dydx", None).summary_frame()
    assert_allclose(sampled["mean"], found["mean"])
    assert np.median(sampled["sd"] / found["sd"]) == pytest.approx(1, abs=0.25)
