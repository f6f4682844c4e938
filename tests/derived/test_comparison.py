import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from simulate import small

import mnpbridge as mnp


def test_loo_agrees_with_refits():
    data = simulate.cases(25)
    loo = mnp.MNProbit.from_formula("y ~ x", data, prior=1).fit(seed=0).loo()
    refits = [
        mnp.MNProbit.from_formula("y ~ x", data.drop(i), prior=1)
        .fit("exact", draws=10_000, seed=i)
        .predict(data.loc[[i]])
        .loc[i, data["y"][i]]
        for i in data.index
    ]
    assert_allclose(loo.pointwise, np.log(refits), atol=0.04)
    assert loo.elpd == pytest.approx(np.log(refits).sum(), abs=0.15)
    assert loo.se == pytest.approx(np.log(refits).std() * 5, rel=0.03)


def test_compare():
    data = simulate.cases(300)
    fits = {text: mnp.MNProbit.from_formula(f"y ~ {text}", data).fit("ep") for text in ("z", "x")}
    table, gaps = mnp.compare(fits), fits["z"].loo().pointwise - fits["x"].loo().pointwise
    assert list(table.index) == ["x", "z"]
    assert (
        table.loc["z", "log_bayes_factor"] == fits["z"].log_evidence - fits["x"].log_evidence < -10
    )
    assert_allclose(
        table.loc["z", ["elpd_diff", "se_diff"]].astype(float),
        [gaps.sum(), gaps.std(ddof=0) * 300**0.5],
    )
    with pytest.raises(mnp.DataError, match="same responses"):
        mnp.compare(fits | {"fewer": small().fit("ep")})
