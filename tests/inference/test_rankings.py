import json
import pickle

import numpy as np
import pandas as pd
import pytest
import ranked
import references
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp
from mnpbridge.numerics import chains

CASES = {x["name"]: x for x in json.loads((references.FOLDER / "rankings.json").read_text())}
TIED = ranked.answers(150, (1, 2, 1))
long = pytest.mark.long


def reference(name):
    case = CASES[name]
    data, options = references.dataset(case["data"]), {x: case[x] for x in ("base", "response")}
    truth = pd.DataFrame(case["coefficients"]).set_index(["alternative", "term"])
    if "wide" not in case:
        return mnp.MNProbit.from_formula(case["formula"], data, prior=5, **options), truth
    ranks = data.filter(like="ch.")
    data[ranks.columns] = np.array(case["recode"])[ranks - 1]
    return mnp.MNProbit.from_wide(case["formula"], data, prior=5, **options), truth


def assert_near(results, mean, sd, shift=0.05, share=0.05):
    assert (np.abs(results.params - mean) < shift * sd).all()
    assert (np.abs(results.bse / sd - 1) < share).all()


@pytest.mark.parametrize("method", [pytest.param("auto", marks=long), "ep", "laplace"])
@pytest.mark.parametrize("name", CASES)
def test_the_references_are_met(name, method):
    model, truth = reference(name)
    with references.ignoring(mnp.AccuracyWarning if method != "auto" else mnp.SlowWarning):
        assert_near(model.fit(method, seed=5), truth["mean"], truth["sd"])


@pytest.mark.parametrize("sizes", [(1, 2, 1), (1, 1, 1, 1, 1, 1), (2, 3, 2)], ids=str)
def test_maximum_likelihood_is_that_of_a_grid(sizes):
    data = ranked.answers(25, sizes)
    x, ranks = (data[name].to_numpy().reshape(25, -1) for name in ("x", "rank"))
    results = ranked.model(data, "rank ~ x | 0").fit("mle")
    slopes = results.params.iloc[0] + results.bse.iloc[0] * np.array([-0.2, 0, 0.2])
    values = [ranked.log_probs(slope * x, ranks, 60).sum() for slope in slopes]
    bend, slope, level = np.polyfit([-0.2, 0, 0.2], values, 2)
    assert_allclose([2 * bend, slope, level], [-1, 0, results.llf], atol=0.03)


@long
@pytest.mark.parametrize("sizes", [(2, 2), (1, 6, 1), (3, 3, 3), (1,) * 7], ids=str)
def test_chains_and_the_default_agree_with_a_gibbs_sampler(sizes):
    data = ranked.answers(12, sizes)
    draws = ranked.gibbs(data, 2.0, 2000)[:, :, :1]
    error = chains.effective_size(draws)[0] ** -0.5
    for method in ("mcmc", "auto"):
        results = ranked.model(data, "rank ~ x | 0", prior=2).fit(method, seed=0)
        assert_near(results, draws.mean(), draws.std(), *[4 * np.hypot(error, 0.016)] * 2)


@long
def test_random_coefficients_agree_with_a_gibbs_sampler():
    data = ranked.answers(240, (1, 2, 1), persons=60)
    draws = ranked.gibbs(data, 2.0, 1500, random=True, chains=8)
    model = ranked.model(data, "rank ~ x | 0", prior=2, panel="person", random="x")
    error, sd = np.hypot(chains.effective_size(draws) ** -0.5, 0.02), draws.std(axis=(0, 1))
    for method, allowed in (("mcmc", 0.0), ("laplace", 0.05), ("mle", 0.4)):
        with references.ignoring(mnp.AccuracyWarning):
            results = model.fit(method, seed=0)
        found = pd.concat([results.summary_frame(), results.random_sd])
        assert (np.abs(found["mean"] - draws.mean(axis=(0, 1))) < (4 * error + allowed) * sd).all()
        assert (np.abs(found["sd"] / sd - 1) < 4 * error + allowed / 4).all()
        assert results.individual_params.shape == (60, 1)


