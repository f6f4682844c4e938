"""Data as it really comes: the same fit, a warning, or an error that names the cause."""

import decimal
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import ignoring

import mnpbridge as mnp

DATA = simulate.cases()
FORMULA = "y ~ x + z + g"


def fit(data=DATA, formula=FORMULA, **options):
    return mnp.MNProbit.from_formula(formula, data, **options).fit("ep")


@pytest.fixture(scope="module")
def clean():
    return fit()


def with_value(name, value, row=3):
    column = DATA[name].astype(object if isinstance(value, str) else DATA[name].dtype)
    return DATA.assign(**{name: column.mask(DATA.index == row, value)})


def typed(dtype, *names):
    return DATA.astype(dict.fromkeys(names, dtype))


FORMS = {
    "object": typed(object, *DATA),
    "str": typed(str, "y", "g"),
    "string": typed("string", "y", "g"),
    "category": typed("category", "y", "g"),
    "ordered": typed(pd.CategoricalDtype(["north", "south", "west"], ordered=True), "g"),
    "unused levels": DATA.assign(
        g=pd.Categorical(DATA["g"], ["east", "north", "south", "west"]),
        y=pd.Categorical(DATA["y"], ["air", *simulate.MODES]),
    ),
    "nullable": DATA.convert_dtypes(),
    "arrow": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": DATA.assign(
        g=pd.arrays.ArrowExtensionArray(pa.array(list(DATA["g"])).dictionary_encode())
    ),
    "arrow table": pa.table(DATA.to_dict("list")),
    "arrow table of dictionaries": pa.table(
        {name: pa.array(list(DATA[name])).dictionary_encode() for name in DATA}
    ),
    "arrow batch": pa.record_batch(
        {name: pa.array(DATA[name]).dictionary_encode() for name in DATA}
    ),
    "dict of arrow": {name: pa.array(list(DATA[name])).dictionary_encode() for name in DATA},
    "float32": typed("float32", "x", "z"),
    "decimal": DATA.assign(z=DATA["z"].map(decimal.Decimal)),
    "polars": pl.DataFrame(DATA.to_dict("list")),
    "polars enum": pl.DataFrame(DATA.to_dict("list")).cast(
        {"y": pl.Enum(simulate.MODES), "g": pl.Categorical}
    ),
    "dict": DATA.to_dict("list"),
    "records": DATA.to_records(index=False),
    "duplicate index": DATA.set_axis([7] * len(DATA)),
    "shuffled index": DATA.set_axis(DATA.index[::-1]),
    "multi-level index": DATA.set_index([DATA["g"].rename("region"), DATA.index]),
    "gaps elsewhere": DATA.assign(unused=np.nan, when=pd.Timestamp("2020-01-01")),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_table_gives_the_same_fit(form, clean):
    data = FORMS[form]
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    results = fit(data)
    assert_frame_equal(results.summary_frame(), clean.summary_frame(), atol=1e-6)
    assert_allclose(
        np.sort(clean.predict(data), axis=0), np.sort(clean.predict(), axis=0), atol=1e-6
    )
    if before is not None:
        assert_frame_equal(data, before)
        assert results.predict().index.equals(data.index)


def test_an_arrow_dictionary_has_an_order_only_if_it_says_so():
    order = ["train", "bus", "car"]
    codes = pa.array(pd.Categorical(DATA["y"], order).codes)
    for ordered, expected in ((True, order), (False, simulate.MODES)):
        labels = pa.DictionaryArray.from_arrays(codes, pa.array(order), ordered=ordered)
        assert fit(pa.table({"y": labels, "x": DATA["x"]}), "y ~ x").model.classes == expected
        assert mnp.MNProbit(labels, DATA[["x"]]).classes == expected
    written = pa.Table.from_pandas(DATA.assign(y=pd.Categorical(DATA["y"], order)))
    assert fit(written).model.classes == order


def test_a_null_in_an_arrow_dictionary_is_missing():
    labels = pa.array([None, *DATA["y"][1:]]).dictionary_encode(null_encoding="encode")
    table = pa.table({"y": labels, "x": DATA["x"]})
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        with pytest.warns(mnp.DataWarning, match="Dropped 1 of"):
            assert fit(data, "y ~ x").params.equals(fit(DATA[1:], "y ~ x").params)


