import numpy as np
import pandas as pd
import pytest
import ranked
import references
import simulate
import walks
from numpy.testing import assert_allclose
from scipy import special, stats
from walks import TIMES, assert_near, path_of

import mnpbridge as mnp
from mnpbridge.inference import dynamic
from mnpbridge.inference.dynamic import filtering
from mnpbridge.problem.dual import Problem

pytestmark = pytest.mark.filterwarnings("ignore::mnpbridge.DataWarning")
DATA, FEW = walks.series(), walks.series(3)
long = pytest.mark.long


@pytest.mark.parametrize("method", ["ep", "pfm"])
def test_the_cac40_smoother_is_that_of_the_authors(method):
    truth, data = references.dataset("cac40_smoother.csv"), references.dataset("cac40.csv")
    with references.ignoring():
        path = (
            walks.model(data, "y ~ x", prior=6.02**0.5, drift=0.02**0.5)
            .fit(method, draws=200)
            .path()
        )
    for name in ("mean", "sd"):
        found = path[name].to_numpy().reshape(-1, 2) / np.sqrt(2)
        assert_allclose(found, truth[[f"{method}_{name}{k}" for k in (1, 2)]], atol=1e-4)


@pytest.mark.parametrize(("method", "tolerance"), [("ep", 2e-4), ("pfm", 1e-5), ("laplace", 0.03)])
def test_approximations_are_those_of_the_model_written_out(method, tolerance):
    with references.ignoring():
        found, truth = walks.model(DATA).fit(method), walks.written_out(DATA).fit(method)
    assert_near(found.path(), path_of(truth), tolerance)
    last = truth.summary_frame().iloc[[4, 9, 10, 15, 20, 21]]
    assert_near(found.summary_frame(), last[["mean", "sd"]].to_numpy().T, tolerance)
    assert_allclose(found.llf, truth.llf, atol=10 * tolerance)
    if method == "ep":
        assert_allclose(found.log_evidence, truth.log_evidence, atol=1e-4)
        assert_allclose(found.loo().pointwise, truth._estimates.posterior.log_loo, atol=1e-3)


@pytest.mark.parametrize("method", ["exact", "auto", pytest.param("mcmc", marks=long)])
def test_samplers_agree_with_exact_draws_of_the_model_written_out(method):
    truth = walks.written_out(FEW).fit("exact", draws=20_000, seed=1)
    found = walks.model(FEW).fit(method, seed=0)
    error = np.hypot(found.diagnostics.get("ess_bulk_min", 4000) ** -0.5, 20_000**-0.5)
    assert_near(found.path(), path_of(truth), 4 * error)
    if method != "mcmc":
        assert_allclose(found.log_evidence, truth.log_evidence, atol=0.05)


def test_the_posterior_is_the_sun_of_the_model_written_out():
    ours, theirs = walks.model(FEW).posterior(), walks.written_out(FEW).posterior()
    places = np.arange(22).reshape(2, 11)
    at = np.append(places[:, :10].reshape(2, 2, 5).transpose(2, 0, 1), places[:, 10])
    assert_allclose(ours.Omega, theirs.Omega[np.ix_(at, at)], atol=1e-12)
    order = np.argsort(np.repeat(FEW["t"].to_numpy(), 2), kind="stable")
    assert_allclose(ours.Delta, theirs.Delta[np.ix_(at, order)], atol=1e-12)
    assert_allclose(ours.Gamma, theirs.Gamma[np.ix_(order, order)], atol=1e-12)


@long
@references.live
@pytest.mark.parametrize("method", ["exact", "pfm"])
def test_both_algorithms_run_in_r(method):
    model = walks.model(FEW)
    with references.ignoring():
        ours = model.fit(method, seed=0, draws=20_000).path()
        theirs = model.fit(method, seed=0, backend=references.TMVTNORM)
    error = 4.5 * theirs.diagnostics.get("ess_bulk_min", 2e5) ** -0.5
    assert_near(theirs.path(), ours[["mean", "sd"]].to_numpy().T, error)


