"""Terms that cancel, within a part of the formula or across its parts, are named."""

import numpy as np
import pandas as pd
import pytest
import simulate
from references import ignoring

import mnpbridge as mnp
from mnpbridge.data import collinear


def offers(count):
    data = simulate.offers(count)
    is_car = data["mode"] == "car"
    return data.assign(
        fare=data["mode"].map({"bus": 1.0, "car": 3.0, "train": 2.0}),
        wait=data["time"].where(~is_car, 0.0),
        toll=data["time"].where(~is_car, 5.0),
        car_income=data["income"] * is_car,
        total=1e6 * (data["price"] + data["time"]) + 1e8,
    )


LONG = offers(200)


def model(formula, data=LONG, **options):
    return mnp.MNProbit.from_long(f"chosen ~ {formula}", data, "id", "mode", **options)


@pytest.mark.parametrize("data", [LONG, simulate.thinned(LONG)], ids=["complete", "choice sets"])
@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("fare + time", "'Intercept', 'fare'"),
        ("time + mode", r"'Intercept', 'mode\[T.car\]', 'mode\[T.train\]'"),
        ("time | 1 | income", "'income'"),
        ("price + time | income | time", "'time'"),
        ("price | 1 | wait", "'wait'"),
        ("price | 1 | toll", "'Intercept', 'toll'"),
        ("price + car_income | income", "'income', 'car_income'"),
        ("price + total | 0 | time", "'time', 'price', 'total'"),
        ("price + time + total", "'price', 'time', 'total'"),
        ("price | income + I(2 * income + 1)", r"'income', 'I\(2 \* income \+ 1\)'"),
    ],
)
def test_the_warning_and_mle_name_the_terms(formula, names, data):
    with pytest.warns(mnp.DataWarning, match=f"The columns {names} are collinear"):
        found = model(formula, data)
    with pytest.raises(mnp.DataError, match=f"no unique maximum. The columns {names} are"):
        found.fit("mle")


@pytest.mark.parametrize(
    "formula",
    ["fare + time | 0", "wait + price", "car_income", "price | I(income + 1e9) | I(time + 1e9)"],
)
def test_terms_that_are_identified_pass(formula):
    assert model(formula).fit("mle").converged


def test_a_covariate_that_is_constant_where_an_alternative_is_on_offer():
    owns = LONG["id"].isin(LONG["id"][LONG["chosen"] & (LONG["mode"] == "car")]) | (
        LONG["id"] < 200
    )
    data = LONG.assign(owns=owns)[owns | (LONG["mode"] != "car")]
    with (
        ignoring(),
        pytest.warns(mnp.DataWarning, match=r"\('car', 'Intercept'\), \('car', 'owns'"),
    ):
        model("price | owns", data)


def test_mle_names_a_constant_column():
    with ignoring(), pytest.raises(mnp.DataError, match="no unique maximum.*'z' are constant"):
        mnp.MNProbit.from_formula("y ~ x + z", simulate.cases().assign(z=2.0)).fit("mle")


@pytest.mark.parametrize("row", [0, 7_001, 17_999])
def test_one_case_among_many_can_tell_terms_apart(row):
    data = offers(6000)
    with pytest.warns(mnp.DataWarning, match="'Intercept', 'fare' are collinear"):
        model("fare + time", data)
    data.loc[row, "fare"] += 1.0
    with ignoring():
        assert collinear.find(model("fare + time", data)._spec.data).terms == []


def test_the_constants_are_checked_beside_too_many_covariates():
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(np.repeat(rng.normal(size=(600, 520)), 3, axis=0)).add_prefix("x")
    with pytest.warns(mnp.DataWarning, match="'Intercept', 'fare' are collinear"):
        model(f"fare + time | {' + '.join(covariates)}", offers(600).join(covariates))