def odd_columns():
    count, polars, arrow = len(DATA), FORMS["polars"], FORMS["arrow table"]
    for column in (pl.struct("x", "z"), pl.concat_list("x", "z"), pl.concat_arr("x", "z")):
        yield polars.with_columns(odd=column)
    tags = pa.array([0] * count, pa.int8())
    yield arrow.append_column("odd", pa.UnionArray.from_sparse(tags, [pa.array(range(count))]))
    yield arrow.append_column("odd", pa.array([{"a": [1]}] * count))
    yield arrow.append_column("odd", pa.array([2**31 - 1] * count, pa.date32()))
    yield FORMS["dict"] | {"odd": np.ones((count, 2))}
    yield {"odd": [[1] * (i % 3) for i in range(count)]} | FORMS["dict"]


@pytest.mark.parametrize("data", odd_columns())
def test_an_odd_column_harms_only_if_it_is_used(data, clean):
    assert_allclose(fit(data).predict(data), clean.predict())
    with pytest.raises(mnp.DataError, match="Column 'odd' holds"):
        fit(data, "y ~ odd")


def test_a_wide_integer_of_polars_is_a_number(clean):
    data = FORMS["polars"].with_columns(z=(4 * pl.col("z")).cast(pl.Int128))
    assert_allclose(fit(data).predict(), clean.predict(), atol=1e-7)


@pytest.mark.parametrize("mark", [";", "\t"])
def test_a_file_read_with_the_wrong_separator(mark):
    data = pd.read_csv(io.StringIO(DATA.to_csv(sep=mark, index=False)))
    for read in (
        lambda: fit(data),
        lambda: fit(data, "I(x > 0) ~ z"),
        lambda: mnp.MNProbit(DATA["y"], data),
        lambda: fit().predict(data),
    ):
        with pytest.raises(mnp.DataError, match=f"separator .* sep={re.escape(repr(mark))}"):
            read()


@pytest.mark.parametrize(
    ("name", "stray", "formula", "options", "called"),
    [
        ("y", "Bus ", FORMULA, {}, "The stray spelling 'Bus ' is the base"),
        ("y", "Bus ", FORMULA, {"base": "bus"}, None),
        ("y", "bus ", FORMULA, {}, None),
        ("g", "West", FORMULA, {}, "The stray spelling 'West' is the base"),
        ("g", "West", "y ~ C(g, contr.treatment('south'))", {}, None),
        ("g", "West", "y ~ 0 + g", {}, None),
    ],
)
def test_a_stray_spelling_that_is_the_base_is_called_that(name, stray, formula, options, called):
    data = DATA.assign(**{name: DATA[name].mask(DATA.index < 9, stray)})
    with pytest.warns(mnp.DataWarning) as caught:
        mnp.MNProbit.from_formula(formula, data, **options)
    (message,) = (str(each.message) for each in caught if "only in case" in str(each.message))
    assert called in message if called else "base" not in message


def test_a_typo_that_is_the_base_is_called_that():
    with ignoring(), pytest.warns(mnp.DataWarning, match="single case.* 'bsu' is the base"):
        mnp.MNProbit.from_formula("y ~ x", with_value("y", "bsu"))


def test_any_form_of_the_arrays_gives_the_same_fit():
    exog = np.column_stack([np.ones(len(DATA)), DATA["x"], DATA["z"]])
    frozen, expected = np.repeat(exog, 2, axis=1)[:, ::2], fit(formula="y ~ x + z")
    frozen.flags.writeable = False
    labels = DATA["y"].to_numpy(str)
    for endog, matrix in [
        (labels, frozen),
        (DATA["y"].rename(None), np.asfortranarray(exog)),
        (list(labels), exog.tolist()),
        (DATA[["y"]], pd.DataFrame(exog)),
        (pd.Categorical(labels), pl.DataFrame(exog)),
    ]:
        results = mnp.MNProbit(endog, matrix).fit("ep")
        assert_allclose(results.params, expected.params)
        assert_allclose(results.predict(exog[0]), expected.predict().head(1))


