"""The options `random` and `random_cov`: which coefficients vary across persons."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, show, suggestion
from mnpbridge.core.types import Array
from mnpbridge.data import column_stats, syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.collinear import intercept_and_idle
from mnpbridge.data.design import RandomTerms

# How xlogit, logitr and mlogit name distributions.
_DISTRIBUTIONS = ("n", "ln", "cn", "tn", "t", "u", "zbt", "zbu", "normal", "lognormal")
_ONLY_NORMAL = (
    "Only normal coefficients exist here, so give a list of terms, such as random=['price']."
)


def read(random: Any, random_cov: Any, data: ChoiceData) -> RandomTerms | None:
    """None if no coefficient is random."""
    if not (isinstance(random_cov, str) and random_cov in ("diagonal", "full")):
        raise DataError(
            f"random_cov={show(random_cov)} is not valid. Choose from 'diagonal', 'full'."
        )
    if not (names := _names(random)):
        if random_cov == "full":
            raise DataError("random_cov='full' needs random coefficients. Name them in random=.")
        return None
    layout = data.coefficients
    wanted = {term for name in names for term in terms_named(name, data, "random")}
    # So far only the coefficients of absent attributes are fixed.
    is_wanted = layout.index.get_level_values("term").isin(wanted) & ~layout.is_fixed
    at = np.flatnonzero(is_wanted).astype(np.int64)
    groups = np.zeros(layout.size, np.int64)
    if random_cov == "diagonal":
        groups = np.arange(layout.size)
        # Independent contrasts would make the model depend on which class is the base.
        groups[layout.case_at] = layout.case_at[0]
    return RandomTerms(at, pd.factorize(groups[at])[0].astype(np.int64), units_of(data)[at])


def _names(random: Any) -> list[str]:
    if random is None or isinstance(random, str):
        return [] if random is None else [random]
    if isinstance(random, Mapping):
        raise DataError(f"random takes no distributions. {_ONLY_NORMAL}")
    is_list = isinstance(random, Collection) and getattr(random, "ndim", 1) == 1
    if not is_list or not all(isinstance(name, str) for name in random):
        raise DataError(f"random must hold names, and {random!r:.60} does not. {_ONLY_NORMAL}")
    return [str(name) for name in random]


def terms_named(name: str, data: ChoiceData, option: str) -> list[str]:
    """A term itself; else all that a variable, or a factor such as `bs(x, df=4)`, enters."""
    layout = data.coefficients
    terms = [*layout.case_terms, *layout.shared_terms, *layout.specific_terms]
    if name in terms:
        return [name]
    if name == "Intercept":
        if constants := [layout.case_terms[j] for j in intercept_and_idle(data)[0]]:
            return constants
        remedy = "Add a column of ones" if data.formula is None else "Remove the formula's 0 or -1"
        raise DataError(f"{option} names 'Intercept', but the model has no constants. {remedy}.")
    variable = syntax.sole_argument(name, "C") or syntax.sole_name(name) or name
    found = [term for term in terms if variable in syntax.term_variables(term, data.variables)]
    if not found and not name.endswith("]"):
        own = _factors(name)
        found = [x for x in terms if (own <= _factors(x) if len(own) == 1 else own == _factors(x))]
    if found:
        return found
    hint = suggestion(name, dict.fromkeys([*terms, *data.variables]))
    if name in _DISTRIBUTIONS and option == "random":
        hint = _ONLY_NORMAL
    elif name in data.variables:
        hint = "The formula gives that variable no coefficient."
    raise DataError(f"{option} names {name!r}, which is no term of the model. {hint}")


def _factors(term: str) -> set[str]:
    """What a term multiplies, without levels and spaces."""

    def stem(piece: str) -> str:
        call, bracket, _ = piece.rpartition(")[")
        return call + ")" if bracket else piece.split("[")[0] if piece.endswith("]") else piece

    return {stem(piece).replace(" ", "") for piece in syntax.split(term, ":")}


def units_of(data: ChoiceData) -> Array:
    """(Q,) the spread of each coefficient's term, as the default prior measures it."""
    layout, design, weights = data.coefficients, data.design, data.weights
    centred, offered = bool(len(intercept_and_idle(data)[0])), design.offered()
    units = np.empty(layout.size)
    units[layout.case_at] = column_stats.units(data.case_stats.mean, data.case_stats.sd, centred)
    if layout.shared_terms:
        units[layout.shared_at] = data.shared_stats.sd
    for alternative, at in enumerate(layout.specific_at if layout.specific_terms else []):
        stats = column_stats.offered_stats(design.specific, offered, weights, alternative)
        units[at] = column_stats.units(stats.mean, stats.sd, centred)
    return units
