"""One part of a formula, as a map from clean columns to a matrix. The only user of formulaic.

formulaic sees only complete rows under a fresh index, and factors with their levels already
fixed. That is what keeps it from dropping rows or misreading levels.
"""

import builtins
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.checks import require_memory
from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.aliases import Aliases
from mnpbridge.data.columns import Column, no_such_column, without_unused
from mnpbridge.threads import parallel


class PlainTerms:
    """Numeric columns as they are. With thousands of them, this is much faster than a parser."""

    def __init__(self, variables: list[str], intercept: bool) -> None:
        self.variables = variables
        self.names = ["Intercept"] * intercept + variables

    def matrix(self, columns: Mapping[str, Column], rows: int) -> Array:
        """(rows, len(names)), from complete columns."""
        _require_room(rows, len(self.names))
        matrix = np.empty((len(self.names), rows))
        first = len(self.names) - len(self.variables)
        matrix[:first] = 1.0
        pairs = zip(matrix[first:], (columns[name] for name in self.variables), strict=True)
        parallel.each_column(lambda pair: np.copyto(*pair), pairs, rows)
        return matrix.T


class FormulaTerms:
    """Factors, transforms and interactions, whose state is learnt from the first columns.

    The first call of `matrix` must be with those columns.
    """

    def __init__(
        self,
        text: str,
        columns: Mapping[str, Column],
        rows: int,
        booleans: Collection[str],
        context: Mapping[str, Any],
    ) -> None:
        self._text, self._booleans = text, booleans
        self._aliases = self._aliased(text, columns)
        self._context = {**context, "C": _checked_factor()}
        self.variables = variables_in(text, columns)
        factors = syntax.declared_factors([text])
        widths = [len(pd.unique(columns[name])) for name in self.variables if name in factors]
        _require_room(rows, 3 * sum(widths))
        self._spec: Any = None
        found = self._evaluate(columns, rows)
        self._spec, self._first = found.model_spec, np.asarray(found, float)
        self.names = self._labels(found)

    def matrix(self, columns: Mapping[str, Column], rows: int) -> Array:
        """(rows, len(names)), from complete columns."""
        if (matrix := self.__dict__.pop("_first", None)) is None:
            matrix = np.asarray(self._evaluate(columns, rows), float)
        _require_finite(matrix, self.names, self.variables, columns)
        return matrix

    def _aliased(self, text: str, columns: Collection[str]) -> Aliases:
        return Aliases(text, columns)

    def _labels(self, found: Any) -> list[str]:
        return [self._aliases.restore(str(name)) for name in found.model_spec.column_names]

    def _evaluate(self, columns: Mapping[str, Column], rows: int) -> Any:
        values = {x: columns[x] > 0 if x in self._booleans else columns[x] for x in self.variables}
        try:
            with np.errstate(all="ignore"):
                try:
                    return self._materialize(values, rows, "raise")
                except ValueError as error:
                    if "null values" in str(error):  # Find the row, to say which value it is.
                        found = self._materialize(values, rows, "ignore")
                        matrix = np.asarray(found, float)
                        _require_finite(matrix, self._labels(found), self.variables, columns)
                    raise
        except Exception as error:
            raise _explained(error, self._text, self._aliases) from None

    def _materialize(self, values: Mapping[str, Column], rows: int, na_action: str) -> Any:
        context = self._context | self._aliases.bind(values)
        return self._run(pd.DataFrame(index=pd.RangeIndex(rows)), context, na_action=na_action)

    def _run(self, frame: pd.DataFrame, context: Mapping[str, Any], **options: Any) -> Any:
        from formulaic import Formula

        source = Formula(self._aliases.text) if self._spec is None else self._spec
        fitted = {} if self._spec is None else self._spec.encoder_state
        return _materializer()(frame, context, fitted).get_model_matrix(
            source, output="numpy", **options
        )


class UnaliasedTerms(FormulaTerms):
    """The terms as formulaic alone reads them, which is how some saved fits were made.

    Text mapped to numbers is a factor, and calls whose names differ only in punctuation share the
    state of whichever runs first. That is left to chance, so `first` says which to run first.
    """

    def __init__(self, *arguments: Any, first: Sequence[str]) -> None:
        self._first_calls = first
        super().__init__(*arguments)

    def _aliased(self, text: str, columns: Collection[str]) -> Aliases:
        return Aliases(text, ())

    def _materialize(self, values: Mapping[str, Column], rows: int, na_action: str) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        frame = pd.DataFrame(values, index=pd.RangeIndex(rows))
        if self._spec is not None:
            return self._run(frame, self._context, na_action=na_action)
        state: dict[str, Any] = {}
        scope = {**TRANSFORMS, **self._context, **dict(frame.items())}
        for call in self._first_calls:
            stateful_eval(call, scope, None, state, None)
        return self._run(frame, self._context, na_action=na_action, transform_state=state)


Terms = PlainTerms | FormulaTerms


def calls_with_backticks(text: str) -> list[str]:
    """The pieces of Python in a part that name a column in backticks."""
    from formulaic import Formula

    try:
        formula: Any = Formula(text)
    except Exception:  # No fit was made of a part that formulaic cannot read alone.
        return []
    factors = (factor for term in formula for factor in term.factors)
    calls = (factor.expr for factor in factors if factor.eval_method.value == "python")
    return [call for call in dict.fromkeys(calls) if "`" in call]


