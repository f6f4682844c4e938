"""The layout of a user's table: all that it takes to read another one like it."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mnpbridge.data.columns import Label
from mnpbridge.data.long_rows import LongRows
from mnpbridge.data.rows import Rows
from mnpbridge.data.wide_rows import WideRows


@dataclass(frozen=True)
class Layout:
    """How to find cases and alternatives. `kind` is "arrays", "formula", "long" or "wide"."""

    kind: str
    case: str = ""
    alt: str = ""
    sep: str = "."
    available: str | None = None
    #: The columns or levels of the index that tell the persons.
    panel: tuple[str, ...] = ()

    def arrange(self, frame: pd.DataFrame, classes: Sequence[Label]) -> Rows:
        """A reader of `frame`."""
        return {"long": LongRows, "wide": WideRows}.get(self.kind, Rows)(frame, self, classes)
