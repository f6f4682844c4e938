"""Attributes and flags that some alternative lacks altogether."""

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose

import mnpbridge as mnp

from_wide = mnp.MNProbit.from_wide
LONG = simulate.thinned(simulate.LONG)
IS_CAR = LONG["mode"] == "car"
BLANK = LONG.assign(time=LONG["time"].mask(IS_CAR), wifi=LONG["wifi"].mask(IS_CAR))
WIDE = simulate.widened(simulate.LONG)
FORMULA = "~ I(price + time) + time + wifi | income"


def spellings(**options):
    wide = simulate.widened(BLANK)
    yield simulate.from_long(BLANK, f"chosen {FORMULA}", **options), BLANK
    for data in (wide, wide.drop(columns=["time.car", "wifi.car"])):
        yield from_wide(f"mode {FORMULA}", data, available="open", **options), data


@pytest.mark.parametrize(
    ("absent", "filling"),
    [(0, {"time": 0, "wifi": "no"}), ({"time": 2, "wifi": "yes"}, {"time": 2, "wifi": "yes"})],
)
def test_it_is_the_same_as_filling_in(absent, filling, tmp_path):
    expected = simulate.from_long(BLANK.fillna(filling), f"chosen {FORMULA}").fit("mle")
    for model, data in spellings(absent=absent):
        model.fit("mle").save(tmp_path / "fit")
        results = mnp.load(tmp_path / "fit")
        pd.testing.assert_series_equal(results.params, expected.params)
        assert_allclose(results.predict(data), expected.predict())
        assert "'time' is absent for 'car'" in results.summary().as_text()


def test_new_cases_have_only_the_fitted_absences():
    results = simulate.from_long(BLANK, "chosen ~ time", absent=0).fit("mle")
    new = pd.DataFrame({"id": 1, "mode": simulate.MODES, "time": [np.nan, np.nan, 1.0]})
    assert results.predict(new).isna().all(axis=None)
    lacking, given = (results.predict(new.assign(time=[1, x, 1])) for x in (np.nan, 5.0))
    assert given.loc[1, "car"] < 0.5 * lacking.loc[1, "car"]
    wide = from_wide("mode ~ price + time", WIDE.drop(columns="time.car"), absent=0).fit("mle")
    with pytest.raises(mnp.DataError, match="no column 'time.bus'"):
        wide.predict(WIDE.drop(columns="time.bus"))


def test_a_lone_product_beside_an_opt_out():
    pairs = simulate.offers(modes=["none", "tea"])
    blank = pairs.assign(**{x: pairs[x].mask(pairs["mode"] == "none") for x in ("price", "income")})
    found = simulate.from_long(blank, absent=0).fit("mle")
    expected = simulate.from_long(pairs.assign(price=blank["price"].fillna(0))).fit("mle")
    assert_allclose(found.params, expected.params)
    assert_allclose(found.predict(blank), expected.predict())


def test_a_value_for_all_alternatives_leaves_an_absence_alone():
    results = simulate.from_long(BLANK, "chosen ~ price + time", absent=0).fit("mle")
    found = results.get_margeff({"time": 3}, variables="price").margeff["bus", "price[bus]"]
    new = BLANK.assign(time=BLANK["time"] * 0 + 3)
    nudged = new.assign(price=new["price"] + 1e-6 * (new["mode"] == "bus"))
    slope = (results.predict(nudged) - results.predict(new))["bus"].mean() / 1e-6
    assert found == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: simulate.from_long(BLANK, "chosen ~ time"), "all rows of 'car'.*absent=0"),
        (lambda: from_wide("mode ~ time", WIDE.drop(columns="time.car")), "'time.car'.*absent=0"),
        (lambda: from_wide("mode ~ time", WIDE.assign(**{"time.car": None})), "blank.*absent=0"),
        (lambda: list(spellings(absent={"time": 0})), "absent={'wifi': 0"),
        (lambda: list(spellings(absent={"tme": 0})), "Did you mean 'time'"),
        (lambda: list(spellings(absent=3)), "'wifi' holds labels, so it cannot be 3"),
        (lambda: list(spellings(absent="no")), "'time' holds numbers"),
        (lambda: list(spellings(absent=np.nan)), "absent=nan is not valid"),
        (lambda: list(spellings(absent=True)), "absent=True is not valid"),
    ],
)
def test_what_is_left_open_is_refused(make, message):
    with pytest.raises(mnp.DataError, match=message):
        make()


