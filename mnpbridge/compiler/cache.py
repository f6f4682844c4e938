"""The disk cache of compiled kernels. Whatever is wrong with it costs a compilation, no more."""

import contextlib
import hashlib
import os
import pickle
import re
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock

from mnpbridge.core.version import VERSION

_COMPILES = re.compile(rb"\b(?:jit|fused)\b")


def attach(kernel: Any) -> None:
    """Let a numba dispatcher keep its machine code on disk, if any folder can be written."""
    settings = vars(numba.config)
    # The folder is a global setting, and fused loops are made in several threads at once.
    with global_compiler_lock:
        users_folder = settings["CACHE_DIR"]
        home = users_folder or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        settings["CACHE_DIR"] = os.path.join(home, "mnpbridge", source_digest())
        try:
            kernel._cache = _Cache(kernel.py_func)
        except (RuntimeError, OSError):
            pass  # Each process compiles for itself.
        finally:
            settings["CACHE_DIR"] = users_folder


@cache
def source_digest(package: Path = Path(__file__).parents[1]) -> str:
    """A name for the source of the layers that mention `compiler.jit` or `compiler.fused`.

    numba watches only the file of a kernel, not those of the routines and formulas that it calls.
    Whole layers count, since a formula or a constant can come from a file that mentions neither.
    """
    layers: dict[str, list[bytes]] = {}
    for path in sorted(package.rglob("*.py")):
        with contextlib.suppress(OSError):  # An editor's lock file can be a link to nowhere.
            layers.setdefault(path.relative_to(package).parts[0], []).append(path.read_bytes())
    digest = hashlib.sha256(VERSION.encode())
    for sources in layers.values():
        if any((b"jit" in text or b"fused" in text) and _COMPILES.search(text) for text in sources):
            digest.update(b"\0".join(sources))
    return digest.hexdigest()[:16]


class _Cache(caching.FunctionCache):
    """numba's cache, on checked files."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Where our folder cannot be written numba takes another, whose name tells no source apart.
        stamp = source_digest(), self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # Such as a full disk. The code is in memory anyway.
            super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):
    """A file that fails its checksum counts as absent, so the next compilation replaces it.

    Catching errors would not do: damaged machine code can load, and then crash or miscalculate.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # After a lost index or a race of processes, a file can hold the code of another signature.
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None

    def _load_index(self) -> dict[Any, str]:
        return self._read(self._index_path) or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._write(self._index_path, overloads)

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write(self._data_path(name), data)

    def _checksum(self, body: bytes) -> bytes:
        """It covers the source and numba's version, so that stale files fail it too."""
        return hashlib.sha256(
            repr((numba.__version__, self._source_stamp)).encode() + body
        ).digest()

    def _read(self, path: str) -> Any:
        with contextlib.suppress(Exception):  # Unpickling can raise anything.
            content = Path(path).read_bytes()
            if content[:32] == self._checksum(content[32:]):
                return pickle.loads(content[32:])
        return None

    def _write(self, path: str, value: Any) -> None:
        body = serialize.dumps(value)
        with self._open_for_write(path) as file:
            file.write(self._checksum(body) + body)
