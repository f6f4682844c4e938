"""Long and wide data: the same fit from both, and faults that are named."""

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import ignoring
from simulate import LONG, from_long

import mnpbridge as mnp

FORMULA = "chosen ~ np.log(price) + wifi + I(price / income) | income | time"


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
