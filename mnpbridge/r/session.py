"""Calls into the embedded R.

Only rpy2's low-level interface is used, so no converter of the user's is read or changed. Values
go in as R objects, never as code.
"""

import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from mnpbridge.core.errors import BackendUnavailableError, warn
from mnpbridge.core.types import Array
from mnpbridge.r import probe

# R has one interpreter, which is not thread-safe.
lock = threading.RLock()


class RError(RuntimeError):
    """An error raised in R."""


class RWarning(UserWarning):
    """A warning raised in R."""


@cache
def _interface() -> tuple[Any, Any]:
    """rpy2.rinterface, started, and the environment that holds bridge.R."""
    embedded = sys.modules.get("rpy2.rinterface_lib.embedded")
    if embedded is None or not embedded.isinitialized():
        r = probe.find_r()
        found = r if r.remedy else probe.find_rpy2(r)
        if found.remedy:
            raise BackendUnavailableError(
                f"The R backend needs {found.name}: {found.detail}. {found.remedy}"
            )
    from rpy2 import rinterface

    rinterface.initr()
    base = rinterface.baseenv
    home = base["new.env"](parent=base)
    source = resources.files(__package__).joinpath("bridge.R").read_text(encoding="utf-8")
    base["eval"](rinterface.parse(source), home)
    return rinterface, home


def call(name: str, *arguments: Any, seed: int = 0) -> Any:
    """Call a function of bridge.R, and raise its warnings and errors as Python's."""
    with lock:
        rinterface, home = _interface()
        packed = [_to_r(rinterface, item) for item in (name, seed, *arguments)]
        value, warnings, error = home["guarded"](*packed)
        for message in warnings:
            warn(f"R warned: {message}", RWarning)
        if len(error):
            raise RError(f"R failed in {name}: {error[0]}")
        return value


def numbers(name: str, *arguments: Any, seed: int = 0) -> Array:
    """As `call`, for a numeric result, flattened in R's order: column by column."""
    with lock:
        return floats(call(name, *arguments, seed=seed))


def floats(vector: Any) -> Array:
    """A copy of a numeric R vector."""
    return np.array(vector.memoryview(), float).ravel(order="F") if len(vector) else np.zeros(0)


@cache
def version(package: str) -> str:
    """The version of "R" or of a package, which is loaded but not attached."""
    if package == "R":
        return str(call("r_version")[0])
    try:
        return str(call("package_version_of", package)[0])
    except RError as error:
        raise BackendUnavailableError(
            f"The R package {package} does not load ({str(error).partition(': ')[2]}). "
            f"{probe.install_package(package)}"
        ) from None


def function(python: Callable[..., Any]) -> Any:
    """An R function of numeric vectors. R does not keep it alive: hold it while R may call it."""
    with lock:
        rinterface = _interface()[0]
        return rinterface.rternalize(lambda *given: _to_r(rinterface, python(*map(floats, given))))


def _to_r(rinterface: Any, value: Any) -> Any:
    if isinstance(value, rinterface.Sexp):
        return value
    if isinstance(value, str | list):
        return rinterface.StrSexpVector([value] if isinstance(value, str) else value)
    if isinstance(value, dict):
        items = {name: _to_r(rinterface, item) for name, item in value.items()}
        return rinterface.baseenv["list"](**items)
    array = np.asarray(value, float)
    if array.size:
        vector = rinterface.FloatSexpVector.from_memoryview(array.flatten(order="F").data)
    else:
        vector = rinterface.FloatSexpVector([])
    if array.ndim >= 2:  # A vector must have no dim, or MomTrunc finds it non-conformable.
        vector.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return vector
