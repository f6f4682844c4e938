"""Who made each choice."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data.identifiers import column_or_level, identify, is_blank, keys, kind_of, levels
from mnpbridge.data.rows import Rows

# A list of more unknown texts than this is a column of persons, not of names.
_MOST_NAMES = 4


@dataclass(frozen=True)
class Persons:
    """The persons who have a fitted case, in order."""

    name: str
    labels: pd.Index
    codes: Array  # (n,) each case's position among the labels

    @classmethod
    def read(cls, ids: Sequence[pd.Series], rows: Rows) -> "Persons":
        """Of all cases, from named columns with a value for each row. Blank rows get −1."""
        codes, labels = identify(ids)
        name, absent = ", ".join(str(each.name) for each in ids), np.flatnonzero(codes < 0)
        if len(stray := absent[~_are_blank(rows.frame.iloc[absent])]):
            where = f"rows {listing(rows.frame.index[stray])}"
            if rows.layout.kind == "long":
                where = f"the cases {listing(rows.index[np.unique(rows.case_of_rows()[stray])])}"
            raise DataError(
                f"The person ({name!r}) is missing in {where}. Fill it in, or remove those cases."
            )
        return cls(name, labels, _per_case(codes, rows, name))

    def take(self, cases: Array | slice) -> "Persons":
        """Those of some cases."""
        used, codes = np.unique(self.codes[cases], return_inverse=True)
        labels = self.labels[used]
        if isinstance(labels, pd.MultiIndex):
            labels = labels.remove_unused_levels()
        return Persons(self.name, labels, codes.astype(np.int64))

    def find(self, rows: Rows) -> Array:
        """The code of each case of a new table, or −1 for a stranger or a missing person."""
        names = rows.layout.panel
        if not names:
            raise DataError(
                "panel was given as an array, so there is no column in which to look up the "
                "persons of new data. Fit with panel= as the name of a column."
            )
        try:
            ids = [column_or_level(rows.frame, name) for name in names]
        except DataError as error:
            raise DataError(f"The persons are told by {listing(names)}. {error}") from None
        codes, labels = identify(ids)
        old, new = keys(self.labels), keys(labels)
        for name, fitted, given in zip(names, old, new, strict=True):
            if given and set(map(kind_of, given)).isdisjoint(map(kind_of, fitted)):
                raise DataError(
                    f"{name!r} held {kind_of(fitted[0])} when the model was made, such as "
                    f"{show(fitted[0])}, and now holds {kind_of(given[0])}, such as "
                    f"{show(given[0])}, so no person would be recognised. Convert it."
                )
        place = {key: i for i, key in enumerate(zip(*old, strict=True))}
        known = np.array([*(place.get(key, -1) for key in zip(*new, strict=True)), -1], np.int64)
        return known[_per_case(codes, rows, self.name)]


def column_names(panel: Any, frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns or levels of the index that the option names; none if it holds the persons."""
    known = [*frame.columns, *levels(frame)]
    if isinstance(panel, str):
        return (panel,)
    if isinstance(panel, pd.Series):
        is_own = panel.name in known and panel.equals(column_or_level(frame, str(panel.name)))
        return (str(panel.name),) if is_own else ()
    is_sequence = isinstance(panel, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
    if not is_sequence or not all(isinstance(item, str) for item in panel):
        return ()
    is_short = len(panel) <= _MOST_NAMES and len(panel) != len(frame)
    return tuple(dict.fromkeys(panel)) if is_short or set(panel) <= set(known) else ()


def _per_case(codes: Array, rows: Rows, name: str) -> Array:
    """The one person that the rows of each case name, or −1."""
    case = rows.case_of_rows()
    is_named = (case >= 0) & (codes >= 0)
    case, codes = case[is_named], codes[is_named]
    found = np.full(len(rows.index), -1, np.int64)
    found[case] = codes
    if len(shared := np.unique(case[found[case] != codes])):
        both = list(dict.fromkeys([*(rows.layout.panel or [name]), *rows.layout.case]))
        raise DataError(
            f"A case belongs to one person, but {name!r} varies within the cases "
            f"{listing(rows.index[shared])}. If each person's cases are numbered afresh, name "
            f"both in case={both}."
        )
    return found


def _are_blank(frame: pd.DataFrame) -> Array:
    is_empty = frame.astype(object).map(is_blank).to_numpy(bool) | frame.isna().to_numpy(bool)
    return is_empty.all(axis=1)
