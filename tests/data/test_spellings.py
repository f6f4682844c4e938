"""Every spelling of the same choices gives the same fit, prediction and saved results."""

import tempfile
from pathlib import Path

import numpy as np
import simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp

NAMES = ["none", "bus", "car", "train"]
TERMS = "price + time + wifi | income"


def choices(rng):
    """With an opt-out that has no attributes, no time for the car, and some trains off offer."""
    data = simulate.offers(36, rng.integers(1000), NAMES)
    data["chosen"] = data["mode"] == np.repeat(rng.permutation(np.resize(NAMES, 36)), 4)
    data["open"] = data["chosen"] | (data["mode"] != "train") | (rng.random(len(data)) < 0.7)
    data.loc[data["mode"] == "none", ["price", "time", "wifi"]] = np.nan
    data.loc[data["mode"] == "car", "time"] = np.nan
    by_case = {"f": rng.integers(1, 4, 36), "w": rng.uniform(0.5, 2, 36)}
    return data.assign(**{name: np.repeat(values, 4) for name, values in by_case.items()})


def as_long(data, draw, rng):
    """A function of the common options that makes the model, and its table."""
    case, options = "id", {"absent": 0, "base": "none", "freq_weights": "f"}
    response = draw(st.sampled_from(["flag", "text", "name", "count"]))
    if response == "name":
        data["chosen"] = data["id"].map(data[data["chosen"]].set_index("id")["mode"])
    elif response == "text":
        data["chosen"] = data["chosen"].map({True: "yes", False: "no"})
    elif response == "count":
        data["chosen"] *= data["f"]
        options |= {"response": "count", "freq_weights": None}
    if response != "count" and draw(st.booleans()):
        data, options = data[data["mode"] != "none"], options | {"outside": "none", "base": None}
    if draw(st.booleans()):
        options["available"] = "open"
    else:
        data = data[data["open"]]
    if draw(st.booleans()):
        data, case = data.assign(a=data["id"] // 5, b=data["id"] % 5).drop(columns="id"), ["a", "b"]
    data = data.iloc[rng.permutation(len(data))]
    if draw(st.booleans()):
        data = data.set_index(["mode", *np.atleast_1d(case).tolist()])
    formula = f"chosen ~ {TERMS}"
    return lambda **more: mnp.MNProbit.from_long(
        formula, data, case, "mode", **options, **more
    ), data


def as_wide(data, draw, rng):
    sep, is_prefix = draw(st.sampled_from([".", "_"])), draw(st.booleans())
    options = {"absent": 0, "base": "none", "freq_weights": "f", "available": "open"}
    data["n"] = data["chosen"] * data["f"]
    cells = data.pivot(index="id", columns="mode", values=["price", "time", "wifi", "open", "n"])
    if draw(st.booleans()):
        cells = cells.dropna(axis=1, how="all")
    if draw(st.booleans()):
        cells = cells.drop(columns=[("open", mode) for mode in NAMES[:3]])
    names = [sep.join(pair[::-1] if is_prefix else pair) for pair in cells.columns]
    wide = cells.set_axis(names, axis=1).infer_objects()
    wide = wide.join(data[data["chosen"]].set_index("id")[["mode", "income", "f", "w"]])
    order, response = (
        rng.permutation(NAMES).tolist(),
        draw(st.sampled_from(["name", "list", "code", "n"])),
    )
    if response == "code":
        wide["mode"] = wide["mode"].map(order.index)
        options["alternatives"] = dict(enumerate(order))
    elif response == "list":
        options["alternatives"] = order
    elif response == "n":
        options |= {"response": "count", "freq_weights": None}
    wide = wide.iloc[rng.permutation(len(wide)), rng.permutation(wide.shape[1])]
    formula = f"{'n' if response == 'n' else 'mode'} ~ {TERMS}"
    return lambda **more: mnp.MNProbit.from_wide(formula, wide, sep, **options, **more), wide


def answers(results, table):
    predicted = results.predict(table).sort_index()[NAMES]
    found = results.summary_frame().sort_index(), predicted, results.predict().sort_index()[NAMES]
    return np.concatenate([*found, results.llf, results.nobs], axis=None)


@settings(simulate.QUICK, max_examples=40)
@given(simulate.SEEDS, st.sampled_from([as_long, as_wide]), st.sampled_from([None, "w"]), st.data())
def test_spellings_agree(seed, spell, weights, drawn):
    rng = np.random.default_rng(seed)
    data = choices(rng)
    plain = data[data["open"]].fillna({"price": 0, "time": 0, "wifi": "no"})
    make, table = spell(data, drawn.draw, rng)
    with ignoring(), tempfile.TemporaryDirectory() as folder:
        options = {"base": "none", "freq_weights": "f", "weights": weights}
        expected = answers(
            simulate.from_long(plain, f"chosen ~ {TERMS}", **options).fit("ep"), plain
        )
        results = make(weights=weights).fit("ep")
        results.save(Path(folder) / "fit")
        for found in (results, mnp.load(Path(folder) / "fit")):
            assert_allclose(answers(found, table), expected, atol=1e-4)
