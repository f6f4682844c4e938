"""What each layout makes of a table and a formula, before any variable is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.data import (
    alternatives,
    by_class,
    formula_names,
    long_response,
    persons,
    ranks,
    response,
    syntax,
    times,
    wide_hints,
    wide_names,
)
from mnpbridge.data.columns import Column, Label, plain_label
from mnpbridge.data.formula_names import ALT
from mnpbridge.data.identifiers import column_or_level
from mnpbridge.data.layouts import Layout
from mnpbridge.data.long_rows import LongRows
from mnpbridge.data.options import Options
from mnpbridge.data.rows import Rows
from mnpbridge.data.wide_names import Implied


class Source(NamedTuple):
    """A reader of the table, what was observed, and what the formula's names stand for."""

    rows: Rows
    response: str
    outcome: Column  # labels (n,), or numbers (n, L)
    formula: syntax.Formula
    names: list[str]  # of all variables
    context: dict[str, Any]
    implied: tuple[Implied, ...] = ()


class _Observed(NamedTuple):
    """The response of wide data, and what it says of the alternatives."""

    name: str
    outcome: Column
    classes: list[Label]
    codes: dict[Label, Label]
    implied: tuple[Implied, ...] = ()


def read(
    text: str, frame: pd.DataFrame, layout: Layout, scope: Mapping[str, Any], options: Options
) -> Source:
    """For any layout that has a formula."""
    layout = replace(
        layout, panel=persons.column_names(options.panel, frame), response=options.response
    )
    layout = replace(layout, time=times.column_name(options.time, options.dynamic))
    keys = [*layout.case, *layout.alt]
    for each in filter(None, [*layout.panel, layout.time]):
        column_or_level(frame, each)  # A misspelt name would let a dot take the real column.
    weights = [each for each in (options.freq_weights, options.weights) if isinstance(each, str)]
    reserved = [*keys, layout.available or "", *weights, *layout.panel, layout.time]
    names = list(dict.fromkeys([*frame.columns, *keys]))
    given = _Given(text, frame, layout, scope, options, names, reserved)
    return {"long": given.long, "wide": given.wide}.get(layout.kind, given.cases)()


