"""The ways in which long data say what was chosen."""

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose

import mnpbridge as mnp

LONG = simulate.LONG
NAMES = LONG["id"].map(LONG[LONG["chosen"]].set_index("id")["mode"])
PLAIN = simulate.from_long().fit("mle")


@pytest.mark.parametrize("labels", [simulate.MODES, [0, 1, 2], [1.0, 2.0, 3.0]], ids=str)
@pytest.mark.parametrize("once", [False, True])
def test_the_response_may_name_the_chosen_alternative(labels, once):
    recode = dict(zip(simulate.MODES, labels, strict=True))
    names = NAMES.map(recode).where(LONG["chosen"] | (not once))
    data = LONG.assign(mode=LONG["mode"].map(recode), chosen=names).sample(frac=1, random_state=0)
    assert_allclose(simulate.from_long(data).fit("mle").params, PLAIN.params)


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"], [False, True]], ids=str)
def test_flags_are_told_from_names_that_look_like_them(labels):
    pairs = simulate.offers(modes=labels)
    names = pairs["id"].map(pairs[pairs["chosen"]].set_index("id")["mode"])
    flags = pairs["chosen"].map({False: labels[0], True: labels[1]})
    for response in (names, flags):
        assert simulate.from_long(pairs.assign(chosen=response)).endog.tolist() == list(names[::2])


def test_unlabelled_alternatives_are_named_by_their_place():
    data = LONG.assign(chosen=NAMES.map({"bus": 1, "car": 2, "train": 3}))
    model = mnp.MNProbit.from_long("chosen ~ price | 1 + income", data, "id", None)
    assert_allclose(model.fit("mle").params, PLAIN.params)
    with pytest.raises(mnp.DataError, match=r"holds 0, .* 1, 2, 3.*I\(chosen \+ 1\)"):
        mnp.MNProbit.from_long("chosen ~ price", data.assign(chosen=data["chosen"] - 1), "id", None)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (LONG["chosen"] + 1, r"coded 1, 2: write the response as I\(chosen == 2\)\."),
        (2 - LONG["chosen"], r"write the response as I\(chosen == 1\)\."),
        (np.arange(360) % 5, "pass response='count'"),
        (NAMES.replace("car", "Car"), "holds 'Car'.*Did you mean 'car'"),
        (NAMES.mask(LONG.index == 4, "bus").mask(LONG.index == 5, "car"), "in the cases 101"),
        (NAMES.mask(LONG.index == 4, "BUS"), "holds 'BUS'; .*Did you mean 'bus'"),
        (NAMES.replace("car", "none"), "pass outside='none'"),
        (LONG["chosen"] & (LONG["id"] > 100), "no alternative .* cases 100\\..*outside='none'"),
        (LONG["chosen"] | (LONG["id"] == 100), "more than one .*response='count'.*case="),
        (np.where(LONG["chosen"], 1, np.nan), r"data\['chosen'\].fillna\(0\)"),
    ],
)
def test_other_responses_get_their_remedy(response, message):
    with pytest.raises(mnp.DataError, match=message):
        simulate.from_long(LONG.assign(chosen=response))


def test_the_remedy_for_codes_works():
    coded = simulate.from_long(LONG.assign(y=LONG["chosen"] + 1), "I(y == 2) ~ price | income")
    assert_allclose(coded.fit("mle").params, PLAIN.params)


def test_a_name_without_a_row_is_refused():
    with pytest.raises(mnp.DataError, match="not available in the cases 100"):
        simulate.from_long(LONG.assign(chosen=NAMES)[~LONG["chosen"] | (LONG["id"] > 100)])
