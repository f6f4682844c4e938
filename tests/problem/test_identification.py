import re

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from references import public_file
from scipy import special

import mnpbridge as mnp
from mnpbridge.core.errors import silenced
from mnpbridge.problem import identification

LONG = simulate.LONG.assign(
    car=(simulate.LONG["mode"] == "car") * 1.0,
    who=simulate.LONG["id"] % 40,
    offer=np.eye(3)[np.random.default_rng(0).integers(3, size=120)].ravel(),
)


def named(build, *arguments, **options):
    """The terms that the warning names."""
    with silenced(mnp.DataWarning) as messages:
        build(*arguments, **options)
    found = re.search(r"coefficients of (.*) is not identified.*panel=", " ".join(messages))
    return found and found[1]


@pytest.mark.parametrize(
    ("formula", "random", "options", "expected"),
    [
        ("price", "Intercept", {}, "'Intercept'"),
        ("price", "Intercept", {"error_cov": "full"}, "'Intercept'"),
        ("price", "Intercept", {"panel": "id"}, "'Intercept'"),
        ("price", ["price", "Intercept"], {}, "'Intercept'"),
        ("price", ["price", "Intercept"], {"random_cov": "full"}, "'Intercept'"),
        ("price + car | 0", ["car", "price"], {"error_cov": "full"}, "'car'"),
        # By symmetry, the data are one share: how often the offer is taken.
        ("offer | 0", "offer", {}, "'offer'"),
        ("price + car | 0", "car", {}, None),
        ("price", "Intercept", {"panel": "who"}, None),
        ("price + time", ["price", "time"], {"error_cov": "full", "random_cov": "full"}, None),
        ("price + wifi", "wifi", {"error_cov": "full"}, None),
        ("wifi", "wifi", {}, None),
        ("price | income | time", ["income", "time"], {}, None),
        ("I(1e9 * price + 1e12) | I(income + 2000)", ["price", "income"], {}, None),
    ],
)
def test_attributes(formula, random, options, expected):
    assert (
        named(simulate.from_long, LONG, f"chosen ~ {formula}", random=random, **options) == expected
    )


def test_choice_sets_and_many_alternatives():
    long = simulate.thinned(simulate.offers(modes=[*"abcdefg", "car"]))
    assert named(simulate.from_long, long, random="price", error_cov="full") is None
    assert named(simulate.from_long, long, random=["price", "Intercept"]) == "'Intercept'"


@pytest.mark.parametrize("place", [0, 7777, -1])
def test_one_case_can_decide(place):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.integers(2, size=20_000), "x": rng.normal(size=20_000), "g": 0.0})
    build = mnp.MNProbit.from_formula
    data.iloc[place, 2] = 1.0
    assert named(build, "y ~ g", data, random="g") == "'g'"
    assert named(build, "y ~ g + x", data, random="g") == "'g'"
    # A second case of that level shows the slope of x there, and so the level's scale.
    data.iloc[100, 2] = 1.0
    assert named(build, "y ~ g", data, random="g") == "'g'"
    assert named(build, "y ~ g + x", data, random="g") is None
    assert named(build, "y ~ g * x", data, random="g") == "'g'"


def test_commuters_can_vary_in_their_dislike_of_waiting():
    given = "mode ~ IVTT + OVTT + COST", public_file("commute.csv"), "_"
    for error_cov in (None, "full"):
        assert named(mnp.MNProbit.from_wide, *given, random="OVTT", error_cov=error_cov) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "Intercept"}, "'Intercept' is not identified"),
        ({"random": "price", "panel": np.ones(len(LONG))}, "one person.*'price'"),
    ],
)
def test_maximum_likelihood_is_refused(options, message):
    with pytest.warns(mnp.DataWarning, match=message):
        model = simulate.from_long(LONG, **options)
    with pytest.raises(mnp.DataError, match=message):
        model.fit("mle")


def test_the_gradients_are_those_of_the_stand_in():
    def value(margins, cov):
        sd = np.sqrt(np.diag(cov))
        above = special.expit(margins / sd)
        return np.log(above).sum() + above @ np.triu(cov / np.outer(sd, sd), 1) @ above

    rng = np.random.default_rng(0)
    margins, shift = rng.normal(size=(2, 3))
    cov, step = (simulate.covariance(rng, 3, 1.0) for _ in range(2))
    by_margins, by_cov = identification._gradients(margins[None], cov[None], np.ones((1, 3), bool))
    up, down = (value(margins + h * shift, cov + h * step) for h in (1e-6, -1e-6))
    assert_allclose(by_margins[0] @ shift + (by_cov[0] * step).sum(), (up - down) / 2e-6, 1e-6)


def probit_probabilities(mean, cov):
    """Of the two classes that are not the base, by Plackett's integral."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    found = []
    for contrast in np.array([[[1, 0], [1, -1]], [[0, 1], [-1, 1]]]):
        noise = contrast @ cov @ contrast.T
        sd = np.sqrt(np.einsum("njj->jn", noise))
        (a, b), rho = contrast @ mean.T / sd, noise[:, 0, 1] / sd.prod(axis=0)
        r = np.outer(nodes + 1, rho / 2)
        density = np.exp(-(a * a - 2 * r * a * b + b * b) / (2 - 2 * r * r)) / np.sqrt(1 - r * r)
        found.append(special.ndtr(a) * special.ndtr(b) + weights @ density * rho / (4 * np.pi))
    return np.concatenate(found)


@pytest.mark.parametrize("error_cov", [None, "full"])
@pytest.mark.parametrize(
    ("formula", "random"),
    [
        ("offer | 0", "offer"),
        ("offer", "offer"),
        ("wifi | 0", "wifi"),
        ("car | 0", "car"),
        ("car + wifi | 0", "car"),
        ("0 | I(income > 4)", "income"),
        ("offer | I(income > 4)", "income"),
        ("price | I(income > 4)", "income"),
        ("price", "Intercept"),
    ],
)
def test_the_stand_in_has_the_rank_of_the_probit(formula, random, error_cov):
    with silenced(mnp.DataWarning):
        spec = simulate.from_long(
            LONG, f"chosen ~ {formula}", random=random, error_cov=error_cov
        )._spec
    layout, rng = spec.data.coefficients, np.random.default_rng(1)
    rows = spec.data.design.differences(layout, np.arange(layout.size))
    loadings, lower = rows[..., layout.random.at], np.tril_indices(len(layout.random.at))

    def probabilities(point):
        beta, tastes, (cov, variance) = np.split(point, [layout.size, -2])
        root = np.zeros((loadings.shape[2],) * 2)
        root[lower] = tastes
        errors = [[2, 1 + cov], [1 + cov, 2 + variance]] if error_cov else spec.error_cov
        return probit_probabilities(
            rows @ beta, loadings @ root @ root.T @ loadings.swapaxes(1, 2) + errors
        )

    point = rng.uniform(0.2, 0.7, layout.size + len(lower[0]) + 2)
    steps = 1e-5 * np.eye(len(point))
    jacobian = np.array([probabilities(point + h) - probabilities(point - h) for h in steps]) / 2e-5
    others = np.delete(jacobian, slice(layout.size, -2), axis=0)
    gained = np.linalg.matrix_rank(jacobian, 1e-8) - np.linalg.matrix_rank(others, 1e-8)
    fault = identification.fault(spec.data, spec.error_cov, spec.estimates_cov)
    assert bool(fault) == (gained < len(lower[0]))
