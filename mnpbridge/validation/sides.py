"""What the comparisons share: the two backends, the coefficients shown, and a clock."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mnpbridge.backends import Backend, PythonBackend, RBackend
from mnpbridge.core.types import Array
from mnpbridge.problem.dual import Problem
from mnpbridge.problem.specification import Specification
from mnpbridge.validation.rows import Section

Result = TypeVar("Result")

_MOST_COEFFICIENTS = 24


@dataclass(frozen=True)
class Sides:
    """A model, and the R backend to compare Python with."""

    spec: Specification
    r: RBackend
    rng: np.random.Generator

    def both(self, section: Section, work: Callable[[Backend], Result]) -> tuple[Result, Result]:
        """Python's result and R's, timed."""
        results = []
        for name, backend in (("Python", PythonBackend()), ("R", self.r)):
            started = time.perf_counter()
            results.append(work(backend))  # type: ignore[arg-type]
            section.seconds[name] = time.perf_counter() - started
        return results[0], results[1]

    def cases(self, section: Section, most: int) -> Problem:
        """The problem, or a subsample of it, which the section then notes."""
        problem = self.spec.problem
        if (total := int(problem.weights.sum())) <= most:
            return problem.expanded()
        section.notes.append(f"Checked on a subsample of {most:,} of the {total:,} cases.")
        return problem.spaced(most)

    def coefficients(self, section: Section) -> tuple[list[str], Array, Array]:
        """The names of those shown, and the offset and the (q, k) matrix that give them from θ."""
        basis, index = self.spec.basis, self.spec.data.coefficients.index
        shown = np.unique(np.linspace(0, len(index) - 1, _MOST_COEFFICIENTS).round().astype(int))
        if len(shown) < len(index):
            section.notes.append(f"{len(shown)} of the {len(index):,} coefficients are compared.")
        if self.spec.problem.size < len(index):
            section.notes.append(
                "Variance that is purely the prior's, and so the same, is left out."
            )
        names = [f"{alternative}: {term}" for alternative, term in index[shown]]
        return names, basis.mean[shown], basis.linear(np.eye(self.spec.problem.size))[:, shown]
