import functools
import json
import os
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import simulate
import two_parameters as two
from numpy.testing import assert_allclose
from references import FOLDER, dataset, ignoring
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp
from benchmarks import calibration, panel_promise
from mnpbridge.inference import mcmc, taste_parameters

PANELS = {case["name"]: case for case in json.loads((FOLDER / "panels.json").read_text())}
BHAT = json.loads((FOLDER / "pybhatlib.json").read_text())


@functools.cache
def reference_model(name):
    case = PANELS[name]
    data = dataset(case["data"])
    data = data.query(case["query"]) if "query" in case else data
    options = {key: case[key] for key in ("prior", "panel", "random", "random_cov")}
    return mnp.MNProbit.from_wide(case["formula"], data, **case["wide"], **options)


def ours_and_truth(results, name):
    case, spreads = PANELS[name], results.random_frame()
    pairs = [f"corr({x['between'][0][1]}, {x['between'][1][1]})" for x in case["random_corr"]]
    spreads = spreads.loc[[f"sd({x['term']})" for x in case["random_sd"]] + pairs]
    ours = pd.concat([results.summary_frame(), spreads], ignore_index=True)
    truth = pd.DataFrame(case["coefficients"] + case["random_sd"] + case["random_corr"])
    ids = [person["id"] for person in case["persons"]]
    mean, sd = (np.array([x[key] for x in case["persons"]]) for key in ("mean", "sd"))
    shift = np.abs((results.individual_params.loc[ids] - mean) / sd).max(axis=None)
    return ours, truth, shift, np.abs(results.individual_bse.loc[ids] / sd - 1).max(axis=None)


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.long
def test_the_default_fit_keeps_its_promise(name):
    results = reference_model(name).fit(seed=0)
    assert results.method == ("mcmc" if name == "electricity_few" else "laplace")
    ours, truth, shift, stretch = ours_and_truth(results, name)
    assert max(((ours["mean"] - truth["mean"]) / truth["sd"]).abs().max(), shift) < 0.15
    assert max((ours["sd"] / truth["sd"] - 1).abs().max(), stretch) < 0.06


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.long
def test_mcmc_is_within_monte_carlo_error(name):
    options = {"chains": 2, "draws": 1000, "warmup": 100}
    results = reference_model(name).fit("mcmc", seed=0, **options)
    ours, truth, shift, stretch = ours_and_truth(results, name)
    assert ((ours["mean"] - truth["mean"]).abs() < 4 * np.hypot(ours["mcse"], truth["mcse"])).all()
    sd_error = np.hypot(truth["sd"] / np.sqrt(ours["ess_tail"].clip(upper=1000)), truth["mcse"])
    assert ((ours["sd"] - truth["sd"]).abs() < 4 * sd_error).all()
    # The persons' draws are not kept, so their error is judged by the slowest parameter's.
    assert max(shift, stretch) < 3.5 / np.sqrt(results.diagnostics["ess_bulk_min"])


@pytest.mark.long
def test_calibration_catches_a_wrong_prior_of_the_correlations(monkeypatch):
    monkeypatch.setattr(taste_parameters, "prior_powers", lambda groups: np.full(len(groups), 16.0))
    assert calibration.p_value("mcmc, panel", 60) < 1e-4


