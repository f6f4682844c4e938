"""Which alternatives the column names of wide data tell of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp

RNG = np.random.default_rng(0)
PRICE, TIME = RNG.uniform(1, 4, (2, 100, 3))
PICK = 1 + (RNG.normal(size=(100, 2)) - PRICE[:, 1:]).argmax(axis=1)  # Never the first.
MODES = ["bus", "car", "train"]
STYLES = [
    (MODES, "{stem}.{alt}", "."),
    (MODES, "{alt}.{stem}", "."),
    (MODES, "{alt}_{stem}", "_"),
    (MODES, "{alt}{stem}", ""),
    (["minibus", "bus", "car"], "{stem}{alt}", ""),
    ([1, 2, 3], "{stem}{alt}", ""),
    ([11, 1, 2], "{stem}{alt}", ""),
    ([-1, 0, 1], "{stem}_{alt}", "_"),
    ([0.5, 1.5, 2.5], "{stem}.{alt}", "."),
    (["park_ride", "car", "train"], "{stem}_{alt}", "_"),
    (["car_pool", "car", "train"], "{alt}_{stem}", "_"),
]


def table(labels=MODES, pattern="{stem}_{alt}"):
    values = {
        pattern.format(stem=stem, alt=label): matrix[:, i]
        for stem, matrix in (("price", PRICE), ("time", TIME))
        for i, label in enumerate(labels)
    }
    return pd.DataFrame(values).assign(y=np.array(labels)[PICK])


def model(data, formula="y ~ price | 0", sep="_", **options):
    return mnp.MNProbit.from_wide(formula, data, sep=sep, **options)


@pytest.mark.parametrize("formula", ["y ~ price + time | 0", "y ~ . | 0"])
@pytest.mark.parametrize(("labels", "pattern", "sep"), STYLES, ids=str)
def test_an_unchosen_alternative_stays_whatever_the_names(labels, pattern, sep, formula):
    data = table(labels, pattern)
    with pytest.warns(mnp.DataWarning, match=f"never chosen.*from the column '{data.columns[0]}'"):
        found = model(data, formula, sep)
    long = pd.DataFrame({"id": np.repeat(range(100), 3), "alt": labels * 100})
    long = long.assign(price=PRICE.ravel(), time=TIME.ravel(), y=np.eye(3)[PICK].ravel())
    with ignoring():
        expected = mnp.MNProbit.from_long("y ~ price + time | 0", long, "id", "alt").fit("mle")
    assert found.classes == sorted(labels)
    assert_allclose(found.fit("mle").predict(data), expected.predict(), atol=1e-7)


@pytest.mark.parametrize(("labels", "pattern", "sep"), STYLES, ids=str)
def test_predict_refuses_a_new_alternative(labels, pattern, sep):
    data = table(labels, pattern)
    results = model(data.drop(columns=data.columns[0]), sep=sep).fit("mle")
    with pytest.raises(mnp.DataError, match=f"'{data.columns[0]}' .* alternative {labels[0]!r}"):
        results.predict(data.head(1))


CHOSEN = table().filter(regex="car|train|y")


@pytest.mark.parametrize("helper", ["price_paid", "price_avg", "price_per_km"])
def test_a_helper_column_is_named_with_the_remedy(helper):
    with pytest.warns(mnp.DataWarning, match=f"column '{helper}'.*drop or rename it"):
        model(CHOSEN.assign(**{helper: PRICE.mean(axis=1)}))
    flags = {"open_car": 1, "open_train": 1, helper: 2.0}
    with pytest.raises(mnp.DataError, match=f"column '{helper}'.*no column 'open_.*drop or rename"):
        model(CHOSEN.assign(**flags), available="open")


@pytest.mark.parametrize(
    ("formula", "extra"),
    [
        ("y ~ price + time", {"price_paid": 2.0}),
        ("y ~ price", {"price_note": "list price", "price_date": pd.Timestamp("2020-01-01")}),
        ("y ~ price", {"price_history": [[1.0, 2.0]] * 100}),
        ("y ~ price", {"price_car_old": 1.0, "price_train_old": 2.0}),
        ("y ~ price", {"price_log_car": 1.0, "price_log_train": 2.0, "price_log_bus": 3.0}),
        ("y ~ price", {"avg_price": 2.0}),
        ("y ~ price | price_index", {"price_index": TIME[:, 0]}),
    ],
)
def test_columns_that_are_no_alternatives(formula, extra):
    data = CHOSEN.assign(**extra)
    results = model(data, formula).fit("mle")
    assert results.model.classes == ["car", "train"]
    assert_allclose(results.predict(data), results.predict())


def test_a_categorical_response_settles_what_names_leave_open():
    labels = ["train", "e_train", "car", "e_car"]
    data = CHOSEN.assign(price_e_car=TIME[:, 0], price_e_train=TIME[:, 1])
    with pytest.warns(mnp.DataWarning, match="'e_train', 'e_car' is never chosen"):
        assert model(data.assign(y=pd.Categorical(data["y"], labels))).classes == labels