@pytest.mark.parametrize("layout", ["formula", "long", "wide"])
def test_a_model_neither_changes_nor_follows_its_table(layout):
    long = simulate.offers(60).assign(count=2.0, open=lambda d: d["chosen"] | (d.index % 5 > 0))
    table = simulate.widened(long).assign(count=2.0) if layout == "wide" else long
    columns = {name: column.to_numpy(copy=True) for name, column in table.items()}
    shared, options = pd.DataFrame(columns, copy=False), {"freq_weights": "count"}
    if layout == "formula":
        model = mnp.MNProbit.from_formula("mode ~ price + time", shared, **options)
    elif layout == "long":
        formula = "chosen ~ price | income"
        model = mnp.MNProbit.from_long(formula, shared, "id", "mode", available="open", **options)
    else:
        model = mnp.MNProbit.from_wide("mode ~ price | income", shared, available="open", **options)
    assert all(np.array_equal(columns[name], table[name]) for name in table)
    before = model.fit("mle").get_margeff(method="eyex").margeff
    for column in columns.values():
        column[:] = column[0]
    assert_allclose(model.fit("mle").get_margeff(method="eyex").margeff, before)


def test_a_model_keeps_its_own_copy_of_the_data():
    exog = DATA[["x", "z"]].to_numpy(copy=True)
    model = mnp.MNProbit(DATA["y"], exog)
    before = model.fit("mle").get_margeff(method="eyex").margeff
    exog[:] = 0
    assert_allclose(model.fit("mle").get_margeff(method="eyex").margeff, before)


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (["my x", "z.1", "g", "the mode"], "`the mode` ~ `my x` + I(z.1) + g"),
        (["возраст", "年齢", "région", "y"], "y ~ возраст + I(年齢) + C(région)"),
        (["a b", "z", "c-d", "y"], "y ~ Q('a b') + z + `c-d`"),
        (["a b", "class", "c-d", "y"], "y ~ ."),
        (["scale", "log", "I", "y"], "y ~ ."),
    ],
)
def test_awkward_column_names(names, formula, clean):
    data = DATA.set_axis(names, axis=1)
    results = fit(data, formula)
    assert_allclose(results.predict(data), clean.predict(), atol=1e-9)
    assert_allclose(results.get_margeff().margeff, clean.get_margeff().margeff, atol=1e-7)


@pytest.mark.parametrize(
    "labels", [[-1, 0, 1], [1.0, 2.0, 3.0], [0.5, 1.5, 2.5], ["bús", "café", "été"]]
)
def test_labels_survive(labels, clean):
    results = fit(DATA.assign(y=DATA["y"].map(dict(zip(simulate.MODES, labels, strict=True)))))
    assert [repr(label) for label in results.model.classes] == [repr(label) for label in labels]
    assert list(results.predict().columns) == list(results.pred_table().index) == labels
    assert_allclose(results.params[labels[2]], clean.params["train"])


def test_booleans():
    data = DATA.assign(y=DATA["y"] == "car", g=DATA["g"] == "west")
    results, expected = fit(data), fit(data.astype({"y": int, "g": int}))
    assert results.model.classes == [False, True]
    assert_allclose(results.params[True], expected.params[1])
    assert_allclose(
        fit(DATA.assign(g=data["g"]), "I(y == 'car') ~ x + z + g").params, expected.params
    )


def test_a_categorical_response_keeps_its_order():
    order = ["train", "bus", "car"]
    assert fit(DATA.assign(y=pd.Categorical(DATA["y"], order))).model.classes == order


def test_the_callers_functions_and_values(clean):
    def doubled(values):
        return factor * values

    factor, shift = 2, 5
    results = mnp.MNProbit.from_formula("y ~ doubled(x) + I(z + shift) + g", DATA).fit("ep")
    assert_allclose(results.predict(DATA), clean.predict(), atol=1e-7)
    assert doubled(shift) == 10


