"""Sampling weights, and the sandwich that goes with them."""

import numpy as np
import pandas as pd
import pytest
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import ignoring, public_file
from scipy import special

import mnpbridge as mnp
from benchmarks import surveys
from mnpbridge.core.errors import silenced

RNG = np.random.default_rng(0)
LONG = simulate.offers(400).assign(who=lambda x: x["id"] // 4, f=lambda x: x["id"] % 3 + 1)
LONG["w"] = RNG.lognormal(0, 0.7, 200)[LONG["who"]]
TRAIN = ["price", "time", "change", "comfort"]


def trains():
    data = public_file("train.csv")
    exog = np.column_stack([np.ones(len(data)), *(data[f"{x}_B"] - data[f"{x}_A"] for x in TRAIN)])
    return data.assign(w=1 + data["id"] % 7 + data["choiceid"] % 3 / 3), exog


def of_trains(data, **options):
    return mnp.MNProbit.from_wide(f"choice ~ {' + '.join(TRAIN)}", data, "_", **options)


def test_robust_errors_agree_with_statsmodels():
    data, exog = trains()
    theirs = sm.Probit(data["choice"] == "B", exog).fit(cov_type="HC0", disp=False)
    ours = of_trains(data).fit("mle", cov_type="robust")
    assert_allclose(ours.cov_params(), 2 * theirs.cov_params(), rtol=1e-5)
    for method in ("auto", "laplace"):
        found = of_trains(data).fit(method, cov_type="robust")
        assert_allclose(found.bse, 2**0.5 * theirs.bse, rtol=0.01)
        assert "robust sandwich." in found.summary().as_text()


@pytest.mark.r("sandwich")
@pytest.mark.parametrize("panel", [None, "id"])
def test_weighted_errors_agree_with_r(panel):
    """R's glm has the expected information in its bread, which moves its errors by up to 6%.

    With the observed one, as statsmodels and Stata have it, they are ours.
    """
    from rpy2 import robjects

    data, exog = trains()
    theirs = robjects.r("""function(y, x, w, id) {
        x <- matrix(x, length(y))
        fit <- glm(y ~ x - 1, quasibinomial("probit"), weights = w, epsilon = 1e-14)
        minus <- function(b) -sum(w * pnorm((2 * y - 1) * x %*% b, log.p = TRUE))
        steps <- list(ndeps = 1e-2 * sqrt(diag(vcov(fit))))
        bread <- solve(optimHess(coef(fit), minus, control = steps))
        scores <- weights(fit, "working") * residuals(fit, "working")
        scale <- sum(scores^2) / sum(sandwich::estfun(fit)[, 1]^2)
        if (length(id)) {
            meat <- sandwich::meatCL(fit, id, type = "HC1")
            own <- sandwich::vcovCL(fit, id, type = "HC1")
        } else {
            meat <- sandwich::meat(fit)
            own <- sandwich::sandwich(fit)
        }
        c(coef(fit), sqrt(diag(length(y) * scale * bread %*% meat %*% bread)), sqrt(diag(own)))
    }""")
    given = data["choice"] == "B", exog.T.ravel(), data["w"], data["id"] if panel else []
    found = theirs(*(robjects.FloatVector(np.asarray(each, float)) for each in given))
    params, observed, expected = 2**0.5 * np.reshape(found, (3, -1))
    ours = of_trains(data, weights="w", panel=panel).fit("mle")
    assert_allclose(ours.params, params, rtol=1e-5)
    assert_allclose(ours.bse, observed, rtol=1e-4)
    assert_allclose(ours.bse, expected, rtol=0.06)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {}),
        ("laplace", {"panel": "who"}),
        ("mle", {"freq_weights": "f"}),
        ("mle", {"error_cov": "full"}),
    ],
)
def test_the_scale_of_the_weights_changes_nothing(method, options, tmp_path):
    def answers(results):
        frames = results.summary_frame(), results.get_prediction(LONG[:6]).summary_frame()
        frames += (
            results.get_margeff("median").summary_frame(),
            results.wtp("price").summary_frame(),
        )
        return np.concatenate([*frames, results.pred_table(), results.llf, results.nobs], axis=None)

    first, second = (
        simulate.from_long(LONG, weights=scale * LONG["w"], **options).fit(method, seed=0)
        for scale in (1, 1000)
    )
    second.save(tmp_path / "fit")
    assert_allclose(answers(mnp.load(tmp_path / "fit")), answers(first), rtol=1e-6, atol=1e-9)
    assert first.nobs == (LONG["f"][::3].sum() if "freq_weights" in options else 400)
    assert first.diagnostics["cov_type"] == ("clustered" if "panel" in options else "robust")


