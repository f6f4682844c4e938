import pickle

import numpy as np
import pandas as pd
import pytest
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import public_file

import mnpbridge as mnp
from mnpbridge.core.errors import silenced
from mnpbridge.orthant import batch

LONG = simulate.LONG.assign(who=simulate.LONG["id"] % 40)


def test_train_agrees_with_statsmodels():
    data, names = public_file("train.csv"), ["price", "time", "change", "comfort"]
    exog = np.column_stack([np.ones(len(data)), *(data[f"{x}_B"] - data[f"{x}_A"] for x in names)])
    theirs = sm.Probit(data["choice"] == "B", exog).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"]}, disp=False
    )
    shuffled = data.sample(frac=1, random_state=0)
    model = mnp.MNProbit.from_wide(f"choice ~ {' + '.join(names)}", shuffled, "_", panel="id")
    assert_allclose(model.fit("mle").cov_params(), 2 * theirs.cov_params(), rtol=1e-5)
    automatic = model.fit()
    assert (automatic.method, automatic.diagnostics["cov_type"]) == ("ep", "clustered")
    assert_allclose(automatic.bse, 2**0.5 * theirs.bse, rtol=0.005)


def test_an_estimated_covariance_agrees_with_finite_differences():
    long = simulate.offers(400, seed=1).assign(who=lambda x: x["id"] % 50)
    model = simulate.from_long(long, "chosen ~ price + time", panel="who", error_cov="full")
    results, spec = model.fit("mle").rescale("car", 2.0), model._spec

    def by_person(point):
        cov = np.array([[2.0, point[4]], point[4:]])
        values = spec.log_likelihoods(point[None, :4], cov, batch.Effort(2048, 2048, 0.0))[0]
        return np.bincount(spec.data.table.index % 50, values)

    def scores(point):
        return np.array([by_person(point + h) - by_person(point - h) for h in steps]) / 2e-3

    steps, top = 1e-3 * np.eye(6), np.r_[results.params, results.error_cov.iloc[1]]
    bread = np.linalg.inv([(scores(top + h) - scores(top - h)).sum(1) / 2e-3 for h in steps])
    expected = 50 / 49 * 399 / 394 * bread @ scores(top) @ scores(top).T @ bread
    assert_allclose(results.cov_params(), expected[:4, :4], rtol=2e-3, atol=1e-5)
    sd = results.error_cov_frame()["sd"].iloc[[2, 1]]
    assert_allclose(sd, np.sqrt(np.diag(expected)[4:]), rtol=2e-3)


@pytest.mark.parametrize("method", ["ep", "mle"])
def test_a_weight_repeats_a_case_within_its_person(method):
    data = simulate.cases(200).assign(who=np.arange(200) % 45, w=np.arange(200) % 4 + 1)
    weighted = mnp.MNProbit.from_formula("y ~ x", data, panel="who", freq_weights="w")
    repeated = mnp.MNProbit.from_formula(
        "y ~ x", data.loc[data.index.repeat(data["w"])], panel="who"
    )
    assert_allclose(weighted.fit(method).cov_params(), repeated.fit(method).cov_params(), 1e-4)


