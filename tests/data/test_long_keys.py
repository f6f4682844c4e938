"""Cases and alternatives by several columns, by the index, or by the order of the rows."""

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose

import mnpbridge as mnp

from_long = mnp.MNProbit.from_long
LONG = simulate.LONG.assign(person=lambda x: x["id"] // 6, task=lambda x: x["id"] % 6)
PLAIN = simulate.from_long().fit("mle")


@pytest.mark.parametrize("index", [[], ["person"], ["task", "mode", "person"]])
def test_a_case_of_two_columns_or_levels(index):
    data = LONG.sample(frac=1, random_state=0).drop(columns="id")
    moved = data.set_index(index) if index else data
    results = from_long("chosen ~ price | income", moved, ["person", "task"], "mode").fit("mle")
    assert_allclose(results.params, PLAIN.params)
    for table in (data, moved):
        assert_allclose(results.predict(table), PLAIN.predict())
    assert results.predict().index.names == ["person", "task"]
    assert results.predict().index[0] == (16, 4)


def test_a_level_of_the_index_is_a_variable_like_its_column():
    formula = "chosen ~ price + I(income * (mode == 'car'))"
    found = from_long(formula, LONG.set_index(["id", "mode"]), "id", "mode").fit("mle")
    assert_allclose(found.params, from_long(formula, LONG, "id", "mode").fit("mle").params)


def test_identifiers_of_two_columns_do_not_run_together():
    data = LONG[:6].assign(a=[1] * 3 + [11] * 3, b=[11] * 3 + [1] * 3)
    fitted = from_long("chosen ~ price", LONG.assign(a=LONG["id"], b=0), ["a", "b"], "mode")
    assert list(fitted.fit("mle").predict(data).index) == [(1, 11), (11, 1)]


def test_an_alternative_of_two_columns():
    data = LONG.assign(kind=np.where(LONG["mode"] == "car", "own", "public"))
    model = from_long("chosen ~ price | income", data, "id", ["kind", "mode"], base="public:bus")
    assert model.classes == ["own:car", "public:bus", "public:train"]
    assert_allclose(model.fit("mle").params, PLAIN.params)
    twins = LONG.assign(a=["x:y", "x", "w"] * 120, b=["z", "y:z", "w"] * 120)
    with pytest.raises(mnp.DataError, match="two alternatives the name 'x:y:z'"):
        from_long("chosen ~ price", twins, "id", ["a", "b"])


@pytest.mark.parametrize(
    ("formula", "labelled"),
    [
        ("price", "price | 0"),
        ("price | 1", "price"),
        ("price | income", "price | 0 + income"),
        ("price | 1 + income", "price | income"),
    ],
)
def test_unlabelled_alternatives_have_constants_only_on_request(formula, labelled):
    interleaved = LONG.sort_values("mode", kind="stable").drop(columns="mode")
    model = from_long(f"chosen ~ {formula}", interleaved, "id", None)
    assert model.classes == [1, 2, 3]
    expected = simulate.from_long(LONG, f"chosen ~ {labelled}").fit("mle")
    assert_allclose(model.fit("mle").params, expected.params)


def test_unlabelled_sets_of_any_size_and_order():
    data = simulate.thinned(LONG).sample(frac=1, random_state=0)
    results = from_long("chosen ~ price + time", data, "id", None).fit("mle")
    expected = simulate.from_long(data, "chosen ~ price + time | 0").fit("mle")
    assert_allclose(results.params, expected.params)
    by_row = results.predict(data).stack()[
        list(zip(data["id"], data.groupby("id").cumcount() + 1, strict=True))
    ]
    assert_allclose(
        by_row, expected.predict().stack()[list(zip(data["id"], data["mode"], strict=True))]
    )


@pytest.mark.parametrize(
    ("case", "alt", "message"),
    [
        ("id", "item", "360 classes.*more than 3 rows.*alt=None"),
        ("task", "mode", r"repeated.*case=\['person', 'task'\]"),
        ("everyone", None, r"360 rows.*case=\['person', 'task'\]"),
        ("item", None, "Each case has one row"),
        (["person", "tsk"], "mode", "no column 'tsk'. Did you mean 'task'"),
        (["person", "gappy"], "mode", "'person' or 'gappy' is missing in rows 0"),
        ([], "mode", "case must be text, or a list"),
    ],
)
def test_wrong_keys_name_their_remedy(case, alt, message):
    data = LONG.assign(item=range(360), everyone=1, gappy=LONG["task"].mask(LONG.index == 0))
    with pytest.raises(mnp.DataError, match=message):
        from_long("chosen ~ price", data, case, alt)