def test_a_stray_array_in_scope_is_not_taken_for_a_column():
    w = np.arange(len(DATA))
    with pytest.raises(mnp.DataError, match="no column 'w'"):
        mnp.MNProbit.from_formula("y ~ np.log1p(w)", DATA, context={"w": w})


def test_integers_do_not_overflow_in_a_transform():
    data = DATA.assign(z=(DATA["z"] * 4e9).astype(np.int64))
    assert_allclose(
        fit(data, "y ~ I(z**3)").predict(), fit(DATA, "y ~ I(z**3)").predict(), atol=1e-7
    )


def test_missing_values_are_dropped_and_counted():
    data = pd.concat(
        [
            with_value("x", np.nan).assign(g=DATA["g"].mask(DATA.index < 2)),
            DATA.head(0).reindex([0]),
        ]
    )
    formula = "y ~ center(x) + scale(z) + g"
    with pytest.warns(
        mnp.DataWarning, match="Dropped 4 of 151 .* 1 in 'y', 2 in 'x', 1 in 'z', 3 in 'g'"
    ):
        results = fit(data, formula)
    assert_allclose(results.params, fit(DATA.drop([0, 1, 3]), formula).params)
    assert "missing values: 4" in results.summary().as_text()
    predicted = results.predict(data)
    assert predicted.index.equals(data.index)
    assert list(np.flatnonzero(predicted.isna().all(axis=1))) == [0, 1, 3, 150]
    assert results.predict(data.iloc[[3]]).isna().all(axis=None)
    assert results.get_prediction(data.head(3)).summary_frame()["lower"].notna().sum().sum() == 3
    with pytest.raises(mnp.DataError, match="2 in 'x'"):
        fit(data, missing="raise")


def test_one_row_is_predicted_as_among_many():
    with ignoring(mnp.AccuracyWarning):
        results = fit(formula="y ~ bs(x, df=4) + poly(z, 2) + C(g, contr.sum) + C(z > 5)")
    for row in (DATA.iloc[[17]], DATA.iloc[17]):
        assert_frame_equal(results.predict(row), results.predict().iloc[[17]])
    assert_allclose(results.predict(DATA.iloc[17].to_dict()), results.predict().iloc[[17]])
    assert results.predict(DATA.head(0)).shape == (0, 3)


def test_numbers_declared_as_a_factor():
    data = DATA.assign(g=DATA["g"].map({"north": 1, "south": 2, "west": 3}))
    results = fit(data, "y ~ x + z + C(g)")
    assert list(results.params["car"].index)[-2:] == ["C(g)[T.2]", "C(g)[T.3]"]
    assert_allclose(results.predict(data.astype({"g": float})), fit().predict())
    assert_allclose(fit(data.astype({"g": str}), "y ~ x + z + C(g)").predict(), fit().predict())
    with pytest.raises(mnp.DataError, match="'g' has the level 4"):
        results.predict(data.assign(g=4))


def outlier():
    data = simulate.cases(500)
    data.loc[0, ["x", "y"]] = 50.0, "train"
    return data


def lopsided():
    data = simulate.cases(4000)
    return data.assign(
        y=data["y"].where(
            data.index.isin(
                [*data.index[data["y"] == "car"][:2], *data.index[data["y"] == "train"][:2]]
            ),
            "bus",
        )
    )


