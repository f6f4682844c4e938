"""A formula means what it says, whatever the columns are called and wherever −1 stands."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from scipy import special

import mnpbridge as mnp

DATA, LONG = simulate.cases(), simulate.offers()


def fit(formula, data=DATA, **options):
    return mnp.MNProbit.from_formula(formula, data, **options).fit("mle")


def terms(results):
    return list(results.params.index.get_level_values("term").unique())


@pytest.mark.parametrize(
    ("part", "has_constants"),
    [
        ("-1 + a + b", False),
        ("- 1+a+b", False),
        ("a - 1 + b", False),
        ("a + -1 + b", False),
        ("a + 0 + b", False),
        ("1 + a + b - 1", False),
        ("(a + b - 1)", False),
        ("(0 + a) + b", False),
        ("-1 + I(a) + b", False),
        ("a + b - 1.0", False),
        ("a - 1L + b", False),
        ("0.0 + a + b", False),
        ("(a + b - 1)**1", False),
        ("a + b:(b - 1)", False),
        ("0 + a + b:(1)", False),
        ("a + b:(0 + 1)", True),
        ("I(a - 1.0) + b", True),
        ("a + I((b - 1))", True),
        ("a - 1 + b + 1", True),
        ("a + b - 0", True),
        ("I(a - 1) + b", True),
    ],
)
def test_minus_one_counts_anywhere(part, has_constants):
    plain = "a + b" if has_constants else "0 + a + b"
    long = LONG.rename(columns={"price": "a", "time": "b"})
    cases = DATA.rename(columns={"x": "a", "z": "b"})
    for make in (
        lambda text: mnp.MNProbit.from_long(f"chosen ~ {text}", long, "id", "mode").fit("mle"),
        lambda text: fit(f"y ~ {text}", cases),
    ):
        results = make(part)
        assert ("Intercept" in terms(results)) == has_constants
        assert results.llf == pytest.approx(make(plain).llf)


def test_minus_one_before_a_dot():
    wide = simulate.widened(LONG).filter(regex="mode|price|time")
    assert terms(mnp.MNProbit.from_wide("mode ~ -1 + .", wide).fit("mle")) == ["price", "time"]
    assert terms(fit("y ~ . - 1 - g")) == ["x", "z"]


@pytest.mark.parametrize(
    "names",
    [
        ("price ($)", "price (€)"),
        ("a b", "a-b"),
        ("x.1", "x_1"),
        ("x.1", "x.10"),
        ("x.10", "x.1"),
        ("âge", "âge_père"),
        ("yield", "class"),
        ("scale", "I"),
        ("1", "0"),
        ("µ", "μ"),
        ("it's", "a\\b"),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "template", ["scale({}) + scale({})", "I({1} - {0}) + np.exp({0})", "{0} * {1} + g"]
)
def test_no_two_names_are_confused(names, template):
    data = DATA.rename(columns=dict(zip("xz", names, strict=True)))
    quoted = [f"`{name}`" for name in names]
    results = fit("y ~ " + template.format(*quoted), data)
    expected = fit("y ~ " + template.format("x", "z"))
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(data.head(3)), expected.predict().head(3))
    if "*" in template:
        assert terms(results) == ["Intercept", *names, "g[T.south]", "g[T.west]", ":".join(names)]
    else:
        assert terms(results)[1:] == template.format(*quoted).split(" + ")


def test_awkward_names_in_the_response_and_in_errors():
    data = DATA.rename(columns={"x": "v.1", "z": "v.10"})
    assert fit("I(v.10 > 5 + v.1) ~ g", data).llf == pytest.approx(fit("I(z > 5 + x) ~ g").llf)
    with pytest.raises(mnp.DataError, match=r"'np.log\(-`v.10`\)' is nan where v.10 = [\d.]+\. "):
        fit("y ~ v.1 + np.log(-v.10)", data)
    with pytest.raises(mnp.DataError, match="cannot be evaluated.*`v.1`.nothing"):
        fit("y ~ I(`v.1`.nothing())", data)


SCORES = {"north": 1, "south": 2, "west": 5}


@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize(
    "term",
    [
        f"I(g.map({SCORES}))",
        "g.map(scores)",
        "I(2 * g.map(scores) / 2)",
        "I(g.apply(scores.get))",
        "I(g.replace(scores))",
        "np.exp(np.log(g.map(scores)))",
        "score(g)",
    ],
)
def test_text_mapped_to_numbers_is_a_number(term, dtype):
    context = {"scores": SCORES, "score": lambda labels: labels.map(SCORES)}
    results = fit(f"y ~ {term}", DATA.astype({"g": dtype}), context=context)
    expected = fit("y ~ k", DATA.assign(k=DATA["g"].map(SCORES)))
    assert terms(results) == ["Intercept", term]
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(DATA.head(1)), expected.predict().head(1))


@pytest.mark.parametrize(
    "term", ["C(g.map(scores))", "I(g.map(str.upper))", "I(g.replace('west', 'W'))"]
)
def test_text_mapped_to_labels_stays_a_factor(term):
    results = fit(f"y ~ {term}", context={"scores": SCORES})
    assert_allclose(results.predict(DATA), fit("y ~ g").predict(), atol=1e-7)


def test_a_label_that_the_map_lacks_is_named():
    with pytest.raises(mnp.DataError, match="is nan where g = 'west'"):
        fit("y ~ I(g.map({'north': 1, 'south': 2}))")


def test_an_unseen_level_is_refused_without_a_warning_filter(monkeypatch):
    results = fit("y ~ np.where(z > 20, 'c', np.where(z > 5, 'b', 'a'))")
    assert results.llf == pytest.approx(fit("y ~ I(z > 5)").llf)
    changes = []
    monkeypatch.setattr(warnings, "simplefilter", lambda *given, **_: changes.append(given))
    with pytest.raises(mnp.DataError, match=r"np.where\(z > 20.* has the level 'c'"):
        results.predict({"z": [1.0, 30.0]})
    assert [change for change in changes if change[0] == "error"] == []


@pytest.mark.parametrize("name", ["mapped", "shared-state-a", "shared-state-b"])
def test_a_fit_saved_without_aliases_keeps_its_terms(name):
    results = mnp.load(Path(__file__).parents[1] / "saved_unaliased" / f"{name}.mnp")
    data = simulate.cases(60).rename(columns={"x": "a b", "z": "a-b"})
    assert_allclose(results.predict(data.tail(5)), results.predict().tail(5))


@pytest.mark.parametrize(
    ("name", "call", "function"),
    [
        ("np", "np.exp", np.exp),
        ("np", "np.abs", np.abs),
        ("special", "special.expit", special.expit),
    ],
)
@pytest.mark.parametrize("beside", ["z", "{name}", "I({name}.clip(-99))"])
def test_a_column_does_not_hide_a_module(name, call, function, beside, tmp_path):
    data = DATA.assign(**{name: DATA["z"]})
    results = fit(f"y ~ {call}(x) + {beside.format(name=name)}", data, context=globals())
    expected = fit("y ~ x + z", DATA.assign(x=function(DATA["x"])))
    assert_allclose(results.params, expected.params, atol=1e-8)
    results.save(tmp_path / "fit.mnp")
    assert_allclose(mnp.load(tmp_path / "fit.mnp").predict(data), expected.predict(), atol=1e-8)


def test_a_method_that_no_column_has_is_named():
    with pytest.raises(mnp.DataError, match=r"calls 'x\.clipp', which is not defined"):
        fit("y ~ I(x.clipp(0))")


def test_a_sum_of_booleans_is_not_taken_for_a_count():
    data = DATA.assign(a=DATA["x"] > DATA["x"].median(), b=DATA["z"] > DATA["z"].median())
    with pytest.warns(mnp.DataWarning, match=r"'a' and 'b' .* write 1 \* a \+ b"):
        either = fit("y ~ I(a + b)", data)
    assert_allclose(either.params, fit("y ~ I(a | b)", data).params)
    count = fit("y ~ n", data.assign(n=data[["a", "b"]].sum(axis=1)))
    for term in ("I(1 * a + b)", "I(a + b * 1)", "I(a + b.astype(int))"):
        assert_allclose(fit(f"y ~ {term}", data).params, count.params)
    fit("y ~ (a + b)", data)


@pytest.mark.parametrize(
    ("term", "ours"),
    [("i.k", "C(k)"), ("c.x##c.x", "x"), ("ib2.k", "C(k, contr.treatment(2))")],
)
@pytest.mark.parametrize("context", [{}, {"i": 3, "c": "text"}])
def test_statas_factors_are_translated(term, ours, context):
    data = simulate.cases().assign(k=np.arange(150) % 3)
    with pytest.raises(mnp.DataError, match=f"Stata's notation. Write {re.escape(ours)};"):
        mnp.MNProbit.from_formula(f"y ~ z + {term}", data, context=context)
    assert mnp.MNProbit.from_formula(f"y ~ z + {ours}", data).nobs == 150
