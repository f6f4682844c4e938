import itertools

import numpy as np
import pandas as pd
import pytest
import ranked
from numpy.testing import assert_allclose, assert_array_equal

import mnpbridge as mnp
from mnpbridge import MNProbit

LONG = ranked.answers(60, (1, 2, 1))
WIDE = LONG.pivot(index=["case", "z"], columns="alt", values=["x", "rank"])
WIDE = WIDE.set_axis(WIDE.columns.map(".".join), axis=1).reset_index("z")
BOUND = "cbind(a=rank.a, b=rank.b, c=rank.c, d=rank.d)"
FLAGS = LONG.assign(best=LONG["rank"] == 1, worst=LONG["rank"] == 3)


def test_every_layout_and_direction_reads_the_same_ranking():
    flags = {f"{x}.{j}": WIDE[f"rank.{j}"] == k for j in "abcd" for x, k in (("u", 1), ("w", 3))}
    matrix = WIDE.filter(like="rank").set_axis(list("abcd"), axis=1)
    models = [
        ranked.model(LONG.sample(frac=1, random_state=0), "rank ~ 0 | z"),
        ranked.model(LONG, "I(100 - 2.5 * rank ** 2) ~ 0 | z", response="score"),
        ranked.model(FLAGS, "I(best - worst) ~ 0 | z", response="score"),
        ranked.model(LONG.astype({"rank": "category"}), "rank ~ 0 | z"),
        MNProbit.from_wide("rank ~ 0 | z", WIDE, response="rank"),
        MNProbit.from_wide("I(u - w) ~ 0 | z", WIDE.assign(**flags), response="score"),
        MNProbit.from_wide(f"{BOUND} ~ 0 | z", WIDE, response="rank"),
        MNProbit.from_formula("cbind(a, b, c, d) ~ .", matrix.assign(z=WIDE["z"]), response="rank"),
        MNProbit(-matrix, WIDE[["z"]].assign(one=1)[["one", "z"]], response="score"),
    ]
    beta = np.linspace(-1, 1, 6)
    for model in models:
        assert_array_equal(model.endog, matrix)
        assert_allclose(model.loglike(beta), models[0].loglike(beta))


def test_a_first_choice_alone_is_the_plain_model():
    data = LONG[(LONG["rank"] == 1) | (LONG.index % 7 > 0)]
    first = ranked.model(data, "I(1 + (rank > 1)) ~ x | z")
    plain = ranked.model(data, "I(rank == 1) ~ x | z", response="choice")
    for method in ("ep", "mle"):
        a, b = first.fit(method), plain.fit(method)
        assert_allclose(a.cov_params(), b.cov_params(), atol=1e-9)
        assert_allclose([*a.params, a.llf, a.llnull], [*b.params, b.llf, b.llnull], atol=1e-7)


@pytest.mark.filterwarnings("ignore::mnpbridge.DataWarning")
@pytest.mark.parametrize("ranks", [(1, 2, 3, 4), (1, 2, 2, 3), (1, 1, 2, 2), (1, 1, 2, 3)], ids=str)
def test_the_probabilities_of_all_answers_add_up_to_one(ranks):
    root, total = np.random.default_rng(0).normal(size=(4, 6)), 0.0
    for answer in set(itertools.permutations(ranks)):
        model = ranked.model(LONG[:4].assign(rank=answer), error_cov=root @ root.T)
        total += np.exp(model.loglike([0.3, -0.5, 0.1, 0.9]))
    assert_allclose(total, 1, atol=1e-9)


def test_cases_that_are_all_tied_change_nothing():
    more = pd.concat([LONG, LONG[:20].assign(case=lambda x: x["case"] + 100, rank=7, x=range(20))])
    with_them, without = (ranked.model(x).fit("ep") for x in (more, LONG))
    assert_allclose([*with_them.params, with_them.llf], [*without.params, without.llf], atol=1e-6)
    assert len(with_them.predict()) == 65
    assert with_them.score().nobs == 60
    text = " ".join(with_them.summary().as_text().split())
    assert "lower is better. 65 of the cases have ties, and in 5 of them all" in text
    with pytest.raises(mnp.DataError, match="'q' never varies"):
        ranked.model(more.assign(q=more["x"] * (more["rank"] == 7)), "rank ~ x + q")