@pytest.mark.parametrize("prior", [None, 2.0, mnp.Prior(mean={"x": 0.5}, scale={"x": 0.3})])
def test_a_drift_of_zero_is_the_static_fit(prior):
    moving = walks.model(DATA, drift=0, prior=prior).fit("ep")
    static = mnp.MNProbit.from_formula("y ~ x + z", DATA, prior=prior).fit("ep")
    assert_allclose(moving.summary_frame(), static.summary_frame(), atol=1e-5)
    assert_allclose(moving.path().loc[0], static.summary_frame().drop("z", level=1), atol=1e-5)
    assert_allclose(moving.predict(DATA.assign(t=99)), static.predict(), atol=1e-5)
    assert len(moving.model.posterior().xi) == 6


def test_the_default_prior_needs_no_base_and_its_contrasts_step_by_the_drift():
    first, second = (walks.model(DATA, prior=None, base=base).fit("ep") for base in "ac")
    assert_allclose(first.predict(DATA.assign(t=9)), second.predict(DATA.assign(t=9)), atol=1e-5)
    cov = walks.model(FEW, prior=None).posterior().Omega
    assert_allclose((cov[4:8, 4:8] - cov[:4, :4])[0], [0.09, 0, 0.045, 0], atol=1e-12)


def test_the_filtered_value_is_the_smoothed_one_of_the_data_up_to_it():
    filtered = walks.model(DATA).fit("ep").path(filtered=True)
    for k, time in enumerate(TIMES):
        with references.ignoring():
            truth = path_of(walks.written_out(DATA[DATA["t"] <= time], TIMES[: k + 1]).fit("ep"))
        assert_near(filtered.loc[time], truth[:, -4:], 1e-3)


def test_a_moving_window_changes_the_filter_little(monkeypatch):
    data = walks.series(8, np.arange(100.0), drift=0.1)
    monkeypatch.setattr(filtering, "_CASES", 300)
    with references.ignoring():
        filtered = walks.model(data, drift=0.1).fit("ep").path(filtered=True)
        for time in (45.0, 99.0):
            truth = walks.model(data[data["t"] <= time], drift=0.1).fit("ep").path().loc[time]
            assert_near(filtered.loc[time], truth[["mean", "sd"]].to_numpy().T, 0.03, 0.01)


def test_chunks_may_cut_through_a_period(monkeypatch):
    whole = walks.model(DATA).fit("ep").path()
    cuts = [slice(0, 7), slice(7, 95), slice(95, 150)]
    monkeypatch.setattr(
        Problem, "_chunks", property(lambda x: [slice(len(x))] if x.is_chunk else cuts)
    )
    assert_allclose(walks.model(DATA).fit("ep").path(), whole, atol=1e-10)


def test_attributes_choice_sets_and_counts_move_alike_in_long_and_wide_data():
    data = simulate.thinned(simulate.offers(120)).assign(t=lambda x: x["id"] % 4 * 2, w=2)
    options = {"time": "t", "dynamic": ["price", "time"], "drift": 0.2, "prior": 1}
    formula, twice = "~ price | 1 | time", pd.concat([data, data.assign(id=data["id"] + 1000)])
    wide = simulate.widened(twice.drop(columns=["t", "w"]))
    wide["t"] = np.tile(data.groupby("id")["t"].first(), 2)
    models = [
        simulate.from_long(data, f"chosen {formula}", freq_weights="w", **options),
        simulate.from_long(data, f"I(2 * chosen) {formula}", response="count", **options),
        mnp.MNProbit.from_wide(f"mode {formula}", wide, available="open", **options),
    ]
    with references.ignoring():
        first, *others = (each.fit("ep").path() for each in models)
    assert len(first) == 4 * 4
    for other in others:
        assert_allclose(other, first, atol=1e-4)


def test_rankings_with_ties_move_too():
    data = ranked.answers(60, (1, 2, 1)).assign(t=lambda x: x["case"] % 2)
    found = ranked.model(data, "rank ~ x | 0", time="t", dynamic="x", drift=0.4, prior=1).fit("ep")
    apart = data.assign(early=data["x"] * (data["t"] == 0), late=data["x"] * data["t"])
    prior = mnp.Prior(cov=[[1, 1], [1, 1.16]])
    truth = ranked.model(apart, "rank ~ early + late | 0", prior=prior).fit("ep")
    assert_near(found.path(), [truth.params.to_numpy(), truth.bse.to_numpy()], 1e-3)


