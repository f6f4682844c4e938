"""statsmodels' tables, in which a user's text stays text in every format."""

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.data.design import SHARED

WIDTH = 78
#: A summary shows at most this many rows of each kind of estimate, unless asked for more.
MAX_ROWS = 120
_MOST_TABLES = 12
_LONGEST_LABEL = 36
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?%?|-")
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}",
}  # fmt: skip
_FORMATS: dict[str, Callable[[float], str]] = {
    "z": "{:.3f}".format, "p_value": "{:.3f}".format, "rhat": "{:.3f}".format,
    "ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format,
}  # fmt: skip


def number(value: float) -> str:
    """Four decimals, or scientific notation where those would hide the value or overflow."""
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


class TextTable(SimpleTable):
    """Rows of text. The first row is the heading, unless `headed` is false."""

    def __init__(self, rows: Sequence[Sequence[str]], aligns: str, headed: bool = True) -> None:
        self.rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        self.aligns, self.headed = aligns, headed
        body = self.rows[headed:]
        heading = self.rows[0][1:] if headed else None
        super().__init__([row[1:] for row in body], heading, [row[0] for row in body])

    def __reduce__(self) -> tuple[Any, ...]:
        return TextTable, (self.rows, self.aligns, self.headed)

    def widths(self) -> Array:
        """The least width of each column in plain text."""
        return np.array([[len(shortened(cell)) for cell in row] for row in self.rows]).max(axis=0)

    def lines(self, width: int, least: Array | None = None) -> list[str]:
        """Plain text, spread to `width`."""
        widths = self.widths() if least is None else least
        spare = max(width - _needed(widths), 0)
        gaps = np.array([align == "r" for align in self.aligns])
        gaps[0] = False
        if not gaps.any():
            gaps[-1] = True
        widths = widths + gaps * (spare // gaps.sum())
        widths[0] += spare % gaps.sum()
        lines = [
            "  ".join(
                shortened(cell).ljust(size) if align == "l" else shortened(cell).rjust(size)
                for cell, size, align in zip(row, widths, self.aligns, strict=True)
            ).rstrip()
            for row in self.rows
        ]
        return [lines[0], "-" * width, *lines[1:]] if self.headed else lines

    def as_text(self, **_: Any) -> str:
        """Plain text."""
        return "\n".join(self.lines(max(WIDTH, _needed(self.widths()))))

    def as_html(self, **_: Any) -> str:
        """An HTML table."""
        lines = []
        for i, row in enumerate(self.rows):
            tags = ["th" if j == 0 or (i == 0 and self.headed) else "td" for j in range(len(row))]
            sides = ["left" if align == "l" else "right" for align in self.aligns]
            cells = zip(tags, sides, map(escape_html, row), strict=True)
            lines.append(
                "".join(f'<{t} style="text-align:{s}">{cell}</{t}>' for t, s, cell in cells)
            )
        return '<table class="simpletable">\n<tr>' + "</tr>\n<tr>".join(lines) + "</tr>\n</table>"

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """A tabular for the booktabs package."""
        lines = [" & ".join(map(escape_latex, row)) + r" \\" for row in self.rows]
        if self.headed:
            lines.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule", *lines, r"\bottomrule"]
        body = "\n".join([*lines, r"\end{tabular}"])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_csv(self, **_: Any) -> str:
        """Comma-separated values."""
        return in_csv(self.rows)

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True) -> str:
        return self.as_latex_tabular(center)