@pytest.mark.parametrize(("persons", "method"), [(12, "mcmc"), (400, "laplace")])
@pytest.mark.long
def test_two_parameters_against_a_grid(persons, method):
    table, grid = two.data(persons), two.grid(persons)
    results = two.model(table).fit(seed=0, draws=12_000)
    assert results.method == method
    found = [(results.params.iloc[0], results.bse.iloc[0]), results.random_sd.iloc[0, :2]]
    for (mean, sd), values in zip(found, (grid.mean, grid.sd), strict=True):
        true_mean, true_sd = grid.moments(values)
        assert abs(mean - true_mean) < 0.05 * true_sd
        assert sd == pytest.approx(true_sd, rel=0.04)
    assert results.log_evidence == pytest.approx(grid.log_evidence, abs=0.05)
    assert_allclose(results.loo().pointwise, grid.loo(), atol=0.03)
    own = grid.of_persons(lambda beta: beta)
    spread = np.sqrt(grid.of_persons(np.square) - own**2)
    assert np.abs((results.individual_params.iloc[:, 0] - own) / spread).max() < 0.06
    assert_allclose(results.individual_bse.iloc[:, 0], spread, rtol=0.05)
    new = pd.DataFrame({"id": np.arange(persons), "x": 1.5})
    expected = grid.of_persons(lambda beta: special.ndtr(1.5 * beta / np.sqrt(2)))
    assert_allclose(results.predict(new, individual=True)[1], expected, atol=0.015)
    stranger = grid.mass @ special.ndtr(1.5 * grid.mean / np.sqrt(2 + (1.5 * grid.sd) ** 2))
    assert_allclose(results.predict(new.head(1))[1], stranger, atol=0.006)


def test_maximum_likelihood_against_quadrature():
    table = two.data(400)

    def loss(point):
        return -np.log(two.by_node(table, *point).sum(axis=1)).sum()

    best = optimize.minimize(loss, [1.0, 1.0])
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best.x, loss))))
    results = two.model(table).fit("mle")
    found = np.array([results.summary_frame().iloc[0, :2], results.random_sd.iloc[0, :2]])
    assert np.abs((found[:, 0] - best.x) / errors).max() < 0.04
    assert_allclose(found[:, 1], errors, rtol=0.03)
    assert results.llf == pytest.approx(-best.fun, abs=0.04)
    assert results.aic == pytest.approx(4 + 2 * best.fun, abs=0.08)


@pytest.mark.parametrize("errors", ["iid", "full"])
def test_a_random_coefficient_raises_the_likelihood_as_in_pybhatlib(errors):
    options = {"base": BHAT["base"], "error_cov": "full" if errors == "full" else None}
    fixed, random = (fit for fit in BHAT["fits"] if fit["errors"] == errors)
    for theirs in (fixed, random):
        model = mnp.MNProbit.from_wide(
            BHAT["formula"], dataset("commute.csv"), "_", random=theirs["random"], **options
        )
        results = model.fit("mle").rescale(*BHAT["rescale"])
        assert results.llf == pytest.approx(theirs["llf"], abs=2e-3)
        assert_allclose(results.params, list(theirs["coefficients"].values()), atol=5e-3)
        assert_allclose(results.error_cov, theirs["differenced_cov"], atol=1e-2)
    assert results.random_sd["mean"].item() == pytest.approx(random["random_sd"]["OVTT"], abs=5e-3)
    assert random["llf"] > fixed["llf"] + 20


@pytest.mark.long
def test_with_sds_near_zero_the_fit_is_the_plain_one():
    data = simulate.panel(60, 30, sd=0.0)
    plain = simulate.from_long(data, "chosen ~ price + time").fit("ep")
    model = simulate.from_long(data, "chosen ~ price + time", panel="person", random="price")
    results = model.fit(seed=0)
    assert results.method == "mcmc"
    assert "near zero" in results.diagnostics["chosen_because"]
    assert results.random_sd["upper"].item() < 0.3
    assert ((results.params - plain.params) / plain.bse).abs().max() < 0.3
    assert_allclose(results.bse, plain.bse, rtol=0.12)
    assert model.loglike(plain.params, random_sd=0) == pytest.approx(plain.llf, abs=0.03)
    assert results.log_evidence < plain.log_evidence
    with pytest.warns(mnp.AccuracyWarning, match="fails its own check.*near zero"):
        model.fit("laplace")