@pytest.mark.parametrize("method", ["ep", "laplace", "mle"])
def test_copies_of_a_persons_case_add_nothing_to_any_result(method, tmp_path):
    long = simulate.offers(1500).assign(w=9)
    once = simulate.from_long(long).fit(method, seed=0)
    results = simulate.from_long(long, panel="id", freq_weights="w").fit(method, seed=0)
    results.save(tmp_path / "fit")

    def widths(fit):
        frames = [fit.summary_frame(), fit.get_prediction(long[:3]).summary_frame()]
        frames += [fit.wtp("price").summary_frame()]
        return np.concatenate([frame["upper"] - frame["lower"] for frame in frames], axis=None)

    assert_allclose(widths(results), widths(once), rtol=0.12)
    for other in (mnp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert_allclose(widths(other), widths(results))
    assert "clustered" in results.summary().as_text()


@pytest.mark.parametrize("error_cov", ["diagonal", "full"])
def test_the_default_fit_of_a_covariance_is_clustered_like_its_maximum(error_cov):
    long = simulate.structured(5000, 3).assign(w=lambda x: x["id"] % 3 + 1)
    options = {"error_cov": error_cov, "panel": "id", "freq_weights": "w"}
    model = simulate.from_long(long, "chosen ~ price + time", **options)
    automatic = model.fit()
    found, expected, plain = (
        np.append(each.bse, each.error_cov_frame()["sd"])
        for each in (automatic, model.fit("mle"), model.fit(cov_type="nonrobust"))
    )
    assert (automatic.method, automatic.diagnostics["cov_type"]) == ("laplace", "clustered")
    assert_allclose(found, expected, rtol=0.03)
    assert (found > 1.4 * plain).all()


def test_a_covariance_that_the_data_leave_open_keeps_its_prior_spread():
    """Only the first two alternatives are ever on offer together."""
    long = simulate.structured(300, 3)
    pairs = long[long["mode"] != "c"].loc[lambda x: x.groupby("id")["chosen"].transform("any")]
    long = pd.concat([pairs, long[long["chosen"] & (long["mode"] == "c")]])
    with silenced(mnp.AccuracyWarning, mnp.DataWarning):
        model = simulate.from_long(long, "chosen ~ price | 0", error_cov="diagonal", panel="id")
        found, plain = (model.fit("laplace", cov_type=x) for x in ("robust", "nonrobust"))
    assert_allclose(found.error_cov_frame()["sd"], plain.error_cov_frame()["sd"], rtol=0.25)


def test_a_default_fit_is_clustered_unless_it_is_given_chains():
    model = simulate.from_long(LONG[:120], error_cov="diagonal", panel="who")
    with pytest.warns(mnp.AccuracyWarning, match="fails its own check"):
        assert model.fit(seed=0).diagnostics["cov_type"] == "clustered"
    with pytest.warns(mnp.AccuracyWarning, match="as independent.*Use method='laplace' or 'mle'"):
        assert model.fit(seed=0, draws=2000, chains=4).method == "mcmc"


def test_a_tight_prior_keeps_its_covariance():
    model = simulate.from_long(LONG, panel="who", prior=mnp.Prior(scale=0.001))
    assert_allclose(model.fit().bse, model.fit("ep", cov_type="nonrobust").bse, rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "ep", "laplace", "mle"])
def test_it_can_be_declined(method):
    declined = simulate.from_long(LONG, panel="who").fit(method, cov_type="nonrobust", seed=0)
    pd.testing.assert_series_equal(declined.bse, simulate.from_long(LONG).fit(method, seed=0).bse)
    with pytest.raises(ValueError, match="'HC0' is not valid"):
        simulate.from_long(LONG, panel="who").fit(method, cov_type="HC0")


@pytest.mark.parametrize(
    ("method", "options"), [("exact", {}), ("mcmc", {}), ("pfm", {"cov_type": "linear_response"})]
)
def test_other_methods_say_that_they_cannot(method, options):
    with silenced(mnp.AccuracyWarning) as messages:
        results = simulate.from_long(LONG, panel="who").fit(method, seed=0, draws=1000, **options)
        plain = simulate.from_long(LONG).fit(method, seed=0, draws=1000, **options)
    assert sum("treated as independent" in text and "random=" in text for text in messages) == 1
    pd.testing.assert_series_equal(results.bse, plain.bse)


@pytest.mark.parametrize("method", ["ep", "mle"])
@pytest.mark.parametrize(
    ("count", "message"), [(1, "one person"), (3, "3 persons for 5"), (29, "only 29 persons")]
)
def test_few_persons_are_doubted(method, count, message):
    with pytest.warns(mnp.AccuracyWarning, match=message):
        results = simulate.from_long(LONG, panel=LONG["id"] % count).fit(method)
    assert np.isfinite(results.sample(5, 0)).all(axis=None)


def test_a_term_of_one_person_is_doubted():
    long = LONG.assign(who=np.maximum(LONG["id"], 120))
    model = simulate.from_long(long, "chosen ~ price + I(time * (who == 120))", panel="who")
    with pytest.warns(mnp.AccuracyWarning, match="rests on very few persons"):
        model.fit("mle")
