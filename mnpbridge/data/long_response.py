"""The response of long data: flags on the chosen rows, the chosen one's name, or numbers."""

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data import columns, ranks, syntax
from mnpbridge.data.columns import Column
from mnpbridge.data.long_keys import ONE_CHOICE
from mnpbridge.data.long_rows import LongRows
from mnpbridge.data.table import Table


def read(series: pd.Series, rows: LongRows) -> Column:
    """Labels (n,) or numbers (n, L). A name is the same in all rows of a case; a flag is not."""
    name = str(series.name)
    if (kind := rows.layout.response) in ranks.KINDS:
        return rows.grid(ranks.numbers(series, name, kind))
    if kind == "count":
        return _grid(columns.counts_of(series, name), rows, name)
    if series.dtype != bool or set(rows.classes) == {False, True}:
        labels = columns.without_unused(columns.labels_of(series, name))
        are_flags = all(columns.flag_of(label) is not None for label in labels.categories)
        # Flags would pass for names if they were blank unless chosen, or if cases had one row.
        are_names = len(labels.categories) > 1 and set(labels.categories) <= set(rows.classes)
        are_names = are_names and rows.described.sum() > len(rows.index)
        if (are_names or not are_flags) and _is_by_case(labels, rows):
            return _chosen_names(labels, rows, name)
        if not are_flags:
            raise _neither(labels, rows, name)
        series = pd.Series(labels)
    return _grid(columns.flags_of(series, name), rows, name)


def _grid(values: Array, rows: LongRows, name: str) -> Array:
    """Numbers by case and alternative. A blank on offer makes its case incomplete."""
    found = rows.grid(values)
    rows.gaps[name] = (np.isnan(found) & rows.described).any(axis=1)
    if rows.gaps[name].all() and (found > 0).any() and not (found == 0).any():
        raise DataError(
            f"Column {name!r} is blank in some row of every case. If a blank means 'not chosen', "
            f"write data[{name!r}] = data[{name!r}].fillna(0)."
        )
    return found


def choice_from_flags(flags: Array, table: Table, name: str) -> Array:
    """The chosen alternative of each case, from (n, L) flags."""
    is_chosen = flags == 1
    if table.has_outside:
        is_chosen[:, 0] = ~is_chosen.any(axis=1)
    chosen = is_chosen.sum(axis=1)
    none = (
        "If they chose none of their rows, name that option, as in outside='none'; otherwise "
        "remove those cases."
    )
    several = (
        "For numbers of choices, pass response='count'; for several that each beat the rest, "
        f"response='score'. Otherwise, {ONE_CHOICE}"
    )
    for wrong, fault, remedy in (
        (chosen == 0, "no alternative", none),
        (chosen > 1, "more than one alternative", several),
    ):
        if wrong.any():
            raise DataError(
                f"Column {name!r} marks {fault} as chosen in the cases "
                f"{listing(table.index[wrong])}. Each case needs exactly one. {remedy}"
            )
    return is_chosen.argmax(axis=1)


def _is_by_case(labels: pd.Categorical, rows: LongRows) -> bool:
    cases, codes = rows.case_of_rows()[labels.codes >= 0], labels.codes[labels.codes >= 0]
    return bool((_by_case(labels, rows)[cases] == codes).all())


def _by_case(labels: pd.Categorical, rows: LongRows) -> Array:
    """The code of some row of each case that is not blank."""
    codes, is_given = np.full(len(rows.index), -1, labels.codes.dtype), labels.codes >= 0
    codes[rows.case_of_rows()[is_given]] = labels.codes[is_given]
    return codes


def _chosen_names(labels: pd.Categorical, rows: LongRows, name: str) -> pd.Categorical:
    if unknown := [label for label in labels.categories if label not in rows.classes]:
        hint = suggestion(unknown[0], rows.classes, or_list=False)
        remedy = f"{hint} Recode it." if hint else "Recode it."
        if not rows.layout.alt and unknown == [0] and rows.classes[-1] not in labels.categories:
            remedy = f"Places count from 1, so write the response as I({syntax.quote(name)} + 1)."
        elif not rows.layout.alt and len(unknown) > 1:
            remedy = (
                "With alt=None it must hold a row's place. For names, give their column as alt=."
            )
        elif len(unknown) == 1 and not hint and rows.layout.outside is None:
            remedy += f" For a choice of none of the rows, pass outside={show(unknown[0])}."
        raise DataError(
            f"Column {name!r} has one value a case, so it should name the chosen alternative. But "
            f"it holds {listing(unknown)}, and the alternatives are {listing(rows.classes)}. "
            f"{remedy}"
        )
    return pd.Categorical.from_codes(_by_case(labels, rows), labels.categories)


def _neither(labels: pd.Categorical, rows: LongRows, name: str) -> DataError:
    levels = list(labels.categories)
    odds = [label for label in levels if columns.flag_of(label) is None]
    odd = next((label for label in odds if label not in rows.classes), odds[0])
    fault = f"Column {name!r} holds {show(odd)}; it must be 0/1, True/False or yes/no"
    remedies = []
    if len(levels) == 2:
        codes = rows.grid(columns.as_numbers(labels))
        once = [x for i, x in enumerate(levels) if ((codes == i).sum(axis=1) <= 1).all()] or levels
        tests = " or ".join(f"I({syntax.quote(name)} == {show(each)})" for each in once)
        remedies.append(f"It is coded {listing(levels)}: write the response as {tests}.")
    elif isinstance(odd, str) and odd not in rows.classes:
        remedies.append(suggestion(odd, rows.classes))
    elif set(levels) <= set(rows.classes):
        varies = rows.index[rows.varies(labels)]
        remedies.append(f"As a name it must not vary, and it does in the cases {listing(varies)}.")
    if all(not isinstance(each, str) and each >= 0 and each % 1 == 0 for each in levels):
        remedies.append("If it counts how many chose each row, pass response='count'.")
    if not any(isinstance(each, str) for each in levels):
        remedies.append(ranks.HINT)
    return DataError(" ".join([f"{fault}, or name the chosen alternative.", *remedies]))
