"""What the column names of wide data say: the attributes, and the alternatives."""

import re
from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import pandas as pd

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.data import columns
from mnpbridge.data.columns import Label

_NUMERAL = re.compile(r"-?\d+(\.\d+)?")


class Implied(NamedTuple):
    """An alternative that only these columns tell of. It may lack those of some attributes."""

    label: Label
    columns: tuple[str, ...]
    lacking: tuple[str, ...] = ()
    is_complete: bool = True

    def describe(self) -> str:
        """The start of a sentence."""
        text = f"The column {listing(self.columns)} describes an alternative {show(self.label)}"
        return f"{text} with no column for {listing(self.lacking)}" if self.lacking else text


def stems(names: Collection[str], classes: Sequence[Label], sep: str) -> list[str]:
    """The attributes that columns such as `price.bus` or `bus.price` stand for."""
    found = []
    for text in (text for label in classes for text in _spellings(label)):
        found += [name.removesuffix(sep + text) for name in names if name.endswith(sep + text)]
        found += [name.removeprefix(text + sep) for name in names if name.startswith(text + sep)]
    return [stem for stem in dict.fromkeys(found) if stem]


def options(stem: str, label: Label, sep: str) -> list[str]:
    """The names that an alternative's attribute may have, in order of preference."""
    texts = _spellings(label)
    return [f"{stem}{sep}{text}" for text in texts] + [f"{text}{sep}{stem}" for text in texts]


def false_stems(names: Collection[str], classes: Sequence[Label], sep: str) -> list[str]:
    """Stems that only misread other attributes' columns, as `pool_cost` does `car_pool_cost`."""
    known = set(names)
    found = {stem: columns_of(stem, known, classes, sep) for stem in stems(names, classes, sep)}
    owned = {name for own in found.values() if all(own) for name in own}
    return [stem for stem, own in found.items() if not all(own) and owned >= set(own) - {""}]


def implied_alternatives(
    frame: pd.DataFrame,
    attributes: Collection[str],
    classes: Sequence[Label],
    sep: str,
    available: str | None,
    taken: Collection[str],
    declared: Sequence[Label] = (),
    has_gaps: bool = False,
) -> list[Implied]:
    """Alternatives besides `classes` with a column, not `taken`, for an attribute or `available`.

    Labels that are `declared` count even where their columns could be read in another way. With
    `has_gaps`, so do stems that some classes have no column for.
    """
    names = set(frame.columns)
    every = [*attributes, available] if available else attributes
    own = {stem: columns_of(stem, names, classes, sep) for stem in every}
    own = {stem: found for stem, found in own.items() if any(found) and (has_gaps or all(found))}
    free = names.difference(taken, *own.values())
    unchosen = [label for label in declared if label not in classes]
    by_label: dict[Label, dict[str, str]] = {}
    for stem, found in own.items():
        having, found = list(compress(classes, found)), list(filter(None, found))
        others = _other_labels(stem, found, free, having, sep)
        spelt = zip(unchosen, columns_of(stem, free, unchosen, sep), strict=True)
        others |= {label: name for label, name in spelt if name}
        for label, name in others.items():
            if _is_like(frame, name, found[0]):
                by_label.setdefault(label, {})[stem] = name
    needed = [stem for stem in own if stem in attributes]
    implied = []
    for label, by_stem in by_label.items():
        # Blanks can be an alternative's only where flags take it off offer.
        if available or not all(_is_blank(frame, name) for name in by_stem.values()):
            lacking = tuple(stem for stem in needed if stem not in by_stem)
            is_complete = bool(needed) and not lacking
            shown = (name for stem, name in by_stem.items() if stem in needed or not is_complete)
            implied.append(Implied(label, tuple(shown), lacking, is_complete))
    return sorted(implied, key=lambda each: each.columns)


def columns_of(stem: str, names: Collection[str], labels: Sequence[Label], sep: str) -> list[str]:
    """Each label's column, or "" for none."""
    return [next((n for n in options(stem, each, sep) if n in names), "") for each in labels]


def labels_beside(stem: str, names: Collection[str], sep: str) -> dict[str, str]:
    """Whatever stands after or before a stem in the names, and the column of each."""
    after = {x.removeprefix(stem + sep): x for x in names if x.startswith(stem + sep)}
    before = {x.removesuffix(sep + stem): x for x in names if x.endswith(sep + stem)}
    return {label: name for label, name in (before | after).items() if label}


def _other_labels(
    stem: str, own: list[str], free: Collection[str], classes: Sequence[Label], sep: str
) -> dict[Label, str]:
    """The labels that stand beside `stem`, where those of the classes do, and their columns."""
    after, before = stem + sep, sep + stem
    texts: dict[str, str] = {}
    if any(name.endswith(before) and not name.startswith(after) for name in own):
        texts |= {name.removesuffix(before): name for name in free if name.endswith(before)}
    if sep or any(name.startswith(after) for name in own):
        texts |= {name.removeprefix(after): name for name in free if name.startswith(after)}
    texts.pop("", None)
    if any(isinstance(label, str) for label in classes):
        known = [str(label) for label in classes]
        for a, b in _surroundings(texts, known):
            texts = {t: n for t, n in texts.items() if not (t.startswith(a) and t.endswith(b))}
        return {text: name for text, name in texts.items() if text not in known}
    if isinstance(classes[0], bool):
        return {}
    numbers = {type(classes[0])(float(text)): text for text in texts if _NUMERAL.fullmatch(text)}
    return {
        label: texts[text]
        for label in numbers
        for text in reversed(_spellings(label))
        if label not in classes and text in texts
    }


def _surroundings(texts: Collection[str], known: list[str]) -> list[tuple[str, str]]:
    """What surrounds every known label, as in `bus_old` and `car_old`, is another attribute."""
    around = (text.partition(known[0])[::2] for text in texts if known[0] in text)
    return [
        (a, b)
        for a, b in around
        if (a or b) and len(known) > 1 and all(a + label + b in texts for label in known)
    ]


def _is_like(frame: pd.DataFrame, name: str, model: str) -> bool:
    """Whether a column could hold the attribute that `model` holds, unlike a note or a date."""
    expected = columns.clean(columns.column_of(frame, model), model)
    series = frame[[name]].iloc[:, 0]  # A repeated name is an error only if it is used.
    try:
        found = columns.clean(series, name)
    except DataError:
        return False
    if not isinstance(found.values, pd.Categorical) or isinstance(expected.values, pd.Categorical):
        return True
    return columns.holds_numerals(found)


def _is_blank(frame: pd.DataFrame, name: str) -> bool:
    values = columns.clean(frame[[name]].iloc[:, 0], name).values
    return bool(len(values) and columns.is_missing(values).all())


def _spellings(label: Label) -> list[str]:
    whole = isinstance(label, float) and label.is_integer()
    return [str(int(label)), str(label)] if whole else [str(label)]
