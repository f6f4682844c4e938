"""Checked, labelled choice data, and new cases read in the same way."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing
from mnpbridge.core.types import Array
from mnpbridge.data import absent, columns, frames, new_alternatives, times, wide_names
from mnpbridge.data.column_stats import (
    ColumnStats,
    WithinCases,
    column_stats,
    cross_products,
    within_cases,
)
from mnpbridge.data.columns import Column, Label
from mnpbridge.data.design import Coefficients, Design, matching_terms
from mnpbridge.data.encoder import Encoder
from mnpbridge.data.layouts import Layout
from mnpbridge.data.persons import Persons
from mnpbridge.data.r_objects import from_r
from mnpbridge.data.ranks import is_informative
from mnpbridge.data.rows import Rows
from mnpbridge.data.table import ColumnKind, Table
from mnpbridge.data.wide_names import Implied


class NewCases(NamedTuple):
    """Cases to predict. `design` holds the complete ones only."""

    index: pd.Index
    complete: Array
    design: Design


class NewTable(NamedTuple):
    """All cases of new data, complete or not, and their reader."""

    rows: Rows
    complete: Array
    table: Table


@dataclass(frozen=True)
class ChoiceData:
    """Everything that a model knows about its data."""

    formula: str | None
    response: str
    layout: Layout
    variables: dict[str, ColumnKind]
    encoder: Encoder
    table: Table
    design: Design
    coefficients: Coefficients
    choice: Array  # (n,) positions among the classes; for a ranking, the first in its top tier
    weights: Array  # (n,) `counts` times `sampling`
    dropped: int
    #: For the audit, so not saved: the alternatives of wide data that the response never names.
    implied: tuple[Implied, ...] = ()
    #: Columns of the fitted table that are named like another alternative's, and are not. None
    #: where that is unknown, as in an older saved fit.
    helpers: frozenset[str] | None = None
    persons: Persons | None = None
    #: (n,) For counts: which of the user's cases each one here comes from, in ascending order.
    origins: Array | None = None
    #: (n,) The sampling weights, with a mean of one.
    sampling: Array | None = None
    #: Whether it comes from a file, whose `predict` only warns of some names of new columns.
    is_loaded: bool = False
    #: (n, L) For ranks and scores: tiers from 0, the best, and −1 for what is not on offer.
    ranks: Array | None = None
    #: For a dynamic model: the distinct times, ascending, as the user's table has them.
    periods: pd.Index | None = None

    @cached_property
    def wins(self) -> tuple[Array, Array]:
        """Cases, and with each a class that was chosen in it, or was ranked ahead of another."""
        if self.ranks is None:
            return np.arange(len(self.choice)), self.choice
        cases, classes = np.nonzero((self.ranks >= 0) & (self.ranks < self.ranks.max(1)[:, None]))
        return cases, classes

    @property
    def informative(self) -> "ChoiceData":
        """Without the cases that are all tied, so that no default prior or check sees them."""
        if self.ranks is None:
            return self
        at = np.flatnonzero(is_informative(self.ranks))
        if len(at) == len(self.ranks):
            return self
        return replace(
            self, table=self.table.take(at), design=self.design.take(at), choice=self.choice[at],
            weights=self.weights[at], ranks=self.ranks[at],
            persons=self.persons and self.persons.take(at),
            sampling=None if self.sampling is None else self.sampling[at],
        )  # fmt: skip

    @cached_property
    def shows_orders(self) -> bool:
        """Whether some case says more than which one alternative is its best, or its worst."""
        if self.ranks is None:
            return False
        ends = np.minimum(*((self.ranks == tier).sum(axis=1) for tier in (0, 1)))
        return bool((self.ranks > 1).any() or (ends > 1).any())

    @cached_property
    def counts(self) -> Array:
        """(n,) how often each case occurs."""
        return self.weights if self.sampling is None else np.rint(self.weights / self.sampling)

    @property
    def nobs(self) -> int:
        """The number of cases, with their repeats."""
        return int(self.counts.sum())

    @property
    def effective_count(self) -> float:
        """Kish's (Σ w)² / Σ w², over the persons or else the cases."""
        if self.persons is None:
            return float(self.nobs**2 / (np.square(self.weights) / self.counts).sum())
        return float(self.nobs**2 / np.square(np.bincount(self.persons.codes, self.weights)).sum())

    def require_unweighted(self, what: str, remedy: str) -> None:
        """Refuse, by name, what takes the likelihood for the probability of the data."""
        if self.sampling is not None:
            raise DataError(f"{what} cannot honour the sampling weights in weights=. {remedy}")

    @cached_property
    def distinct(self) -> Array | slice:
        """The first position of each of the user's cases."""
        return (
            slice(None) if self.origins is None else np.unique(self.origins, return_index=True)[1]
        )

    @property
    def distinct_table(self) -> Table:
        """With each of the user's cases once: `table` itself, unless it holds counts."""
        return self.table if self.origins is None else self.table.take(self.distinct)

    @property
    def classes(self) -> tuple[Label, ...]:
        """The labels of the classes."""
        return self.coefficients.classes

    @property
    def class_index(self) -> pd.Index:
        """The classes, as the columns of a result."""
        return columns.label_index(self.classes)

    @cached_property
    def case_stats(self) -> ColumnStats:
        """That of the case covariates' terms."""
        return column_stats(self.design.case, self.weights)

    @cached_property
    def case_products(self) -> Array:
        """The weighted cross-products of those terms, about their means."""
        return cross_products(self.design.case, self.weights, self.case_stats.mean)

    @cached_property
    def shared_stats(self) -> WithinCases:
        """How the shared terms vary within the cases."""
        return within_cases(self.design.shared, self.design.available, self.weights)

    def lacks(self, name: str) -> Array:
        """(L,) the alternatives that do not have this attribute."""
        lacking = [*self.layout.lacking_by_name().get(name, ()), *[0] * self.table.has_outside]
        return np.isin(range(len(self.classes)), lacking)

    def encode(self, table: Table) -> Design:
        """The design of complete cases, with the levels and transforms of the fitted ones."""
        return self.checked_encoder.encode(table)

    def new_cases(self, data: Any) -> NewCases:
        """Read a table laid out like the fitted one; None stands for that one itself."""
        if data is None:
            design = self.design if self.origins is None else self.design.take(self.distinct)
            return NewCases(self.table.index[self.distinct], np.ones(len(design), bool), design)
        return self.encoded(self.read(data))

    def read(self, data: Any) -> NewTable:
        """The variables of a table that is laid out like the fitted one."""
        frame, lacking = self.frame(data), self.layout.lacking_by_name()
        if self.layout.kind == "wide":
            new_alternatives.check_wide(self, frame)
        rows = self._rows(frame)
        covariates: dict[str, Column] = {}
        attributes: dict[str, Column] = {}
        for name, variable in self.variables.items():
            found, is_attribute = rows.read(name, name in self.table.attributes)
            column = variable.conform(found, name)
            if is_attribute:
                column = absent.filled(column, lacking.get(name, {}), len(self.classes))
            if variable.kind != "factor":
                columns.require_finite(column, name)
            (attributes if is_attribute else covariates)[name] = column
        table = rows.table(covariates, attributes)
        complete = table.available.sum(axis=1) > 0
        if self.periods is not None:
            table = replace(table, times=(when := times.of_new(rows, self.periods)))
            complete &= ~np.isnan(when)
        for gap in (table.gaps() | rows.gaps).values():
            complete &= ~gap
        return NewTable(rows, complete, table)

    def encoded(self, new: NewTable) -> NewCases:
        """With the design of its complete cases."""
        rows, complete, table = new
        if not complete.any():
            return NewCases(rows.index, complete, self.design.take(slice(0)))
        kept = table if complete.all() else table.take(np.flatnonzero(complete))
        return NewCases(rows.index, complete, self.encode(kept))

    def _rows(self, frame: pd.DataFrame) -> Rows:
        gone = new_alternatives.removed(self, frame) if self.layout.kind == "wide" else []
        stems = [*self.table.attributes, self.layout.available or ""]
        lacking = (*self.layout.lacking, *((stem, j, 0.0) for stem in stems for j in gone))
        rows = replace(self.layout, lacking=lacking).arrange(frame, self.classes)
        rows.available[:, gone] = False
        return rows

    def persons_of(self, data: Any) -> Array:
        """The code of the person of each of `new_cases(data)`; −1 if unknown or missing."""
        if self.persons is None:
            raise DataError("The model knows no persons. Make it with panel=.")
        if data is None:
            return self.persons.codes[self.distinct]
        return self.persons.find(self._rows(self.frame(data)))

    def frame(self, data: Any) -> pd.DataFrame:
        """New data of any library."""
        data = from_r(data)
        return self._matrix_frame(data) if self.layout.kind == "arrays" else frames.as_frame(data)

    def other_alternatives(self, frame: pd.DataFrame) -> list[Implied]:
        """Those that the column names of wide data tell of, besides the fitted ones."""
        layout, taken = self.layout, [self.response, *self.variables, *self.layout.panel]
        taken += [layout.time] * bool(layout.time)
        return wide_names.implied_alternatives(
            frame,
            self.table.attributes,
            self.classes,
            layout.sep,
            layout.available,
            taken,
            has_gaps=True,
        )

    def _matrix_frame(self, exog: Any) -> pd.DataFrame:
        names = list(self.variables)
        if isinstance(exog, frames.NamedVector):
            # As with a matrix, a stray name says nothing if the fitted columns had none.
            is_unnamed = names == frames.default_names(len(names))
            matches = all if is_unnamed or not all(exog.names) else any
            if matches(name in exog.names for name in names):
                return frames.as_frame(pd.Series(exog.values, exog.names))
            exog = exog.values
        if isinstance(exog, pd.Series) and set(names) <= set(map(str, exog.index)):
            return frames.as_frame(exog)
        is_one_row = len(names) > 1 and not hasattr(exog, "keys") and np.ndim(exog) == 1
        frame, is_labelled = matrix_frame([exog] if is_one_row else exog)
        unnamed, is_from_r = frames.default_names(len(names)), frames.Origin.of(frame).is_matrix
        # Names count only if both the fitted matrix and this one have them.
        if names == unnamed:
            is_labelled &= set(names) <= set(frame.columns) if is_from_r else names[0] in frame
        elif is_from_r:
            is_labelled = list(frame.columns) != unnamed
        if is_labelled:
            return frame
        if frame.shape[1] != len(names):
            raise DataError(
                f"exog has {frame.shape[1]} columns, and the model has {len(names)}: "
                f"{listing(names)}."
            )
        return frame.set_axis(names, axis=1)

    @cached_property
    def checked_encoder(self) -> Encoder:
        """The encoder, once it is seen to give the fitted terms, and to give them row by row."""
        encoder = self.encoder
        if not encoder.has_learnt:
            encoder = replace(encoder)
            if not encoder.relearn(self.distinct_table, self.design.take(self.distinct)):
                raise DataError(
                    f"The formula {self.formula!r} no longer gives the terms that were fitted: "
                    "a function or value that it uses has changed."
                )
        some = slice(min(len(self.design) // 2 + 1, 50))
        new, old = encoder.encode(self.table.take(some)), self.design.take(some)
        parts = zip(new.parts, old.parts, self.design.parts, strict=True)
        if not all(matching_terms(*values).all() for values in parts):
            raise DataError(
                f"In the formula {self.formula!r}, a term of one case depends on the other cases, "
                "as x - x.mean() does, so it would mean something else for new ones. Use center() "
                "or scale(), or compute the column beforehand."
            )
        return encoder


def matrix_frame(exog: Any) -> tuple[pd.DataFrame, bool]:
    """`exog` as a DataFrame, and whether its columns came with names."""
    if isinstance(exog, frames.NamedVector):
        exog = exog.values
    if isinstance(exog, pd.Series):
        return exog.to_frame("x1" if exog.name is None else str(exog.name)), exog.name is not None
    if hasattr(exog, "columns") or hasattr(exog, "keys") and not hasattr(exog, "toarray"):
        return frames.as_frame(exog), True
    if hasattr(exog, "toarray"):
        exog = exog.toarray()
    try:
        matrix = exog if isinstance(exog, np.ndarray) else np.array(exog, dtype=object)
        if matrix.dtype.names:
            return frames.as_frame(matrix), True
        if matrix.ndim in (1, 2):
            frame = pd.DataFrame(matrix, copy=False)
            return frame.set_axis(frames.default_names(frame.shape[1]), axis=1), False
    except ValueError:
        pass
    raise DataError("exog must be a matrix, with one row for each case.")
