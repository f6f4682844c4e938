"""R's data frames, matrices and vectors as pandas' and NumPy's own, with their labels."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients
from mnpbridge.data.frames import NamedVector, Origin, Unreadable, default_names
from mnpbridge.r import session


def from_r(data: Any) -> Any:
    """An R data.frame, matrix or vector as pandas' or NumPy's own; anything else as it is."""
    if not _is_from_r(data):
        return data
    with session.lock:
        if "dim" in data.list_attrs():
            return _matrix_frame(*_matrix(data))
        names, rows, described, count = session.call("describe_frame", data)
        if not len(names) and described[0][0][0] == "unreadable":
            raise DataError(f"The R object is {described[0][1][0]}. Give a data.frame or a vector.")
        columns = [_column(column, count[0]) for column in described]
        if not len(names):
            entries = list(session.call("describe_axes", data)[0])
            return NamedVector(columns[0].array, entries) if entries else columns[0].array
        frame = pd.concat(columns, axis=1).set_axis(list(names), axis=1)
        labels = {
            name: dict(zip(session.floats(column[3]).tolist(), column[2], strict=True))
            for name, column in zip(names, described, strict=True)
            if len(column) > 3 and len(column[3])
        }
        return Origin(labels).mark(frame.set_axis(list(rows), axis=0) if len(rows) else frame)


def square_from_r(data: Any) -> Any:
    """As `from_r`, for a covariance: the names of one axis hold for both."""
    if not _is_from_r(data):
        return data
    with session.lock:
        if "dim" not in data.list_attrs():
            found = from_r(data)
            return found.values if isinstance(found, NamedVector) else found
        values, rows, columns = _matrix(data)
    if not (rows or columns) or values.shape[0] != values.shape[1]:
        return values
    return pd.DataFrame(values, rows or columns, columns or rows)


def coefficients_from_r(data: Any, layout: Coefficients) -> Any:
    """An R vector or square matrix by label, if it names terms or, as `to_r` does, "bus:income"."""
    if not _is_from_r(data):
        return data
    keys: dict[str, Any] = {term: term for _, term in layout.index}
    keys |= {f"{alternative}:{term}": (alternative, term) for alternative, term in layout.index}
    with session.lock:
        names = [name for axis in session.call("describe_axes", data) for name in axis]
        if not any(name in keys for name in names):
            return data
        if "dim" not in data.list_attrs():
            return dict(zip((keys.get(x, x) for x in names), from_r(data).values, strict=True))
        matrix = square_from_r(data)
    if not isinstance(matrix, pd.DataFrame):
        return data
    rows, columns = (pd.Index([keys.get(name, name) for name in axis]) for axis in matrix.axes)
    return pd.DataFrame(matrix.to_numpy(), rows, columns)


def _is_from_r(data: object) -> bool:
    return any(kind.__module__.startswith("rpy2.") for kind in type(data).__mro__)


def _matrix(data: Any) -> tuple[Array, list[str], list[str]]:
    """An array, and the names of its rows and columns if it is a matrix that has them."""
    shape, values = tuple(data.do_slot("dim")), None
    if session.call("typeof", data)[0] == "character":
        values = _text(data, shape)
    if values is None:
        values = session.numbers("as.numeric", data).reshape(shape, order="F")
    rows, columns = session.call("describe_axes", data) if values.ndim == 2 else ((), ())
    return values, list(rows), list(columns)


def _text(data: Any, shape: tuple[int, ...]) -> Array | None:
    """An array of text as it is, unless each of its columns holds numbers."""
    text = pd.Series(from_r(session.call("as.character", data)), dtype=object)
    is_number = pd.to_numeric(text, errors="coerce").notna().to_numpy().reshape(shape, order="F")
    return None if is_number.any(axis=0).all() else text.to_numpy().reshape(shape, order="F")


def _matrix_frame(values: Array, rows: list[str], columns: list[str]) -> Any:
    if not (rows or columns):
        return values
    # cbind(1, x) leaves a name blank. Such columns are called what as.data.frame calls them.
    counts = Counter(columns)
    names = [name if name and counts[name] == 1 else f"V{j}" for j, name in enumerate(columns, 1)]
    is_numbered = all(name == str(i) for i, name in enumerate(rows, 1))
    frame = pd.DataFrame(
        values, None if is_numbered else rows, names or default_names(values.shape[1])
    )
    return Origin(is_matrix=True).mark(frame)


def _column(described: Any, rows: int) -> pd.Series:
    kind = described[0][0]
    if kind == "unreadable":
        return pd.Series(Unreadable(described[1][0]).column(rows))
    values = session.floats(described[1])
    if kind == "integer64":  # bit64 keeps its integers in the bits of doubles.
        whole = values.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if kind in ("logical", "integer", "double"):
        dtypes: dict[str, Any] = {"logical": "boolean", "integer": "Int64", "double": float}
        return pd.Series(np.where(np.isnan(values), np.nan, values)).astype(dtypes[kind])
    codes = np.where(np.isnan(values), 0, values).astype(int) - 1
    factor = pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(described[2]))))
    return factor if kind == "factor" else factor.astype(object)
