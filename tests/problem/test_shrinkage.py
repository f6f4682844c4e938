import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp


@pytest.mark.parametrize(
    "constants",
    [
        "1", "0 + g", "x0 + 0 + C(g) + h", "0 + share + I(1 - share)", "0 + cr(share, df=4)",
        "0 + bs(share, df=5, include_intercept=True)",
        " + ".join(["0", *(f"x{j}" for j in range(179)), "share + I(100 - 100 * share)"]),
    ],
    ids=lambda constants: constants[-30:],
)  # fmt: skip
def test_evidence_leaves_the_constants_free(constants):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 300))).add_prefix("x")
    slopes = " + ".join(data)
    data["y"] = 0.7 * data["x0"] + 0.7 * data["x1"] + 2**0.5 * rng.normal(size=200) > 2.1
    data["g"], data["h"] = rng.choice(["a", "b"], (2, 200))
    data["share"] = rng.random(200)
    with ignoring():
        model = mnp.MNProbit.from_formula(f"y ~ {constants} + {slopes}", data, prior="evidence")
        new = data.assign(**{f"x{j}": rng.normal(size=200) for j in range(300)})
        predicted = model.fit("ep").predict(new)[True].mean()
    assert data["y"].mean() < 0.15
    assert predicted == pytest.approx(data["y"].mean(), abs=0.02)


@pytest.mark.parametrize("constants", ["+ g:is_b + g:is_c | 0", "+ fare | 0", "| 0 | u + I(1 - u)"])
def test_evidence_finds_the_constants_among_the_attributes(constants):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 60))).add_prefix("x")
    slopes = " + ".join(data)
    data = data.assign(id=np.repeat(range(300), 3), mode=["a", "b", "c"] * 300)
    data["y"] = np.eye(3)[rng.choice(3, 300, p=[0.8, 0.1, 0.1])].ravel()
    data["g"] = np.repeat(rng.choice(["u", "v"], 300), 3)
    data["u"] = rng.random(900)
    data["is_b"], data["is_c"] = (1.0 * (data["mode"] == mode) for mode in "bc")
    data["fare"] = np.repeat(rng.random(300), 3) + (data["mode"] != "a")
    data = data[(data["y"] == 1) | (rng.random(900) < 0.9)]
    with ignoring():
        formula = f"y ~ {slopes} {constants}"
        model = mnp.MNProbit.from_long(formula, data, "id", "mode", prior="evidence")
        new = data.assign(**{f"x{j}": rng.normal(size=len(data)) for j in range(60)})
        predicted = model.fit("ep").predict(new)["a"].mean()
    assert predicted == pytest.approx(data["y"][data["mode"] == "a"].sum() / 300, abs=0.015)


@pytest.mark.parametrize("formula", ["noise", "noise | 1 | other", "mode + noise | 0"])
def test_evidence_shrinks_attributes_that_do_not_matter_but_not_the_constants(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(300), 3), "mode": ["a", "b", "c"] * 300})
    data["noise"], data["other"] = rng.normal(5, 1, (2, 900))
    data["y"] = np.eye(3)[rng.choice(3, 300, p=[0.8, 0.15, 0.05])].ravel()
    with ignoring():
        tuned, default = (
            mnp.MNProbit.from_long(f"y ~ {formula}", data, "id", "mode", prior=prior).fit("ep")
            for prior in ("evidence", None)
        )
    assert_allclose(tuned.predict().mean(), data.groupby("mode")["y"].mean(), atol=0.01)
    assert tuned.bse["(all)", "noise"] < 0.7 * default.bse["(all)", "noise"]


def test_repeated_rows_of_wide_data_make_no_constant():
    rng = np.random.default_rng(0)
    exog, endog = rng.normal(size=(15, 60)), np.arange(15) < 3
    with ignoring():
        weighted = mnp.MNProbit(endog, exog, prior="evidence", freq_weights=np.full(15, 2))
        repeated = mnp.MNProbit(endog.repeat(2), exog.repeat(2, axis=0), prior="evidence")
        assert_allclose(repeated.fit("ep").bse, weighted.fit("ep").bse, rtol=0.02)