def test_an_sd_whose_maximum_is_zero_keeps_a_standard_error():
    table = two.data(60, 0.0).assign(y=lambda x: np.arange(len(x)) % 3 > 0, x=1.0)
    table = table.assign(y=table["y"].astype(int))
    with pytest.warns(mnp.AccuracyWarning, match="SD of zero"):
        results = two.model(table).fit("mle")
    plain = two.model(table, panel=None, random=None).fit("mle")
    assert_allclose(results.params, plain.params, atol=0.01)
    assert results.llf == pytest.approx(plain.llf, abs=1e-3)
    sd, error, lower, upper = results.random_sd.iloc[0]
    assert (sd, lower) == (pytest.approx(0, abs=0.01), 0)
    assert 0.05 < error < upper


def test_persons_who_always_choose_alike_have_no_maximum():
    table = two.data(60).assign(x=1.0, y=lambda x: x["id"] % 2)
    with pytest.raises(mnp.DataError, match="rises for ever"):
        two.model(table).fit("mle")


@pytest.mark.parametrize("method", ["laplace", "mle"])
def test_a_search_that_stops_short_says_so(method):
    with pytest.warns(ConvergenceWarning), ignoring():
        assert not reference_model("train").fit(method, maxiter=1).converged


def test_where_mcmc_would_be_slow_the_approximation_warns(monkeypatch):
    monkeypatch.setattr(mcmc, "LONG_SECONDS", 0.0)
    with pytest.warns(mnp.AccuracyWarning, match="fails its own check"):
        assert two.model(two.data(12)).fit().method == "laplace"


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
@pytest.mark.long
def test_the_number_of_threads_changes_nothing(method):
    model, found = two.model(two.data(400)), []
    for threads in "13":
        with mock.patch.dict(os.environ, MNPBRIDGE_THREADS=threads), ignoring():
            results = model.fit(method, seed=0, draws=400)
            found.append((results.random_frame(), results.individual_params))
    assert all(first.equals(second) for first, second in zip(*found, strict=True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"method": x}, f"{x!r} cannot fit random") for x in ("ep", "pfm", "exact")),
        ({"backend": "r"}, "R backend cannot fit random"),
        ({"method": "laplace", "chains": 2}, "no option 'chains'"),
    ],
)
def test_what_does_not_apply_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        two.model(two.data(12)).fit(**arguments)


def test_the_sun_and_validate_refuse_random_coefficients():
    model = two.model(two.data(12))
    for call in (model.posterior, lambda: mnp.validate(model)):
        with pytest.raises(ValueError, match="random="):
            call()


@pytest.mark.parametrize("persons", [14, 22, 30])
@pytest.mark.long
def test_few_persons_with_many_cases_get_their_long_tail_or_a_warning(persons):
    rng, person = np.random.default_rng(persons), np.repeat(np.arange(persons), 40)
    x = rng.normal(size=len(person))
    utility = x * rng.normal(0.5, 1.5, persons)[person] + np.sqrt(2) * rng.normal(size=len(x))
    table = pd.DataFrame({"id": person, "x": x, "y": (utility > 0).astype(int)})
    with ignoring():
        results = two.model(table).fit("laplace")
    if "fails its own check" in " ".join(results.summary().notes):
        assert persons < 30
        return
    grid = two.Grid(table, np.linspace(-2, 3, 26), np.linspace(0.5, 4, 36))
    assert results.random_sd["sd"].item() == pytest.approx(grid.moments(grid.sd)[1], rel=0.04)
    assert results.bse.item() == pytest.approx(grid.moments(grid.mean)[1], rel=0.04)


def test_a_fit_shows_a_bar(capsys):
    two.model(two.data(400)).fit(progress=True)
    assert "Laplace" in capsys.readouterr().err


@pytest.mark.long
def test_highly_correlated_errors_get_their_full_uncertainty():
    """The expected SDs are those of 8,000 draws of MCMC, which take minutes."""
    dataset("swissmetro.csv")
    found = panel_promise.swissmetro(["TT"], "full").fit("laplace").error_cov_frame()
    assert_allclose(found["sd"], [0.143, 0.160, 0.071, 0.014], rtol=0.06)