HARD = {
    "separation": (DATA.assign(y=np.where(DATA["x"] > 0, "car", "bus")), {}, "separated"),
    "empty cell": (
        DATA[(DATA["g"] != "west") | (DATA["y"] != "bus")],
        {},
        "'bus' never occurs where 'g' is 'west'",
    ),
    "single case": (with_value("y", "ferry"), {}, "'ferry' has a single case"),
    "lopsided": (lopsided(), {}, "'bus' has 99.9% of the cases"),
    "five rows": (DATA.head(5), {}, ""),
    "constant": (DATA.assign(z=3.3), {}, "'z' are constant"),
    "collinear": (DATA.assign(z=2 * DATA["x"] + 1), {}, "'x', 'z' are collinear"),
    "outlier": (outlier(), {}, "'x' is 50 in case 0"),
    "alike classes": (with_value("y", "Bus "), {}, "'Bus ', 'bus'"),
    "alike levels": (with_value("g", "North"), {}, "'North', 'north'"),
    "tight prior": (
        DATA.assign(x=DATA["x"] * 1e-4),
        {"prior": 5},
        "prior=5 dominates the data for 'x'",
    ),
}


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("method", ["auto", "pfm", "ep"])
def test_hard_data_are_fitted_with_a_warning(kind, method):
    data, options, message = HARD[kind]
    with pytest.warns(mnp.DataWarning) as caught:
        model = mnp.MNProbit.from_formula(FORMULA, data, **options)
    assert any(message in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
    with ignoring(mnp.AccuracyWarning):
        results = model.fit(method, seed=0, draws=1000)
        predicted = results.predict(data.head(20))
    assert results.converged
    assert np.isfinite(results.summary_frame()).all(axis=None)
    assert (predicted > 0).all(axis=None)
    assert_allclose(predicted.sum(axis=1), 1)


def test_a_far_case_keeps_a_positive_probability():
    predicted = mnp.MNProbit.from_formula("y ~ x", DATA).fit("mle").predict({"x": [1e3, -1e6]})
    assert (predicted > 0).all(axis=None)
    assert_allclose(predicted.sum(axis=1), 1)


AS_TEXT = DATA["z"].astype(str)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            DATA.assign(z=AS_TEXT.str.replace(".", ",")),
            {},
            r"'z' holds numbers as text, such as '0,25'.*C\(z\)",
        ),
        (with_value("z", "1,200"), {}, "'z' holds numbers as text, such as '1,200'"),
        (DATA.assign(z=AS_TEXT + "%"), {}, "'z' holds numbers as text, such as '0.25%'"),
        (with_value("z", "n/a"), {}, "'z' holds numbers as text, such as 'n/a'"),
        (DATA.assign(z=AS_TEXT), {"formula": "y ~ np.log(z)"}, "'z' holds numbers as text"),
        (DATA.assign(g=[f"id{i}" for i in DATA.index]), {}, "'g' looks like an identifier.*'id0'"),
        (
            DATA.assign(z=pd.date_range("2020-01-01", periods=150)),
            {},
            "'z' holds dates.*2020-01-01",
        ),
        (DATA.assign(z=["2020-01-05", "2021-03-04"] * 75), {}, "'z' holds dates.*2020-01-05"),
        (with_value("x", -np.inf), {}, "'x' holds -inf"),
        (DATA.assign(x=DATA["x"] + 1j), {}, "'x' holds complex"),
        (DATA.assign(x=[[1]] * 150), {}, "'x' holds containers"),
        (DATA, {"formula": "y ~ np.log(x)"}, r"'np.log\(x\)' is nan where x = -0.13"),
        (DATA, {"formula": "y ~ I(1 / (z - 1))"}, "is inf where z = 1.0"),
        (DATA, {"formula": "x ~ z"}, "'x' looks continuous"),
        (DATA.assign(y="bus"), {}, "'y' has the single class 'bus'"),
        (DATA.assign(y=[f"c{i}" for i in DATA.index]), {}, "150 classes.*limit is 100"),
        (DATA.assign(x=np.nan), {}, "No rows are left.*150 in 'x'"),
        (DATA.head(0), {}, "no rows"),
        (
            DATA.rename(columns={"z": "income"}),
            {"formula": "y ~ incme"},
            "no column 'incme'. Did you mean 'income'",
        ),
        (DATA, {"formula": "yy ~ x"}, "no column 'yy'. Did you mean 'y'"),
        (DATA, {"formula": "y ~ nothing(x)"}, "calls 'nothing'"),
        (DATA, {"formula": "y ~ x +* z"}, "cannot be evaluated"),
        (DATA, {"formula": "x + z"}, "response ~ terms"),
        (DATA, {"formula": "y ~ x | z"}, "from_long or from_wide"),
        (DATA, {"formula": "y ~ 0"}, "no terms"),
        (DATA, {"formula": "y ~ x + y"}, "also among the terms"),
        (DATA.set_axis(["x", "x", "g", "y"], axis=1), {"formula": "y ~ x"}, "2 columns named 'x'"),
        (DATA.to_numpy(), {}, "must be a DataFrame"),
        (DATA, {"base": "trian"}, "base='trian' .* Did you mean 'train'"),
        (DATA, {"error_cov": np.eye(2)}, r"error_cov has shape \(2, 2\)"),
        (DATA, {"error_cov": np.triu(np.ones((3, 3)))}, "error_cov is not symmetric"),
        (DATA, {"error_cov": np.ones((3, 3))}, "singular differences"),
        (DATA, {"error_cov": "banded"}, "'full', 'diagonal'"),
        (DATA, {"error_cov": pd.DataFrame(np.eye(3))}, "must be 'bus', 'car', 'train'"),
        (DATA, {"prior": 0}, "positive and finite, not 0"),
        (DATA, {"prior": np.inf}, "positive and finite, not inf"),
        (DATA, {"prior": "flat"}, "prior='flat' is not valid"),
        (DATA, {"prior": mnp.Prior(scale={"xx": 1})}, "names 'xx'.*Did you mean 'x'"),
        (DATA, {"freq_weights": -DATA.index}, "weight -1.0"),
        (DATA, {"freq_weights": "z"}, "'z' holds the weight .* whole"),
        (DATA, {"freq_weights": pd.Series(1, DATA.index[::-1])}, "index of freq_weights differs"),
        (DATA, {"available": "z"}, "from_long or from_wide"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_are_named(data, options, message):
    with pytest.raises(mnp.DataError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (DATA["y"].head(9), DATA[["x"]], "9 values.*150 rows"),
        (DATA["y"][::-1], DATA[["x"]], "index of endog differs"),
        (DATA["y"], DATA[["x", "g"]], "'g' of exog holds 'north'"),
        (pd.get_dummies(DATA["y"]), DATA[["x"]], "endog must be one column"),
        (DATA["y"], np.zeros((150, 2, 2)), "exog must be a matrix"),
    ],
)
def test_bad_arrays_are_named(endog, exog, message):
    with pytest.raises(mnp.DataError, match=message):
        mnp.MNProbit(endog, exog)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_value("g", "wset"), "'g' holds 'wset', which is not among .* Did you mean 'west'"),
        (DATA.assign(g=2), "'g' holds 2.0, which is not among"),
        (DATA.drop(columns="z"), "no column 'z'"),
        (with_value("z", "high"), "'z' held numbers .* 'high'"),
        (with_value("z", np.inf), "'z' holds inf"),
    ],
)
def test_bad_new_data_are_named(data, message, clean):
    with pytest.raises(mnp.DataError, match=message):
        clean.predict(data)


