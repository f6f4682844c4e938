"""Calls of r_reference/paper.R, which shares no code with the bridge or with Python."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mnpbridge.r import session

_PACKAGE = Path(__file__).parents[1]


def source() -> Path:
    """The file: inside an installed package, or beside the package in a checkout."""
    installed = _PACKAGE / "r_reference" / "paper.R"
    return installed if installed.exists() else _PACKAGE.parent / "r_reference" / "paper.R"


@cache
def _environment() -> Any:
    return session.call("evaluated", source().read_text(encoding="utf-8"))


def run(name: str, arguments: dict[str, Any], seed: int = 0) -> Any:
    """A function's value as an R object, which can be an argument of the next."""
    try:
        return session.call("call_in", _environment(), name, arguments, seed=seed)
    except session.RError as error:
        raise session.RError(str(error).replace("call_in", name, 1)) from None


def value(found: Any) -> Any:
    """An R object as arrays, in dicts and lists."""
    with session.lock:
        slots = set(found.list_attrs())
        if found.typeof.name == "VECSXP":
            items = [value(item) for item in found]
            return dict(zip(found.names, items, strict=True)) if "names" in slots else items
        if found.typeof.name == "STRSXP":
            return str(found[0])
        numbers = session.floats(found) if found.typeof.name == "REALSXP" else np.array(found)
        return numbers.reshape(list(found.do_slot("dim")), order="F") if "dim" in slots else numbers
