"""How the methods behave: choices, refusals, warnings and repeatability."""

import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import references
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import ignoring
from simulate import small
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp
from benchmarks import calibration
from mnpbridge.inference import error_cov_parameters
from mnpbridge.inference.exact import envelope
from mnpbridge.inference.mcmc import simulated_likelihood
from mnpbridge.inference.mcmc.case_segments import arrange


@pytest.mark.parametrize("sampler", calibration.SAMPLERS)
def test_simulation_based_calibration(sampler):
    assert calibration.p_value(sampler, 250) > 0.005


def test_calibration_catches_a_wrong_covariance_prior(monkeypatch):
    monkeypatch.setattr(error_cov_parameters, "prior_df", lambda classes: classes + 3.0)
    assert calibration.p_value("mcmc, full covariance", 250) < 1e-4


def test_gradient_of_the_simulated_posterior():
    data = simulate.thinned(simulate.offers(30, modes=list("abcde")))
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price", data, "id", "mode", prior=mnp.Prior(mean=0.2, scale=1)
        )
    target = arrange(model._spec.problem, np.full(5, 2.0), np.eye(4) + 1)
    assert target.tilts.any()
    work, point = (
        simulated_likelihood.scratch(target, 1),
        np.random.default_rng(0).normal(0, 0.3, 5 + 9),
    )
    gradient = np.zeros(len(point))

    def value(at):
        return simulated_likelihood.log_density(target, at, gradient, 0, work)

    numeric = [(value(point + h) - value(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    value(point)
    assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"method": "exact", "sampler": sampler} for sampler in ("tilting", "envelope")]
    + [{"method": method} for method in ("auto", "pfm", "ep", "mcmc", "mle")],
    ids=str,
)
def test_the_same_seed_gives_the_same_fit_on_any_number_of_threads(monkeypatch, options):
    model = small(40 if options["method"] in ("exact", "mcmc") else 40_000)

    def fit(threads, seed):
        monkeypatch.setenv("MNPBRIDGE_THREADS", threads)
        with ignoring():
            results = model.fit(seed=seed, **options)
        return pd.concat([results.summary_frame(), results.sample(3, seed).T], axis=1)

    assert_frame_equal(fit("1", 5), fit("3", 5), check_exact=True)
    assert not fit("1", 5).equals(fit("1", 6))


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


