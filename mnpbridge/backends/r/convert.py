"""R's data frames in, and draws out."""

from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.backends.r import session
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array


def from_r(data: Any) -> Any:
    """An R data.frame, matrix or vector as pandas' or NumPy's own; anything else as it is."""
    if not any(kind.__module__.startswith("rpy2.") for kind in type(data).__mro__):
        return data
    with session.lock:
        if "dim" in data.list_attrs():
            return session.numbers("as.numeric", data).reshape(
                tuple(data.do_slot("dim")), order="F"
            )
        names, rows, described = session.call("describe_frame", data)
        columns = [_column(column) for column in described]
        if not len(names):
            return columns[0].array
        frame = pd.concat(columns, axis=1).set_axis(list(names), axis=1)
        return frame.set_axis(list(rows), axis=0) if len(rows) else frame


def _column(described: Any) -> pd.Series:
    kind = described[0][0]
    if kind == "nested":
        raise DataError("The R data.frame has a list or a matrix for a column. Flatten it.")
    values = session.floats(described[1])
    if kind in ("logical", "integer", "double"):
        dtypes: dict[str, Any] = {"logical": "boolean", "integer": "Int64", "double": float}
        return pd.Series(np.where(np.isnan(values), np.nan, values)).astype(dtypes[kind])
    codes = np.where(np.isnan(values), 0, values).astype(int) - 1
    factor = pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(described[2]))))
    return factor if kind == "factor" else factor.astype(object)


def to_coda(draws: Array, names: list[str], chains: int) -> Any:
    """coda's `mcmc`, or `mcmc.list` for several chains. coda itself is not needed to make them."""
    return session.call("as_chains", draws, names, chains)
