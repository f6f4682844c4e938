"""The live bridge. tmvtnorm's moments serve where a test is not about MomTrunc."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import references
import simulate
from numpy.testing import assert_allclose, assert_array_equal
from references import errors, ignoring
from test_accuracy import assert_within_monte_carlo_error

import mnpbridge as mnp
from mnpbridge.backends.r import probe, session

TMVTNORM = mnp.RBackend(moments="tmvtnorm")
live = pytest.mark.r("tmvtnorm", "mvtnorm")


def r(code):
    from rpy2 import rinterface

    return rinterface.evalr(code)


@pytest.mark.r("MomTrunc")
@pytest.mark.parametrize("name", ["tiny", "binary", "travel_correlated"])
def test_momtrunc_reproduces_the_reference(name):
    with ignoring():
        results = references.model(name).fit("pfm", backend="r")
    assert results.converged and results.diagnostics["solver"] == "cavi"
    assert "MomTrunc" in results.summary().as_text()
    assert max(errors(results, name, "pfm_mean", "pfm_sd")) < 2e-3


@pytest.mark.r("MomTrunc")
def test_momtrunc_in_the_tails_is_not_believed():
    data = simulate.cases(40)
    prior = mnp.Prior(mean={"x": 12.0}, scale=0.01)
    model = mnp.MNProbit.from_formula("y ~ x", data, prior=prior)
    with pytest.warns(UserWarning) as caught:
        model.fit("pfm", backend="r", maxiter=3)
    assert any("R's truncated means are off" in str(warning.message) for warning in caught)


@live
def test_mtmvnorm_reproduces_the_reference():
    with ignoring():
        results = references.model("tiny").fit("pfm", backend=TMVTNORM)
    assert "tmvtnorm" in results.backend
    assert max(errors(results, "tiny", "pfm_mean", "pfm_sd")) < 2e-3


@live
def test_rejection_reproduces_tiny():
    with pytest.warns(mnp.RWarning, match="Acceptance rate is very low"):
        results = references.model("tiny").fit(
            "exact", backend=mnp.RBackend(sampler="rejection"), draws=1000, seed=1
        )
    assert results.diagnostics["sampler"] == "rtmvnorm, rejection"
    assert_within_monte_carlo_error(results, "tiny", 1000)


@live
def test_200_cases_run_by_gibbs_and_never_by_rejection():
    """Here the determinant of Γ underflows, and rejection would never end."""
    model = mnp.MNProbit.from_formula("y ~ x", simulate.cases(200), prior=5)
    assert np.linalg.det(model.posterior().Gamma) == 0
    results, ep = model.fit("exact", backend="r", seed=1, draws=1000), model.fit("ep")
    assert "dependent; their effective size" in " ".join(results.summary().notes)
    assert ((results.params - ep.params).abs() < 4 * results.summary_frame()["mcse"]).all()
    with pytest.raises(mnp.TooExpensiveError, match="sampler='gibbs'"):
        model.fit("exact", backend=mnp.RBackend(sampler="rejection"))


@live
def test_gibbs_in_the_far_tail_is_an_error_and_not_a_table_of_nan():
    model = mnp.MNProbit.from_formula(
        "y ~ 1", simulate.cases(20), prior=mnp.Prior(mean=30, scale=0.1)
    )
    backend = mnp.RBackend(sampler="gibbs", moments="tmvtnorm")
    with pytest.raises(mnp.RError, match="not finite"):
        model.fit("exact", backend=backend, seed=0)
    with ignoring(UserWarning):
        assert mnp.validate(model, backend, seed=0).summary_frame()["verdict"].iloc[-1] == "not run"


@live
def test_choice_sets_and_weights():
    data = simulate.thinned(simulate.offers(20))
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price", data, "id", "mode", freq_weights=data["id"] % 2 + 1
        )
        assert_allclose(
            model.fit("pfm", backend=TMVTNORM).params, model.fit("pfm").params, atol=1e-3
        )
    assert mnp.validate(model, TMVTNORM, seed=0).passed


@live
@pytest.mark.parametrize(
    "before", ["RNGkind('Wichmann-Hill'); set.seed(1)", "set.seed(1); rm(.Random.seed)"]
)
def test_the_seed_reaches_r_and_the_session_is_left_alone(before):
    def fit(seed):
        backend = mnp.RBackend(sampler="gibbs")
        return references.model("tiny").fit("exact", backend=backend, draws=1000, seed=seed).params

    expected = fit(1)
    state = "deparse(list(as.list(globalenv(), all.names = TRUE), search(), RNGkind()))"
    r(f"rtmvnorm <- rep <- function(...) stop('masked'); {before}")
    try:
        snapshot = list(r(state))
        assert_array_equal(fit(1), expected)
        assert not fit(2).equals(expected)
        assert list(r(state)) == snapshot
    finally:
        r("rm(rtmvnorm, rep); RNGkind('default')")


@live
def test_the_users_converters_do_not_matter():
    from rpy2 import robjects
    from rpy2.robjects import numpy2ri

    with (robjects.default_converter + numpy2ri.converter).context(), ignoring():
        active = robjects.conversion.get_conversion()
        results = references.model("tiny").fit("pfm", backend=TMVTNORM)
        assert robjects.conversion.get_conversion() is active
    assert max(errors(results, "tiny", "pfm_mean", "pfm_sd")) < 2e-3


@live
def test_conditions_and_matrices_cross_over():
    with pytest.raises(mnp.RError, match="symmetric"):
        session.call("normal_draws", 1, np.array([[1.0, 5.0], [0.0, 1.0]]))
    with pytest.warns(mnp.RWarning, match="NaNs produced"):
        session.call("sqrt", -1.0)
    assert list(session.numbers("rowSums", np.arange(6).reshape(2, 3))) == [3, 12]
    with pytest.raises(mnp.BackendUnavailableError, match=r"install.packages\(.absentpackage.\)"):
        session.version("absentpackage")


@pytest.mark.r("coda")
@pytest.mark.parametrize("method", ["mcmc", "ep"])
def test_coda_reads_the_draws_and_labels_stay_text(method):
    data = simulate.cases(60)
    data["y"] = data["y"].replace({"car": "c\"); stop('é') #"})
    results = mnp.MNProbit.from_formula("y ~ x", data).fit(method, seed=0)
    draws = results.to_r()
    assert list(r("coda::varnames")(draws))[0] == "c\"); stop('é') #:Intercept"
    assert r("coda::nchain")(draws)[0] == (4 if method == "mcmc" else 1)
    means = r("function(x) summary(x)$statistics[, 'Mean']")(draws)
    assert_allclose(list(means), results.params, atol=0.02)


@live
def test_an_r_data_frame_with_its_factors():
    frame = r("""data.frame(
        y = factor(rep(c('lo', 'mid', 'hi', 'lo', NA), 12), c('lo', 'mid', 'hi')), x = sin(1:60),
        k = c(NA, 2:60), flag = 1:60 %% 7 < 3, g = rep(c('b', 'a', 'é'), 20),
        row.names = paste0('r', 1:60))""")
    step = np.arange(1, 61)
    same = pd.DataFrame(
        {
            "y": pd.Categorical(["lo", "mid", "hi", "lo", None] * 12, ["lo", "mid", "hi"]),
            "x": np.sin(step),
            "k": np.r_[np.nan, step[1:]],
            "flag": step % 7 < 3,
            "g": ["b", "a", "é"] * 20,
        },
        [f"r{i}" for i in step],
    )
    with ignoring():
        found, expected = (
            mnp.MNProbit.from_formula("y ~ .", data).fit("ep") for data in (frame, same)
        )
    assert found.model.classes == ["lo", "mid", "hi"]
    pd.testing.assert_frame_equal(found.predict(frame), expected.predict(same))


def child(code, **environment):
    env = {key: value for key, value in os.environ.items() if key != "R_HOME"} | environment
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


WITHOUT_R = """
import mnpbridge as mnp, mnpbridge.cli
model = mnp.MNProbit([0, 1, 1, 0], [[1.0], [2.0], [-1.0], [0.5]])
print(model.fit("ep").converged, mnp.validate(model).passed, set(mnp.validate(model).verdicts))
try:
    model.fit("pfm", backend="r")
