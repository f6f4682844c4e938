"""How kernels are compiled and cached.

A kernel releases the GIL and cannot allocate: its caller passes every array it needs. That lets
numba drop reference counts, which threads would otherwise contend for.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

#: Wrap a constant argument in this, or numba compiles a copy of the callee for that one value.
variable: Any = np.int64

_njit: Any = numba.njit
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    compiled = _njit(fastmath={"contract"}, **_OPTIONS)(function)
    # The folder is a global setting, and fused loops are made in several threads at once.
    with global_compiler_lock:
        users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        vars(numba.config)["CACHE_DIR"] = users_folder or _cache_folder()
        try:
            compiled.enable_caching()
        except RuntimeError:
            pass  # No folder can be written: each process compiles for itself.
        finally:
            vars(numba.config)["CACHE_DIR"] = users_folder
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return _internal(function, fastmath={"contract"})


def inline(function: Function) -> Function:
    """Compile a scalar function into its callers, so that their loops vectorise."""
    return _internal(function, fastmath={"contract"}, forceinline=True)


def reduction(function: Function) -> Function:
    """Compile a routine whose sums may be reordered, so that they vectorise."""
    return _internal(function, fastmath={"contract", "reassoc", "nsz"})


def _internal(function: Function, **options: Any) -> Function:
    return cast(Function, _njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function))


@cache
def _cache_folder() -> str:
    """A folder named after the source of the layers that hold compiled code.

    numba watches only the file of a kernel, not those of the routines and formulas that it calls.
    """
    root, layers = Path(__file__).parents[1], ("core", "orthant", "problem", "inference")
    paths = (path for layer in layers for path in sorted((root / layer).glob("*.py")))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(home, "mnpbridge", digest.hexdigest()[:16])


class _Notice(event.Listener):
    """Says, once in a process, that the wait is for the compiler."""

    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("mnpbridge.") and sys.stderr is not None:
            self.said = True
            print("mnpbridge: compiling kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing is said at the end."""


event.register("numba:compile", _Notice())
