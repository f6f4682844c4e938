"""Codes with value labels, as Stata's and SPSS's files give them to R."""

import re
from collections.abc import Mapping

import numpy as np

from mnpbridge.core.errors import DataWarning, warn
from mnpbridge.data import syntax, wide_names
from mnpbridge.data.choices import ChoiceData

_TEST = re.compile(r"\s*[=!]=|\.(isin|map|replace)\(")


def warn_of_codes(data: ChoiceData, labels: Mapping[str, Mapping[float, str]]) -> None:
    """Warn of variables that hold labelled codes, and that the model takes as amounts."""
    for name in _amounts(data) if labels else []:
        sources = [name]
        if data.layout.kind == "wide" and name in data.table.attributes:
            sources = [
                n for x in data.classes for n in wide_names.options(name, x, data.layout.sep)
            ]
        known = {code: text for each in sources for code, text in labels.get(each, {}).items()}
        values = data.table.column(name)
        if occurring := [f"{code:g} = {known[code]!r}" for code in known if np.any(values == code)]:
            where = "" if data.formula else " in MNProbit.from_formula"
            warn(
                f"Column {name!r} has value labels ({', '.join(occurring[:5])}), but its codes are "
                f"taken as amounts. If they are categories, write C({syntax.quote(name)}){where}; "
                "if they mark missing values, make them NA.",
                DataWarning,
            )


def _amounts(data: ChoiceData) -> list[str]:
    numbers = [name for name, variable in data.variables.items() if variable.kind == "number"]
    if data.formula is None:
        return numbers
    text = " + ".join(part for part in data.encoder.parts if part)
    computed = {
        use.name
        for token, use in syntax.named(text)
        if use.inside != "C"
        and not _TEST.match(text, token.end() if token["quoted"] else token.start() + len(use.name))
    }
    return [name for name in numbers if name in computed]