except mnp.BackendUnavailableError as error:
    print("refused:", error)
mnpbridge.cli.main(["doctor"])
"""


def test_without_r_everything_else_works(tmp_path):
    output = child(WITHOUT_R, PATH=str(tmp_path))
    assert output.startswith("True False {'not run'}")
    assert "refused: The R backend needs R: not found on the PATH. Install R" in output
    assert "backend='r' lacks R" in output


@live
def test_an_r_that_crashes_on_load_is_survived(tmp_path):
    (tmp_path / "profile").write_text("tools::pskill(Sys.getpid(), 9)\n")
    output = child(WITHOUT_R, R_PROFILE_USER=str(tmp_path / "profile"))
    assert "refused: The R backend needs R: crashed with signal 9" in output
    assert "MISSING  R " in output


@live
def test_an_rpy2_that_cannot_load_r_is_explained():
    """rpy2 is pointed at a library of R that is not there, as a mismatched build would be."""
    start = "import os; os.environ['R_HOME'] = '/nonexistent'; " + probe._START_R
    output = child(
        f"from mnpbridge.backends.r import probe; probe._START_R = {start!r}" + WITHOUT_R
    )
    assert "cannot start R" in output
    assert f"pip install --no-cache-dir '{probe.rpy2_requirement(session.version('R'))}'" in output


def test_rpy2_is_chosen_by_rs_version():
    assert probe.rpy2_requirement("4.2.2") == "rpy2==3.5.17"
    assert probe.rpy2_requirement("4.5.0") == "rpy2>=3.6"