def test_an_unseen_level_of_an_expression_is_an_error():
    context = {"band": lambda z: pd.Series(np.where(z > 20, "c", np.where(z > 5, "b", "a")))}
    results = fit(formula="y ~ band(z)", context=context)
    with pytest.raises(mnp.DataError, match=r"band\(z\).*'c'"):
        results.predict({"z": [1.0, 30.0]})


def test_a_transform_that_forgets_its_state_is_an_error_at_prediction():
    results = fit(formula="y ~ I(x - x.mean())")
    assert_allclose(results.predict(), fit(formula="y ~ center(x)").predict(DATA), atol=1e-9)
    with pytest.raises(mnp.DataError, match=r"depends on the other cases.*center\(\)"):
        results.predict(DATA.head(3))


def test_levels_and_faults_that_appear_only_late_are_seen():
    data = simulate.cases(3000)
    data["g"] = pd.Categorical(data["g"], ["east", "north", "south", "void", "west"])
    data.loc[2950:, "g"] = "east"
    terms = mnp.MNProbit.from_formula("y ~ g", data).fit("mle").params["car"].index
    assert list(terms) == ["Intercept", "g[T.north]", "g[T.south]", "g[T.west]"]
    data.loc[2999, "x"] = -np.inf
    with pytest.raises(mnp.DataError, match="'x'"):
        mnp.MNProbit.from_formula("y ~ x", data)
