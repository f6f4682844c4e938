"""Errors and warnings, and helpers that word them."""

import contextlib
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

# Our methods are wrapped by context managers, whose frames are not the caller's either.
_OWN_FILES = (str(Path(__file__).parents[1]), contextlib.__file__)
_Silence = tuple[tuple[type[Warning], ...], list[str]]
_silenced: ContextVar[tuple[_Silence, ...]] = ContextVar("silenced", default=())


class DataError(ValueError):
    """The data, or an argument that describes the model, cannot be used as given."""


class TooExpensiveError(RuntimeError):
    """The work would take more time or memory than is allowed."""


class BackendUnavailableError(RuntimeError):
    """R, rpy2 or an R package is missing or does not load."""


class UnknownOptionError(TypeError, ValueError):
    """A keyword that the method or constructor does not take."""


class DataWarning(UserWarning):
    """The model can be fitted, but the data hold something that the user should know."""


class AccuracyWarning(UserWarning):
    """An approximation or a simulation is less accurate than its output suggests."""


class SlowWarning(UserWarning):
    """The work has begun, and is forecast to take long."""


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[list[str]]:
    """Collect what `warn` would say of these, in this thread only. Filters belong to all."""
    messages: list[str] = []
    token = _silenced.set(((categories, messages), *_silenced.get()))
    try:
        yield messages
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package."""
    for categories, messages in _silenced.get():
        if issubclass(category, categories):
            messages.append(message)
            return
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: object) -> str:
    """A value as the user would type it, without NumPy's wrapper."""
    plain = value.item() if type(value).__module__ == "numpy" and hasattr(value, "item") else value
    return repr(plain)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few values, and a count of the rest."""
    items = list(values)
    text = ", ".join(show(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def suggestion(wrong: object, valid: Iterable[object], or_list: bool = True) -> str:
    """A sentence that offers the nearest valid value, or else lists them."""
    options = list(valid)
    by_text = {str(option).casefold(): option for option in options}
    nearest = difflib.get_close_matches(str(wrong).casefold(), by_text, n=1)
    if nearest:
        return f"Did you mean {show(by_text[nearest[0]])}?"
    return f"There are: {listing(options, most=12)}." if or_list else ""
