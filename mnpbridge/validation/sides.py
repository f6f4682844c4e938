"""The two sides of a comparison: Python's public interface, and paper.R."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mnpbridge.backends import RBackend
from mnpbridge.core.errors import (
    AccuracyWarning,
    BackendUnavailableError,
    DataError,
    TooExpensiveError,
    silenced,
)
from mnpbridge.r import paper, session
from mnpbridge.results import MNProbitResults
from mnpbridge.validation.parts import Part
from mnpbridge.validation.rows import FAIL, Row, Section


class NoReferenceError(Exception):
    """One side cannot give numbers that are good enough to judge by."""


_REFUSALS = (
    BackendUnavailableError,
    DataError,
    NoReferenceError,
    session.RError,
    TooExpensiveError,
)


@dataclass(frozen=True)
class Sides:
    """What chooses R's tools, and the stream of both sides' seeds."""

    r: RBackend
    rng: np.random.Generator

    def in_r(self, section: Section, name: str, **arguments: Any) -> Any:
        """The value of a function of paper.R."""
        with timed(section, "R"):
            return paper.value(paper.run(name, arguments, int(self.rng.integers(2**31 - 1))))

    def fit(
        self, section: Section, part: Part, method: str, **options: Any
    ) -> tuple[MNProbitResults, bool]:
        """A fit as a user would get it, and whether it warned of its accuracy."""
        with timed(section, "Python"), silenced(AccuracyWarning) as doubts:
            results = part.model.fit(method, seed=self.rng, progress=False, **options)
        return results, bool(doubts)


@contextmanager
def timed(section: Section, side: str) -> Iterator[None]:
    """Add to a side's seconds."""
    started = time.perf_counter()
    yield
    section.seconds[side] = section.seconds.get(side, 0.0) + time.perf_counter() - started


@contextmanager
def checking(title: str, sections: list[Section]) -> Iterator[Section]:
    """A new section. What either side refuses is not run, and any other error is a failure."""
    sections.append(section := Section(title))
    try:
        yield section
    except _REFUSALS as error:
        section.rows.append(Row("all"))
        section.notes.append(f"Not run: {error}")
    except Exception as error:
        section.rows.append(Row("all", verdict=FAIL))
        section.notes.append(f"Python raised {type(error).__name__}: {error}")
