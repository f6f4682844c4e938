"""A table or a column of any library as pandas' own. A column that is not used does no harm."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError


class Unreadable:
    """Fills a column that cannot be converted, so that only its use is an error."""

    def __init__(self, what: str) -> None:
        self.what = what

    def column(self, rows: int) -> np.ndarray:
        """One for each row."""
        return np.full(rows, self, object)


class Origin:
    """What R knew of a table and a DataFrame has no place for. It travels in `attrs`."""

    _KEY = "mnpbridge.origin"

    def __init__(
        self, value_labels: Mapping[str, Mapping[float, str]] | None = None, is_matrix: bool = False
    ) -> None:
        self.value_labels, self.is_matrix = value_labels or {}, is_matrix

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Origin":
        """Empty, unless the table came from R."""
        return frame.attrs.get(cls._KEY) or cls()

    def mark(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The same frame, which now carries this."""
        frame.attrs[self._KEY] = self
        return frame

    def __deepcopy__(self, memo: object) -> "Origin":
        return self  # pandas copies `attrs` for every column that is read.


@dataclass(frozen=True)
class NamedVector:
    """An R vector with names. Unlike the index of a Series, they need not be those of the cases."""

    values: Any
    names: list[str]


def default_names(count: int) -> list[str]:
    """x1, x2, …"""
    return [f"x{j + 1}" for j in range(count)]


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame whose column names are text. It may share memory with `data`."""
    if isinstance(data, pd.Series):
        data = data.to_frame().T
    elif _is_from(data, "polars"):
        data = data.collect() if hasattr(data, "collect") else data
        data = pd.DataFrame({name: as_series(data[name], name) for name in data.columns})
    elif _is_from(data, "pyarrow") and hasattr(data, "column_names"):
        data = _arrow_frame(data)
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif isinstance(data, Mapping | list) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            data = pd.DataFrame(data if isinstance(data, list) else _plain_columns(data))
        except (TypeError, ValueError) as error:
            raise DataError(f"The data do not form a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}."
        )
    return data.set_axis([str(name) for name in data.columns], axis=1)


def as_series(values: Any, name: str) -> pd.Series:
    """One column of any origin as a Series."""
    if isinstance(values, NamedVector):
        values = values.values
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if _is_from(values, "polars") and hasattr(values, "dtype"):
        return _polars_column(values)
    if _is_from(values, "pyarrow") and hasattr(values, "null_count"):
        return _arrow_column(values)
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    try:
        if np.ndim(values) == 1:
            return pd.Series(values)
    except ValueError:
        pass
    raise DataError(f"{name} must be one column, with one value for each row.")


def _is_from(data: object, library: str) -> bool:
    return type(data).__module__.startswith(library)


def _plain_columns(data: Any) -> Any:
    """A dict of columns or of one row's values, or a record array, as pandas can take it."""
    if not isinstance(data, Mapping):
        data = {name: data[name] for name in data.dtype.names}
    if all(not isinstance(value, list | tuple) and np.ndim(value) == 0 for value in data.values()):
        return [data]

    def plain(values: Any) -> Any:
        if len(getattr(values, "shape", ())) > 1:
            return Unreadable("a matrix").column(values.shape[0])
        is_foreign = _is_from(values, "polars") or _is_from(values, "pyarrow")
        return as_series(values, "Each entry").array if is_foreign else values

    return {name: plain(values) for name, values in data.items()}


def _polars_column(values: Any) -> pd.Series:
    kind = str(values.dtype)
    if values.dtype.is_nested():
        return pd.Series(Unreadable(f"containers ({kind})").column(len(values)))
    if kind.startswith("Enum"):
        return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list()))
    if kind in ("Int128", "UInt128"):
        return pd.Series(values.to_list())
    return pd.Series(values.to_numpy(), dtype="category" if kind.startswith("Categ") else None)


def _arrow_frame(table: Any) -> pd.DataFrame:
    try:
        frame = table.to_pandas()
    except (NotImplementedError, OverflowError, TypeError, ValueError):
        found = [_arrow_column(column) for column in table.columns]
        return pd.concat(found, axis=1).set_axis(table.column_names, axis=1)
    # The order of a Categorical that pandas wrote is the user's.
    written = (table.schema.pandas_metadata or {}).get("columns", [])
    kept = {each["field_name"] for each in written if each["pandas_type"] == "categorical"}
    by_name = dict(zip(table.column_names, table.columns, strict=True))
    for i, name in enumerate(map(str, frame.columns)):
        if name not in kept and name in by_name and _is_storage(by_name[name].type):
            frame.isetitem(i, _arrow_column(by_name[name]).array)
    return frame


def _is_storage(kind: Any) -> bool:
    """Unless it is ordered, a dictionary is only a way of storing values."""
    return hasattr(kind, "index_type") and not kind.ordered


def decode(dictionary: Any) -> pd.Series:
    """The values of an Arrow dictionary. pandas refuses one that lists a null or a value twice."""
    return dictionary.cast(dictionary.type.value_type).to_pandas()


def _arrow_column(values: Any) -> pd.Series:
    try:
        if not _is_storage(values.type):
            return values.to_pandas()
        decoded = decode(values)
        return decoded.astype("category") if "string" in str(values.type.value_type) else decoded
    except (NotImplementedError, OverflowError, TypeError, ValueError):
        filler = Unreadable(f"values that pandas cannot read ({values.type})")
        return pd.Series(filler.column(len(values)))