@pytest.mark.parametrize("method", ["ep", "mle"])
def test_repeats_are_cases_of_their_own(method):
    data = simulate.cases(200).assign(f=np.arange(200) % 3 + 1, w=RNG.uniform(0.2, 3, 200))
    counted = mnp.MNProbit.from_formula("y ~ x", data, weights="w", freq_weights="f").fit(method)
    repeated = mnp.MNProbit.from_formula(
        "y ~ x", data.loc[data.index.repeat(data["f"])], weights="w"
    )
    assert_allclose(counted.summary_frame(), repeated.fit(method).summary_frame(), 0.01, 2e-3)


def test_whole_weights_give_the_estimates_of_counts_and_the_errors_of_a_sample():
    sampled = simulate.from_long(LONG, weights="f").fit("mle")
    counted = simulate.from_long(LONG, freq_weights="f").fit("mle")
    as_persons = simulate.from_long(LONG, freq_weights="f", panel="id").fit("mle")
    assert_allclose(sampled.params, counted.params, rtol=1e-6)
    for part in ("margeff", "margeff_se"):
        assert_allclose(
            getattr(sampled.get_margeff(), part), getattr(as_persons.get_margeff(), part), 0.005
        )
    assert sampled.llf / 400 == pytest.approx(counted.llf / counted.nobs)
    assert 1.05 * 5 < (sampled.aic + 2 * sampled.llf) / 2 < 1.35 * 5
    declined = simulate.from_long(LONG, weights="f").fit("mle", cov_type="nonrobust")
    assert_allclose(declined.bse, counted.bse * (counted.nobs / 400) ** 0.5, rtol=1e-5)
    assert declined.aic == sampled.aic
    assert "nonrobust" in declined.summary().as_text()


def test_ep_holds_where_a_light_case_decides_a_coefficient():
    """Leaving out a whole case of weight 0.02 would leave no Gaussian. Quadrature is the judge."""
    x, y = np.r_[1.0, 1.0, -1.0, np.zeros(60)], np.r_[1, 0, 0, np.arange(60) % 2]
    w = np.r_[0.02, 0.05, 0.3, np.ones(60)]
    with ignoring():
        found = mnp.MNProbit(y, x, weights=w, prior=3).fit("ep", cov_type="nonrobust")
    grid = np.linspace(-20, 20, 4001)
    logs = special.log_ndtr(np.outer(grid, x * (2 * y - 1)) / 2**0.5) @ w / w.mean() - grid**2 / 18
    mass = special.softmax(logs)
    sd = (mass @ grid**2 - (mass @ grid) ** 2) ** 0.5
    assert found.converged
    assert found.params.item() == pytest.approx(mass @ grid, abs=0.25 * sd)
    assert found.bse.item() == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("method", ["mle", "auto"])
@pytest.mark.long
def test_random_coefficients_weigh_their_persons(method):
    data = simulate.panel(240, 6).assign(w=lambda x: 1 + 2 * (x["person"] % 5 == 0))
    options = {"formula": "chosen ~ price + time | 0", "panel": "person", "random": "price"}
    copies = [
        data[data["w"] > k].assign(
            id=lambda x, k=k: x["id"] + 10**4 * k, person=lambda x, k=k: x["person"] + 10**4 * k
        )
        for k in range(3)
    ]
    with ignoring():
        found = simulate.from_long(data, weights="w", **options).fit(method)
    repeated = simulate.from_long(pd.concat(copies), **options).fit("mle")
    assert (abs(found.params - repeated.params) < 0.2 * found.bse).all()
    assert_allclose(found.random_sd["mean"], repeated.random_sd["mean"], atol=0.03)
    assert found.llf / found.nobs == pytest.approx(repeated.llf / repeated.nobs, rel=1e-3)
    # Where the model holds, the variance grows by Σw² / Σw.
    assert_allclose(found.bse, repeated.bse * (2.6 / 1.4) ** 0.5, rtol=0.2)
    with pytest.raises(mnp.DataError, match="weights= varies within the persons"):
        simulate.from_long(data, weights="id", **options)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "mle"])
