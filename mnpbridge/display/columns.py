"""One table with a column for each fit, in text, HTML, LaTeX and CSV."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from statsmodels.iolib.summary import Summary

from mnpbridge.data.design import SHARED
from mnpbridge.display.tables import TextTable, escape_html, escape_latex, in_csv

_MOST_DECIMALS = 8
_LEAST_WIDTH = 40


class Cell(NamedTuple):
    """An estimate. One with an SD of zero is fixed."""

    mean: float
    sd: float
    stars: int = 0


class Columns(Summary):
    """Blocks of estimates over their SDs, then statistics, then notes."""

    def __init__(
        self,
        names: Sequence[str],
        cells: Sequence[Mapping[tuple[str, str], Cell]],
        statistics: Sequence[Mapping[str, str]],
        notes: Sequence[str],
        digits: int,
    ) -> None:
        super().__init__()
        keys = list(dict.fromkeys(key for own in cells for key in own))
        headings = list(dict.fromkeys(heading for heading, _ in keys))
        # The alternatives come first, whichever fit is the first to have them.
        headings.sort(key=lambda x: (x.endswith(" across persons"), x == SHARED))
        rows, self._headings = [["", *names]], set()
        for heading in headings:
            self._headings.add(len(rows))
            rows.append(["All alternatives" if heading == SHARED else heading, *[""] * len(names)])
            for key in (key for key in keys if key[0] == heading):
                rows += _two_rows(key[1], [own.get(key) for own in cells], digits)
        self._last = len(rows)
        beneath = ([name, *(own[name] for own in statistics)] for name in statistics[0])
        rows += [row for row in beneath if any(row[1:])]
        self.tables, self.notes = [TextTable(rows, "l" + "c" * len(names))], list(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes."""
        self.notes += etext

    def as_text(self) -> str:
        """Plain text, in which the decimal points of a column are one above the other."""
        rows = [
            [" " * 2 * self._is_inner(i) + row[0], *row[1:]] for i, row in enumerate(self._rows)
        ]
        columns = [list(column) for column in zip(*rows, strict=True)]
        for column in columns[1:]:
            column[1 : self._last] = _aligned(column[1 : self._last])
        widths = [max(map(len, column)) for column in columns]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.center, row[1:], widths[1:])]).rstrip()
            for row in zip(*columns, strict=True)
        ]
        width = sum(widths) + 2 * (len(widths) - 1)
        thin, thick = "-" * width, "=" * width
        notes = [textwrap.fill(note, max(width, _LEAST_WIDTH)) for note in self.notes]
        body = [lines[0], thin, *lines[1 : self._last], thin, *lines[self._last :]]
        return "\n".join([thick, *body, thick, *notes])

    def as_html(self) -> str:
        """An HTML table, with the notes in its foot."""
        lines = []
        for i, (name, *rest) in enumerate(self._rows):
            rule = ";border-top:1px solid" * (i in (1, self._last))
            inner = ";padding-left:1.5em" * self._is_inner(i)
            first, tag = "th" if i in self._headings else "td", "td" if i else "th"
            line = f'<{first} style="text-align:left{inner}{rule}">{escape_html(name)}</{first}>'
            line += "".join(
                f'<{tag} style="text-align:center{rule}">{escape_html(x)}</{tag}>' for x in rest
            )
            lines.append(f"<tr>{line}</tr>")
        notes = "<br>".join(map(escape_html, self.notes))
        foot = f'<tr><td colspan="{len(self._rows[0])}" style="text-align:left">{notes}</td></tr>'
        return "\n".join(
            ['<table class="simpletable">', *lines, f"<tfoot>{foot}</tfoot>", "</table>"]
        )

    def as_latex(self) -> str:
        """One tabular for the booktabs package, with the notes as its last rows."""
        lines, count = [], len(self._rows[0])
        for i, (name, *rest) in enumerate(self._rows):
            first = escape_latex(name)
            first = rf"\textit{{{first}}}" if i in self._headings else first
            cells = [escape_latex(x) for x in rest]
            cells = [f"$-${x[1:]}" if i and x[:1] == "-" and x[1:2].isdigit() else x for x in cells]
            lines += [r"\midrule"] * (i in (1, self._last))
            lines.append(" & ".join([r"\quad " * self._is_inner(i) + first, *cells]) + r" \\")
        width = max(sum(self.tables[0].widths()) + 4 * count, _LEAST_WIDTH)
        notes = [
            rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {escape_latex(line)}}} \\"
            for note in self.notes
            for line in textwrap.wrap(note, width)
        ]
        start = rf"\begin{{tabular}}{{{self.tables[0].aligns}}}"
        return "\n".join([start, r"\toprule", *lines, r"\bottomrule", *notes, r"\end{tabular}"])

    def as_csv(self) -> str:
        """Comma-separated values."""
        blanks = [""] * (len(self._rows[0]) - 1)
        return in_csv([*self._rows, *([note, *blanks] for note in self.notes)])

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _rows(self) -> list[list[str]]:
        return self.tables[0].rows

    def _is_inner(self, row: int) -> bool:
        return 0 < row < self._last and row not in self._headings


def _two_rows(name: str, cells: list[Cell | None], digits: int) -> list[list[str]]:
    """With enough decimals for two digits of the smallest SD."""
    given = [cell for cell in cells if cell]
    sizes = [size for cell in given if 0 < (size := cell.sd or abs(cell.mean)) < math.inf]
    decimals = max([digits, *(1 - math.floor(math.log10(size)) for size in sizes)])
    is_plain = decimals <= max(digits, _MOST_DECIMALS) and all(abs(x.mean) < 1e7 for x in given)
    show = (f"{{:.{decimals}f}}" if is_plain else f"{{:.{max(digits, 1)}e}}").format
    above = [show(cell.mean) + "*" * cell.stars if cell else "" for cell in cells]
    below = [f"({show(cell.sd) if cell.sd else 'fixed'})" if cell else "" for cell in cells]
    return [[name, *above], ["", *below]]


def _aligned(cells: list[str]) -> list[str]:
    """Of one width."""
    points = [cell.index(".") if "." in cell else min(len(cell), 2) for cell in cells]
    shifted = [
        " " * (max(points) - point) + cell for point, cell in zip(points, cells, strict=True)
    ]
    return [cell.ljust(max(map(len, shifted))) for cell in shifted]
