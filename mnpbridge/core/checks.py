"""Checks of arguments, and the limits on size."""

import math
import numbers
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mnpbridge.core.errors import DataError, TooExpensiveError, listing, show
from mnpbridge.core.types import Array, Seed

MAX_CLASSES = 100
MAX_COEFFICIENTS = 2_000_000
MIN_DRAWS = 8
MAX_DRAWS = 10_000_000


def one_of(name: str, value: object, valid: Sequence[object]) -> None:
    """Refuse a value that is not among the valid ones, and list those."""
    if not any(isinstance(value, type(option)) and value == option for option in valid):
        raise ValueError(f"{name}={show(value)} is not valid. Choose from {listing(valid, 20)}.")


def whole_number(name: str, value: Any, least: int = 1, most: int = MAX_DRAWS) -> int:
    """`value` as an int between `least` and `most`."""
    if not is_number(value) or not math.isfinite(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {show(value)}.")
    if value > most:
        raise TooExpensiveError(f"{name}={int(value):,} is above the limit of {most:,}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """`value` as a positive float."""
    if not is_number(value) or not value > 0:
        raise ValueError(f"{name} must be a positive number, not {show(value)}.")
    return float(value)


def tail_levels(alpha: Any) -> tuple[float, float]:
    """The quantile levels of a central interval that leaves out `alpha`."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {show(alpha)}.")
    return alpha / 2, 1 - alpha / 2


def is_number(value: object) -> bool:
    """Whether `value` is a real number, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def generator(seed: Seed) -> np.random.Generator:
    """NumPy's generator for `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be None, a whole number from 0 up or a NumPy Generator, not {seed!r}."
        ) from None


def finite_array(name: str, value: Any) -> Array:
    """A copy of `value` as finite floats."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array: Array = np.ma.filled(np.ma.array(value, dtype=float, copy=True, order="C"), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of real numbers: {error}.") from None
    finite = np.isfinite(array)
    if not finite.all():
        raise DataError(f"{name} holds {show(array[~finite][0])}; all values must be finite.")
    return array


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse work that needs more 8-byte numbers than this process can hold."""
    needed = 8 * floats
    if needed > 5e7 and needed > (room := _free_memory()):
        raise TooExpensiveError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )


def _free_memory() -> float:
    """Bytes left under the machine's memory, a container's limit and `ulimit -v`."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident = ([page * n for n in _numbers_in("/proc/self/statm")] or [0, 0])[:2]
    caps = [page * os.sysconf("SC_PHYS_PAGES")]
    caps += _numbers_in("/sys/fs/cgroup/memory.max")
    caps += _numbers_in("/sys/fs/cgroup/memory/memory.limit_in_bytes")
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    unmapped = math.inf if address_space == resource.RLIM_INFINITY else address_space - mapped
    return max(min(min(caps) - resident, unmapped), 0)


def _numbers_in(path: str) -> list[int]:
    try:
        return [int(word) for word in Path(path).read_text().split()]
    except (OSError, ValueError):
        return []
