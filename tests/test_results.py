"""The members of the results agree with one another, whatever the method."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import CASES_120, METHODS, quick_fit
from statsmodels.iolib.summary import Summary


@pytest.mark.parametrize("method", METHODS)
def test_members_are_consistent(method):
    results = quick_fit("y ~ x", method)
    frame, text = results.summary_frame(), results.summary().as_text()
    assert isinstance(results.summary(), Summary)
    assert results.params.index.names == ["alternative", "term"]
    assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse)
    assert ((frame["lower"] < frame["mean"]) & (frame["mean"] < frame["upper"])).all()
    assert (results.conf_int(0.5)["lower"] > frame["lower"]).all()
    assert results.llf == pytest.approx(results.model.loglike(results.params[::-1]))
    assert results.sample(7, seed=1).columns.equals(results.params.index)
    table = pd.crosstab(CASES_120["y"], results.predict().idxmax(axis=1))
    assert (results.pred_table().to_numpy() == table.to_numpy()).all()
    for word in (
        "Method:",
        "Backend:",
        "No. Cases:",
        "Base:",
        "Prior:",
        "Converged:",
        f"{results.params.iloc[1]:.4f}",
    ):
        assert word in text