def test_intervals_cover_in_a_weighted_panel(method):
    """Within three standard errors of 95%. Either option alone falls far short."""
    assert_allclose(surveys.coverage(300, method, weights="w", panel="id"), 0.95, atol=0.038)
    assert surveys.coverage(40, method, weights="w").min() < 0.85
    assert surveys.coverage(40, method, panel="id").min() < 0.5


@pytest.mark.parametrize("method", ["auto", "mle"])
@pytest.mark.parametrize("term", ["g", "I(1 - g)", "I(g + 2000)"])
def test_a_level_of_few_persons_is_doubted(method, term):
    data = simulate.cases(1000).assign(who=np.arange(1000) // 10)
    few, enough = (data.assign(g=1 * (data["who"] < count)) for count in (5, 15))
    with pytest.warns(mnp.AccuracyWarning, match="g.*rests on very few persons, about [56]"):
        mnp.MNProbit.from_formula(f"y ~ x + {term}", few, panel="who").fit(method)
    assert mnp.MNProbit.from_formula(f"y ~ x + {term}", enough, panel="who").fit(method).converged


@pytest.mark.parametrize("method", ["auto", "laplace"])
@pytest.mark.parametrize("group", ["g", "y"])
def test_an_oversampled_group_is_right_or_doubted(method, group):
    data = simulate.cases(600)
    is_light = data[group].isin(["west", "car"])
    for weight, is_doubted in ((0.1, False), (0.003, True)):
        model = mnp.MNProbit.from_formula("y ~ x + g", data, weights=np.where(is_light, weight, 1))
        with silenced(mnp.AccuracyWarning) as messages:
            found, expected = model.fit(method), model.fit("mle")
        assert any("the prior outweighs them" in text for text in messages) == is_doubted
        assert is_doubted or (abs(found.params - expected.params) < 0.2 * expected.bse).all()


def test_one_far_weight_is_doubted():
    with pytest.warns(mnp.AccuracyWarning, match="so uneven that the 400 cases are worth"):
        simulate.from_long(LONG, weights=np.where(LONG["id"] == 100, 150, 1)).fit("mle")


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.fit("exact"),
        lambda model: model.fit("pfm"),
        lambda model: model.fit("mcmc", cov_type="nonrobust"),
        lambda model: model.fit(backend=mnp.RBackend()),
        lambda model: model.posterior(),
        lambda model: mnp.validate(model),
        lambda model: model.fit().log_evidence,
        lambda model: model.fit().loo(),
        lambda model: mnp.compare({"a": model.fit()}),
        lambda model: model.fit().to_arviz(log_likelihood=True),
        lambda _: simulate.from_long(LONG, weights="w", prior="evidence"),
        lambda _: simulate.from_long(LONG, weights="w", error_cov="full").fit(chains=2),
    ],
)
def test_what_cannot_honour_weights_refuses_them(use):
    with pytest.raises(mnp.DataError, match="cannot honour the sampling weights"):
        use(simulate.from_long(LONG, weights="w"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freq_weights": "w"}, "For sampling weights, use weights="),
        ({"weights": LONG["w"] * (LONG["id"] > 100)}, "weight 0.0; .* must be positive"),
        ({"weights": -LONG["w"]}, "must be positive"),
        ({"weights": LONG["w"] * np.inf}, "holds inf"),
        ({"weights": "mode"}, "must hold numbers"),
        ({"weights": "price"}, "'price' must be the same in all rows of a case"),
        ({"weights": LONG["w"].mask(LONG["id"] == 100), "missing": "raise"}, "1 in 'weights'"),
    ],
)
def test_wrong_weights_are_refused(options, message):
    with pytest.raises(mnp.DataError, match=message):
        simulate.from_long(LONG, **options)


@pytest.mark.parametrize(
    ("method", "cov_type", "message"),
    [
        ("mcmc", "robust", "has no sandwich"),
        ("pfm", "robust", "has no sandwich"),
        ("ep", "clustered", "needs persons"),
    ],
)
def test_a_sandwich_that_cannot_be_had_is_refused(method, cov_type, message):
    with pytest.raises(ValueError, match=message):
        simulate.from_long().fit(method, cov_type=cov_type)
