"""Which alternatives the column names of wide data tell of."""

import pickle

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
def test_predict_finds_a_new_alternative(labels, pattern, sep):
    data = table(labels, pattern)
    fitted = data.drop(columns=data.columns[0])
    found = model(fitted, sep=sep).fit("mle").predict(data.head(1))
    assert list(found.columns) == [*sorted(labels[1:]), labels[0]]
    with pytest.raises(mnp.DataError, match=f"'{data.columns[0]}' .* alternative {labels[0]!r}"):
        model(fitted, "y ~ price", sep).fit("mle").predict(data.head(1))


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
        ("y ~ price", {"price_note": np.nan, "price_remark": " "}),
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


@pytest.mark.parametrize(("labels", "pattern", "sep"), STYLES, ids=str)
@pytest.mark.parametrize(("kept", "lacking"), [(0, "time"), (3, "price")])
def test_predict_warns_of_a_new_alternative_with_some_attributes(
    labels, pattern, sep, kept, lacking
):
    data = table(labels, pattern)
    name, fitted = data.columns[kept], data.drop(columns=data.columns[[0, 3]])
    results = model(fitted, "y ~ price + time | 0", sep).fit("mle")
    message = f"'{name}' .* alternative {labels[0]!r} with no column for '{lacking}'"
    with pytest.warns(mnp.DataWarning, match=message):
        assert_allclose(results.predict(fitted.assign(**{name: 1.0})), results.predict())


@pytest.mark.parametrize("formula", ["y ~ price", "y ~ 0"])
def test_predict_warns_of_a_new_alternative_that_has_only_a_flag(formula):
    data = CHOSEN.assign(open_car=1, open_train=1)
    results = model(data, f"{formula} | 1", available="open").fit("mle")
    with pytest.warns(mnp.DataWarning, match="'open_tram' describes an alternative 'tram'"):
        results.predict(data.assign(open_tram=1))


@pytest.mark.parametrize(
    ("formula", "extra"),
    [
        ("y ~ price + time", {"price_bus": 2.0, "y": pd.Categorical(CHOSEN["y"], MODES)}),
        ("y ~ price + time", {"price_bus": 2.0, "open_bus": 1}),
        ("y ~ 0 | 1", {"open_bus": 1}),
    ],
)
def test_an_unchosen_alternative_that_cannot_be_kept_is_named(formula, extra):
    data = CHOSEN.assign(open_car=1, open_train=1, **extra)
    with pytest.warns(mnp.DataWarning, match="_bus' describes an alternative 'bus'.*leaves it out"):
        assert model(data, formula, available="open").classes == ["car", "train"]


def test_the_fitted_table_is_never_taken_for_a_new_alternative():
    data = CHOSEN.assign(price_count=2, price_code=PICK)
    formula = "price_code.map({1: 'car', 2: 'train'}) ~ price"
    results = pickle.loads(
        pickle.dumps(model(data, formula, freq_weights="price_count").fit("mle"))
    )
    assert_allclose(results.predict(data), results.predict())


def test_a_column_that_was_blank_is_new_once_it_is_filled():
    results = model(CHOSEN.assign(price_tram=np.nan), "y ~ price").fit("mle")
    with pytest.raises(mnp.DataError, match="'price_tram' describes an alternative"):
        results.predict(CHOSEN.assign(price_tram=1.0))


@pytest.mark.parametrize(
    ("labels", "pattern", "sep"),
    [
        (["avg", "car", "train"], "{alt}_{stem}", "_"),
        (["per_km", "car", "train"], "{stem}_{alt}", "_"),
        ([4, 1, 2], "{stem}{alt}", ""),
    ],
)
def test_a_loaded_fit_predicts_beside_columns_that_its_table_may_have_had(
    labels, pattern, sep, tmp_path
):
    data = table(labels, pattern)
    results = model(data.drop(columns=data.columns[0]), "y ~ price", sep).fit("mle")
    results.save(tmp_path / "fit.mnp")
    with pytest.warns(mnp.DataWarning, match=f"'{data.columns[0]}' .* predictions leave it out"):
        assert_allclose(mnp.load(tmp_path / "fit.mnp").predict(data), results.predict())


@pytest.mark.parametrize("labels", [MODES, [1, 2, 3]])
def test_a_loaded_fit_refuses_a_new_alternative_of_the_plain_form(labels, tmp_path):
    data = table(labels)
    model(data.drop(columns=data.columns[0]), "y ~ price").fit("mle").save(tmp_path / "fit.mnp")
    with pytest.raises(mnp.DataError, match=f"'{data.columns[0]}' describes an alternative"):
        mnp.load(tmp_path / "fit.mnp").predict(data)
