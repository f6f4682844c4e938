import numpy as np
import pytest
from references import POSTERIORS, ignoring, model

import mnpbridge as mnp


@pytest.mark.parametrize(
    "name", [name for name, case in POSTERIORS.items() if case["log_evidence"]]
)
@pytest.mark.parametrize("method", ["ep", "pfm"])
def test_evidence_of_an_approximation(name, method):
    with ignoring():
        results = model(name).fit(method)
    assert results.log_evidence == pytest.approx(POSTERIORS[name]["log_evidence"], abs=0.1)
    assert results.evidence_method.startswith("importance" if "iris" in name else "expectation")


def test_evidence_shrinks_the_prior_for_many_weak_effects():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 300))
    y = (x @ rng.normal(0, 0.1, (300, 3)) + rng.normal(size=(200, 3))).argmax(axis=1)
    x = x[:, :60]
    tuned, default = (mnp.MNProbit(y, x, prior=prior) for prior in ("evidence", None))
    with ignoring():
        assert tuned.fit("ep").loo().elpd > default.fit("ep").loo().elpd + 20
    assert 0.03 < float(tuned._spec.prior_label.split()[-1]) < 0.2
