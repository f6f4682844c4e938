"""Progress bars, for work that turns out to be slow."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 1.5
_setting: ContextVar[bool | str] = ContextVar("progress", default="auto")


@contextmanager
def showing(setting: bool | str) -> Iterator[None]:
    """Show bars always (True), never (False), or on a terminal and in a notebook ("auto")."""
    token = _setting.set(setting)
    try:
        yield
    finally:
        _setting.reset(token)


@contextmanager
def bar(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar by some steps, from any thread."""
    setting = _setting.get()
    wanted = _is_watched() if setting == "auto" else setting
    appears = time.monotonic() + (0 if setting is True else _DELAY_SECONDS)
    done = 0
    shown: Any = None
    lock = threading.Lock()

    def advance(steps: int) -> None:
        nonlocal done, shown
        with lock:
            done += steps
            if shown is not None:
                shown.update(steps)
            elif wanted and time.monotonic() >= appears:
                shown = _bar_class()(desc=description, total=total, initial=done, leave=False)

    try:
        yield advance
    finally:
        if shown is not None:
            shown.close()


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Iterate under a bar."""
    with bar(description, total) as advance:
        for item in items:
            yield item
            advance(1)


def _bar_class() -> Any:
    """A widget in a notebook that has ipywidgets, and otherwise text.

    `tqdm.auto` warns when it falls back on text, and no warning can be hidden in one thread only.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel") and "spyder" not in type(shell).__name__.lower():
        from tqdm import notebook

        if notebook.IProgress is not None:
            return notebook.tqdm
    from tqdm import std

    return std.tqdm


def _is_watched() -> bool:
    if os.environ.get("TQDM_DISABLE"):  # tqdm's own notebook bar overlooks this.
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
