"""A formula means what it says, whatever the columns are called and wherever −1 stands."""

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose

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