def variables_in(text: str, columns: Collection[str]) -> list[str]:
    """The columns that `text` names."""
    names = (use.name for use in syntax.uses(text) if use.name in columns and not use.is_call)
    return list(dict.fromkeys(names))


def require_known(text: str, columns: Collection[str], context: Mapping[str, Any]) -> None:
    """Refuse a name that is no column, no transform and none of the caller's objects."""
    known = {*columns, *context}
    unknown = [
        (token["name"] or use.name, use)
        for token, use in syntax.named(text)
        if use.name not in (context if use.is_call else known)
    ]
    if not unknown:
        return
    from formulaic.transforms import TRANSFORMS

    words = {"and", "or", "not", "in", "if", "else", "is", *TRANSFORMS, *dir(builtins)}
    for spelling, (name, inside, is_call) in unknown:
        if is_call and name not in words:
            raise DataError(
                f"The formula calls {spelling!r}, which is not defined. Define it where the model "
                "is made or loaded, or pass it in context=."
            )
        is_term = inside is None and not is_call and f"{name}." not in text
        if name not in words or is_term:
            raise no_such_column(name, columns)


def evaluate_response(text: str, columns: Mapping[str, Column], context: Mapping[str, Any]) -> Any:
    """The value of an expression on the left of a formula."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    aliases = Aliases(text.strip("{}"), columns)
    scope = {**TRANSFORMS, **context, "C": pd.Categorical, **aliases.bind(columns)}
    try:
        return stateful_eval(aliases.text, scope, None, {}, None)  # type: ignore[arg-type]
    except Exception as error:
        raise _explained(error, text, aliases) from None


@cache
def _materializer() -> Any:
    """formulaic's own, which would code a level that it has not seen as the base, made strict."""
    from formulaic.materializers import PandasMaterializer

    class Strict(PandasMaterializer):
        INTERFACE_RAISE_ON_VIOLATION = False
        INTERFACE_EXPLICIT_OVERRIDES = False

        def __init__(self, data: Any, context: Any = None, fitted: Any = None) -> None:
            super().__init__(data, context)
            self.fitted = fitted

        def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
            values, variables = super()._evaluate(expr, metadata, spec)
            if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind == "U":
                values = pd.Series(values, dtype=object)  # As from np.where(x > 0, "hi", "lo").
            levels = self.fitted.get(expr, (None, {}))[1].get("categories")
            if levels is not None:
                found = pd.Series(getattr(values, "__wrapped__", values)).dropna().unique()
                _require_seen(expr, found, levels)
            return values, variables

    return Strict


def _require_seen(name: str, found: Collection[Any], levels: list[Any]) -> None:
    known = set(levels)
    if unseen := [level for level in found if level not in known]:
        raise DataError(
            f"{name!r} has the level {show(unseen[0])}, which is not among the fitted ones: "
            f"{listing(levels)}."
        )


def _checked_factor() -> Any:
    """formulaic's C(), but whole numbers are named as integers and unseen levels are refused."""
    from formulaic.transforms import C
    from formulaic.utils.stateful_transforms import stateful_transform

    def factor(data: Any, *args: Any, _state: Any, _metadata: Any, **options: Any) -> Any:
        values = pd.Series(data)
        if values.dtype.kind == "f":
            codes, distinct = pd.factorize(values, sort=True)
            named = [int(x) if x.is_integer() else x for x in distinct.tolist()]
            values = pd.Series(pd.Categorical.from_codes(codes, pd.Index(named, dtype=object)))
        seen = list(without_unused(pd.Categorical(values)).categories)
        levels = _state.setdefault("levels", list(options.pop("levels", seen)))
        _require_seen(str(values.name or getattr(data, "name", "A factor")), seen, levels)
        return C(values.astype(object), *args, levels=levels, **options)

    return stateful_transform(factor)


def _explained(error: BaseException, text: str, aliases: Aliases) -> Exception:
    """Our own error if one is behind formulaic's, else formulaic's message in ours."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, DataError):
            return DataError(aliases.restore(str(cause)))
        cause = cause.__cause__
    reason = aliases.restore(str(error).split("\n")[0])
    return DataError(f"The formula part {text[:80]!r} cannot be evaluated: {reason}")


def _require_finite(
    matrix: Array, names: list[str], variables: list[str], columns: Mapping[str, Column]
) -> None:
    wrong = ~(np.abs(matrix) <= 1e100)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        named = {*names[column].split(":"), *variables_in(names[column], variables)}
        inputs = [f"{v} = {show(columns[v][row])}" for v in variables if v in named]
        raise DataError(
            f"The term {names[column]!r} is {show(matrix[row, column])} where "
            f"{', '.join(inputs) or f'the row is {row}'}. Change the transform or drop such rows."
        )


def _require_room(rows: int, width: int) -> None:
    what = f"A design matrix of {rows:,} rows and {width:,} columns"
    require_memory(2 * rows * width, what, "Use fewer rows or terms.")
