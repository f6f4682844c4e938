"""Why wide data seem to lack an attribute's columns: another separator, or other names."""

from collections.abc import Collection, Sequence

from mnpbridge.core.errors import listing, show
from mnpbridge.data import wide_names
from mnpbridge.data.columns import Label

_SEPARATORS = (".", "_", "-", " ", ":", "__", "")


def no_columns(stem: str, names: Collection[str], classes: Sequence[Label], sep: str) -> str:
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
            return (
                f"The columns of {stem!r} ({listing(labels.values(), 4)}) are named for "
                f"{listing(labels)}, but the alternatives are {listing(classes)}. "
                f"{mapping(classes, labels)}{f' Pass sep={other!r} too.' * (other != sep)}"
            )
    return ""


def other_separator(stem: str, names: Collection[str], sep: str) -> str:
    """A sentence, with a space before it, if the stem has columns with another one."""
    found = (x for x in _SEPARATORS if len(wide_names.labels_beside(stem, names, x)) > 1)
    return f" Pass sep={other!r}." if (other := next(found, sep)) != sep else ""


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