@dataclass(frozen=True)
class _Given:
    text: str
    frame: pd.DataFrame
    layout: Layout
    scope: Mapping[str, Any]
    options: Options
    names: list[str]
    reserved: list[str]  # which a dot leaves out

    def cases(self) -> Source:
        formula = syntax.parse(self.text, self.names, self.reserved)
        if (kind := self.layout.response) != "choice":
            name = formula.response
            classes, outcome = by_class.of_cbind(name, self.frame, self.scope, kind)
        else:
            series = self._response(formula)
            outcome = response.read_labels(series, name := str(series.name))
            classes = list(outcome.categories)
        formula_names.name_parts(formula, self.layout)
        context = formula_names.read_context(formula.parts, self.names, self.scope, len(self.frame))
        if len(classes) < 2:
            response.require_classes(classes, name)
        rows = self.layout.arrange(self.frame, classes)
        return Source(rows, name, outcome, formula, self.names, context)

    def long(self) -> Source:
        formula = syntax.parse(self.text, self.names, self.reserved)
        layout = replace(self.layout, outside=_outside(self.options.outside))
        if (kind := layout.response) != "choice" and layout.outside is not None:
            raise DataError(
                f"outside= cannot be combined with response={kind!r}, since no row {kind}s it. "
                f"Give it rows with its {kind}s and blank attributes, and pass absent=0."
            )
        series, rows = self._response(formula), LongRows(self.frame, layout)
        rows.layout, names = self._with_alt(formula, layout, self.names, rows.classes)
        context = formula_names.read_context(formula.parts, names, self.scope, len(self.frame))
        response.require_classes(rows.classes, ", ".join(self.layout.alt))
        outcome = long_response.read(series, rows)
        return Source(rows, str(series.name), outcome, formula, names, context)

    def wide(self) -> Source:
        frame, sep = self.frame, self.layout.sep
        read = self._wide_choices if self.layout.response == "choice" else self._wide_numbers
        name, outcome, classes, codes, implied = read(
            syntax.parse(self.text, self.names, self.reserved)
        )
        free = [each for each in frame.columns if each not in self.layout.panel]
        names = self.names + wide_names.stems(free, classes, sep)
        parts_of_stems = [each for each in frame if wide_names.stems([each], classes, sep)]
        false_stems = wide_names.false_stems(free, classes, sep)
        formula = syntax.parse(self.text, names, [*self.reserved, *parts_of_stems, *false_stems])
        layout, names = self._with_alt(formula, self.layout, names, classes)
        hint = partial(
            wide_hints.no_columns,
            names=free,
            classes=classes,
            sep=sep,
            is_bound=by_class.is_cbind(name),
        )
        context = formula_names.read_context(formula.parts, names, self.scope, len(frame), hint)
        if len(classes) < 2:
            response.require_classes(classes, name)
        layout = alternatives.with_flags(
            replace(layout, codes=tuple(codes.items())), frame, classes
        )
        return Source(
            layout.arrange(frame, classes), name, outcome, formula, names, context, implied
        )

    def _wide_choices(self, formula: syntax.Formula) -> _Observed:
        try:
            series = self._response(formula)
        except DataError as error:
            if by_class.stems_in(formula.response, self.names, self.layout.sep):
                hint = (
                    "For a count or a flag in a column for each alternative, pass response='count'."
                )
                raise DataError(f"{error} {hint} {ranks.HINT}") from None
            raise
        name = str(series.name)
        if self.options.alternatives is not None:
            classes, codes = alternatives.stated(self.options.alternatives)
            return _Observed(name, alternatives.decoded(series, classes, codes), classes, codes)
        outcome = response.read_labels(series, name)
        classes, declared = list(outcome.categories), alternatives.declared(series)
        implied = alternatives.implied_by_columns(
            self.text, self.frame, self.layout, classes, declared, self.reserved
        )
        classes = alternatives.with_implied(classes, declared, implied)
        return _Observed(name, outcome, classes, {}, tuple(implied))

    def _wide_numbers(self, formula: syntax.Formula) -> _Observed:
        option, stem = self.options.alternatives, syntax.sole_name(formula.response)
        stated, layout = None if option is None else alternatives.stated(option)[0], self.layout
        classes, outcome = by_class.of_stem(
            formula.response, self.frame, self.scope, layout.response, layout.sep, stated
        )
        if stated is not None and stated != classes:
            raise DataError("cbind() names the alternatives, so leave alternatives= out.")
        codes = {} if stated is None else dict(zip(classes, classes, strict=True))
        return _Observed(stem or formula.response, outcome, classes, codes)

    def _response(self, formula: syntax.Formula) -> pd.Series:
        text = formula.response
        if by_class.is_cbind(text) and "cbind" not in self.scope:
            remedy = "If they are counts, pass response='count'."
            if self.layout.kind == "long":
                remedy = "Long data have their counts in one column, with response='count'."
            raise DataError(f"The response {text!r} has several columns. {remedy} {ranks.HINT}")
        if self.layout.response != "choice" and not syntax.sole_name(text):
            series = response.computed(text, self.frame, self.scope).rename(text)
        else:
            series = response.evaluate(text, self.frame, self.scope)
        if not len(self.frame):
            raise DataError("The data have no rows.")
        return series

    def _with_alt(
        self, formula: syntax.Formula, layout: Layout, names: list[str], classes: Sequence[Label]
    ) -> tuple[Layout, list[str]]:
        """The alternative is a variable: under its column's name, or else as `alt`."""
        parts = formula_names.name_parts(formula, layout)
        if len(layout.alt) == 1:
            return replace(layout, alt_variable=layout.alt[0]), names
        if ALT in names or not formula_names.means_alternative(parts, self.scope, classes):
            return layout, names
        return replace(layout, alt_variable=ALT), [*names, ALT]


def _outside(option: Any) -> Label | None:
    if option is None:
        return None
    is_name = isinstance(option, str) and option.strip() or checks.is_number(option)
    if not is_name or pd.isna(option):
        raise DataError(f"outside must be a name, as in outside='none'; not {option!r:.60}.")
    return plain_label(option)
