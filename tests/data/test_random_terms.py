import pickle

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose, assert_array_equal

import mnpbridge as mnp
from mnpbridge.storage import archive, document

LONG = simulate.LONG.assign(
    who=simulate.LONG["id"] % 40, brand=np.random.default_rng(0).choice(list("abc"), 360)
)
BRANDS = ["C(brand)[T.b]", "C(brand)[T.c]"]


def model(random, formula="chosen ~ price | income | time", **options):
    return simulate.from_long(LONG, formula, panel="who", random=random, **options)


@pytest.mark.parametrize(
    ("random", "terms"),
    [
        ("price", ["price"]),
        ("income", ["price:income"]),
        ("income : price", ["price:income"]),
        ("brand", BRANDS),
        ("C(brand)", BRANDS),
        (["C(brand)[T.c]", "price", "price"], ["price", BRANDS[1]]),
        (("time",), ["np.log(time)"]),
        ("Intercept", ["Intercept", "Intercept"]),
    ],
)
def test_names_stand_for_terms(random, terms):
    formula = "chosen ~ price + price:income + C(brand) + np.log(time)"
    layout = model(random, formula)._spec.data.coefficients
    assert [term for _, term in layout.index[layout.random.at]] == terms


def test_groups_units_and_scales():
    every = ["price", "time", "income", "Intercept"]
    spec = model(every)._spec
    random = spec.data.coefficients.random
    # bus: time; car and train: Intercept, income, time; then price.
    assert_array_equal(random.at, range(8))
    assert_array_equal(random.groups, [0, 1, 2, 3, 1, 2, 4, 5])
    bus, car, train = LONG.groupby("mode")["time"].std(ddof=0)
    income, price = LONG["income"].std(ddof=0), LONG.groupby("id")["price"].var(ddof=0).mean()
    assert_allclose(random.units, [bus, 1, income, car, 1, income, train, price**0.5])
    assert_allclose(spec.without_prior().random_scale, 2.5 / random.units)
    assert_allclose(model(every, prior=mnp.Prior(scale=9))._spec.random_scale, 2.5 / random.units)
    assert_array_equal(model(every, prior=3)._spec.random_scale, [3] * 8)
    assert not model(every, random_cov="full")._spec.data.coefficients.random.groups.any()
    plain = model([])._spec
    assert (plain.data.coefficients.random, plain.random_scale) == (None, None)


def test_they_are_saved(tmp_path):
    first = model(["income", "price"])
    spec = first._spec
    archive.write(
        tmp_path / "m", {"data": document.pack_data(spec.data)} | document.pack_spec(spec)
    )
    saved = archive.read(tmp_path / "m")
    loaded = document.unpack_spec(saved, document.unpack_data(saved["data"], {}))
    for other in (loaded, pickle.loads(pickle.dumps(first))._spec):
        np.testing.assert_equal(
            vars(other.data.coefficients.random), vars(spec.data.coefficients.random)
        )
        assert_array_equal(other.random_scale, spec.random_scale)


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("prize", {}, "no term of the model. Did you mean 'price'"),
        ("Intercept", {"formula": "chosen ~ price | 0"}, "has no constants"),
        ({"price": "n"}, {}, "Only normal.*list"),
        ("ln", {}, "Only normal.*list"),
        (True, {}, "must hold names"),
        ([0], {}, "must hold names"),
        ("price", {"random_cov": "diag"}, "'diagonal', 'full'"),
        (None, {"random_cov": "full"}, "needs random coefficients"),
        ("price", {"prior": "evidence"}, "does not work with random"),
    ],
)
def test_bad_options_are_refused(random, options, message):
    with pytest.raises(mnp.DataError, match=message):
        model(random, **options)
