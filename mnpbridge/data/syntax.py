"""The text of a formula: its response, its parts and the names that it uses."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`
    | Q\(\s*(?P<mark>['"])(?P<q>.*?)(?P=mark)\s*\)
    | '[^']*' | "[^"]*"
    | (?P<name>[^\W\d][\w.\u0300-\u036f\u0900-\u0dff\u0e00-\u0eff]*)
    | \d[\w.]* | \.\d+ | \s+ | .""",
    re.VERBOSE | re.DOTALL,
)
_VARIABLE_FIRST = re.compile(r"\([\s(-]*(?!\w+\s*=[^=])(`|[^\W\d])")
_ZERO_OR_ONE = re.compile(r"([01])(?:\.0*|L)")


class Use(NamedTuple):
    """A name in a formula, and the function whose brackets it stands in."""

    name: str
    inside: str | None
    is_call: bool


@dataclass(frozen=True)
class Formula:
    """`response ~ part | part | part`, with awkward column names in backticks."""

    response: str
    parts: tuple[str, ...]


def parse(text: object, columns: Collection[str], reserved: Collection[str] = ()) -> Formula:
    """Split a formula. A dot becomes all columns but the response's and the reserved ones."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text, such as 'y ~ x', not {type(text).__name__}.")
    known = set(columns)
    sides = split("".join(_protected(token, known) for token in _TOKEN.finditer(text)), "~")
    if len(sides) != 2 or not all(sides):
        raise DataError(f"The formula {text[:80]!r} must have the form 'response ~ terms'.")
    taken = {use.name for use in uses(sides[0])} | set(reserved)
    others = " + ".join(quote(name) for name in columns if name not in taken) or "1"
    parts = split(_plain_digits(sides[1]), "|")
    if not all(parts):
        raise DataError(f"The formula {text[:80]!r} has an empty part. Write 0 or 1 there.")
    return Formula(sides[0], tuple(_expand_dot(_unbracketed(part), others) for part in parts))


def quote(name: str) -> str:
    """A column name as a formula spells it."""
    return name if name.isidentifier() and name.isascii() else f"`{name}`"


def split(text: str, separator: str) -> list[str]:
    """Split at a character, wherever it stands outside brackets and quotes."""
    pieces, start = [], 0
    for token, brackets in _scan(text):
        if token.group() == separator and not brackets:
            pieces.append(text[start : token.start()].strip())
            start = token.end()
    return [*pieces, text[start:].strip()]


def uses(text: str) -> list[Use]:
    """Every variable and function named in `text`, in order. Of `a.b`, that is `a`."""
    return [use for _, use in named(text)]


def named(text: str) -> Iterator[tuple[re.Match[str], Use]]:
    """`uses`, each with its token."""
    for token, brackets in _scan(text):
        name = token["quoted"] or token["name"]
        after = text[token.end() : token.end() + 20].lstrip()
        is_attribute = token["name"] and text[token.start() - 1 : token.start()] == "."
        if name and not is_attribute and not (after[:1] == "=" and after[:2] != "=="):
            root = name if token["quoted"] else name.split(".")[0]
            inside = next((caller for caller in reversed(brackets) if caller), None)
            yield token, Use(root, inside, after[:1] == "(" and not _is_method(root, name, after))


def _is_method(root: str, name: str, after: str) -> bool:
    """Whether a call can be a column's own, like `x.clip`. `math.log` needs no column `math`."""
    member = name.removeprefix(root)[1:].split(".")[0]
    # NumPy and a Series share many names. Only the former needs a variable to work on.
    is_numpys = root == "np" and hasattr(np, member) and _VARIABLE_FIRST.match(after)
    return hasattr(pd.Series, member) and not is_numpys


def sole_name(text: str) -> str | None:
    """The name, if `text` is nothing but one."""
    token = _TOKEN.fullmatch(text)
    return token and (token["quoted"] or token["name"])


def sole_argument(text: str, function: str) -> str | None:
    """The name, if `text` is that function of nothing but one."""
    call = re.fullmatch(rf"{function}\((.*)\)", text)
    return call and sole_name(call[1].strip())


def summands(text: str) -> list[tuple[bool, str]]:
    """What stands between + and − outside brackets, and whether it is added."""
    found, is_added = [], True
    for piece in split(text, "+"):
        for i, term in enumerate(split(piece, "-")):
            is_added ^= i > 0
            if term:
                found.append((is_added, term))
                is_added = True
    return found


def has_intercept(text: str, default: bool = True) -> bool:
    """As in R, the last 0 or 1 decides, wherever it stands."""
    return [default, *_intercepts(text)][-1]


