import sys
from concurrent.futures import ThreadPoolExecutor

import numba

from mnpbridge.core import jit


def _double(value):
    return 2 * value


def test_kernels_made_in_threads_share_one_cache_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    expected, interval = jit.kernel(_double).stats.cache_path, sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            kernels = list(pool.map(jit.kernel, [_double] * 400))
    finally:
        sys.setswitchinterval(interval)
    assert {each.stats.cache_path for each in kernels} == {expected}
    assert numba.config.CACHE_DIR == ""
    assert not list(tmp_path.iterdir())