class Report(Summary):
    """A title, a header of named values, tables and notes."""

    def __init__(
        self,
        title: str,
        header: Sequence[tuple[str, str]],
        tables: Sequence[TextTable],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        half = -(-len(header) // 2)
        cells = [[f"{name}:", value] for name, value in header] + [["", ""]]
        rows = [cells[i] + cells[half + i] for i in range(half)]
        self.title, self.notes = title, list(notes)
        self.tables = [TextTable(rows, "lrlr", headed=False), *tables]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes."""
        self.notes += etext

    def as_text(self) -> str:
        """Plain text. Tables with the same headings have the same columns."""
        widths: dict[tuple[str, ...], Array] = {}
        for table in self.tables:
            key = tuple(table.rows[0][1:])
            widths[key] = np.maximum(widths.get(key, 0), table.widths())
        width = max(WIDTH, *map(_needed, widths.values()))
        lines = [self.title.center(width).rstrip()]
        for i, table in enumerate(self.tables):
            lines.append(("=" if i < 2 else "-") * width)
            lines += table.lines(width, widths[tuple(table.rows[0][1:])])
        notes = [textwrap.fill(note, width) for note in self.notes]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        """HTML."""
        notes = [f"<p>{escape_html(note)}</p>" for note in self.notes]
        return "\n".join(
            [f"<h4>{escape_html(self.title)}</h4>", *(t.as_html() for t in self.tables), *notes]
        )

    def as_latex(self) -> str:
        """LaTeX, for the booktabs package."""
        title = f"\\begin{{center}}\\textbf{{{escape_latex(self.title)}}}\\end{{center}}"
        return "\n\n".join(
            [title, *(t.as_latex_tabular() for t in self.tables), *map(escape_latex, self.notes)]
        )

    def as_csv(self) -> str:
        """Comma-separated values."""
        rows = [row for table in self.tables for row in table.rows]
        return in_csv([[self.title], *rows, *([note] for note in self.notes)])

    def __repr__(self) -> str:
        return self.as_text()


class Displayable(ABC):
    """Shows its summary in a notebook and at the prompt."""

    @abstractmethod
    def summary(self) -> Report:
        """The table to show."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def of_estimates(name: str, frame: pd.DataFrame, alpha: float, is_mle: bool) -> TextTable:
    """Estimates, under headings like statsmodels'."""
    low, high = checks.tail_levels(alpha)
    headings = {"lower": f"[{low:g}", "upper": f"{high:g}]", "rhat": "R-hat", "p_value": "P>|z|"}
    if is_mle:
        headings |= {"mean": "coef", "sd": "std err"}
    formats = [_FORMATS.get(column, number) for column in frame.columns]
    rows = [[name, *(headings.get(column, column) for column in frame.columns)]]
    for label, values in zip(frame.index, frame.to_numpy(), strict=True):
        cells = ("-" if np.isnan(x) else show(x) for show, x in zip(formats, values, strict=True))
        rows.append([str(label), *cells])
    return TextTable(rows, "l" + "r" * frame.shape[1])


def by_alternative(
    frame: pd.DataFrame, alpha: float, is_mle: bool, max_rows: int = MAX_ROWS
) -> tuple[list[TextTable], list[str]]:
    """A table for each alternative, and a note if rows were left out.

    Many alternatives with fewer terms get a table for each term instead.
    """
    index: Any = frame.index
    clarity = np.abs(frame.iloc[:, 0] / (frame["upper"] - frame["lower"])).to_numpy()
    is_shared, groups = np.asarray(index.get_level_values(0) == SHARED), index.codes[0]
    count = len(np.unique(groups))
    by_term = count > max(_MOST_TABLES, len(np.unique(index.codes[1][~is_shared])))
    if by_term:
        groups = np.where(is_shared, -1, index.codes[1])
    shown = np.arange(len(frame))
    if len(frame) > max_rows:  # The groups take turns, so that a large one crowds out no other.
        turns = (
            pd.Series(clarity)
            .groupby(groups)
            .rank(method="first", ascending=False, na_option="bottom")
        )
        if count <= _MOST_TABLES and 2 * count <= max_rows:
            shown = np.flatnonzero(turns <= max(max_rows // (2 * count), 2))
        else:
            shown = np.sort(np.lexsort((-clarity, ~is_shared, turns))[: room(max_rows)])
    codes, tables = pd.unique(groups[shown]), []
    if len(codes) > max(_MOST_TABLES, len(shown) / 3):  # Headings would outweigh the rows.
        labels = [f"{label}: {term}" for label, term in index[shown]]
        tables.append(of_estimates("", frame.iloc[shown].set_axis(labels), alpha, is_mle))
    else:
        for code in codes:
            part, level = frame.iloc[shown[groups[shown] == code]], int(by_term and code >= 0)
            name = str(part.index[0][level])
            tables.append(of_estimates(name, part.droplevel(level), alpha, is_mle))
    note = (
        f"Of {len(frame):,} rows, the {len(shown)} furthest from zero for their uncertainty are "
        "shown. summary_frame() has them all."
    )
    return tables, [note] * (len(shown) < len(frame))


def room(max_rows: int) -> int:
    """How many rows to show of a table that has too many."""
    return max(max_rows // 2, 1)


def largest(values: Array, count: int) -> Array:
    """The places of the largest values, in their own order. Of equal ones, the first."""
    return np.sort(np.argsort(-values, kind="stable")[:count])


def shortened(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Without its middle, if it is too long."""
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}..{text[1 - half :]}"


def _needed(widths: Array) -> int:
    return int(widths.sum() + 2 * (len(widths) - 1))


def escape_html(text: str) -> str:
    """So that it stays text."""
    return html.escape(text).replace("$", "<span>$</span>")  # Two would start MathJax.


def escape_latex(text: str) -> str:
    """Likewise."""
    return "".join(_LATEX.get(char, char) for char in text)


def in_csv(rows: Sequence[Sequence[str]]) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""

    def inert(cell: str) -> str:
        is_live = cell.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBER.fullmatch(cell)
        return f"'{cell}" if is_live else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return out.getvalue()
