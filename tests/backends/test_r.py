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
from references import TMVTNORM, assert_within_monte_carlo_error, errors, ignoring, live, r

import mnpbridge as mnp
from mnpbridge.r import probe, session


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


@pytest.mark.r
@pytest.mark.parametrize(
    ("labels", "names", "axes"),
    [
        (["air", "bus", "car"], "c('car', 'bus', 'air')", "n, n"),
        (["air", "bus", "car"], "c('car', 'bus', 'air')", "NULL, n"),
        (["air", "bus", "car"], "c('car', 'bus', 'air')", "n, NULL"),
        ([1, 2, 3], "3:1", "n, n"),
        ([1.0, 2.0, 3.0], "3:1", "n, n"),
    ],
)
def test_an_r_error_cov_is_matched_by_its_dimnames(labels, names, axes):
    y, x = labels * 20, np.sin(np.arange(60))
    matrix = r(f"local({{n <- {names}; structure(diag(c(9, 1, 0.2)), dimnames = list({axes}))}})")
    found, expected = (mnp.MNProbit(y, x, error_cov=s) for s in (matrix, np.diag([0.2, 1, 9])))
    assert found.loglike([1, 2]) == expected.loglike([1, 2])
    assert mnp.MNProbit(y, x).loglike([1, 2], matrix) == expected.loglike([1, 2])
    with pytest.raises(mnp.DataError, match="error_cov is labelled"):
        mnp.MNProbit(list("abc") * 20, x, error_cov=matrix)


@pytest.mark.r
def test_an_r_matrix_keeps_its_names():
    y, exog = r("datasets::mtcars$am"), r("stats::model.matrix(~ qsec, datasets::mtcars)")
    results = mnp.MNProbit(y, exog).fit("mle")
    expected = results.predict()
    assert list(results.params[1.0].index) == ["(Intercept)", "qsec"]
    assert expected.index[0] == "Mazda RX4"
    for new in (
        "stats::model.matrix(~ qsec, datasets::mtcars)[, 2:1]",
        "cbind(1, datasets::mtcars$qsec)",
        "cbind(1, stats::setNames(datasets::mtcars$qsec, 32:1))",
    ):
        assert_allclose(results.predict(r(new)), expected)
    labels = pd.Series(list(y))
    unnamed = mnp.MNProbit(labels, r("cbind(1, datasets::mtcars$qsec)")).fit("mle")
    assert_allclose(unnamed.predict(r("cbind(1, x1 = datasets::mtcars$qsec)")), expected)
    assert_allclose(mnp.MNProbit(labels, exog).fit("mle").params, results.params)
    with pytest.raises(mnp.DataError, match="index of endog differs"):
        mnp.MNProbit(labels.set_axis(expected.index[::-1]), exog)


@pytest.mark.r
def test_a_named_r_vector_is_a_row_by_its_names():
    exog = "stats::model.matrix(~ qsec, datasets::mtcars)"
    y, weights = (r(f"stats::setNames({x}, 32:1)") for x in ("datasets::mtcars$am", "rep(1, 32)"))
    results = mnp.MNProbit(y, r(exog), freq_weights=weights).fit("mle")
    for new in (f"{exog}[1, 2:1]", f"unname({exog}[1, ])", "c(1, qsec = 16.46)"):
        assert_allclose(results.predict(r(new)), results.predict().head(1))
    with pytest.raises(mnp.DataError, match=r"no column '\(Intercept\)'"):
        results.predict(r("c(qsec = 16.46, one = 1)"))
    column = r(f"{exog}[, 2]")
    single = mnp.MNProbit(y, column).fit("mle")
    assert_allclose(single.predict(column), single.predict())


@pytest.mark.r
def test_an_r_matrix_of_text_is_not_made_missing():
    y, x = "c('manual', 'auto')[2 - datasets::mtcars$am]", "datasets::mtcars$qsec"
    expected = mnp.MNProbit(r(y), r(x)).fit("mle")
    for endog in (f"as.matrix({y})", f"array({y})", f"cbind(gears = {y})"):
        found = mnp.MNProbit(r(endog), r(f"as.matrix(as.character({x}))")).fit("mle")
        assert found.params.equals(expected.params)
    with pytest.raises(mnp.DataError, match="'gears' of exog holds 'auto'"):
        mnp.MNProbit(r(y), r(f"cbind(gears = {y})"))


@pytest.mark.r
def test_r_names_in_a_prior_and_in_params():
    def model(**prior):
        return mnp.MNProbit.from_formula("y ~ 0 + x", simulate.cases(), prior=mnp.Prior(**prior))

    mean = r("c(`train:x` = 2, `car:x` = -1)")
    cov = r("matrix(c(4, 0, 0, 1) / 100, 2, dimnames = list(NULL, c('train:x', 'car:x')))")
    expected = model(mean=[-1, 2], scale=[0.1, 0.2])
    assert_allclose(model(mean=mean, cov=cov).fit("ep").params, expected.fit("ep").params)
    assert expected.loglike(mean) == expected.loglike([-1, 2])


LABELLED = """local({
    coded <- function(x, by) structure(x, labels = by, class = c('haven_labelled', 'double'))
    d <- data.frame(y = rep(c('a', 'b', 'b', 'a', 'b'), 12), x = sin(1:60))
    d$region <- coded(rep(c(1, 2, 3), 20), c(north = 1, south = 2, west = 3))
    d$age <- coded(20 + cos(1:60), c(refused = 99))
    d$comfort.a <- d$region
    d$comfort.b <- coded(rep(c(1, 2, 3, 3), 15), c(low = 1))
    d$nested <- as.list(1:60)
    d$matrix <- matrix(0, 60, 2)
    d$table <- data.frame(a = 1:60)
    d$complex <- 1i
    d$bytes <- as.raw(1:60)
    d
})"""


@pytest.mark.r
def test_value_labels_that_are_taken_as_amounts():
    frame = r(LABELLED)
    for formula in ("y ~ region", "y ~ x:scale(region)"):
        with pytest.warns(mnp.DataWarning, match=r"'region' .*1 = 'north'.*C\(region\)"):
            mnp.MNProbit.from_formula(formula, frame)
    with pytest.warns(mnp.DataWarning, match=r"'comfort' has value labels"):
        mnp.MNProbit.from_wide("y ~ comfort", frame)
    for formula in ("y ~ C(region)", "y ~ I(region == 2) + age"):
        assert len(mnp.MNProbit.from_formula(formula, frame).fit("mle").params) == 3


@pytest.mark.r
@pytest.mark.parametrize("name", ["nested", "matrix", "table", "complex", "bytes"])
def test_an_odd_r_column_harms_only_if_it_is_used(name):
    assert mnp.MNProbit.from_formula("y ~ x", r(LABELLED)).nobs == 60
    with pytest.raises(mnp.DataError, match=f"Column '{name}' holds"):
        mnp.MNProbit.from_formula(f"y ~ {name}", r(LABELLED))


@pytest.mark.r
def test_integers_of_bit64():
    # 2^-1074 has the bits of the integer 1, and the negative zero those of bit64's NA.
    codes = r("structure(c(rep(1:2, 10) * 2^-1074, -0), class = 'integer64')")
    with pytest.warns(mnp.DataWarning, match="Dropped 1 of 21"):
        assert mnp.MNProbit(codes, np.sin(np.arange(21))).classes == [1, 2]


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
