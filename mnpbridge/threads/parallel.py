"""Threads over fixed chunks of work.

Chunks never depend on the number of threads and are combined in order, so neither do results.
No thread outlives a call, which keeps forking safe.
"""

import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  Loads SciPy's BLAS before the libraries are listed.
from threadpoolctl import ThreadpoolController

from mnpbridge.threads import team

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """`MNPBRIDGE_THREADS`, else `OMP_NUM_THREADS` (which joblib and Dask set), else all cores."""
    for name in ("MNPBRIDGE_THREADS", "OMP_NUM_THREADS"):
        text = os.environ.get(name, "")
        if text.isdigit() and int(text) > 0:
            return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def slices(total: int, size: float) -> list[slice]:
    """`range(total)` in nearly equal pieces of at most `size`."""
    pieces = -(-total // max(int(size), 1))
    return [slice(total * i // pieces, total * (i + 1) // pieces) for i in range(pieces)]


def imap(function: Callable[[Item], Result], items: Iterable[Item]) -> Generator[Result]:
    """Yield `function(item)` in order, computing a few items ahead. `items` may be endless."""
    threads = 1 if team.is_working() else thread_count()
    threads = min(threads, len(items)) if isinstance(items, Sequence) else threads
    if threads < 2:
        yield from map(function, items)
        return
    with serial_blas():
        yield from team.Team(function, items, threads).results()


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function(item)` for all items, in order."""
    return list(imap(function, items))


def each_column(
    function: Callable[[Item], Result], columns: Iterable[Item], rows: int
) -> list[Result]:
    """`each`, for work that is a few passes over `rows` numbers: in threads only if that pays."""
    return each(function, list(columns)) if rows >= 200_000 else list(map(function, columns))


def totals(function: Callable[[Item], Sequence[Any]], items: Iterable[Item]) -> list[Any]:
    """The sums, position by position, of the tuples that `function` returns."""
    results = imap(function, items)
    sums = list(next(results))
    for result in results:
        sums = [so_far + part for so_far, part in zip(sums, result, strict=True)]
    return sums


class _BlasLimit:
    """BLAS's thread count is global, so the last of several callers is the one to restore it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit: Any = None


_blas = _BlasLimit()
_controller = cache(ThreadpoolController)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_blas, "lock", threading.Lock()))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that it neither fights ours nor changes the rounding."""
    with _blas.lock:
        if _blas.users == 0:
            _blas.limit = _controller().limit(limits=1, user_api="blas")
        _blas.users += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.users -= 1
            if _blas.users == 0:
                _blas.limit.restore_original_limits()
