"""What holds for several methods: calibration, repeatability, weights and warnings."""

import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import references
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import POSTERIORS, errors, ignoring, long_run, model
from simulate import LONG, from_long, small
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mnpbridge as mnp
from benchmarks import calibration

# `make bench ONLY=calibration` runs these too, and all with more repeats.
SLOW = [*calibration.FACTORS, "mcmc, panel, full covariance"]


@pytest.mark.parametrize("sampler", [name for name in calibration.SAMPLERS if name not in SLOW])
@pytest.mark.long
def test_simulation_based_calibration(sampler):
    assert calibration.p_value(sampler, 250) > 0.005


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


@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.parametrize(
    "options",
    [{"method": "ep"}, {"method": "pfm"}, {"method": "pfm", "cov_type": "linear_response"}],
    ids=str,
)
@pytest.mark.long
def test_a_fit_warns_if_and_only_if_it_is_off(name, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mnp.AccuracyWarning)
        results = model(name).fit(**options, draws=20_000, seed=1)
    shift, stretch = errors(results, name)
    truth = long_run(name)
    ends = (results.conf_int() - truth.conf_int()).div(truth.bse, axis=0).abs().max(axis=None)
    assert bool(caught) == (shift > 0.05 or stretch > 0.05 or ends > 0.25)
    assert ("Warning:" in results.summary().as_text()) == bool(caught)


@pytest.mark.parametrize("method", ["exact", "pfm", "ep", "mcmc", "mle"])
def test_choice_sets_with_every_method(method):
    kept = simulate.thinned(LONG)
    flagged = LONG.assign(open=LONG.index.isin(kept.index))
    flagged.loc[~flagged["open"], "price"] = np.nan
    with ignoring(mnp.AccuracyWarning):
        results = from_long(flagged, available="open").fit(method, seed=0)
        assert_allclose(results.params, from_long(kept).fit(method, seed=0).params)
    reference, predicted = from_long(kept).fit("ep"), results.predict()
    assert ((results.params - reference.params) / reference.bse).abs().max() < 0.25
    assert ((predicted > 0).to_numpy().ravel() == flagged["open"]).all()
    assert_allclose(predicted.sum(axis=1), 1)


@pytest.mark.parametrize(
    "options",
    [{"method": method} for method in ("pfm", "ep", "mle", "mcmc")]
    + [{"method": "pfm", "solver": "cavi"}]
    + [{"method": "exact", "sampler": sampler} for sampler in ("tilting", "envelope")],
    ids=str,
)
def test_weights_equal_repeated_rows(options):
    long = simulate.thinned(simulate.offers(30))
    long = long.assign(count=long["id"] % 4)
    repeated = long.loc[long.index.repeat(long["count"])]
    repeated = repeated.assign(id=10 * repeated["id"] + repeated.groupby(level=0).cumcount())
    with ignoring():
        weighted = from_long(long, "chosen ~ price", freq_weights="count").fit(seed=0, **options)
        expected = from_long(repeated, "chosen ~ price").fit(seed=0, **options)
    assert weighted.nobs == expected.nobs
    assert_allclose(weighted.params, expected.params, atol=1e-5)
    assert_allclose(weighted.bse, expected.bse, atol=1e-5)
    assert_frame_equal(weighted.pred_table(), expected.pred_table())
    assert_allclose(weighted.get_margeff().margeff, expected.get_margeff().margeff, atol=1e-5)
    assert len(weighted.predict(long.drop(columns=["count", "chosen"]))) == 30
    if options["method"] == "ep":
        with ignoring():
            assert weighted.log_evidence == pytest.approx(expected.log_evidence, abs=1e-4)
            assert weighted.loo().se == pytest.approx(expected.loo().se, abs=1e-4)


@pytest.mark.parametrize("method", ["ep", "pfm"])
def test_many_rows_in_threads_give_the_fit_of_their_weights(monkeypatch, method):
    few = simulate.cases(500).assign(count=500)
    many = few.loc[few.index.repeat(500)].reset_index(drop=True)

    def fit(threads, data, **options):
        monkeypatch.setenv("MNPBRIDGE_THREADS", threads)
        with ignoring():
            results = mnp.MNProbit.from_formula("y ~ x + z", data, **options).fit(method)
        return pd.DataFrame({"mean": results.params, "sd": results.bse})

    repeated, weighted = fit("3", many), fit("1", few, freq_weights="count")
    assert_frame_equal(repeated, fit("1", many), check_exact=True)
    assert_allclose((repeated - weighted).div(weighted["sd"], axis=0), 0, atol=1e-4)
