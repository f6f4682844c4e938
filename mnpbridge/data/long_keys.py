"""Which case, and which alternative, each row of long data belongs to."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mnpbridge.core.checks import MAX_CLASSES
from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.core.types import Array
from mnpbridge.data import columns
from mnpbridge.data.identifiers import column_or_level, identify

#: The remedy wherever one case seems to hold several choices.
ONE_CHOICE = (
    "case= must identify one choice. If each person's tasks are numbered afresh, name both "
    "columns, as in case=['person', 'task']."
)


def cases(frame: pd.DataFrame, names: Sequence[str]) -> tuple[Array, pd.Index]:
    """Each row's position among the sorted cases, or −1 for a blank row; and those cases."""
    ids = [column_or_level(frame, name) for name in names]
    if len(ids) == 1:
        found = columns.without_unused(columns.labels_of(ids[0], names[0]))
        codes, index = found.codes, found.categories.rename(names[0])
    else:
        codes, index = identify(ids, "cases")
    orphans = np.flatnonzero(codes < 0)
    if len(stray := orphans[frame.iloc[orphans].notna().any(axis=1).to_numpy()]):
        raise DataError(
            f"Column {' or '.join(map(repr, names))} is missing in rows "
            f"{listing(frame.index[stray])}, so their cases are unknown. Fill it in, or remove "
            "those cases."
        )
    return codes, index


def alternatives(frame: pd.DataFrame, names: Sequence[str], case: Array) -> pd.Categorical:
    """Each row's label: that of one column, those of several joined by colons, or its place."""
    if not names:
        place = pd.Series(case).groupby(case).cumcount().to_numpy()
        place = np.where(case < 0, -1, place)
        return pd.Categorical.from_codes(place, pd.Index(np.arange(place.max(initial=-1) + 1) + 1))
    parts = [columns.labels_of(column_or_level(frame, name), name) for name in names]
    if len(parts) == 1:
        return columns.without_unused(parts[0])
    codes, found = identify([pd.Series(part) for part in parts], "alternatives")
    labels = pd.Index([":".join(map(str, each)) for each in found])
    if labels.has_duplicates:
        raise DataError(
            f"Joined by colons, the columns {listing(names)} give two alternatives the name "
            f"{labels[labels.duplicated()][0]!r}. Make one column of distinct names."
        )
    return pd.Categorical.from_codes(codes, labels)


def require_few(labels: pd.Categorical, names: Sequence[str], case: Array, index: pd.Index) -> None:
    """Too many alternatives are mostly the identifiers of items, or the rows of several cases."""
    if (count := len(labels.categories)) <= MAX_CLASSES:
        return
    sizes = np.bincount(case[case >= 0])
    if not names:
        raise DataError(
            f"Case {show(index[sizes.argmax()])} has {count:,} rows, and the limit is "
            f"{MAX_CLASSES} alternatives. {ONE_CHOICE}"
        )
    fault = (
        f"Column {listing(names)} has {count:,} classes, such as {listing(labels.categories, 3)}; "
        f"the limit is {MAX_CLASSES}."
    )
    if sizes.max() <= MAX_CLASSES:
        fault += (
            f" No case has more than {sizes.max()} rows, so these look like the identifiers of "
            "items. Pass alt=None for unlabelled alternatives."
        )
    raise DataError(fault)
