"""How kernels are compiled.

A kernel releases the GIL and cannot allocate: its caller passes every array it needs. That lets
numba drop reference counts, which threads would otherwise contend for.
"""

import sys
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from mnpbridge.compiler import cache

Function = TypeVar("Function", bound=Callable[..., Any])

#: Wrap a constant argument in this, or numba compiles a copy of the callee for that one value.
variable: Any = np.int64

#: Kernels use LLVM's instructions and integers that wrap around, so Python cannot run them.
IS_DISABLED = bool(vars(numba.config)["DISABLE_JIT"])
DISABLED_MESSAGE = (
    "mnpbridge cannot compute without numba's compiler, which NUMBA_DISABLE_JIT switches off. "
    "Unset it, and start Python again."
)

_njit: Any = numba.njit
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    compiled = _compiled(function, fastmath={"contract"})
    if not IS_DISABLED:
        cache.attach(compiled)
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
    return cast(Function, _compiled(function, no_cpython_wrapper=True, **options))


def _compiled(function: Function, **options: Any) -> Any:
    return _refuse if IS_DISABLED else _njit(**_OPTIONS, **options)(function)


def _refuse(*arguments: Any) -> NoReturn:
    raise RuntimeError(DISABLED_MESSAGE)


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