@pytest.mark.parametrize("fault", ["far value", "rare level", "wide drift"])
def test_ep_warns_where_its_gaussian_fails(fault):
    data = {
        "far value": DATA.assign(z=np.where(DATA.index == 3, 500.0, DATA["z"] / 30)),
        "rare level": DATA.assign(z=1.0 * ((DATA["y"] == "a") & (DATA.index < 40))),
        "wide drift": walks.series(1, np.arange(30.0)),
    }[fault]
    with pytest.warns(mnp.AccuracyWarning, match="far from Gaussian"):
        walks.model(data, drift=3 if fault == "wide drift" else 0.1, prior=5).fit("ep")


def posterior_of_one_drift(data, nodes=40, top=1.6):
    """By quadrature over the evidence of the model written out, under the documented prior."""
    scale, grid = 2.5 / np.sqrt(7), (np.arange(nodes) + 0.5) * top / nodes
    with references.ignoring():
        fits = [
            walks.written_out(data, drift={"Intercept": each, "x": 0.2}).fit("ep") for each in grid
        ]
    logs = [x._estimates.posterior.log_evidence for x in fits] + stats.t(3, 0, scale).logpdf(grid)
    weights, paths = special.softmax(logs), np.array(list(map(path_of, fits)))
    mean, drift = weights @ paths[:, 0], weights @ grid
    path = mean, np.sqrt(weights @ (paths[:, 1] ** 2 + (paths[:, 0] - mean) ** 2))
    evidence = special.logsumexp(logs) + np.log(2 * top / nodes)
    return (drift, np.sqrt(weights @ (grid - drift) ** 2)), path, evidence


@pytest.mark.parametrize("method", ["laplace", pytest.param("mcmc", marks=long)])
def test_an_estimated_drift_is_that_of_quadrature(method):
    drift, path, evidence = posterior_of_one_drift(DATA)
    with references.ignoring():
        found = walks.model(DATA, drift={"Intercept": None, "x": 0.2}).fit(method, seed=0)
        assert_allclose(found.log_evidence, evidence, atol=0.03)
    assert_near(found.drift.iloc[:1], drift, 0.08)
    assert_near(found.path(), path, 0.07, 0.06)
    assert found.drift.loc["x"].tolist() == [0.2, 0, 0.2, 0.2]


def test_where_the_drift_is_open_each_value_gets_sites_of_its_own(monkeypatch):
    model = walks.model(FEW, drift={"Intercept": None, "x": 0.2})
    with references.ignoring():
        found, truth = model.fit("laplace").path(), posterior_of_one_drift(FEW, 60, 6.0)[1]
    assert_near(found, truth, 0.04)
    monkeypatch.setattr(dynamic, "_MOST_REFITTED", 0)
    with references.ignoring():
        assert "one set of sites" in " ".join(model.fit("laplace")._estimates.posterior.doubts)


def test_the_drifts_prior_does_not_depend_on_the_unit_of_time_or_of_a_term():
    data = walks.series(150)
    dated = data.assign(
        t=pd.Timestamp("2020") + pd.to_timedelta(100 * data["t"], "D"), x=data["x"] / 50
    )
    first, second = (walks.model(x, drift=None, prior=None).fit() for x in (data, dated))
    assert_allclose(second.drift.mul([10, 10 / 50], axis=0), first.drift, rtol=1e-3)
    assert_allclose(second.log_evidence, first.log_evidence, atol=1e-3)
    assert "step in one day" in " ".join(second.summary().as_text().split())


@pytest.mark.parametrize(("drift", "best"), [(0.0, "static"), (0.4, "moving")])
def test_compare_says_whether_anything_moves(drift, best):
    data = walks.series(200, drift=drift)
    static = mnp.MNProbit.from_formula("y ~ x + z", data, prior=1.5).fit("ep")
    table = mnp.compare({"static": static, "moving": walks.model(data, drift=None).fit()})
    assert table["log_evidence"].idxmax() == best
    assert table["log_bayes_factor"].min() < -1


def test_the_papers_algorithms_refuse_what_they_cannot_afford():
    model = walks.model(walks.series(1, np.arange(1600.0), drift=0.01), drift=0.01)
    for ask in (model.posterior, lambda: model.fit("pfm"), lambda: model.fit("exact")):
        with pytest.raises(mnp.TooExpensiveError, match="Use method='ep'"):
            ask()