@long
@pytest.mark.parametrize("structure", ["full", "diagonal"])
def test_an_estimated_covariance_is_found_by_all_methods(structure):
    sds = np.array([0.6, 1.0, 1.4, 0.9])
    data = ranked.answers(700, (1, 2, 1), root=np.diag(sds))
    data = data[(data["case"] % 5 > 0) | (data["alt"] != "c")]
    model, truth = ranked.model(data, error_cov=structure), np.diag(sds[1:] ** 2) + sds[0] ** 2
    fits = [model.fit(x, seed=0).rescale("b", truth[0, 0]) for x in ("mcmc", "laplace", "mle")]
    frames = [pd.concat([x.summary_frame(), x.error_cov_frame()]).query("sd > 1e-9") for x in fits]
    for frame, allowed in zip(frames[1:], (0.15, 0.4), strict=True):
        assert (np.abs(frame["mean"] - frames[0]["mean"]) < allowed * frames[0]["sd"]).all()
        assert_allclose(frame["sd"], frames[0]["sd"], rtol=allowed / 2)
    assert_allclose(fits[0].error_cov, truth, rtol=0.3, atol=0.15)


@long
@pytest.mark.parametrize("sizes", [(1, 2, 1), (1, 4, 1)], ids=str)
def test_the_gradient_with_tastes_and_a_covariance_is_that_of_the_value(sizes):
    from mnpbridge.inference.laplace.surface import Surface
    from mnpbridge.inference.mixed.likelihood import Likelihood
    from mnpbridge.inference.mixed.space import Space

    data = ranked.answers(100, sizes, persons=10)
    panel = ranked.model(data, panel="person", random="x", error_cov="full")._spec.panel
    surface, rng = Surface(Likelihood(panel), Space.of(panel)), np.random.default_rng(0)
    point, step = rng.normal(0, 0.2, (2, surface.space.size))
    surface.adapt(point)
    up, down = (surface.evaluate(point + h * step).value for h in (1e-6, -1e-6))
    assert_allclose((up - down) / 2e-6, surface.evaluate(point).gradient @ step, rtol=1e-4)


def test_rankings_identify_a_covariance_that_choices_cannot():
    data = ranked.answers(400, (1, 1, 1))
    assert ranked.model(data, "rank ~ 0 | 1", error_cov="full").fit("mle").converged
    with references.ignoring(), pytest.raises(mnp.DataError, match="no unique maximum"):
        ranked.model(data, "I(rank > 1) ~ 0 | 1", error_cov="full").fit("mle")


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (1, 1, 2), (2, 1, 1)], ids=str)
def test_the_papers_algorithms_take_rankings_that_are_orthants(sizes):
    data = ranked.answers(8, sizes)
    x, ranks = (data[name].to_numpy().reshape(8, -1) for name in ("x", "rank"))
    grid = np.linspace(-1, 4, 26)
    density = np.exp([ranked.log_probs(b * x, ranks, 40).sum() - b**2 / 2 for b in grid])
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    with references.ignoring():
        model = ranked.model(data, "rank ~ x | 0", prior=1)
        assert_near(model.fit("pfm", cov_type="linear_response"), mean, sd, 0.2, 0.1)
    for sampler in ("tilting", "envelope"):
        results = model.fit("exact", seed=0, sampler=sampler)
        assert_near(results, mean, sd, 0.07, 0.06)
        assert abs(results.log_evidence - np.log(density.sum() * 0.2 / (2 * np.pi) ** 0.5)) < 0.06


