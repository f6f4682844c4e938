"""Long and wide data, choice sets, weights, an estimated covariance and maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
import references
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import OPTIMA, ignoring
from simulate import LONG, from_long

import mnpbridge as mnp

FORMULA = "chosen ~ np.log(price) + wifi + I(price / income) | income | time"


@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optima(name):
    case, results = OPTIMA[name], references.model(name).fit("mle")
    results = results.rescale(*case["rescale"]) if "rescale" in case else results
    truth = references.table(name)["estimate"]
    assert results.converged
    assert results.llf == pytest.approx(case["llf"], abs=0.01)
    assert list(results.params.index) == list(truth.index)
    assert (np.abs(results.params.to_numpy() - truth.to_numpy()) < 0.01 * results.bse).all()
    if "differenced_cov" in case:
        truth, frame = np.array(case["differenced_cov"]), results.error_cov_frame()
        expected = np.r_[np.diag(truth), truth[np.triu_indices(len(truth), 1)]]
        found = frame.iloc[: len(expected)]
        assert (np.abs(found["mean"] - expected) < 0.01 * found["sd"].fillna(1e-8)).all()
        assert results.model.loglike(results.params, results.error_cov) == pytest.approx(
            results.llf
        )
        assert results.aic == pytest.approx(
            2 * (len(results.params) + len(expected) - 1 - results.llf)
        )


def test_two_classes_equal_statsmodels_probit():
    data = sm.datasets.spector.load_pandas()
    exog = sm.add_constant(data.exog)
    theirs, ours = (
        sm.Probit(data.endog, exog).fit(disp=0),
        mnp.MNProbit(data.endog, exog).fit("mle"),
    )
    assert_allclose(ours.params, np.sqrt(2) * theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, np.sqrt(2) * theirs.bse, rtol=1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-5)
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic])
    assert_allclose(ours.predict()[1.0], theirs.predict(), atol=1e-7)
    for at in ("overall", "mean", "median"):
        for method in ("dydx", "eyex", "dyex", "eydx"):
            expected, found = theirs.get_margeff(at, method), ours.get_margeff(at, method)
            assert_allclose(found.margeff[1.0], expected.margeff, rtol=1e-5, atol=1e-9)
            assert_allclose(found.margeff_se[1.0], expected.margeff_se, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x + I(y2)", "separated, so no maximum"), ("y ~ x + I(2 * x)", "no unique maximum")],
)
def test_mle_says_when_there_is_no_maximum(formula, message):
    data = simulate.cases()
    data["y2"] = (data["y"] == "car") & (data["z"] > 7)
    with ignoring(), pytest.raises(mnp.DataError, match=f"{message}.*'ep' or 'mcmc'"):
        mnp.MNProbit.from_formula(formula, data).fit("mle")


@pytest.mark.parametrize("long", [LONG, simulate.thinned(LONG)], ids=["complete", "choice sets"])
def test_long_and_wide_give_the_same_fit(long):
    wide = simulate.widened(long)
    expected = from_long(long.sample(frac=1, random_state=1), FORMULA).fit("ep")
    found = mnp.MNProbit.from_wide(FORMULA.replace("chosen", "mode"), wide, available="open").fit(
        "ep"
    )
    assert_frame_equal(found.summary_frame(), expected.summary_frame())
    assert_frame_equal(
        found.predict(wide.drop(columns="mode")), expected.predict(long.drop(columns="chosen"))
    )
    assert list(found.params["bus"].index) == ["time"]
    assert list(found.params["(all)"].index) == [
        "np.log(price)",
        "wifi[T.yes]",
        "I(price / income)",
    ]


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("chosen ~ price", {"Intercept", "price"}),
        ("chosen ~ price | 0", {"price"}),
        ("chosen ~ price - 1", {"price"}),
        ("chosen ~ price | income - 1", {"price", "income"}),
        ("chosen ~ 0 | income", {"Intercept", "income"}),
        ("chosen ~ 0 | 1 | time", {"Intercept", "time"}),
        ("chosen ~ price:income", {"Intercept", "price:income"}),
    ],
)
def test_constants_follow_mlogit(formula, terms):
    assert set(from_long(formula=formula).fit("ep").params.index.get_level_values("term")) == terms


@pytest.mark.parametrize(
    "coding", [{True: 1, False: 0}, {True: "yes", False: "no"}, {True: "Yes", False: "No"}]
)
def test_codings_of_the_chosen_flag(coding):
    recoded = LONG.assign(chosen=LONG["chosen"].map(coding))
    assert_allclose(from_long(recoded).fit("ep").params, from_long().fit("ep").params)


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


def test_estimated_covariance():
    model = from_long(error_cov="full")
    results, other = (
        model.fit(seed=0, draws=10_000),
        from_long(error_cov="full", base="train").fit(seed=0, draws=10_000),
    )
    text = results.summary().as_text()
    assert results.method == "mcmc"
    assert "corr(car, train)" in text and "normalised by" in text
    assert np.trace(np.linalg.solve(np.eye(2) + 1, results.error_cov)) == pytest.approx(2)
    assert_allclose(other.predict(), results.predict(), atol=0.006)
    rescaled = results.rescale("train", 1.0)
    assert rescaled.error_cov.loc["train", "train"] == pytest.approx(1)
    assert_frame_equal(rescaled.predict(), results.predict())
    for method in ("exact", "pfm", "ep"):
        with pytest.raises(ValueError, match="needs a known error_cov"):
            model.fit(method)
    with pytest.raises(NotImplementedError, match="not available with error_cov='full'"):
        results.loo()
    with pytest.warns(mnp.DataWarning, match="barely identified"):
        from_long(formula="chosen ~ 0 | income", error_cov="full")


def test_prediction_averages_over_the_covariance():
    results = from_long(error_cov="full").fit(seed=0, draws=1000)
    draws, case = results.to_arviz().posterior, LONG[LONG["id"] == 100]
    beta, omega = draws["beta"].values.reshape(-1, 5), draws["error_cov"].values.reshape(-1, 2, 2)
    prices, income = case["price"].to_numpy(), case["income"].iloc[0]
    utilities = beta[:, [0, 2]] + income * beta[:, [1, 3]] + beta[:, [4]] * (prices[1:] - prices[0])
    expected = np.exp(mnp.orthant.log_prob(-utilities, omega)).mean()
    assert results.predict(case).loc[100, "bus"] == pytest.approx(expected, abs=1e-9)


def test_detergent_with_a_full_covariance():
    data = references.dataset("detergent.csv")
    results = mnp.MNProbit.from_wide("choice ~ Price", data, sep="", error_cov="full").fit(seed=0)
    price = results.rescale("EraPlus", 1).summary_frame().loc[("(all)", "Price")]
    assert results.diagnostics["rhat_max"] < 1.05
    assert abs(price["mean"] + 81) < 1.5 * 8
    assert 6 < price["sd"] < 12


def changed(rows, **values):
    data = LONG.copy()
    for name, value in values.items():
        data.loc[rows, name] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed([3, 4, 5], chosen=False), {}, "no alternative as chosen in the cases 101"),
        (changed([3, 4], chosen=True), {}, "more than one alternative as chosen in the cases 101"),
        (changed([3], mode="car"), {}, "'car' is repeated in case 101"),
        (changed([3], income=99.0), {}, "'income' must be the same .* cases 101"),
        (changed([3], id=np.nan), {}, "'id' is missing in rows 3"),
        (LONG.assign(chosen=2 * LONG["chosen"]), {}, "'chosen' holds 2"),
        (
            LONG.assign(open=~LONG["chosen"] | (LONG["id"] != 102)),
            {"available": "open"},
            "not available in the cases 102",
        ),
        (LONG, {"formula": "chosen ~ income"}, "'income' never varies"),
        (LONG, {"formula": "chosen ~ a | b | c | d"}, "at most three parts"),
        (LONG, {"freq_weights": LONG.index}, "'freq_weights' must be the same"),
    ],
)
def test_faults_of_long_data_are_named(data, options, message):
    with pytest.raises(mnp.DataError, match=message):
        from_long(data, **options)


def test_faults_of_wide_data_are_named():
    wide = simulate.widened(LONG)
    with pytest.raises(mnp.DataError, match=r"no column 'price\.car'"):
        mnp.MNProbit.from_wide("mode ~ price", wide.drop(columns="price.car"))
    with pytest.raises(mnp.DataError, match="cannot be a case covariate"):
        mnp.MNProbit.from_wide("mode ~ time | price", wide)
    with pytest.raises(mnp.DataError, match="'price.car' holds numbers as text"):
        mnp.MNProbit.from_wide("mode ~ price", wide.astype({"price.car": str}))


def test_an_alternative_that_nobody_chose_stays_in_wide_data():
    wide = simulate.widened(LONG).query("mode != 'train'")
    with ignoring(), pytest.warns(mnp.DataWarning, match="'train' is never chosen"):
        assert mnp.MNProbit.from_wide("mode ~ price", wide).classes == simulate.MODES


def test_a_missing_attribute_drops_its_whole_case():
    data = changed([4], price=np.nan)
    with pytest.warns(mnp.DataWarning, match="Dropped 1 of 120 cases .* 1 in 'price'"):
        results = from_long(data).fit("ep")
    assert_allclose(results.params, from_long(LONG[LONG["id"] != 101]).fit("ep").params)
    assert results.predict(data).isna().all(axis=1).pipe(lambda gone: list(gone.index[gone])) == [
        101
    ]
    assert isinstance(results.predict(data.head(3)), pd.DataFrame)


def test_a_dot_in_wide_data_takes_the_attributes():
    wide = simulate.widened(LONG).drop(columns="income")
    results = mnp.MNProbit.from_wide("mode ~ .", wide, available="open").fit("ep")
    assert set(results.params["(all)"].index) == {"price", "time", "wifi[T.yes]"}