def plain_sum(text: str) -> tuple[bool, list[str]] | None:
    """Whether it has an intercept, and its names, if `text` only adds names up."""
    intercept, names = True, []
    for is_added, term in summands(text):
        if term in ("0", "1"):
            intercept = is_added == (term == "1")
        elif is_added and (name := sole_name(term)):
            names.append(name)
        else:
            return None
    return None if text.endswith(("+", "-")) else (intercept, list(dict.fromkeys(names)))


def term_variables(term: str, variables: Collection[str]) -> set[str]:
    """The variables of a term, from its name."""
    if term in variables:
        return {term}
    found = set(term.split(":"))
    for piece in split(term, ":"):
        stem = piece.split("[")[0]
        if stem in variables:
            found.add(stem)
        else:  # What follows a call in square brackets is a level, not a name.
            call = piece.rpartition(")[")[0] if piece.endswith("]") else ""
            found.update(use.name for use in uses(call or piece))
    return {name for name in found if name in variables}


def declared_factors(texts: Collection[str]) -> set[str]:
    """The columns that stand alone as the first argument of C()."""
    pattern = re.compile(r"\bC\(\s*(?:`([^`]*)`|(\w+))\s*[,)]")
    return {quoted or name for text in texts for quoted, name in pattern.findall(text)}


def referenced(
    texts: Collection[str], columns: Collection[str], scope: Mapping[str, Any]
) -> dict[str, Any]:
    """The caller's own objects that the texts refer to."""
    known = set(columns)
    return {
        use.name: scope[use.name]
        for text in texts
        for token, use in named(text)
        if use.name in scope
        and (
            callable(scope[use.name]) or "." in (token["name"] or "")
            if use.is_call
            else use.name not in known
        )
    }


def _scan(text: str) -> Iterator[tuple[re.Match[str], list[str]]]:
    """Each token, with the functions of the brackets that are open there ("" for none)."""
    brackets: list[str] = []
    before = ""
    for token in _TOKEN.finditer(text):
        if token.group() in (")", "]", "}"):
            del brackets[-1:]
        yield token, brackets
        if token.group() in ("(", "[", "{"):
            brackets.append("I" if token.group() == "{" else before)
        before = token["name"] or ""


def _intercepts(text: str) -> Iterator[bool]:
    for is_added, term in summands(text):
        if term in ("0", "1"):
            yield is_added == (term == "1")
        elif (groups := _groups(term)) == [term[1:-1]]:
            yield from (is_added == inner for inner in _intercepts(groups[0]))
        else:  # A product can remove the intercept. The 1 of `0 + g:(1 + x)` only stands for g.
            lasts = (last for group in groups for last in list(_intercepts(group))[-1:])
            yield from (False for last in lasts if last != is_added)


def _groups(term: str) -> list[str]:
    """What stands in the outermost brackets, unless they are a function's."""
    found, start = [], None
    for token, brackets in _scan(term):
        if token.group() == "(" and not brackets:
            is_call = re.search(r"[\w`)\]]\s*$", term[: token.start()])
            start = None if is_call else token.end()
        elif token.group() == ")" and not brackets and start is not None:
            found.append(term[start : token.start()])
    return found


def _plain_digits(part: str) -> str:
    """R also reads 1.0 and 1L as the intercept."""

    def plain(token: re.Match[str], brackets: list[str]) -> str:
        digit = None if any(brackets) else _ZERO_OR_ONE.fullmatch(token.group())
        return digit[1] if digit else token.group()

    return "".join(plain(*scanned) for scanned in _scan(part))


def _unbracketed(part: str) -> str:
    """formulaic overlooks the −1 of `(a + b - 1)`, so it is repeated outside the brackets."""
    if "(" not in part or has_intercept(part):
        return part
    outside = [is_added == (term == "1") for is_added, term in summands(part) if term in ("0", "1")]
    return part if outside[-1:] == [False] else f"{part} - 1"


def _protected(token: re.Match[str], columns: Collection[str]) -> str:
    if token["q"] is not None:
        return f"`{token['q']}`"
    return quote(token["name"]) if token["name"] in columns else token.group()


def _expand_dot(part: str, others: str) -> str:
    def is_dot(token: re.Match[str], brackets: list[str]) -> bool:
        return token.group() == "." and not any(brackets) and part[: token.start()][-1:] != ")"

    # Without brackets where they change nothing, so that a plain sum stays one.
    whole = others if (True, ".") in summands(part) else f"({others})"
    return "".join(whole if is_dot(*scanned) else scanned[0].group() for scanned in _scan(part))