@long
@references.live
def test_r_takes_them_too_and_validate_covers_them():
    parts = [ranked.answers(2, x, 3) for x in ((1, 1, 1, 1), (1, 1, 2), (2, 1, 1), (3, 1), (4,))]
    data = pd.concat(x.assign(case=x["case"] + 2 * k) for k, x in enumerate(parts))[1:]
    with references.ignoring():
        model = ranked.model(data, "rank ~ x", prior=1)
        ours, theirs = model.fit("pfm"), model.fit("pfm", backend=references.TMVTNORM)
        drawn = model.fit("exact", backend=references.TMVTNORM, seed=0)
    assert_near(theirs, ours.params, ours.bse)
    assert_near(drawn, model.fit("ep").params, model.fit("ep").bse, 0.15, 0.1)
    assert mnp.validate(model, references.TMVTNORM, seed=0).passed


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.fit("exact"),
        lambda model: model.fit("pfm"),
        lambda model: model.fit(backend="r"),
        lambda model: model.posterior(),
        mnp.validate,
    ],
)
def test_what_needs_a_sun_refuses_other_ties(ask):
    with pytest.raises(mnp.DataError, match="cannot take the ties in the cases 0, 1"):
        ask(ranked.model(TIED))


def test_weights_are_repeats_and_bring_the_sandwich():
    data = TIED.assign(w=1 + TIED["case"] % 3)
    copies = pd.concat(data[data["w"] > k].assign(copy=k) for k in range(3))
    repeated = mnp.MNProbit.from_long("rank ~ x", copies, ["case", "copy"], "alt", response="rank")
    counted = ranked.model(data, freq_weights="w").fit("mle")
    assert_allclose(counted.summary_frame(), repeated.fit("mle").summary_frame(), atol=1e-6)
    clustered = mnp.MNProbit.from_long(
        "rank ~ x", copies, ["case", "copy"], "alt", response="rank", panel="case"
    ).fit("mle")
    weighted = ranked.model(data, weights="w")
    assert_near(weighted.fit("mle"), clustered.params, clustered.bse, 1e-5, 0.01)
    assert_near(weighted.fit(), clustered.params, clustered.bse, 0.1, 0.03)


def test_the_null_model_is_the_fit_of_constants():
    results, constants = (ranked.model(TIED, x).fit("mle") for x in ("rank ~ x", "rank ~ 0 | 1"))
    assert_allclose(results.llnull, constants.llf, atol=1e-5)


def test_predictions_and_scores_are_of_the_first_place(tmp_path):
    data = ranked.answers(80, (2, 1, 1))
    results = ranked.model(data).fit("mle")
    beta, rng = results.params.to_numpy(), np.random.default_rng(0)
    utilities = np.append(0, beta[:3]) + beta[3] * data["x"].to_numpy()[:4]
    firsts = np.bincount((utilities + rng.normal(size=(200_000, 4))).argmax(axis=1)) / 200_000
    assert_allclose(
        (predicted := results.predict(data.drop(columns="rank"))).iloc[0], firsts, atol=5e-3
    )
    is_first = data["rank"].to_numpy().reshape(80, 4) == 1
    results.save(tmp_path / "fit.mnp")
    for other in (results, mnp.load(tmp_path / "fit.mnp"), pickle.loads(pickle.dumps(results))):
        assert other.summary().as_text() == results.summary().as_text()
        for score in (other.score(), other.score(data)):
            assert_allclose(score.log_score, np.log((predicted * is_first).sum(axis=1)).sum())
            assert_allclose(score.hit_rate, is_first[range(80), predicted.values.argmax(1)].mean())
        assert_allclose(other.pred_table().sum(axis=1), is_first.sum(axis=0) / 2)


def test_loo_is_of_whole_rankings_and_compare_knows_their_kind():
    results = ranked.model(TIED).fit("ep")
    assert_allclose(results.loo().elpd, results.llf - 4, atol=1.0)
    with pytest.raises(mnp.DataError, match="same responses"):
        mnp.compare({"tied": results, "full": ranked.model(TIED, "full ~ x").fit("ep")})


@long
def test_ties_too_many_to_simulate_are_warned_of():
    model = ranked.model(ranked.answers(12, (10,) * 4), "rank ~ x")
    with (
        references.ignoring(ConvergenceWarning),
        pytest.warns(mnp.AccuracyWarning, match="many ties"),
    ):
        model.fit("mle", maxiter=4)
