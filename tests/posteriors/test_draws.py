import pytest
import references
from simulate import quick_fit

import mnpbridge as mnp


def test_intervals_show_skewness():
    frame = references.model("iris_separated").fit("exact", seed=0, draws=20_000).summary_frame()
    row = frame.loc[("setosa", "petal_length")]
    assert row["mean"] - row["lower"] > 1.08 * (row["upper"] - row["mean"])


def test_more_draws_than_were_stored():
    exact = quick_fit("y ~ x", "exact")
    assert not exact.sample(3000, seed=0).duplicated().any()
    with pytest.warns(mnp.AccuracyWarning, match="include repeats"):
        assert len(quick_fit("y ~ x", "mcmc").sample(3000, seed=0)) == 3000
