"""One part of a formula, as a map from clean columns to a matrix. The only user of formulaic.

formulaic sees only complete rows under a fresh index, and factors with their levels already
fixed. That is what keeps it from dropping rows or misreading levels.
"""

import builtins
import threading
import warnings
from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mnpbridge.core import parallel
from mnpbridge.core.checks import require_memory
from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.columns import Column, without_unused

_warning_filters = threading.Lock()


class Terms(Protocol):
    """Fitted terms."""

    names: list[str]
    variables: list[str]

    def matrix(self, columns: Mapping[str, Column], rows: int) -> Array:
        """(rows, len(names)), from complete columns."""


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
    """Factors, transforms and interactions, whose state is learnt from the first columns."""

    def __init__(
        self,
        text: str,
        columns: Mapping[str, Column],
        rows: int,
        booleans: Collection[str],
        context: Mapping[str, Any],
    ) -> None:
        self._text, self._booleans = text, booleans
        self._context = {**context, "C": _checked_factor()}
        self.variables = variables_in(text, columns)
        factors = syntax.declared_factors([text])
        widths = [len(pd.unique(columns[name])) for name in self.variables if name in factors]
        _require_room(rows, 3 * sum(widths))
        self._spec: Any = None
        found = self._evaluate(columns, rows)
        self._spec, self._first = found.model_spec, np.asarray(found, float)
        self.names = [str(name) for name in self._spec.column_names]

    def matrix(self, columns: Mapping[str, Column], rows: int) -> Array:
        """(rows, len(names)), from complete columns."""
        from formulaic.errors import DataMismatchWarning

        if (matrix := self.__dict__.pop("_first", None)) is None:
            with _warning_filters, warnings.catch_warnings():
                # formulaic would code a level that it has not seen as the base level.
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = np.asarray(self._evaluate(columns, rows), float)
        _require_finite(matrix, self.names, self.variables, columns)
        return matrix

    def _evaluate(self, columns: Mapping[str, Column], rows: int) -> Any:
        from formulaic import Formula

        frame = _frame(self.variables, columns, rows, self._booleans)
        options = {"context": self._context, "output": "numpy"}
        try:
            with np.errstate(all="ignore"):
                source = Formula(self._text) if self._spec is None else self._spec
                try:
                    return source.get_model_matrix(frame, na_action="raise", **options)
                except ValueError as error:
                    if "null values" in str(error):  # Find the row, to say which value it is.
                        found = source.get_model_matrix(frame, na_action="ignore", **options)
                        names = found.model_spec.column_names
                        _require_finite(np.asarray(found, float), names, self.variables, columns)
                    raise
        except Exception as error:
            raise _explained(error, self._text) from None


def fit_terms(
    text: str,
    columns: Mapping[str, Column],
    rows: int,
    booleans: Collection[str],
    context: Mapping[str, Any],
) -> Terms:
    """The terms of one part. The first call of their `matrix` must be with these columns."""
    plain = syntax.plain_sum(text)
    if plain and all(isinstance(columns.get(name), np.ndarray) for name in plain[1]):
        return PlainTerms(plain[1], plain[0])
    return FormulaTerms(text, columns, rows, booleans, context)


def variables_in(text: str, columns: Collection[str]) -> list[str]:
    """The columns that `text` names."""
    names = (use.name for use in syntax.uses(text) if use.name in columns and not use.is_call)
    return list(dict.fromkeys(names))


def require_known(text: str, columns: Collection[str], context: Mapping[str, Any]) -> None:
    """Refuse a name that is no column, no transform and none of the caller's objects."""
    known = {*columns, *context}
    unknown = [use for use in syntax.uses(text) if use.name not in known]
    if not unknown:
        return
    from formulaic.transforms import TRANSFORMS

    words = {"and", "or", "not", "in", "if", "else", "is", *TRANSFORMS, *dir(builtins)}
    for name, inside, is_call in unknown:
        if is_call and name not in words:
            raise DataError(
                f"The formula calls {name!r}, which is not defined. Define it where the model is "
                "made or loaded, or pass it in context=."
            )
        is_term = inside is None and not is_call and f"{name}." not in text
        if name not in words or is_term:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, columns)}")


def evaluate_response(
    text: str, columns: Mapping[str, Column], rows: int, context: Mapping[str, Any]
) -> Any:
    """The value of an expression on the left of a formula."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    frame = _frame(columns, columns, rows, ())
    scope = {**TRANSFORMS, **context, "C": pd.Categorical, **dict(frame.items())}
    try:
        return stateful_eval(text.strip("{}"), scope, None, {}, None)  # type: ignore[arg-type]
    except Exception as error:
        raise _explained(error, text) from None


def _frame(
    names: Collection[str], columns: Mapping[str, Column], rows: int, booleans: Collection[str]
) -> pd.DataFrame:
    values = {name: columns[name] > 0 if name in booleans else columns[name] for name in names}
    return pd.DataFrame(values, index=pd.RangeIndex(rows))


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
        if unseen := [level for level in seen if level not in levels]:
            raise DataError(
                f"{values.name or getattr(data, 'name', 'A factor')!r} has the level "
                f"{show(unseen[0])}, which is not among the fitted ones: {listing(levels)}."
            )
        return C(values.astype(object), *args, levels=levels, **options)

    return stateful_transform(factor)


def _explained(error: BaseException, text: str) -> Exception:
    """Our own error if one is behind formulaic's, else formulaic's message in ours."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, DataError):
            return cause
        cause = cause.__cause__
    reason = str(error).split("\n")[0].split(" They are being cast")[0]
    return DataError(f"The formula part {text[:80]!r} cannot be evaluated: {reason}")


def _require_finite(
    matrix: Array, names: list[str], variables: list[str], columns: Mapping[str, Column]
) -> None:
    wrong = ~(np.abs(matrix) <= 1e100)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        inputs = [f"{v} = {show(columns[v][row])}" for v in variables if v in names[column]]
        raise DataError(
            f"The term {names[column]!r} is {show(matrix[row, column])} where "
            f"{', '.join(inputs) or f'the row is {row}'}. Change the transform or drop such rows."
        )


def _require_room(rows: int, width: int) -> None:
    what = f"A design matrix of {rows:,} rows and {width:,} columns"
    require_memory(2 * rows * width, what, "Use fewer rows or terms.")
