"""What the parts of a formula are, and what its names stand for besides columns."""

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from mnpbridge.core.errors import DataError, DataWarning, listing, show, suggestion, warn
from mnpbridge.data import syntax, terms
from mnpbridge.data.columns import Label
from mnpbridge.data.layouts import Layout

ALT = "alt"
_LITERAL = r"""'[^']*'|"[^"]*"|-?\d[\d.]*"""
_ALT_TEST = re.compile(
    rf"(?<![\w.])alt(?:\s*[=!]=\s*({_LITERAL})|\.isin\(\s*([\[({{][^\])}}]*[\])}}]))"
    rf"|isin\(\s*alt\s*,\s*([\[(][^\])]*[\])])"
    rf"|(?<![\w.])({_LITERAL})\s*[=!]=\s*alt(?![\w.])"
)
_STATA = re.compile(r"(i|c|i?b\d+|i?bn)\.(.+)")


def name_parts(formula: syntax.Formula, layout: Layout) -> tuple[str, str | None, str | None]:
    """The case covariates, shared attributes and specific attributes."""
    parts = formula.parts
    if layout.kind == "formula":
        if len(parts) > 1:
            raise DataError("A formula with | has attributes: use from_long or from_wide.")
        return parts[0], None, None
    if len(parts) > 3:
        raise DataError(f"A formula has at most three parts, not {len(parts)}.")
    if layout.kind == "long" and not layout.alt:  # A place has a constant only on request.
        parts = (*parts, "0") if len(parts) == 1 else parts
        if syntax.has_intercept(parts[1]) and not syntax.has_intercept(parts[1], default=False):
            parts = (parts[0], f"0 + {parts[1]}", *parts[2:])
    if len(parts) == 1:  # As in mlogit, a lone part may itself remove the constants.
        return "1" if syntax.has_intercept(parts[0]) else "0", parts[0], None
    return parts[1], parts[0], parts[2] if len(parts) == 3 else None


def read_context(
    texts: Sequence[str],
    names: list[str],
    scope: Mapping[str, Any],
    rows: int,
    hint: Callable[[str], str] = lambda _: "",
) -> dict[str, Any]:
    """The caller's objects that the formula uses, less stray columns, which follow no rows.

    `hint` may know why a name is no variable.
    """
    for text in texts:
        _require_no_stata(text, names, scope)
    context = syntax.referenced(texts, names, scope)
    terms_alone = {use.name for text in texts for use in syntax.uses(text) if use.inside is None}
    for name, value in list(context.items()):
        is_value = not callable(value) and not isinstance(value, ModuleType)
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        if is_value and (name in terms_alone or tuple(shape)[:1] == (rows,)):
            del context[name]
    for text in texts:
        for use in syntax.uses(text):
            # A stem may share its name with a module or a function, as `time` does.
            is_unknown = use.name not in context or use.inside is None
            if is_unknown and not use.is_call and use.name not in names and (why := hint(use.name)):
                raise DataError(why)
        terms.require_known(text, names, context)
    return context


def plain_values(text: str, names: Collection[str], scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects in a response, as far as they never keep a model from being pickled."""
    kinds = str, int, float, np.generic, ModuleType

    def is_plain(value: object) -> bool:
        return (
            all(map(is_plain, value))
            if isinstance(value, list | tuple)
            else isinstance(value, kinds)
        )

    return {name: x for name, x in syntax.referenced([text], names, scope).items() if is_plain(x)}


def exempt(texts: tuple[str, ...], context: Mapping[str, Any]) -> set[str]:
    """Variables that only C() or the caller's own functions see, and which may be any text."""
    found = [use for text in texts for use in syntax.uses(text)]
    own = {"C", *(name for name, value in context.items() if callable(value))}
    return {use.name for use in found} - {use.name for use in found if use.inside not in own}


def means_alternative(
    parts: Sequence[str | None], scope: Mapping[str, Any], classes: Sequence[Label]
) -> bool:
    """Whether `alt` is the alternative's name, and not unused or a variable of the caller's."""
    text = " + ".join(part for part in parts if part)
    found = [use for use in syntax.uses(text) if use.name == ALT and not use.is_call]
    tests = [next(filter(None, groups)) for groups in _ALT_TEST.findall(text)]
    if not found:
        return False
    own = scope.get(ALT)
    is_value = ALT in scope and not isinstance(own, ModuleType)
    if is_value and not tests and all(use.inside not in (None, "C") for use in found):
        if isinstance(own, str | int) and own in classes:
            warn(
                f"In the formula, alt is your own variable, which holds {show(own)}. For each "
                "alternative's name instead, delete that variable or pass context={}.",
                DataWarning,
            )
        return False
    if any(use.name == ALT for use in syntax.uses(parts[0] or "")):
        raise DataError(
            "alt is the alternative's name, so it cannot stand among the case covariates. Move "
            "its term to the first part of the formula."
        )
    for label in (label for test in tests for label in _literals(test) if label not in classes):
        raise DataError(
            f"The formula compares alt with {show(label)}, which is none of the alternatives "
            f"({listing(classes)}). {suggestion(label, classes, or_list=False)}".strip()
        )
    return True


def _literals(text: str) -> list[Any]:
    with suppress(SyntaxError, ValueError):
        found = ast.literal_eval(text)
        return list(found) if isinstance(found, list | tuple | set) else [found]
    return []


def _require_no_stata(text: str, names: Collection[str], scope: Mapping[str, Any]) -> None:
    for token, use in syntax.named(text):
        if not (found := _STATA.fullmatch(token["name"] or "")) or use.is_call:
            continue
        prefix, name = found.groups()
        # A loop's leftover `i` must not hide the cause.
        if name in names and not hasattr(scope.get(prefix), name.split(".")[0]):
            quoted, base = syntax.quote(name), prefix.lstrip("ib")
            ours = f"C({quoted}, contr.treatment({base}))" if base.isdigit() else f"C({quoted})"
            raise DataError(
                f"{found[0]!r} is Stata's notation. Write {quoted if prefix == 'c' else ours}; "
                "and a:b for a#b, a*b for a##b."
            )
