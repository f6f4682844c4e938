import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring, live, r

import mnpbridge as mnp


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
