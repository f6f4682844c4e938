import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

from mnpbridge.compiler import cache, jit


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


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compilations(value=4):
    """How often a new process would compile, to give the right answer."""
    kernel = jit.kernel(_double)
    assert kernel(value) == 2 * value
    return sum(kernel.stats.cache_misses.values())


def _flipped(content):
    middle = len(content) // 4
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], _flipped])
def test_a_damaged_cache_costs_one_compilation(folder, pattern, damage):
    assert [compilations(), compilations()] == [1, 0]
    (path,) = folder.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_the_code_of_another_signature_is_not_run(folder):
    assert [compilations(4), compilations(0.25)] == [1, 1]
    first, second = sorted(folder.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert [compilations(0.25), compilations(0.25)] == [1, 0]


def test_a_cache_that_cannot_be_written_costs_only_compilations(folder):
    assert compilations() == 1
    (path,) = folder.rglob("*.nbc")
    path.unlink()
    path.mkdir()  # Permissions would not stop root.
    assert [compilations(), compilations()] == [1, 1]
    path.rmdir()
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("is_usable", [True, False])
def test_new_source_is_compiled_again_in_any_folder(monkeypatch, folder, is_usable):
    source = folder / "module.py"
    source.write_text("def double(value):\n    return 2 * value\n")
    names = {"__name__": __name__}
    exec(compile(source.read_text(), str(source), "exec"), names)
    monkeypatch.setitem(globals(), "_double", names["double"])
    if not is_usable:  # numba then writes beside the source.
        (folder / "mnpbridge").touch()
    assert [compilations(), compilations()] == [1, 0]
    monkeypatch.setattr(cache, "source_digest", lambda: "upgraded")
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize(
    ("path", "text", "counts"),
    [
        ("problem/contrasts.py", "x = 1", True),
        ("inference/deeper/constants.py", "x = 1", True),
        ("display/loop.py", "from mnpbridge.compiler import fused", True),
        ("validation/rows.py", "refused = 1", False),
    ],
)
def test_the_digest_covers_every_layer_that_compiles(tmp_path, path, text, counts):
    package = shutil.copytree(
        Path(jit.__file__).parents[1], tmp_path / "copy", ignore=shutil.ignore_patterns("__py*")
    )
    (package / path).parent.mkdir(exist_ok=True)
    before = cache.source_digest.__wrapped__(package)
    with (package / path).open("a") as file:
        file.write(text)
    assert (cache.source_digest.__wrapped__(package) != before) == counts


def test_without_the_compiler_the_error_names_the_setting():
    code = "import mnpbridge; print('imported'); mnpbridge.orthant.log_prob([0.0], [[1.0]])"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False
    )
    assert done.stdout == "imported\n"
    assert "RuntimeError: mnpbridge cannot compute" in done.stderr
    assert "NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]
