"""From a Table to a Design, by the parts of a formula."""

import importlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mnpbridge.core.checks import require_memory
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.data import syntax, terms
from mnpbridge.data.columns import Column
from mnpbridge.data.design import Design, matching_terms
from mnpbridge.data.table import Table
from mnpbridge.data.terms import FormulaTerms, PlainTerms, Terms, UnaliasedTerms


@dataclass
class Encoder:
    """The parts of a formula, and the state that their transforms learn from the fitted table.

    That state is not pickled or saved: `relearn` finds it again from the same table.
    """

    #: Case covariates, shared attributes, attributes with a coefficient for each alternative.
    #: None in the first place takes every covariate as it is, with no intercept.
    parts: tuple[str | None, str | None, str | None]
    booleans: tuple[str, ...] = ()
    context: dict[str, Any] = field(default_factory=dict)
    _terms: list[Terms] = field(default_factory=list, init=False, repr=False)

    @property
    def has_learnt(self) -> bool:
        """Whether `encode` can be called."""
        return bool(self._terms)

    def learn(self, table: Table) -> tuple[Design, list[list[str]]]:
        """Fit the terms. Returns the design, and the names of the terms in each part."""
        fitted = [self._fit(i, table) for i in range(len(self.parts))]
        design = _design(fitted, table)
        self._terms = fitted
        return design, [_kept_names(part, i) for i, part in enumerate(fitted)]

    def relearn(self, table: Table, design: Design) -> bool:
        """Find the terms that gave `design`, and say whether there are such."""
        fitted = []
        for i, expected in enumerate(design.parts):
            try:
                usual = self._fit(i, table)
                is_same = _matches(usual, i, table, expected).all()
                part = usual if is_same else self._unaliased(i, table, expected)
            except DataError:
                if (part := self._unaliased(i, table, expected)) is None:
                    raise
            if part is None:
                return False
            fitted.append(part)
        self._terms = fitted
        return True

    def encode(self, table: Table) -> Design:
        """The design of a table without missing values."""
        return _design(self._terms, table)

    def _fit(self, position: int, table: Table) -> Terms:
        text = self.parts[position]
        if text is None:
            return PlainTerms([] if position else list(table.covariates), intercept=False)
        every = {**table.covariates, **table.attributes}
        terms.require_known(text, every, self.context)
        plain = syntax.plain_sum(_with_base_levels(text, position))
        columns = every if position else table.covariates
        if plain and all(isinstance(columns.get(name), np.ndarray) for name in plain[1]):
            return PlainTerms(plain[1], plain[0])
        return FormulaTerms(*_source(text, position, table), self.booleans, self.context)

    def _unaliased(self, position: int, table: Table, expected: Array) -> Terms | None:
        """The reading of a part without aliases that gives `expected`, if there is one."""
        text, rest = self.parts[position] or "0", (self.booleans, self.context)
        order = calls = terms.calls_with_backticks(text)
        most = 0
        for leader in [[], *([call] for call in calls)]:
            first = list(dict.fromkeys(leader + order))
            try:
                part = UnaliasedTerms(*_source(text, position, table), *rest, first=first)
                matches = _matches(part, position, table, expected)
            except DataError:
                continue
            if matches.all():
                return part
            if matches.sum() > most:
                order, most = first, matches.sum()
        return None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only older pickles hold an Encoder itself."""
        modules = {name: importlib.import_module(path) for name, path in state["modules"].items()}
        self.parts, self.booleans, self._terms = state["parts"], state["booleans"], []
        self.context = {**state["values"], **modules}


def _design(fitted: list[Terms], table: Table) -> Design:
    case, shared, specific = (_values(part, i, table) for i, part in enumerate(fitted))
    available = None if table.available.all() else table.available
    return Design(case, shared, specific, available, table.times)


def _values(part: Terms, position: int, table: Table) -> Array:
    if position == 0:
        return part.matrix(table.covariates, len(table.index))
    shape = (*table.available.shape, len(_kept_names(part, position)))
    require_memory(2 * math.prod(shape), "The design", "Use fewer rows or terms.")
    values = np.zeros(shape)
    if values.size and isinstance(part, PlainTerms):
        for k, name in enumerate(part.variables):
            column = table.column(name).reshape(len(values), -1)
            np.copyto(values[:, :, k], column, where=table.described)
    elif values.size:
        kept = [name != "Intercept" for name in part.names]
        values[table.described] = part.matrix(*_cells(table))[:, kept]
    return values


def _matches(part: Terms, position: int, table: Table, expected: Array) -> Array:
    return matching_terms(_values(part, position, table), expected, expected)


def _with_base_levels(text: str, position: int) -> str:
    """An intercept, dropped again, gives the factors among the attributes a base level."""
    return f"{text} + 1" if position else text


def _source(text: str, position: int, table: Table) -> tuple[str, dict[str, Column], int]:
    if position:
        return _with_base_levels(text, position), *_cells(table)
    return text, table.covariates, len(table.index)


def _kept_names(part: Terms, position: int) -> list[str]:
    return [name for name in part.names if position == 0 or name != "Intercept"]


def _cells(table: Table) -> tuple[dict[str, Column], int]:
    """All variables, with a row for each case and available alternative that has any."""
    if table.described.all():
        width = table.available.shape[1]
        repeated = {name: column.repeat(width) for name, column in table.covariates.items()}
        copied = {name: column.copy() for name, column in table.attributes.items()}
        return repeated | copied, table.available.size
    cells = np.flatnonzero(table.described)
    cases = cells // table.available.shape[1]
    columns = {name: column[cases] for name, column in table.covariates.items()}
    return columns | {name: column[cells] for name, column in table.attributes.items()}, len(cells)
