from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulate import design, model_of

from mnpbridge.inference import ep
from mnpbridge.inference.ep import skewness


@pytest.mark.parametrize(("classes", "rarity"), [(2, 2.0), (3, 1.8), (6, 0.2)])
def test_cumulants_are_those_of_exact_draws(classes, rarity):
    given = design(60, 2, classes, constants=np.linspace(0, -rarity, classes))
    offered = (np.random.default_rng(1).random(given.offered.shape) < 0.9) | (
        np.arange(classes) < 2
    )
    offered[np.arange(60), given.y] = True
    model = model_of(replace(given, offered=offered, weights=1.0 + np.arange(60) % 3))
    results = model.fit("exact" if classes < 4 else "mcmc", draws=20_000, seed=0)
    expected = stats.skew(results.sample(20_000, seed=0))
    assert np.abs(expected).max() > 0.12
    # A skewness has the standard error √(6/N), and ours is right to first order.
    found = ep.checked(model._spec.problem)[2].skewness
    assert_allclose(found, expected, atol=4.5 * np.sqrt(6 / 20_000), rtol=0.15)


def test_the_correction_has_the_cumulants_with_and_without_their_tensor():
    model = model_of(design(150, 3, 3, constants=[0, 0, -1.5]))
    cumulants = skewness.Cumulants(ep.iterate(model._spec.problem)[1])
    white = np.random.default_rng(0).standard_normal((400_000, 6))
    correction = cumulants.correction(white)
    assert_allclose(cumulants.correction(white[:5]), correction[:5], atol=3e-4)
    assert_allclose(correction.mean(axis=0), 0, atol=2e-3)
    assert_allclose(stats.skew(white + correction), cumulants.along(np.eye(6))[0], atol=0.02)
