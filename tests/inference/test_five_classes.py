"""Five classes are exact but for their far tails, which the tight tolerances must survive."""

import itertools

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp
from mnpbridge.inference.exact import envelope
from mnpbridge.orthant import batch, cubature


def model(kind, count=400, seed=0, **options):
    rng = np.random.default_rng(seed)
    root, price = 0.35 * rng.normal(size=(5, 5)), rng.normal(size=(count, 5))
    sigma = root @ root.T + 0.6 * np.eye(5)
    utility = rng.multivariate_normal(np.zeros(5), sigma, count) - price
    chosen = (utility - [0, 0, 0, 0, 9 * (kind == "rare")]).argmax(axis=1)
    chosen[:5] = range(5)
    if kind == "rare":
        chosen[5] = 4
    if kind == "far":
        price[[50, 51, 52], chosen[50:53]] = 7.5
    case, alt = np.divmod(np.arange(5 * count), 5)
    table = pd.DataFrame({"id": case, "alt": alt, "price": price.ravel(), "y": alt == chosen[case]})
    return mnp.MNProbit.from_long("y ~ price", table, "id", "alt", **{"error_cov": sigma} | options)


def test_only_the_far_tails_are_simulated():
    cov = np.array([[[2, 1, 0.5, 0], [1, 2, 1, 0.5], [0.5, 1, 2, 1], [0, 0.5, 1, 2]]])
    assert batch.is_exact(cov) and envelope.applies(model("plain")._spec.problem)
    assert not batch.is_simulated(batch.Batch(np.zeros((1, 4)), cov))
    assert batch.is_simulated(batch.Batch(np.full((1, 4), -8.0), cov))


@pytest.mark.parametrize("kind", ["plain", "far", "rare"])
@pytest.mark.parametrize("method", ["ep", "pfm", "mle"])
@pytest.mark.filterwarnings("ignore::mnpbridge.AccuracyWarning")
def test_the_default_tolerance_is_tight_and_is_met(method, kind):
    default, tight = (model(kind).fit(method, **tol) for tol in ({}, {"tol": 1e-8}))
    assert default.converged
    assert ((default.params - tight.params) / tight.bse).abs().max() < 3e-5


@pytest.mark.parametrize("options", [{"error_cov": "full"}, {"random": ["price"]}], ids=str)
def test_far_values_leave_a_covariance_estimable(options):
    results = model("far", 1200, seed=10, **options).fit("mle", seed=0)
    assert results.converged and "draws_per_person" not in results.diagnostics


def test_ep_settles_for_less_where_simulated_moments_jump(monkeypatch):
    given, integrate, signs = model("far"), cubature.integrate, itertools.cycle([1, -1])
    smooth = given.fit("ep")

    def jumping(mean, *rest):
        return integrate(mean + 1e-3 * next(signs), *rest)

    monkeypatch.setattr(cubature, "integrate", jumping)
    results = given.fit("ep")
    assert results.converged and results.diagnostics["iterations"] < 50
    assert ((results.params - smooth.params) / smooth.bse).abs().max() < 2e-3
    with pytest.warns(ConvergenceWarning):
        given.fit("ep", tol=1e-5, maxiter=50)