@pytest.mark.parametrize(
    "call", ["fit('exact', draws=10**6, max_seconds=1e6)", "fit('mcmc', thin=10**5)"]
)
def test_ctrl_c_stops_a_sampler(call):
    code = f"""
import signal, sys
sys.path[:0] = {sys.path!r}
signal.signal(signal.SIGINT, signal.default_int_handler)
import simulate, mnpbridge as mnp
model = mnp.MNProbit.from_formula("y ~ x + z", simulate.cases(3000))
model.fit("exact", draws=200), model.fit("mcmc", draws=400)
print("ready", flush=True)
model.{call}
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(1.5)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()


def test_auto_leaves_ep_for_mcmc_when_a_cell_is_empty():
    data = simulate.cases(1000)
    data.loc[(data["g"] == "west") & (data["y"] == "train"), "y"] = "bus"
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_formula("y ~ x + z + g + x:z", data)
    results = model.fit(seed=0)
    with pytest.warns(mnp.AccuracyWarning, match="far from Gaussian"):
        ep = model.fit("ep")
    assert results.method == "mcmc"
    assert "EP cannot be trusted" in " ".join(results.summary().notes)
    assert (ep.bse / results.bse).min() < 0.9


def test_mcmc_mixes_and_is_right_with_very_surprising_cases():
    data = simulate.offers(600, modes=list("abcd"))
    data.loc[data["chosen"] & (data["id"] < 103), "price"] = 15.0
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_long("chosen ~ price", data, "id", "mode")
    exact, mcmc = model.fit("exact", seed=0), model.fit("mcmc", seed=0)
    assert mcmc.diagnostics["ess_bulk_min"] > 2000
    assert ((exact.params - mcmc.params) / exact.bse).abs().max() < 4 * np.sqrt(1 / 4000 + 1 / 2000)
    assert_allclose(mcmc.bse, exact.bse, rtol=0.07)


def test_ep_and_mcmc_agree_with_ten_classes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    model = mnp.MNProbit(
        (x @ rng.normal(0, 0.4, (2, 10)) + rng.normal(size=(300, 10))).argmax(axis=1), x
    )
    ep, mcmc = model.fit("ep"), model.fit("mcmc", seed=0).summary_frame()
    assert ((ep.params - mcmc["mean"]).abs() < 4.5 * mcmc["mcse"]).all()
    assert_allclose(ep.bse, mcmc["sd"], rtol=0.07)


def test_bad_runs_warn():
    with pytest.warns(ConvergenceWarning, match="EP did not converge in 1 "):
        assert not small(200).fit("ep", maxiter=1).converged
    model = references.model("wide")
    with (
        pytest.warns(mnp.AccuracyWarning, match="effective sample"),
        pytest.warns(ConvergenceWarning, match="R-hat"),
    ):
        results = model.fit("mcmc", draws=40, warmup=0, thin=1, seed=0)
    assert not results.converged
    assert "chains disagree" in results.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "vb"}, "'exact', 'pfm', 'ep', 'mcmc', 'mle'"),
        ({"method": "pfm", "slover": "cavi"}, "'solver', 'cov_type', 'tol', 'maxiter'"),
        ({"method": "pfm", "solver": "lbfgs"}, "'cavi', 'newton'"),
        ({"method": "ep", "tol": -1}, "tol must be a positive"),
        ({"method": "mcmc", "chains": 2.5}, "chains must be a whole"),
        ({"method": "ep", "backend": "r"}, "The R backend runs"),
        ({"backend": "julia"}, "'python', 'r'"),
        ({"draws": 0}, "draws must be"),
        ({"seed": "x"}, "seed must be"),
        ({"progress": "yes"}, "'auto', True, False"),
    ],
)
def test_bad_options_list_the_valid_ones(options, message):
    with pytest.raises(ValueError, match=message):
        small().fit(**options)


def test_loo_agrees_with_refits():
    data = simulate.cases(25)
    loo = mnp.MNProbit.from_formula("y ~ x", data, prior=1).fit(seed=0).loo()
    refits = [
        mnp.MNProbit.from_formula("y ~ x", data.drop(i), prior=1)
        .fit("exact", draws=10_000, seed=i)
        .predict(data.loc[[i]])
        .loc[i, data["y"][i]]
        for i in data.index
    ]
    assert_allclose(loo.pointwise, np.log(refits), atol=0.04)
    assert loo.elpd == pytest.approx(np.log(refits).sum(), abs=0.15)
    assert loo.se == pytest.approx(np.log(refits).std() * 5, rel=0.03)


def test_compare():
    data = simulate.cases(300)
    fits = {text: mnp.MNProbit.from_formula(f"y ~ {text}", data).fit("ep") for text in ("z", "x")}
    table, gaps = mnp.compare(fits), fits["z"].loo().pointwise - fits["x"].loo().pointwise
    assert list(table.index) == ["x", "z"]
    assert (
        table.loc["z", "log_bayes_factor"] == fits["z"].log_evidence - fits["x"].log_evidence < -10
    )
    assert_allclose(
        table.loc["z", ["elpd_diff", "se_diff"]].astype(float),
        [gaps.sum(), gaps.std(ddof=0) * 300**0.5],
    )
    with pytest.raises(mnp.DataError, match="same responses"):
        mnp.compare(fits | {"fewer": small().fit("ep")})


def test_evidence_shrinks_the_prior_for_many_weak_effects():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 300))
    y = (x @ rng.normal(0, 0.1, (300, 3)) + rng.normal(size=(200, 3))).argmax(axis=1)
    x = x[:, :60]
    tuned, default = (mnp.MNProbit(y, x, prior=prior) for prior in ("evidence", None))
    with ignoring():
        assert tuned.fit("ep").loo().elpd > default.fit("ep").loo().elpd + 20
    assert 0.03 < float(tuned._spec.prior_label.split()[-1]) < 0.2


def test_lesions_fit_with_both_algorithms():
    data = references.dataset("lesions.csv")
    x = data.drop(columns="lesion")
    model = mnp.MNProbit(data["lesion"], (x - x.mean()) / x.std(), prior=1.0)
    with ignoring():
        exact, pfm = (
            model.fit("exact", draws=2000, seed=0),
            model.fit("pfm", cov_type="linear_response"),
        )
    assert pfm.converged
    assert ((exact.params - pfm.params) / exact.bse).abs().mean() < 0.05


def test_a_prior_too_wide_for_tilting_is_left_to_the_envelope():
    model = small(prior=1e9)
    results, mle = model.fit(seed=0), model.fit("mle")
    assert results.diagnostics["sampler"] == "envelope"
    assert_allclose(results.bse, mle.bse, rtol=0.1)
    with pytest.raises(mnp.DataError, match="singular to working precision"):
        model.fit("exact", sampler="tilting")


@pytest.mark.parametrize(
    "make", [np.random.RandomState, np.random.SeedSequence, np.random.default_rng]
)
def test_any_kind_of_seed(make):
    first, second = (small().fit("mcmc", seed=make(1), draws=1000).params for _ in range(2))
    assert first.equals(second)


def test_eps_check_with_many_classes():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), rng.normal(size=1000), np.arange(1000) % 2])
    y = (x @ rng.normal(0, 0.2, (3, 15)) + rng.normal(size=(1000, 15))).argmax(axis=1)
    assert mnp.MNProbit(y, x).fit().method == "ep"
    with ignoring(mnp.DataWarning), pytest.warns(mnp.AccuracyWarning, match="far from Gaussian"):
        mnp.MNProbit(np.where((y == 3) & (x[:, 2] == 1), 4, y), x).fit("ep")
