"""Tables of counts are the same as their choices, one a row."""

import numpy as np
import pandas as pd
import pytest
import simulate
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp

from_formula, from_wide = mnp.MNProbit.from_formula, mnp.MNProbit.from_wide
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.poisson([2, 3, 1], (30, 3)), columns=["b", "c", "a"]).assign(
    x=RNG.normal(size=30)
)
TABLE.loc[3, ["b", "c", "a"]] = 0
MELTED = TABLE.melt("x", var_name="y", ignore_index=False)
ROWS = MELTED.iloc[np.repeat(range(90), MELTED["value"])]
MARKETS = simulate.thinned(simulate.offers(25)).assign(sold=lambda x: RNG.poisson(8 / x["price"]))


@pytest.mark.parametrize("method", ["ep", "mle"])
def test_a_table_is_its_repeated_rows(method, tmp_path):
    expected = from_formula("y ~ x", ROWS, base="b").fit(method)
    results = from_formula("cbind(b, c, a) ~ .", TABLE, response="count").fit(method)
    results.save(tmp_path / "fit")
    assert (results.model.classes, results.nobs) == (["b", "c", "a"], len(ROWS))
    assert_allclose(
        results.summary_frame().sort_index(), expected.summary_frame().sort_index(), 1e-4
    )
    assert results.llf == pytest.approx(expected.llf)
    for found in (results, mnp.load(tmp_path / "fit")):
        pd.testing.assert_frame_equal(found.predict(), found.predict(TABLE).drop(3))
        pd.testing.assert_frame_equal(found.pred_table(), expected.pred_table(), check_like=True)
    assert_allclose(
        results.get_margeff().margeff.sort_index(),
        expected.get_margeff().margeff.sort_index(),
        atol=1e-4,
    )
    matrix = mnp.MNProbit(TABLE[["b", "c", "a"]], sm.add_constant(TABLE["x"]), response="count")
    assert_allclose(matrix.fit(method).params, results.params)


def test_successes_out_of_trials_are_a_binomial_glm(tmp_path):
    data = TABLE.assign(n=TABLE["b"] + TABLE["c"]).query("n > 0")
    model = from_formula("cbind(no=n - c, c) ~ scale(x)", data, response="count")
    exog = sm.add_constant((data["x"] - data["x"].mean()) / data["x"].std())
    family = sm.families.Binomial(sm.families.links.Probit())
    theirs = sm.GLM(data[["c", "b"]], exog, family).fit()
    model.fit("mle").save(tmp_path / "fit")
    results = mnp.load(tmp_path / "fit")
    assert model.classes == ["no", "c"]
    assert_allclose(results.params, 2**0.5 * theirs.params, rtol=1e-4)
    assert_allclose(results.predict(data)["c"], theirs.predict(), rtol=1e-4)


def test_long_and_wide_counts():
    sales = MARKETS.loc[MARKETS.index.repeat(MARKETS["sold"]), ["id", "mode"]]
    sales = sales.rename(columns={"mode": "bought"}).assign(sale=range(len(sales)))
    expected = mnp.MNProbit.from_long(
        "bought ~ price | income", sales.merge(MARKETS), "sale", "mode", panel="id"
    )
    wide = simulate.widened(MARKETS).join(
        MARKETS.pivot(index="id", columns="mode", values="sold").add_prefix("sold.")
    )
    options = {"response": "count", "panel": "id"}
    bound = "cbind(bus=sold.bus, car=sold.car, train=sold.train)"
    models = [simulate.from_long(MARKETS, "sold ~ price | income", **options)]
    models += [
        from_wide(f"{x} ~ price | income", wide, available="open", **options)
        for x in ("sold", bound)
    ]
    with ignoring():
        for model in models:
            assert_allclose(
                model.fit("mle").summary_frame(), expected.fit("mle").summary_frame(), 1e-6
            )
            assert model.fit("mle").predict().index.is_unique


def test_a_blank_count_drops_its_row():
    with pytest.warns(mnp.DataWarning, match="Dropped 1 of 30"):
        model = from_formula(
            "cbind(b, c) ~ x", TABLE.assign(b=TABLE["b"].mask(TABLE.index == 0)), response="count"
        )
    assert model.nobs == TABLE.loc[1:, ["b", "c"]].sum(axis=None)


@pytest.mark.parametrize(
    ("formula", "response", "message"),
    [
        ("cbind(a, b) ~ x", "choice", "pass response='count'"),
        ("a ~ x", "count", r"cbind\(a, b, c\) ~ x"),
        ("cbind(a, x) ~ 1", "count", "'x' holds the count .* whole"),
        ("cbind(a, a - b) ~ x", "count", "'a - b' holds the count -"),
        ("cbind(a, a) ~ x", "count", "a class twice"),
        ("cbind(a) ~ x", "count", "at least two"),
        ("cbind(a, ) ~ x", "count", "empty argument"),
        ("cbind(a, b) ~ x", "counts", "response='counts' is not valid"),
    ],
)
def test_wrong_counts_are_refused(formula, response, message):
    with pytest.raises(ValueError, match=message):
        from_formula(formula, TABLE, response=response)


def test_wrong_counts_of_alternatives_are_refused():
    with pytest.raises(mnp.DataError, match="not available in the cases 100"):
        simulate.from_long(
            MARKETS.assign(sold=1, open=MARKETS.index != 1),
            "sold ~ price",
            response="count",
            available="open",
        )
    with pytest.raises(mnp.DataError, match="outside= cannot be combined"):
        simulate.from_long(MARKETS, "sold ~ price", response="count", outside="none")
    wide = TABLE.add_prefix("n_")
    with pytest.raises(mnp.DataError, match="Pass sep='_'"):
        from_wide("n ~ 1", wide, response="count")
    with pytest.raises(mnp.DataError, match="pass response='count'"):
        from_wide("n ~ 1", wide, "_")


def test_wide_counts_do_not_guess_their_alternatives():
    wide = (
        TABLE[["a", "b", "c"]]
        .add_prefix("n.")
        .assign(**{f"x.{x}": RNG.normal(size=30) for x in "abc"})
    )
    with pytest.raises(mnp.DataError, match="'n.all' is the sum of the other columns"):
        from_wide("n ~ 1", wide.assign(**{"n.all": wide.iloc[:, :3].sum(axis=1)}), response="count")
    with pytest.warns(
        mnp.DataWarning, match="'x.c' describes an alternative 'c', which has no count"
    ):
        from_wide("n ~ x", wide.drop(columns="n.c"), response="count")
    with pytest.raises(mnp.DataError, match=r"as in cbind\(a=\.\.\."):
        from_wide("cbind(n.a, n.b, n.c) ~ x", wide, response="count")
