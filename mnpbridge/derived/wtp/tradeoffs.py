"""The rows of a table of willingness to pay: which change in utility meets which price slope."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mnpbridge.core.errors import AccuracyWarning, DataError, listing, suggestion, warn
from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import Design
from mnpbridge.data.table import Table
from mnpbridge.derived import reference_levels, table_variables, term_slopes
from mnpbridge.derived.table_variables import At, Variable
from mnpbridge.derived.wtp.ratios import Linear


class Point(NamedTuple):
    """The cases at which the ratios are found, and how their terms change there."""

    table: Table
    weights: Array
    price: Design | None  # None if the price is one term
    #: For the variables that are more than one term, by the name of their row.
    wholes: dict[str, tuple[Variable, Design]]


class Tradeoffs:
    """Of a model, against the attribute or else the term called `price`."""

    def __init__(self, data: ChoiceData, price: str) -> None:
        self.data, self.layout, self.price = data, data.coefficients, price
        self.known = table_variables.variables_of(data)
        self.attribute_terms = [*self.layout.shared_terms, *self.layout.specific_terms]
        self.held = {
            term: syntax.term_variables(term, data.variables)
            for term in (*self.layout.case_terms, *self.attribute_terms)
        }
        self.variable = self.known.get(price) if isinstance(price, str) else None
        if self.variable is None or (self.variable.levels and price in self.attribute_terms):
            self.variable, self.price_terms = None, [self._checked_term()]
        elif self.variable.levels or not self.variable.is_attribute:
            kind = "a factor" if self.variable.levels else "the same for all alternatives of a case"
            raise DataError(f"The price must be a numeric attribute, and {price!r} is {kind}.")
        else:
            self.price_terms = self._terms_of(self.variable)
        #: Whether utility depends on the price in the same way for every alternative.
        self.is_common = self._are_common(self.price_terms)

    def point(self, at: At, pooled: bool) -> Point:
        """For `at`, as in `table_variables.reference_cases`."""
        table, weights = table_variables.reference_cases(self.data, self.known, at, pooled)
        periods, time = self.data.periods, self.data.layout.time
        if periods is not None and time in self.known:
            is_set = table_variables.time_in(self.data, at) is not None
            table = table if is_set else table_variables.set_to(self.data, table, time, periods[-1])
        if self.variable is None:
            return Point(table, weights, None, {})
        price = term_slopes.term_slopes(self.data, table, self.variable)
        if not len(price.columns):
            raise DataError(
                f"Utility's derivative in {self.price!r} is zero here, as it is for a variable "
                "that enters only in steps, so there is no willingness to pay."
            )
        wholes = {
            name: (each, change)
            for each in self.known.values()
            if each != self.variable and each.column is None
            for name, change in self._changes(each, table).items()
        }
        return Point(table, weights, price.design(), wholes)

    def rows(
        self, point: Point, alternative: int | None
    ) -> tuple[dict[str, Linear], Linear, Array]:
        """One alternative's rows, or the shared ones; the price's slope; and the cells' weights."""
        cells, is_shared = point.table.described & self._has(self.variable), alternative is None
        if not is_shared:
            # Only a plain price has a slope where it is absent.
            is_plain = self.variable is None or self.variable.column is not None
            has_price = is_plain or self._has(self.variable)[alternative]
            if not has_price or alternative == 0 and point.table.has_outside:
                return {}, _coefficients([]), point.weights[:0]
            cells = point.table.available & (np.arange(cells.shape[1]) == alternative)
        own, shared = self._positions(alternative)
        case, column = np.nonzero(cells)
        # With a price slope for each alternative, a shared term is worth a different sum in each.
        pairs = (
            (shared if is_shared else own) if self.is_common else [] if is_shared else own + shared
        )
        positions: dict[str, list[int]] = {}
        for term, at in pairs:
            if term not in self.price_terms:
                positions.setdefault(term, []).append(at)
        rows = {term: _coefficients(at) for term, at in positions.items()}
        for name, (variable, change) in point.wholes.items():
            if variable.is_attribute:
                belongs = is_shared == self._are_common(self.price_terms + self._terms_of(variable))
            else:
                belongs = name in rows
            has, weights = self._has(variable)[column], point.weights[case]
            if belongs and (has.any() or not len(has)):
                at, values = self._linear(change, cells, alternative, variable.is_attribute)
                if not has.all():  # The average is over the alternatives that have it.
                    values = values * (has * weights.sum() / weights[has].sum())[:, None]
                rows[name] = Linear(at, values)
            else:
                rows.pop(name, None)
        if point.price is None:
            slope = _coefficients([at for term, at in own + shared if term == self.price])
        else:
            slope = self._linear(point.price, cells, alternative, is_attribute=True)
        return rows, slope, point.weights[case]

    def relevant(self, point: Point) -> list[Variable]:
        """The variables on whose values the ratios may depend."""
        moving = [self.variable, *(variable for variable, _ in point.wholes.values())]
        terms = (x for each in moving if each for x in self._terms_of(each) if x != each.name)
        names = {name for term in terms for name in self.held[term]}
        return [each for each in self.known.values() if each.name in names]

    def _has(self, variable: Variable | None) -> Array:
        """(L,) the alternatives for which it is not absent."""
        if variable is None or not variable.is_attribute:
            return np.ones(len(self.data.classes), bool)
        return ~self.data.lacks(variable.name)

    def _checked_term(self) -> str:
        price, terms = self.price, self.attribute_terms
        if price not in terms:
            attributes = [name for name, each in self.known.items() if each.is_attribute]
            hint = suggestion(price, dict.fromkeys(attributes + terms)) if terms else "It has none."
            raise DataError(
                "The price must be one of the model's attributes of the alternatives, or a term of "
                f"them, and {price!r} is not. {hint}"
            )
        moved = self.held[price] & set(self.data.table.attributes) - {self.data.layout.alt_variable}
        if others := [term for term in terms if term != price and self.held[term] & moved]:
            warn(
                f"These are ratios to the coefficient of {price!r} alone, although "
                f"{listing(others)} would change with it. For the whole derivative, name the "
                f"variable: {listing(sorted(moved))}.",
                AccuracyWarning,
            )
        return price

    def _terms_of(self, variable: Variable) -> list[str]:
        """Of a covariate, only the case terms count: the others belong to their attributes."""
        terms = self.attribute_terms if variable.is_attribute else self.layout.case_terms
        return [term for term in terms if variable.name in self.held[term]]

    def _are_common(self, terms: Sequence[str]) -> bool:
        specific, alt = self.layout.specific_terms, self.data.layout.alt_variable
        return not any(term in specific or alt in self.held[term] for term in terms)

    def _changes(self, variable: Variable, table: Table) -> dict[str, Design]:
        """Nothing, where the rows of the variable's terms say it all."""
        name, terms = variable.name, self._terms_of(variable)
        if variable.levels:
            mains = [term for term in terms if self.held[term] == {name}]
            return self._level_changes(variable, table, mains) if mains != terms else {}
        if terms == [name] or not (name in terms or variable.is_attribute):
            return {}
        try:
            slopes = term_slopes.term_slopes(self.data, table, variable)
        except DataError:
            if name in terms:
                raise
            return {}  # Its terms keep their rows, which need no derivative.
        return {name: slopes.design()} if len(slopes.columns) else {}

    def _level_changes(
        self, variable: Variable, table: Table, mains: list[str]
    ) -> dict[str, Design]:
        """Each under the name of its level's dummy, where it has one."""
        data, reference, found = self.data, reference_levels.reference(self.data, variable), {}
        base = data.encode(table_variables.set_to(data, table, variable.name, reference))
        names = np.array([*self.layout.case_terms, *self.attribute_terms])
        for level in (level for level in variable.levels if level != reference):
            new = data.encode(table_variables.set_to(data, table, variable.name, level))
            change = Design(
                new.case - base.case, new.shared - base.shared, new.specific - base.specific, None
            )
            i, cell = divmod((table.available & self._has(variable)).argmax(), len(data.classes))
            steps = np.hstack([change.case[i], change.shared[i, cell], change.specific[i, cell]])
            moved = (steps != 0) & np.isin(names, mains)
            if steps[moved].tolist() == [1]:
                found[str(names[moved][0])] = change
            elif variable.is_attribute:
                found[f"{variable.name}[{level}]"] = change
        return found

    def _positions(self, alternative: int | None) -> tuple[list[Any], list[Any]]:
        """(term, position) for an alternative's own coefficients, and for the shared ones."""
        layout, own = self.layout, []
        if alternative is not None:
            for at in layout.case_at[layout.others == alternative]:
                own += list(zip(layout.case_terms, at, strict=True))
            own += list(zip(layout.specific_terms, layout.specific_at[alternative], strict=True))
        return own, list(zip(layout.shared_terms, layout.shared_at, strict=True))

    def _linear(
        self, change: Design, cells: Array, alternative: int | None, is_attribute: bool
    ) -> Linear:
        layout = self.layout
        if not is_attribute:
            at, values = layout.case_at[layout.others == alternative][0], change.case[cells.any(1)]
        elif alternative is None:
            at, values = layout.shared_at, change.shared[cells]
        else:
            at = np.concatenate([layout.shared_at, layout.specific_at[alternative]])
            values = np.hstack([change.shared[cells], change.specific[cells]])
        is_used = values.any(axis=0)
        return Linear(at[is_used], values[:, is_used])


def _coefficients(at: list[int]) -> Linear:
    return Linear(np.array(at, int), np.ones((1, len(at))))
