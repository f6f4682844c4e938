"""The option `dynamic`: which coefficients follow a random walk."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, listing
from mnpbridge.data import random_terms
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import MovingTerms


def read(dynamic: Any, data: ChoiceData) -> MovingTerms:
    """A fixed coefficient stays where it is."""
    names = [dynamic] if isinstance(dynamic, str) else dynamic
    is_list = isinstance(names, Collection) and not isinstance(names, Mapping) and len(names) > 0
    if not is_list or not all(isinstance(name, str) for name in names):
        raise DataError(
            f"dynamic must name terms, as in dynamic=['Intercept', 'price']; not {dynamic!r:.60}."
        )
    layout = data.coefficients
    wanted = {term for name in names for term in random_terms.terms_named(name, data, "dynamic")}
    if held := [term for term in layout.fixed_terms if term in wanted]:
        raise DataError(f"The term {listing(held)} cannot be both in fixed= and in dynamic=.")
    terms = layout.index.get_level_values("term")
    at = np.flatnonzero(terms.isin(wanted) & ~layout.is_fixed).astype(np.int64)
    return MovingTerms(at, pd.factorize(terms[at])[0].astype(np.int64))
