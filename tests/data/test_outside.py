"""An alternative that has no rows, and is chosen where none is."""

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose

import mnpbridge as mnp

WHOLE = simulate.thinned(simulate.offers(300))
WHOLE = WHOLE[WHOLE.groupby("id")["mode"].transform(lambda x: (x == "bus").any())]
IS_INSIDE = WHOLE["mode"] != "bus"
INSIDE = WHOLE[IS_INSIDE]


def written_out(formula, **columns):
    data = WHOLE.assign(**{name: values * IS_INSIDE for name, values in columns.items()})
    return simulate.from_long(data, formula).fit("mle")


@pytest.mark.parametrize("by_name", [False, True])
def test_it_is_a_row_whose_terms_are_zero(by_name, tmp_path):
    data = INSIDE
    if by_name:
        data = INSIDE.assign(
            chosen=INSIDE["id"].map(WHOLE[WHOLE["chosen"]].set_index("id")["mode"])
        )
    model = simulate.from_long(
        data, "chosen ~ np.log(price) + scale(time) + wifi | income", outside="bus"
    )
    model.fit("mle").save(tmp_path / "fit")
    results, time = mnp.load(tmp_path / "fit"), INSIDE["time"]
    terms = {"a": np.log(WHOLE["price"]), "b": (WHOLE["time"] - time.mean()) / time.std()}
    expected = written_out("chosen ~ a + b + c | income", **terms, c=1 * (WHOLE["wifi"] == "yes"))
    assert (model.base, model.classes) == ("bus", simulate.MODES)
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(INSIDE), expected.predict())


def test_effects_and_prices_leave_it_out():
    results = simulate.from_long(INSIDE, "chosen ~ np.log(price) + time", outside="bus").fit("mle")
    effects = results.get_margeff().margeff["bus"]
    assert list(effects.index) == ["price[car]", "price[train]", "time[car]", "time[train]"]
    nudged = INSIDE.assign(price=INSIDE["price"] + 1e-6 * (INSIDE["mode"] == "car"))
    slope = (results.predict(nudged) - results.predict())["bus"].mean() / 1e-6
    assert effects["price[car]"] == pytest.approx(slope, rel=1e-4)
    ratio = results.params["(all)", "time"] / results.params["(all)", "np.log(price)"]
    found = results.wtp("price").summary_frame().iloc[-1, 0]
    assert found == pytest.approx(-ratio * INSIDE["price"].mean())
    assert results.plot_effect("price").axes[0].get_xlabel() == "price of car"


@pytest.mark.parametrize("kind", ["outside", "absent"])
def test_a_coefficient_of_nothing_is_fixed(kind):
    data = INSIDE if kind == "outside" else WHOLE.assign(time=WHOLE["time"].where(IS_INSIDE))
    model = simulate.from_long(
        data, "chosen ~ 0 | 1 | time", **{kind: {"outside": "bus", "absent": 0}[kind]}
    )
    results = model.fit("mle")
    own = {mode: WHOLE["time"] * (WHOLE["mode"] == mode) for mode in ("car", "train")}
    assert results.llf == pytest.approx(written_out("chosen ~ car + train", **own).llf)
    assert (results.params["bus", "time"], results.bse["bus", "time"]) == (0, 0)


def test_unlabelled_offers_and_an_outside_option():
    model = mnp.MNProbit.from_long(
        "chosen ~ price + I(1 * (alt != 'no'))", INSIDE, "id", None, outside="no"
    )
    assert model.classes == ["no", 1, 2]
    expected = written_out("chosen ~ price + one | 0", price=WHOLE["price"], one=1)
    assert_allclose(model.fit("mle").params, expected.params)


def test_it_is_certain_where_nothing_else_is_on_offer():
    results = simulate.from_long(INSIDE.assign(open=1), outside="bus", available="open").fit("mle")
    new = pd.DataFrame({"id": 1, "mode": ["car"], "price": 1, "income": 3, "open": 0})
    assert results.predict(new).loc[1].tolist() == [1, 0, 0]
    with pytest.raises(mnp.DataError, match="'bus' has no rows"):
        results.predict(new.assign(mode="bus"))


@pytest.mark.parametrize(
    ("outside", "message"), [("car", "rows for one of that name"), (True, "must be a name")]
)
def test_a_wrong_name_is_refused(outside, message):
    with pytest.raises(mnp.DataError, match=message):
        simulate.from_long(INSIDE, outside=outside)
