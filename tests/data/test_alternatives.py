"""Wide data whose alternatives are stated, coded, or used in the formula."""

import time

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose

import mnpbridge as mnp

from_wide = mnp.MNProbit.from_wide
LONG = simulate.LONG
WIDE = simulate.widened(LONG)
CODES = {3: "bus", 1: "car", 2: "train"}
CODED = WIDE.assign(mode=WIDE["mode"].map({name: code for code, name in CODES.items()}))
PLAIN = simulate.from_long().fit("mle")


@pytest.mark.parametrize("kind", [int, float, "Int64", "category"])
def test_codes_are_mapped_to_names(kind):
    model = from_wide("mode ~ price | income", CODED.astype({"mode": kind}), alternatives=CODES)
    pd.testing.assert_series_equal(model.fit("mle").params, PLAIN.params)
    assert model.endog.tolist() == WIDE["mode"].tolist()


def test_a_list_gives_the_order_and_leaves_other_columns_alone(tmp_path):
    data = WIDE.assign(**{"price.paid": 1.0})
    model = from_wide("mode ~ price | income", data, alternatives=["train", "car", "bus"])
    assert (model.base, model.classes) == ("train", ["train", "car", "bus"])
    model.fit("mle").save(tmp_path / "fit")
    assert_allclose(mnp.load(tmp_path / "fit").predict(data)[simulate.MODES], PLAIN.predict())


@pytest.mark.parametrize(
    ("data", "alternatives", "message"),
    [
        (CODED, simulate.MODES, r"holds 1, 2, 3 in 120 cases.*alternatives=\{1: name"),
        (CODED.astype({"mode": str}), CODES, "One is text and the other numbers"),
        (WIDE, CODES, "holds the names already"),
        (CODED, {1: "car", 2: "train"}, r"holds 3 in \d+ cases.*\.isin\(\[1, 2\]\)"),
        (WIDE, ["bus", "car", "trian"], "holds 'train'.*Did you mean 'trian'"),
        (WIDE, ["bus", "car", "car", "train"], "twice"),
        (CODED, pd.Series(CODES), "is a Series"),
        (WIDE, "bus", "must be a list"),
        (WIDE, ["bus", None], "no name or code"),
        (WIDE, ["bus"], "at least two"),
    ],
)
def test_wrong_alternatives_are_refused(data, alternatives, message):
    with pytest.raises(mnp.DataError, match=message):
        from_wide("mode ~ price", data, alternatives=alternatives)


def test_other_layouts_refuse_alternatives():
    with pytest.raises(mnp.DataError, match="alternatives= is an option of from_wide only"):
        simulate.from_long(alternatives=simulate.MODES)


@pytest.mark.parametrize("term", ["price", "np.log(price)", "time"])
@pytest.mark.parametrize(
    ("data", "sep", "message"),
    [
        (WIDE, "_", r"named like '\w+_bus', and sep is '.'. Pass sep='_'"),
        (WIDE, "", "Pass sep=''"),
        (CODED, ".", r"named for 'bus', 'car', 'train'.* are 1, 2, 3.*alternatives=\{1: .*\}\.$"),
        (CODED, "_", r"alternatives=\{1: .*Pass sep='_' too"),
    ],
)
def test_a_missing_stem_gets_its_real_cause(data, sep, message, term):
    renamed = data.rename(columns=lambda name: name.replace(".", sep))
    with pytest.raises(mnp.DataError, match=message):
        from_wide(f"mode ~ {term}", renamed, context={"time": time, "np": np})


@pytest.mark.parametrize(
    "term", ["I(income * (alt == 'car'))", "I(price * alt.isin(['bus', 'car']))", "C(alt):time"]
)
@pytest.mark.parametrize("context", [{}, {"alt": "train"}, {"alt": time}])
def test_alt_is_the_alternatives_name(term, context):
    found = from_wide(f"mode ~ price + {term}", WIDE, context=context).fit("mle")
    expected = simulate.from_long(LONG, f"chosen ~ price + {term.replace('alt', 'mode')}").fit(
        "mle"
    )
    assert_allclose(found.params, expected.params)
    assert_allclose(found.predict(WIDE[:1]), expected.predict()[:1])
    assert_allclose(found.get_margeff().margeff, expected.get_margeff().margeff, atol=1e-9)


def test_alt_is_compared_with_a_column_that_lacks_a_level():
    last = np.resize(["car", "train"], 120)
    found = from_wide("mode ~ price + I(1 * (last == alt))", WIDE.assign(last=last)).fit("mle")
    same = 1 * (np.repeat(last, 3) == LONG["mode"])
    expected = simulate.from_long(LONG.assign(same=same), "chosen ~ price + same").fit("mle")
    assert_allclose(found.params, expected.params)


def test_a_column_or_a_value_called_alt_keeps_its_meaning():
    column = from_wide("mode ~ price | alt", WIDE.rename(columns={"income": "alt"}))
    value = from_wide("mode ~ I(price * alt) | income", WIDE, context={"alt": 1.0})
    for model in (column, value):
        assert_allclose(model.fit("mle").params, PLAIN.params)
    with pytest.warns(mnp.DataWarning, match="your own variable, which holds 'car'"):
        from_wide(
            "mode ~ I(price * (mine == alt))",
            WIDE.assign(mine=np.resize(simulate.MODES, 120)),
            context={"alt": "car"},
        )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price + I(income * (alt == 'Car'))", "compares alt with 'Car'.*Did you mean 'car'"),
        ("I(price * alt.isin(['bus', 'tram']))", "compares alt with 'tram'"),
        ("I(price * np.isin(alt, ['Bus', 'car']))", "compares alt with 'Bus'"),
        ("price + I(income * (1 == alt))", "compares alt with 1"),
        ("price | I(income * (alt == 'car'))", "Move its term to the first part"),
    ],
)
def test_a_wrong_use_of_alt_is_refused(formula, message):
    with pytest.raises(mnp.DataError, match=message):
        from_wide(f"mode ~ {formula}", WIDE)