def test_a_blank_is_missing_and_both_remedies_work():
    blank = LONG.assign(rank=LONG["full"].mask((LONG["full"] > 2) & (LONG["case"] < 9)))
    with pytest.warns(mnp.DataWarning, match="Dropped 9 .*common last rank.*off offer"):
        assert ranked.model(blank).nobs == 51
    with pytest.raises(mnp.DataError, match="No rows are left.*common last rank.*off offer"):
        ranked.model(blank[:36])
    last = ranked.model(blank.fillna(9))
    off = ranked.model(blank.assign(seen=blank["rank"].notna()), available="seen")
    assert sorted(last.endog.iloc[0]) == [1, 2, 3, 3]
    assert off.endog.equals(ranked.model(blank.dropna()).endog)
    assert off.endog.iloc[0].isna().sum() == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: MNProbit.from_long("rank ~ x", LONG, "case", "alt"),
        lambda: MNProbit.from_long("full ~ x", LONG, "case", None),
        lambda: MNProbit.from_long("I(best - worst) ~ x", FLAGS, "case", "alt"),
        lambda: MNProbit.from_long("I(x + z) ~ x", LONG, "case", "alt"),
        lambda: MNProbit.from_long("I(rank < 3) ~ x", LONG, "case", "alt"),
        lambda: MNProbit.from_wide("rank ~ x", WIDE),
        lambda: MNProbit.from_formula(f"{BOUND} ~ z", WIDE),
        lambda: MNProbit(WIDE.filter(like="rank"), WIDE[["z"]]),
    ],
)
def test_ranks_without_the_option_get_an_error_that_names_it(make):
    with pytest.raises(mnp.DataError, match="response='score'"):
        make()


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        (LONG["rank"].astype(str) + "th", {}, "must hold numbers"),
        (LONG["rank"].replace(3, np.inf), {}, "inf"),
        (LONG["case"], {}, "every case are tied"),
        (LONG["rank"], {"outside": "none"}, "outside= cannot be combined with response='rank'"),
    ],
)
def test_bad_ranks_are_refused(ranks, options, message):
    with pytest.raises(mnp.DataError, match=message):
        ranked.model(LONG.assign(rank=ranks), **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(full * (full < 3))", {}, "holds 0 beside ranks from 1"),
        ("best", {}, "pass response='score'"),
        ("full", {"response": "count"}, "as ranks do"),
        ("full", {"available": "open"}, "puts first an alternative that is not on offer"),
    ],
)
def test_numbers_that_seem_to_mean_something_else_are_warned_of(formula, options, message):
    with pytest.warns(mnp.DataWarning, match=message):
        ranked.model(FLAGS.assign(open=LONG.index % 5 > 0), f"{formula} ~ x", **options)


def test_arithmetic_on_text_names_its_remedy():
    with pytest.raises(mnp.DataError, match="'best'.*pd.to_numeric"):
        ranked.model(
            FLAGS.assign(best=FLAGS["best"].map({True: "a", False: "b"})), "I(best - worst) ~ x"
        )


def test_an_alternative_that_is_never_first_is_no_news_and_one_always_last_is():
    never_first = LONG["full"] + 1.5 * ((LONG["alt"] == "b") & (LONG["full"] == 1))
    assert ranked.model(LONG.assign(rank=never_first)).fit("mle").converged
    with pytest.warns(mnp.DataWarning) as caught:
        model = ranked.model(LONG.assign(rank=LONG["rank"] + 9 * (LONG["alt"] == "b")))
    assert "'b' is never ranked ahead of another" in str(caught[0].message)
    with pytest.raises(mnp.DataError, match="separated"):
        model.fit("mle")


def test_separation_is_judged_by_all_the_constraints_of_ties():
    """x orders the first of the middle tier rightly, and the second wrongly."""
    data = LONG.assign(rank=[1, 2, 2, 3] * 60, x=[3.0, 2, -1, 0] * 60)
    with pytest.warns(mnp.DataWarning, match="never ranked ahead"):
        assert ranked.model(data, "rank ~ x | 0").fit("mle").converged
