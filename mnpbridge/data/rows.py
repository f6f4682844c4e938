"""A reader of the user's table, which brings its columns into the shape of a Table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import listing
from mnpbridge.core.types import Array
from mnpbridge.data import columns
from mnpbridge.data.columns import Clean, Column, Label, column_of
from mnpbridge.data.table import Table, without_outside

if TYPE_CHECKING:
    from mnpbridge.data.layouts import Layout


class Rows:
    """One row a case."""

    def __init__(self, frame: pd.DataFrame, layout: "Layout", classes: Sequence[Label]) -> None:
        self.frame, self.layout, self.classes = frame, layout, tuple(classes)
        self.index: pd.Index = frame.index
        self.available: Array = np.ones((len(frame), len(classes)), bool)
        #: Cases made incomplete by a column of the layout itself.
        self.gaps: dict[str, Any] = {}
        #: For each variable, the alternatives that need not have it, and their values.
        self.lacking = layout.lacking_by_name()
        #: The factors whose first level has been taken for absent=0.
        self.at_first_level: list[str] = []

    @property
    def described(self) -> Array:
        """As a Table's."""
        return without_outside(self.available, self.layout.outside is not None)

    def table(self, covariates: dict[str, Column], attributes: dict[str, Column]) -> Table:
        """Of these variables."""
        has_outside = self.layout.outside is not None
        return Table(self.index, covariates, attributes, self.available, has_outside)

    def read(self, name: str, is_attribute: bool | None) -> tuple[Clean, bool]:
        """A variable, and whether it is an attribute. None leaves that to the data."""
        return columns.clean(column_of(self.frame, name), name), False

    def blank_alternatives(self, name: str, is_attribute: bool | None) -> list[int]:
        """Those that have no value of a variable in any case, while others do."""
        return []

    def describe_blanks(self, name: str, blank: list[int]) -> str:
        """The start of a message about those."""
        return f"{name!r} is blank in all rows of {listing(self.classes[j] for j in blank)}."

    def may_be_covariate(self, name: str) -> bool:
        """Whether a variable never differs among the alternatives that have it, if several do."""
        return False

    def require_well_named(self, name: str, blank: list[int]) -> None:
        """Refuse blanks that come of a misspelt column."""

    def require_really_lacking(self, name: str, blank: list[int]) -> None:
        """Refuse blanks that may be a misreading of the table."""

    def per_case(self, column: Column, name: str) -> Column:
        """A column with one value for each row, reduced to one for each case."""
        return column

    def case_of_rows(self) -> Array:
        """The position of each row's case, or −1 for a blank row that has none."""
        return np.arange(len(self.frame))

    def _alternatives(self) -> Clean:
        """The attribute that holds each alternative's own label."""
        codes = np.where(self.described, np.arange(len(self.classes)), -1).ravel()
        return Clean(
            pd.Categorical.from_codes(codes, columns.label_index(self.classes)), "category"
        )

    def _offer(self, flags: Array, name: str) -> None:
        self.available = flags > 0
        self.gaps[name] = np.isnan(flags).any(axis=1)


def pick(column: Column, rows: Array) -> Column:
    """`column[rows]`, with a missing value for −1."""
    return pd.api.extensions.take(column, rows, allow_fill=True)


def is_blank(series: pd.Series, rows: Array) -> bool:
    """Whether there are such rows, and none has a value. The first usually settles it."""
    name = str(series.name)
    parts = (series.iloc[some] for some in (rows[:1], rows))
    return bool(len(rows)) and all(
        columns.is_missing(columns.clean(part, name).values).all() for part in parts
    )
