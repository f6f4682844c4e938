"""MCMC and maximum likelihood for diagonal and factor errors, against plain quadrature."""

import functools

import factor_errors
import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from references import ignoring
from scipy import special

import mnpbridge as mnp
from mnpbridge.sklearn import MNProbitClassifier

FORMULA = "chosen ~ price + time"


def model_of(long, factors, **options):
    with ignoring(mnp.DataWarning):
        return simulate.from_long(long, FORMULA, error_cov=mnp.Factors(factors), **options)


@functools.cache
def market(classes, factors, count):
    """Each of 200 persons has several cases, and some alternatives are off offer."""
    long = simulate.structured(count, classes, factors)
    return long[long["chosen"] | (long.index % 23 > 0)].assign(who=long["id"] % 200)


@functools.cache
def maximum(*design):
    return model_of(market(*design), design[1]).fit("mle")


def gaps(results, other):
    frames = [pd.concat([x.summary_frame(), x.error_cov_frame()]) for x in (results, other)]
    shift = (frames[0]["mean"] - frames[1]["mean"]) / frames[1]["sd"]
    return shift.abs().max(), (frames[0]["sd"] / frames[1]["sd"] - 1).abs().max()


@pytest.mark.parametrize(("classes", "factors"), [(3, 0), (5, 1), (6, 2)])
def test_mcmc_agrees_with_importance_sampling_from_the_prior(classes, factors):
    long, rng = simulate.structured(classes, classes, factors), np.random.default_rng(0)
    long = long.assign(price=long["price"] / 2, chosen=long["mode"] == np.repeat(
        list("aaabbc"[:classes]), classes
    ))  # fmt: skip
    results = model_of(long, factors, prior=0.3).fit("mcmc", seed=0)
    parts = factor_errors.prior_draws(classes, factors, 6000, rng)
    beta = rng.normal(0, 0.3, (len(parts), classes + 1))
    weights = special.softmax(factor_errors.of_table(long, beta, parts, 8 - factors).sum(axis=1))
    covs = factor_errors.differenced(parts)
    values = np.hstack([
        beta, np.einsum("sjj->sj", covs), covs[:, *np.triu_indices(classes - 1, 1)], parts[:, :, 0]
    ])  # fmt: skip
    frame = pd.concat([
        results.summary_frame(),
        results.error_cov_frame().filter(regex="^(var|cov)", axis=0),
        results.error_factor_frame().xs("sd", level="term"),
    ])  # fmt: skip
    mean = weights @ values
    error = np.hypot(frame["mcse"], np.sqrt(weights**2 @ (values - mean) ** 2))
    assert results.converged
    assert (np.abs(frame["mean"] - mean) < 4 * error).all()
    assert (error < 0.05 * frame["sd"]).all()
    assert_allclose(frame["sd"], np.sqrt(weights @ (values - mean) ** 2), rtol=0.12)


@pytest.mark.parametrize("design", [(4, 0, 1500), (7, 1, 2000)], ids=str)
def test_the_maximum_its_errors_and_their_sandwich_agree_with_quadrature(design):
    results, long, step = maximum(*design), market(*design), 0.05
    estimates = results._estimates
    cloud = estimates.posterior._steps(estimates.spec.basis, step)
    parts = np.roll(cloud.parts, 1, axis=1)
    values = factor_errors.of_table(long, cloud.beta, parts, 18)
    up, down = np.split(values[1:], 2)
    assert results.llf == pytest.approx(values[0].sum(), abs=0.1)
    assert results.aic / 2 + results.llf == pytest.approx(2 + (design[0] - 1) * (2 + design[1]))
    # The steps are along axes in which the information is I.
    scores = (up - down) / (2 * step)
    assert np.abs(scores.sum(axis=1)).max() < 0.05
    assert_allclose((2 * values[0] - up - down).sum(axis=1) / step**2, 1, rtol=0.05)
    by_person = pd.DataFrame(scores.T).groupby(long.groupby("id")["who"].first().to_numpy()).sum()
    factor = 200 / 199 * (design[2] - 1) / (design[2] - len(scores))
    moves = cloud.deviations(np.hstack([cloud.beta, parts.reshape(len(parts), -1)]))
    clustered = model_of(long, design[1], panel="who").fit("mle")
    found = np.append(clustered.bse, clustered.error_factor_frame()["sd"])
    assert_allclose(found, np.sqrt(factor * np.square(by_person @ moves).sum()), rtol=0.01)


def test_three_unequal_variances_are_a_full_covariance():
    long = simulate.structured(1500, 3)
    diagonal, full = (
        simulate.from_long(long, FORMULA, error_cov=each).fit("mle")
        for each in ("diagonal", "full")
    )
    assert max(gaps(diagonal, full)) < 0.03
    assert diagonal.aic == pytest.approx(full.aic, abs=0.01)
    assert "diagonal" in diagonal.summary().as_text()


