"""Which level of a factor the others are compared with."""

import re

import numpy as np

from mnpbridge.data import syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Label
from mnpbridge.data.design import Design
from mnpbridge.data.encoder import Encoder
from mnpbridge.data.table import Table
from mnpbridge.derived import table_variables
from mnpbridge.derived.table_variables import Variable

_PROBES = 8


def reference(data: ChoiceData, variable: Variable) -> Label:
    """The level that the coefficients are measured from; the first, if the coding has none.

    It is read off the terms, so it does not matter how the formula spells the choice.
    """
    name, levels = variable.name, variable.levels
    parts = [part for part in data.encoder.parts if part]
    if not any(use.inside for part in parts for use in syntax.uses(part) if use.name == name):
        return levels[0]
    cases = np.linspace(0, len(data.weights) - 1, _PROBES).astype(int)
    table = data.table.take(np.tile(cases, len(levels)))
    column = table.column(name).copy()
    each = len(column) // len(levels)
    for i, level in enumerate(levels):
        column[i * each : (i + 1) * each] = table_variables.conformed(data, name, level)
    table = table.with_columns({name: column})
    found = _without_a_term(data.encode(table), len(levels))
    if found is None and (call := _call_of(name, parts)):
        # Without an intercept or a main effect, every level has a term. With one, it would not.
        alone = Table(np.arange(len(column)), {name: column}, {}, np.ones((len(column), 1), bool))  # type: ignore[arg-type]
        encoder = Encoder((call, None, None), data.encoder.booleans, data.encoder.context)
        found = _without_a_term(encoder.learn(alone)[0], len(levels))
    return levels[found or 0]


def _without_a_term(design: Design, levels: int) -> int | None:
    """The one level with the fewest terms of its own, in a design that has the levels in turn."""
    parts = design.case[:, None], design.shared, design.specific
    by_case = np.hstack([(part != 0).any(axis=1) for part in parts])
    is_used = by_case.reshape(levels, len(design) // levels, -1).max(axis=1)
    own = is_used[:, is_used.sum(axis=0) == 1].sum(axis=1)
    fewest = np.flatnonzero(own == own.min())
    return int(fewest[0]) if len(fewest) == 1 else None


def _call_of(name: str, parts: list[str]) -> str | None:
    """The first `C(name, ...)` that has further arguments."""
    start = re.compile(rf"\bC\(\s*`?{re.escape(name)}`?\s*,")
    for part in parts:
        if found := start.search(part):
            # `split` sees a bracket as outside once it has closed.
            return syntax.split(part[found.start() :], ")")[0] + ")"
    return None