def test_a_column_under_another_name_is_no_absence():
    data = WIDE.rename(columns=lambda name: name.replace(".car", ".auto"))
    with pytest.raises(mnp.DataError, match="'time.auto' is named for 'auto'.*alternatives="):
        from_wide("mode ~ time", data, absent=0)
    with pytest.warns(mnp.DataWarning, match="'time.auto' is named for 'auto'"):
        from_wide("mode ~ time", data, absent=0, alternatives=simulate.MODES)


def test_some_blanks_of_one_alternative_point_to_available():
    data = LONG.assign(time=LONG["time"].mask(IS_CAR & ~LONG["chosen"]))
    with pytest.warns(mnp.DataWarning, match="All blanks in 'time' belong to 'car'.*available="):
        simulate.from_long(data, "chosen ~ time | 0", prior=1)


def test_flags_for_some_alternatives():
    long = simulate.LONG[(simulate.LONG["mode"] != "car") | simulate.LONG.index.isin(LONG.index)]
    wide = simulate.widened(long).drop(columns=["open.bus", "open.train"])
    with pytest.warns(mnp.DataWarning, match="no column for 'bus', 'train'"):
        results = from_wide("mode ~ price | income", wide, available="open").fit("mle")
    assert_allclose(results.predict(wide), simulate.from_long(long).fit("mle").predict())
    assert (results.predict(wide.assign(**{"open.bus": 0}))["bus"] == 0).all()
    with pytest.raises(mnp.DataError, match="no column 'open.car'"):
        results.predict(wide.drop(columns="open.car"))


@pytest.mark.parametrize("filler", [1, 100])
def test_willingness_to_pay_leaves_out_what_is_absent(filler):
    """The bus has no price and the car no time, so only the train has both."""
    data = BLANK.assign(price=BLANK["price"].mask(BLANK["mode"] == "bus"))
    results = simulate.from_long(data, "chosen ~ np.log(price) + np.log(time)", absent=filler).fit(
        "mle"
    )
    of_price, of_time = results.params["(all)"]
    found = results.wtp("price", at={"price": 2, "time": 3}).summary_frame()["median"]
    assert found["(all)", "time"] == pytest.approx(-(of_time / 3) / (of_price / 2), rel=1e-5)
    assert found["(all)", "np.log(time)"] == pytest.approx(-2 * of_time / of_price, rel=1e-5)


@pytest.mark.parametrize("name", ["time_car", "Time.car", "time.Car", "time.car ", "car time"])
@pytest.mark.parametrize("options", [{}, {"absent": 0, "alternatives": simulate.MODES}])
def test_a_misspelt_column_is_no_absence(name, options):
    with pytest.raises(mnp.DataError, match=f"but they have '{name}'"):
        from_wide("mode ~ price + time", WIDE.rename(columns={"time.car": name}), **options)


def test_a_misspelt_flag_is_refused():
    with pytest.raises(mnp.DataError, match="but they have 'open_car'"):
        from_wide("mode ~ price", WIDE.rename(columns={"open.car": "open_car"}), available="open")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price + price:income", "like a covariate's"),
        ("I(1 * (wifi == 'no'))", "is not zero. Name a level"),
        ("C(wifi, contr.treatment('yes'))", "is not zero. Name a level"),
        ("np.log(time)", "absent={'time': 1"),
    ],
)
def test_a_zero_that_would_mislead_is_refused(formula, message):
    data = BLANK.assign(income=BLANK["income"].mask(IS_CAR))
    with pytest.raises(mnp.DataError, match=message):
        simulate.from_long(data, f"chosen ~ {formula}", absent=0)


def test_an_opt_out_in_changing_places_points_to_outside():
    with pytest.raises(mnp.DataError, match="pass outside='none'"):
        mnp.MNProbit.from_long(
            "chosen ~ time",
            BLANK.sample(frac=1, random_state=0),
            "id",
            None,
            absent=0,
            missing="raise",
        )
