"""Held-out scores, and the model of constants alone."""

import numpy as np
import pandas as pd
import pytest
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp

LONG = simulate.thinned(simulate.offers(240)).assign(
    f=lambda x: x["id"] % 3 + 1, w=lambda x: 0.5 + x["id"] % 4
)
TRAIN, TEST = LONG[LONG["id"] < 260], LONG[LONG["id"] >= 260]
CHOSEN = TEST[TEST["chosen"]].set_index("id")
CODES = dict(enumerate(simulate.MODES))


def coded(long):
    wide = simulate.widened(long).join(long.groupby("id")[["f", "w"]].first())
    return wide.assign(mode=wide["mode"].map(simulate.MODES.index))


def named(long):
    return long.assign(chosen=long["id"].map(long[long["chosen"]].set_index("id")["mode"]))


def counted(long):
    return long.assign(chosen=long["chosen"] * long["f"])


@pytest.mark.parametrize(
    "spell", [lambda x: x, named, counted, coded], ids=["flags", "names", "counts", "wide"]
)
def test_a_score_is_that_of_the_predictions(spell, tmp_path):
    options = {"weights": "w"} | (
        {"response": "count"} if spell is counted else {"freq_weights": "f"}
    )
    if spell is coded:
        model = mnp.MNProbit.from_wide(
            "mode ~ price | income", spell(TRAIN), alternatives=CODES, available="open", **options
        )
    else:
        model = simulate.from_long(spell(TRAIN), **options)
    model.fit("ep").save(tmp_path / "fit")
    results, held_out = mnp.load(tmp_path / "fit"), spell(TEST).sample(frac=1, random_state=0)
    predicted, found = results.predict(spell(TEST)), results.score(held_out)
    logs = np.log(predicted.stack()[list(CHOSEN["mode"].items())]).to_numpy()
    weights = CHOSEN["f"] * CHOSEN["w"] / np.average(CHOSEN["w"], weights=CHOSEN["f"])
    assert (found.nobs, found.log_score) == (CHOSEN["f"].sum(), pytest.approx(weights @ logs))
    assert found.hit_rate == pytest.approx(
        np.average(predicted.idxmax(axis=1) == CHOSEN["mode"], weights=weights)
    )
    assert_allclose(found.pointwise.sort_index(), logs * (CHOSEN["f"] if spell is counted else 1))
    table = pd.crosstab(CHOSEN["mode"], predicted.idxmax(axis=1), weights, aggfunc="sum")
    assert_allclose(results.pred_table(held_out), table.fillna(0))
    assert results.score().log_score == pytest.approx(results.score(spell(TRAIN)).log_score)


def test_the_fitted_cases_score_the_likelihood():
    data, cut = simulate.cases(100), 5
    inside = LONG[LONG["mode"] != "bus"]
    table = pd.get_dummies(data["y"], dtype=int).mul(data.index % 3, axis=0).assign(x=data["x"])
    for model, given in (
        (mnp.MNProbit.from_formula("I(z > cut) ~ x", data, context={"cut": cut}), data),
        (
            mnp.MNProbit(data["y"], data[["x", "z"]]),
            (data["y"].tolist(), data[["x", "z"]].to_numpy()),
        ),
        (mnp.MNProbit(data["y"], data[["x", "z"]]), data),
        (mnp.MNProbit.from_formula("cbind(car, bus, train) ~ x", table, response="count"), table),
        (
            mnp.MNProbit(table.iloc[:, :3], table[["x"]], response="count"),
            (table.iloc[:, 2::-1], table),
        ),
        (mnp.MNProbit.from_long("chosen ~ price", inside, "id", None, outside="none"), inside),
    ):
        results = model.fit("mle")
        assert results.score(given).log_score == pytest.approx(results.llf)
        assert results.pred_table(given).equals(results.pred_table())


def test_a_held_out_set_may_have_one_class_and_blanks():
    data = simulate.cases(100)
    results, buses = (
        mnp.MNProbit.from_formula("y ~ x", data).fit("ep"),
        data[data["y"] == "bus"][:5],
    )
    with pytest.warns(mnp.DataWarning, match="Left out 2 of 5"):
        found = results.score(buses.assign(y=[None, *["bus"] * 4], x=[1, np.nan, 0, 1, 2]))
    assert found.pointwise.isna().tolist() == [True, True, False, False, False]
    assert found.log_score == pytest.approx(np.log(results.predict({"x": [0, 1, 2]})["bus"]).sum())
    with pytest.raises(mnp.DataError, match="holds 'tram'"):
        results.score(buses.assign(y="tram"))
    with pytest.raises(mnp.DataError, match="no column 'y'"):
        results.score(buses[["x"]])


def test_a_tie_is_part_of_a_hit():
    results = simulate.from_long(TRAIN, "chosen ~ price | 0").fit("mle")
    assert results.score(simulate.LONG.assign(price=1.0)).hit_rate == pytest.approx(1 / 3)


def test_the_null_model_is_statsmodels():
    grades = sm.datasets.spector.load_pandas()
    theirs = sm.Probit(grades.endog, sm.add_constant(grades.exog)).fit(disp=False)
    ours = mnp.MNProbit(grades.endog, sm.add_constant(grades.exog)).fit("mle")
    assert (ours.llnull, ours.prsquared) == pytest.approx((theirs.llnull, theirs.prsquared))
    assert f"{theirs.prsquared:.4f}" in ours.summary().as_text()


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"freq_weights": "f", "error_cov": "diagonal"}]
)
def test_the_null_model_respects_choice_sets(options):
    with ignoring():
        found = simulate.from_long(LONG, "chosen ~ price | 0", **options).fit("laplace").llnull
    constants = simulate.from_long(LONG, "chosen ~ 1", **options | {"error_cov": None}).fit("mle")
    assert found == pytest.approx(constants.llf, abs=1e-6)


def test_a_class_that_nobody_chose_costs_the_null_model_nothing():
    data = LONG[
        LONG.groupby("id")["chosen"].transform(lambda x: (x & (LONG["mode"] != "bus")).any())
    ]
    with ignoring():
        found = simulate.from_long(data).fit("ep").llnull
    assert found == pytest.approx(
        simulate.from_long(data[data["mode"] != "bus"], "chosen ~ 1").fit("mle").llf, abs=1e-4
    )
