import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_array_equal
from pandas.testing import assert_index_equal

import mnpbridge as mnp

CASES = simulate.cases(60)[["y", "x"]]
WHO = np.random.default_rng(0).permutation(np.arange(60) % 3)
LONG = simulate.LONG.assign(who=simulate.LONG["id"] % 7)
IDS = {
    "integers": [-4, 2, 10],
    "long integers": [2**62, 2**62 + 1, 2**62 + 2],
    "beyond 64 bits": [2**70, 2**70 + 1, 2**70 + 2],
    "text": ["007", "07", "7"],
    "floats": [0.5, 1.0, 2.0],
    "days": [datetime.date(2020, 1, day) for day in (2, 10, 30)],
    "times": pd.date_range("2020-01-01", periods=3, tz="Europe/Rome"),
    "mixed": [2, 10, "a"],
}


def read(data, formula="y ~ x", **options):
    return mnp.MNProbit.from_formula(formula, data, **{"panel": "who"} | options)._spec.data


@pytest.mark.parametrize("kind", IDS)
def test_labels_are_sorted_and_keep_their_type_when_saved(kind, tmp_path):
    labels = pd.Index(IDS[kind], name="who")
    data = CASES.assign(who=labels[WHO])
    results = mnp.MNProbit.from_formula("y ~ .", data, panel="who").fit("ep", cov_type="nonrobust")
    results.save(tmp_path / "fit")
    for each in (results, mnp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        found = each.model._spec.data
        assert list(found.coefficients.case_terms) == ["Intercept", "x"]
        assert_index_equal(found.persons.labels, labels)
        assert found.persons.codes.dtype == np.int64
        assert_array_equal(found.persons_of(None), WHO)
        assert_array_equal(found.persons_of(data[::-1]), WHO[::-1])


def test_categories_keep_their_order_and_only_fitted_persons_count():
    who = pd.Categorical.from_codes(WHO, ["c", "b", "a", "unused"])
    data = CASES.assign(who=who, w=(WHO != 1) * 1)
    found = read(data, freq_weights="w")
    assert list(found.persons.labels) == ["c", "a"]
    assert_array_equal(found.persons.codes, WHO[WHO != 1] // 2)
    assert_array_equal(found.persons_of(data), np.array([0, -1, 1])[WHO])


def test_nullable_integers_are_not_read_as_floats():
    found = read(CASES.assign(who=pd.array(WHO + 2**62, "Int64")))
    new = pd.DataFrame({"x": 0.0, "who": pd.array([2**62 + 1, None, 5], "Int64")})
    assert_array_equal(found.persons_of(new), [1, -1, -1])


def test_several_names_and_levels_of_the_index(tmp_path):
    data = CASES.assign(town=np.array(["b", "a"])[np.arange(60) % 2], who=WHO)
    expected = data.groupby(["town", "who"])
    for table in (data, data.set_index("town"), data.set_index(["who", "town"])):
        model = mnp.MNProbit.from_formula("y ~ .", table, panel=["town", "who"])
        model.fit("ep", cov_type="nonrobust").save(tmp_path / "fit")
        for found in (model._spec.data, mnp.load(tmp_path / "fit").model._spec.data):
            assert_index_equal(found.persons.labels, expected.size().index)
            assert_array_equal(found.persons.codes, expected.ngroup())
            assert_array_equal(found.persons_of(data), expected.ngroup())
            assert list(found.variables) == ["x"]


def test_long_data_in_any_order():
    shuffled = simulate.thinned(LONG).sample(frac=1, random_state=0)
    for panel in (shuffled["who"].to_numpy(), shuffled["who"], "who"):
        found = simulate.from_long(shuffled, panel=panel)._spec.data
        assert_array_equal(found.persons.codes, found.table.index % 7)
    new = shuffled.query("id < 104").replace({"who": {3: 99, 4: np.nan}})
    assert_array_equal(found.persons_of(new), [2, -1, -1, 5])


@pytest.mark.parametrize("name", ["person1", "price3", "3price"])
def test_the_panel_is_no_attribute_or_alternative_of_wide_data(name):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price1", "price2"])
    data = data.assign(y=rng.integers(1, 3, 60), **{name: WHO})
    found = mnp.MNProbit.from_wide("y ~ .", data, sep="", panel=name)._spec.data
    assert (found.classes, list(found.variables)) == ((1, 2), ["price"])
    assert len(found.new_cases(data).index) == 60
    assert_array_equal(found.persons_of(data), WHO)


def test_arrays():
    for panel in (WHO, list(WHO), [f"p{i}" for i in WHO], pd.Series(WHO)):
        found = mnp.MNProbit(CASES["y"], CASES[["x"]], panel=panel)._spec.data
        assert_array_equal(found.persons.codes, WHO)
    with pytest.raises(mnp.DataError, match="given as an array"):
        found.persons_of(CASES)
    exog = CASES[["x"]].assign(who=WHO)
    found = mnp.MNProbit(CASES["y"], exog, panel="who")._spec.data
    assert list(found.variables) == ["x"]
    assert_array_equal(found.persons_of(exog), WHO)


def test_blank_rows_have_no_person():
    with pytest.warns(mnp.DataWarning, match="Dropped 1"):
        assert_array_equal(read(CASES.assign(who=WHO).reindex(range(61))).persons.codes, WHO)
    long = LONG.assign(chosen=LONG["chosen"] * 1).reindex(range(len(LONG) + 1))
    assert len(simulate.from_long(long, panel="who")._spec.data.persons.labels) == 7


@pytest.mark.parametrize(
    ("who", "panel", "message"),
    [
        (WHO, "whom", "no column 'whom'. Did you mean 'who'"),
        (WHO, ["who", "town"], "no column 'town'"),
        (WHO, 3, "panel must be the name of a column"),
        (WHO, WHO[:9], "panel has 9 values"),
        (WHO, pd.Series(WHO, range(1, 61)), "index of panel differs"),
        ([1.0] * 59 + [np.nan], "who", "missing in rows 59"),
        (["a"] * 59 + [" "], "who", "missing in rows 59"),
        ([None] * 60, "who", "missing in rows 0, 1"),
        ([7] * 59 + ["7"], "who", "both 7, '7'"),
        (WHO + 2.0**60, "who", "cannot tell all persons apart"),
    ],
)
def test_bad_panels_are_refused(who, panel, message):
    with pytest.raises(mnp.DataError, match=message):
        read(CASES.assign(who=who), panel=panel)


def test_faulty_cases_and_new_tables_are_named():
    two, none = (LONG.assign(who=LONG["who"].mask(LONG.index == 4, x)) for x in (99, np.nan))
    with pytest.raises(mnp.DataError, match="varies within the cases 101"):
        simulate.from_long(two, panel="who")
    with pytest.raises(mnp.DataError, match="missing in the cases 101"):
        simulate.from_long(none, panel="who")
    found = simulate.from_long(LONG, panel="who")._spec.data
    for new, message in [
        (two, "varies within the cases 101"),
        (simulate.LONG, "told by 'who'.*no column 'who'"),
        (LONG.astype({"who": str}), "held numbers.*now holds text"),
    ]:
        with pytest.raises(mnp.DataError, match=message):
            found.persons_of(new)
    assert (found.persons_of(LONG.assign(who=None)) == -1).all()
