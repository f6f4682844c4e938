"""The layout of a user's table: all that it takes to read another one like it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mnpbridge.data.columns import Label
from mnpbridge.data.long_rows import LongRows
from mnpbridge.data.rows import Rows
from mnpbridge.data.wide_rows import WideRows


@dataclass(frozen=True)
class Layout:
    """How to find cases and alternatives. `kind` is "arrays", "formula", "long" or "wide"."""

    kind: str
    #: Columns or levels of the index. Long data without `alt` have unlabelled alternatives.
    case: tuple[str, ...] = ()
    alt: tuple[str, ...] = ()
    sep: str = "."
    available: str | None = None
    #: The columns or levels of the index that tell the persons.
    panel: tuple[str, ...] = ()
    #: The name by which a formula knows the alternative, if it has one.
    alt_variable: str = ""
    #: The columns of `freq_weights` and `weights`; "" for an array, and None for no weights.
    weights: tuple[str | None, str | None] = (None, None)
    #: What was observed: "choice", "count", "rank" or "score".
    response: str = "choice"
    #: Each value of a wide response with its alternative, if the user has stated them.
    codes: tuple[tuple[Label, Label], ...] = ()
    #: The name of the first alternative, if it has no rows and is chosen where no row is.
    outside: Label | None = None
    #: A variable or `available`, the position of an alternative that lacks it, and its value there.
    lacking: tuple[tuple[str, int, Label], ...] = ()
    #: The column or level of the index that tells the time of a dynamic model.
    time: str = ""

    def lacking_by_name(self) -> dict[str, dict[int, Label]]:
        """`lacking`, as a new mapping."""
        found: dict[str, dict[int, Label]] = {}
        for name, alternative, value in self.lacking:
            found.setdefault(name, {})[alternative] = value
        return found

    def arrange(self, frame: pd.DataFrame, classes: Sequence[Label]) -> Rows:
        """A reader of `frame`."""
        return {"long": LongRows, "wide": WideRows}.get(self.kind, Rows)(frame, self, classes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_lists_of_names(state))


def with_lists_of_names(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a layout, also of an older one whose `case` and `alt` are each one name."""
    if not isinstance(case := fields["case"], str):
        return fields
    is_long, alt = fields["kind"] == "long", fields["alt"]
    return fields | {"case": (case,) * is_long, "alt": (alt,) * is_long, "alt_variable": alt}
