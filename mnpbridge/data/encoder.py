"""From a Table to a Design, by the parts of a formula."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from mnpbridge.data import terms
from mnpbridge.data.columns import Column
from mnpbridge.data.design import Design
from mnpbridge.data.table import Table
from mnpbridge.data.terms import PlainTerms, Terms


@dataclass
class Encoder:
    """The parts of a formula, and the state that their transforms learn from the fitted table.

    That state is not pickled or saved: `learn` finds it again from the same table.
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
        fitted: list[Terms] = []
        for i, text in enumerate(self.parts):
            if text is None:
                fitted.append(PlainTerms([] if i else list(table.covariates), intercept=False))
                continue
            terms.require_known(text, {**table.covariates, **table.attributes}, self.context)
            # An intercept, dropped again, gives the factors among the attributes a base level.
            source = (f"{text} + 1", *_cells(table)) if i else (text, *_cases(table))
            fitted.append(terms.fit_terms(*source, self.booleans, self.context))
        design = self._design(fitted, table)
        self._terms = fitted
        return design, [_kept_names(part, i) for i, part in enumerate(fitted)]

    def encode(self, table: Table) -> Design:
        """The design of a table without missing values."""
        return self._design(self._terms, table)

    def _design(self, fitted: list[Terms], table: Table) -> Design:
        case = fitted[0].matrix(*_cases(table))
        offered = table.available
        attributes = [np.zeros((*offered.shape, len(_kept_names(part, 1)))) for part in fitted[1:]]
        for part, values in zip(fitted[1:], attributes, strict=True):
            if values.size:
                kept = [name != "Intercept" for name in part.names]
                values[offered] = part.matrix(*_cells(table))[:, kept]
        return Design(case, attributes[0], attributes[1], None if offered.all() else offered)

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts, "booleans": self.booleans, **pack_context(self.context)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: importlib.import_module(path) for name, path in state["modules"].items()}
        self.parts, self.booleans, self._terms = state["parts"], state["booleans"], []
        self.context = {**state["values"], **modules}


def pack_context(context: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The modules in a context by their import names, apart from its other values."""
    modules = {key: item.__name__ for key, item in context.items() if isinstance(item, ModuleType)}
    return {"modules": modules, "values": {k: v for k, v in context.items() if k not in modules}}


def _kept_names(part: Terms, position: int) -> list[str]:
    return [name for name in part.names if position == 0 or name != "Intercept"]


def _cases(table: Table) -> tuple[dict[str, Column], int]:
    return table.covariates, len(table.index)


def _cells(table: Table) -> tuple[dict[str, Column], int]:
    """All variables, with a row for each case and available alternative."""
    cells = np.flatnonzero(table.available)
    cases = cells // table.available.shape[1]
    columns = {name: column[cases] for name, column in table.covariates.items()}
    return columns | {name: column[cells] for name, column in table.attributes.items()}, len(cells)
