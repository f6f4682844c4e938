"""Why wide data seem to lack an attribute's columns: another separator, or other names."""

from collections.abc import Collection, Sequence

from mnpbridge.core.errors import DataError, listing, show
from mnpbridge.data import wide_names
from mnpbridge.data.columns import Label

_SEPARATORS = (".", "_", "-", " ", ":", "__", "")


def no_columns(
    stem: str, names: Collection[str], classes: Sequence[Label], sep: str, is_bound: bool = False
) -> str:
    """For a stem that has a column for none of the classes; "" if nothing looks like one."""
    separators = list(dict.fromkeys([sep, *_SEPARATORS]))
    for other in separators:
        found = [name for name in wide_names.columns_of(stem, names, classes, other) if name]
        if len(found) >= min(2, len(classes) - 1) > 0:
            return (
                f"The columns of {stem!r} are named like {found[0]!r}, and sep is {sep!r}. Pass "
                f"sep={other!r}."
            )
    for other in separators:
        labels = wide_names.labels_beside(stem, names, other)
        if len(labels := {x: name for x, name in labels.items() if other or x.isdigit()}) > 1:
            bound = f"Name each column as they are, as in cbind({next(iter(labels))}=..., ...)."
            remedy = bound if is_bound else mapping(classes, labels)
            return (
                f"The columns of {stem!r} ({listing(labels.values(), 4)}) are named for "
                f"{listing(labels)}, but the alternatives are {listing(classes)}. "
                f"{remedy}{f' Pass sep={other!r} too.' * (other != sep)}"
            )
    return ""


def other_separator(stem: str, names: Collection[str], sep: str) -> str:
    """A sentence, with a space before it, if the stem has columns with another one."""
    found = (x for x in _SEPARATORS if len(wide_names.labels_beside(stem, names, x)) > 1)
    return f" Pass sep={other!r}." if (other := next(found, sep)) != sep else ""


def require_no_misspelling(
    stem: str, names: Collection[str], labels: Sequence[Label], sep: str
) -> None:
    """Refuse a column that is one of these labels' but for its case or punctuation."""

    def bare(name: str) -> str:
        return "".join(filter(str.isalnum, name)).casefold()

    by_letters = {bare(name): name for name in names}
    for label, found in zip(labels, wide_names.columns_of(stem, names, labels, sep), strict=True):
        for option in [] if found else wide_names.options(stem, label, sep):
            if near := by_letters.get(bare(option)):
                raise DataError(
                    f"The data have no column {option!r}, but they have {near!r}. Rename it, so "
                    f"that all columns of {stem!r} are spelt alike."
                )


def strays(stem: str, names: Collection[str], classes: Sequence[Label], sep: str) -> dict[str, str]:
    """The labels beside a stem that are no class's, with their columns."""
    own = set(wide_names.columns_of(stem, names, classes, sep))
    return {x: n for x, n in wide_names.labels_beside(stem, names, sep).items() if n not in own}


def mapping(codes: Sequence[Label], names: Collection[str]) -> str:
    """Which code is which name is not ours to guess."""
    form = ", ".join(f"{show(code)}: name" for code in codes[-len(names) :][:3])
    text = f"Say which code of the response is which name: alternatives={{{form}, ...}}."
    if len(codes) > len(names):
        text += " Remove the cases whose code is no alternative's."
    return text
