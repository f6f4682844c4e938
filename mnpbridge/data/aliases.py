"""The names and the form in which formulaic is given the user's columns.

formulaic makes identifiers of awkward names by replacing their punctuation, and turns them back by
replacing text. So `a b` and `a-b` would share a transform's state, `x.1` would corrupt `x.10`, and
a column `scale` would hide the function.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.data import syntax
from mnpbridge.data.columns import Column

_ALIAS = re.compile(r"__column_\d+__")


class _Mention(NamedTuple):
    """A column, and how a term's label spells it."""

    name: str
    spelling: str
    is_in_factor: bool


class Aliases:
    """`text` with a safe identifier for each column, and the way back."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        aliases: dict[_Mention, str] = {}
        pieces, done = [], 0
        for token, use in syntax.named(text):
            if use.name not in columns or use.is_call:
                continue
            end = token.end() if token["quoted"] else token.start() + len(use.name)
            # formulaic's labels keep backticks only in Python code.
            is_code = use.inside is not None or text[end : end + 1] in (".", "[")
            spelling = text[token.start() : end] if is_code else use.name
            mention = _Mention(use.name, spelling, use.inside == "C")
            pieces += [text[done : token.start()], " " * bool(token["quoted"])]
            pieces += [aliases.setdefault(mention, f"__column_{len(aliases)}__")]
            pieces += [" " * bool(token["quoted"] and text[end : end + 1].isalnum())]
            done = end
        self.text = "".join([*pieces, text[done:]])
        self._mentions = {alias: mention for mention, alias in aliases.items()}

    def bind(self, columns: Mapping[str, Column]) -> dict[str, pd.Series]:
        """The column that each alias stands for."""
        return {
            alias: _series(columns[mention.name], mention)
            for alias, mention in self._mentions.items()
        }

    def restore(self, text: str) -> str:
        """A label or a message in the user's own names."""

        def spelling(found: re.Match[str]) -> str:
            return self._mentions[found[0]].spelling if found[0] in self._mentions else found[0]

        return _ALIAS.sub(spelling, text)


def _series(column: Column, mention: _Mention) -> pd.Series:
    if not isinstance(column, pd.Categorical):
        return pd.Series(column, name=mention.name, copy=True)
    # Inside C() the result is a factor in any case, and its levels follow the column's.
    kind = pd.Categorical if mention.is_in_factor else _Labels
    return _LabelSeries(kind.from_codes(column.codes, dtype=column.dtype), name=mention.name)


class _Labels(pd.Categorical):
    """A factor that behaves as text does. pandas' own would stay a factor when mapped to numbers,
    and refuses to be compared with one of other levels.
    """

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, pd.Categorical) and not self.categories.equals(other.categories):
            places = np.append(self.categories.get_indexer(other.categories), -1)
            return (self.codes == places[other.codes]) & (self.codes >= 0)
        return super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def map(self, *args: Any, **options: Any) -> Any:
        mapped = super().map(*args, **options)
        if isinstance(mapped, pd.Categorical) and mapped.categories.dtype.kind in "biuf":
            return pd.Index(mapped.astype(mapped.categories.dtype))
        return mapped


class _LabelSeries(pd.Series):
    """A factor whose labels can be replaced by new ones, as those of text can."""

    def replace(self, *args: Any, **options: Any) -> Any:
        try:
            replaced = super().replace(*args, **options)
        except TypeError:
            replaced = self.astype(object).replace(*args, **options)
        numbers = replaced.astype(object).infer_objects()
        was_text = self.cat.categories.dtype.kind not in "biuf"
        return numbers if was_text and numbers.dtype.kind in "biuf" else replaced