@pytest.mark.parametrize("design", [(4, 0, 1500), (7, 1, 2000)], ids=str)
def test_neither_the_base_nor_the_layout_matters(design):
    results, wide = maximum(*design), simulate.widened(market(*design))
    other = mnp.MNProbit.from_wide(
        "mode ~ price + time", wide, available="open", base="c", error_cov=mnp.Factors(design[1])
    ).fit("mle")
    ours, theirs = (
        pd.concat([x.summary_frame().loc["(all)"], x.error_factor_frame()])
        for x in (results, other)
    )
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.08 * ours["sd"]).all()
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.03)


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_weights_equal_repeated_rows(method):
    long = simulate.structured(400 if method == "mle" else 40, 4)
    long = long.assign(count=long["id"] % 3 + 1)
    repeated = long.loc[long.index.repeat(long["count"])]
    repeated = repeated.assign(id=10 * repeated["id"] + repeated.groupby(level=0).cumcount())
    weighted = model_of(long, 0, freq_weights="count").fit(method, seed=0)
    shift, stretch = gaps(weighted, model_of(repeated, 0).fit(method, seed=1))
    assert shift < (0.05 if method == "mle" else 0.15)
    assert stretch < (0.02 if method == "mle" else 0.12)


def test_all_that_is_derived_follows_the_factors():
    results, long = maximum(7, 1, 2000), market(7, 1, 2000).query("id < 110")
    parts = results.error_factor_frame()["mean"].to_numpy().reshape(1, 7, 2)
    assert_allclose(factor_errors.differenced(parts)[0], results.error_cov)
    assert np.trace(np.linalg.solve(np.eye(6) + 1, results.error_cov)) == pytest.approx(6)
    expected = np.exp(factor_errors.of_table(long, results.params.to_numpy()[None], parts, 30)[0])
    chosen = pd.MultiIndex.from_frame(long.loc[long["chosen"], ["id", "mode"]])
    assert_allclose(results.predict(long).stack().loc[chosen], expected, atol=2e-3)
    rescaled = results.rescale("b", 1.0)
    ratio = results.error_cov.loc["b", "b"] ** -0.5
    assert_allclose(rescaled.error_factor_frame()["mean"], ratio * parts.ravel())
    assert_allclose(rescaled.wtp("price").summary_frame(), results.wtp("price").summary_frame())
    assert "Loading on factor 1" in rescaled.summary().as_text()


@pytest.mark.parametrize(
    ("classes", "factors", "remedy"),
    [(3, 1, "No factors fit: use 'diag"), (4, 1, "No factors fit"), (5, 2, "At most 1 factor fits")]
    + [(8, 4, "At most 3 factors fit"), (2, 0, "leave error_cov out")],
)
def test_more_parameters_than_the_covariance_has_are_refused(classes, factors, remedy):
    with pytest.raises(mnp.DataError, match=remedy):
        model_of(simulate.structured(60, classes), factors)


@pytest.mark.parametrize("error_cov", ["diagonal", mnp.Factors(1), "full"], ids=str)
def test_maximum_likelihood_refuses_errors_that_two_kinds_of_case_leave_open(error_cov):
    y = np.arange(6000) % 11 % 7
    with ignoring(mnp.DataWarning):
        model = mnp.MNProbit(y, np.c_[np.ones(6000), np.arange(6000) % 2], error_cov=error_cov)
    with pytest.raises(mnp.DataError, match="too much alike"):
        model.fit("mle")


def test_pairs_in_a_ring_fix_the_variances_only_if_it_is_odd():
    """In an even ring, every other variance can rise by as much as the rest fall."""

    def ring(classes):
        long = simulate.structured(3000, classes)
        long = long[(long.index - long["id"]) % classes < 2]
        return model_of(long[long.groupby("id")["chosen"].transform("any")], 0)

    with ignoring(mnp.AccuracyWarning):
        assert ring(3).fit("mle").converged
    with pytest.raises(mnp.DataError, match="no unique maximum"):
        ring(4).fit("mle")


def test_a_maximum_at_an_own_sd_of_zero_is_doubted():
    with pytest.warns(mnp.AccuracyWarning, match="own SD of zero"):
        results = model_of(simulate.structured(1500, 5, 1, seed=2), 1).fit("mle")
    assert results.error_factor_frame().xs("sd", level="term")["mean"].min() < 0.05


def test_random_coefficients_take_unequal_variances_but_no_factors():
    options = {"panel": "person", "random": "price"}
    with pytest.raises(mnp.DataError, match=r"Factors\(k\) cannot be combined with random="):
        model_of(simulate.panel(20, modes=list("abcde")), 1, **options)
    long = simulate.panel(150)
    diagonal, full = (
        simulate.from_long(long, FORMULA, error_cov=each, base="car", **options).fit("mle")
        for each in ("diagonal", "full")
    )
    assert max(gaps(diagonal, full)) < 0.03
    bus, car, train = diagonal.error_factor_frame()["mean"] ** 2
    assert_allclose(diagonal.error_cov, np.diag([bus, train]) + car)
    assert "Own error SD" in diagonal.summary().as_text()


def test_the_classifier_takes_a_structure():
    data = simulate.cases(60)
    x, y = data[["x"]], data["y"]
    with ignoring():
        model = mnp.MNProbit.from_formula("y ~ x", data, error_cov="diagonal")
    classifier = MNProbitClassifier(error_cov=mnp.Factors(0), method="mcmc", random_state=0)
    found = classifier.fit(x, y).predict_proba(x[:5])
    assert_allclose(found, model.fit("mcmc", seed=0).predict(data[:5]), atol=0.01)
    assert len(classifier.results_.error_factor_frame()) == 3
