import sys

import numpy as np
import pytest
from references import run_python
from simulate import MODEL

import mnpbridge as mnp


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_refusals_under_a_memory_cap():
    output = run_python("""
import resource, numpy as np, mnpbridge as mnp
rng = np.random.default_rng(0)
wide = mnp.MNProbit(np.arange(20) % 3, rng.normal(size=(20, 6000))).fit("ep")
many = mnp.MNProbit((np.arange(3000) % 40).astype(str), rng.normal(size=(3000, 200)))
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9,) * 2)
calls = [wide.cov_params, wide.model.posterior, lambda: wide.sample(10**5)]
for call in calls + [lambda m=m: many.fit(m) for m in ("auto", "ep", "pfm", "mcmc", "mle")]:
    try:
        call()
    except mnp.TooExpensiveError as error:
        print(error)
""")
    assert output.count("GB of memory, and ") == 8


def test_limits_on_draws_and_dimensions():
    with pytest.raises(mnp.TooExpensiveError, match="limit of 10,000,000"):
        MODEL.fit(draws=10**9)
    with pytest.raises(mnp.TooExpensiveError, match="limit of 2,000"):
        mnp.orthant.moments(np.zeros(2001), np.eye(2001))
