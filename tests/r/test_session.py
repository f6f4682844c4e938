import numpy as np
import pytest
import references
from numpy.testing import assert_array_equal
from references import TMVTNORM, errors, ignoring, live, r

import mnpbridge as mnp
from mnpbridge.r import session


@live
@pytest.mark.parametrize(
    "before", ["RNGkind('Wichmann-Hill'); set.seed(1)", "set.seed(1); rm(.Random.seed)"]
)
def test_the_seed_reaches_r_and_the_session_is_left_alone(before):
    def fit(seed):
        backend = mnp.RBackend(sampler="gibbs")
        return references.model("tiny").fit("exact", backend=backend, draws=1000, seed=seed).params

    expected = fit(1)
    state = "deparse(list(as.list(globalenv(), all.names = TRUE), search(), RNGkind()))"
    r(f"rtmvnorm <- rep <- function(...) stop('masked'); {before}")
    try:
        snapshot = list(r(state))
        assert_array_equal(fit(1), expected)
        assert not fit(2).equals(expected)
        assert list(r(state)) == snapshot
    finally:
        r("rm(rtmvnorm, rep); RNGkind('default')")


@live
def test_the_users_converters_do_not_matter():
    from rpy2 import robjects
    from rpy2.robjects import numpy2ri

    with (robjects.default_converter + numpy2ri.converter).context(), ignoring():
        active = robjects.conversion.get_conversion()
        results = references.model("tiny").fit("pfm", backend=TMVTNORM)
        assert robjects.conversion.get_conversion() is active
    assert max(errors(results, "tiny", "pfm_mean", "pfm_sd")) < 2e-3


@live
def test_conditions_and_matrices_cross_over():
    with pytest.raises(mnp.RError, match="symmetric"):
        session.call("normal_draws", 1, np.array([[1.0, 5.0], [0.0, 1.0]]))
    with pytest.warns(mnp.RWarning, match="NaNs produced"):
        session.call("sqrt", -1.0)
    assert list(session.numbers("rowSums", np.arange(6).reshape(2, 3))) == [3, 12]
    with pytest.raises(mnp.BackendUnavailableError, match=r"install.packages\(.absentpackage.\)"):
        session.version("absentpackage")
