"""The outcome of a validation: its tables, its figure and its page."""

import base64
import io
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mnpbridge.core.types import Array
from mnpbridge.display import plots, tables
from mnpbridge.validation.rows import FAIL, NOT_RUN, PASS, R_OFF, Row, Section

_STYLE = (
    "body{font:15px/1.5 sans-serif;max-width:62em;margin:2em auto;padding:0 1em;color:#222}"
    "table{border-collapse:collapse;width:100%;margin:1.2em 0;border-top:2px solid #222}"
    "th,td{padding:.15em .6em;border-bottom:1px solid #ddd;font-variant-numeric:tabular-nums}"
    "tr+tr th{font-weight:normal}img{max-width:100%}h4{font-size:1.5em;margin:.5em 0}"
)


_MOST_ROWS = 8


class ValidationReport(tables.Displayable):
    """Python against R. A verdict is "pass", "FAIL", "not run", or "R is off".

    The last means that R's truncated moments are wrong, and exact simulation confirms Python's.
    """

    # Reports that were pickled without notes have none.
    _notes: Sequence[str] = ()

    def __init__(
        self,
        name: str,
        sections: list[Section],
        versions: dict[str, str],
        notes: Sequence[str] = (),
    ) -> None:
        self.name, self.versions, self._sections, self._notes = name, versions, sections, notes

    @property
    def verdicts(self) -> Counter[str]:
        """How many checks got each verdict."""
        return Counter(row.verdict for section in self._sections for row in section.rows)

    @property
    def passed(self) -> bool:
        """Whether every check ran, none failed, and at least one passed."""
        return _outcome(self.verdicts) == "passed"

    def summary_frame(self) -> pd.DataFrame:
        """One row a check: check, quantity, python, r, difference, tolerance and verdict."""
        rows = [(section.title, *row) for section in self._sections for row in section.rows]
        return pd.DataFrame(rows, columns=["check", *Row._fields])

    def summary(self) -> tables.Report:
        """What was checked, then each section's closest calls, with the times and versions."""
        sections, notes = self._sections, list(self._notes)
        overview = [["Section", "cases", "coefficients", "checks", "result"]]
        body = []
        for section in sections:
            outcome = _outcome(Counter(row.verdict for row in section.rows))
            covered = _share([section.cases]), _share([section.coefficients])
            overview.append([section.title, *covered, str(len(section.rows)), outcome])
            heading = [section.title, "Python", "R", "difference", "tolerance", "verdict"]
            rows = [
                [row.quantity, *map(tables.number, row[1:5]), row.verdict]
                for row in _closest(section.rows)
            ]
            body.append(tables.TextTable([heading, *rows], "lrrrrr"))
            times = ", ".join(f"{side} {spent:.2g} s" for side, spent in section.seconds.items())
            title = f"{section.title} ({times}):" if times else f"{section.title}:"
            notes.append(" ".join([title, *section.notes]))
        if any(len(section.rows) > _MOST_ROWS for section in sections):
            notes.append(
                f"A table shows the {_MOST_ROWS} checks that are furthest off for their tolerance. "
                "summary_frame() has them all."
            )
        body.insert(0, tables.TextTable(overview, "lrrrr"))
        return tables.Report("Python against R", self._header(), body, notes)

    def _header(self) -> list[tuple[str, str]]:
        counts, outcome = self.verdicts, _outcome(self.verdicts)
        covered = {
            "Cases checked": [section.cases for section in self._sections],
            "Coefs. checked": [section.coefficients for section in self._sections],
        }
        is_part = [any(x and x[0] < x[1] for x in shares) for shares in covered.values()]
        if outcome == "passed" and any(is_part):
            outcome = "passed on a subsample" if is_part[0] else "passed in part"
        return [
            ("Model", self.name),
            ("Result", outcome),
            *((name, _share(shares)) for name, shares in covered.items() if any(shares)),
            *((f"Checks, {each}", str(counts[each])) for each in (PASS, FAIL, R_OFF, NOT_RUN)),
            *self.versions.items(),
        ]

    def plot(self, coefficient: str | None = None, *, ax: "plots.Panels" = None) -> "plots.Figure":
        """A figure of all checks, and of one coefficient's exact draws: densities and quantiles.

        `coefficient` is named as in the table; by default it is the first. `ax` may be one, two
        or three axes, which are filled in that order.
        """
        draws = next((section.draws for section in self._sections if section.draws), {})
        if coefficient is not None and coefficient not in draws:
            raise ValueError(f"There are no draws of {coefficient!r}. There are: {list(draws)}.")
        figure, axes = plots.canvas(ax, (11 if draws else 5, 3.8), 1, 3 if draws else 1)
        self._plot_checks(axes[0])
        if draws:
            name = coefficient or next(iter(draws))
            for panel, draw in zip(axes[1:], (_plot_densities, _plot_quantiles), strict=False):
                draw(panel, plots.plain(name), *draws[name])
        return figure

    def _plot_checks(self, ax: "plots.Axes") -> None:
        frame = self.summary_frame()
        by_check = frame.groupby("check", sort=False)
        within = (by_check.cumcount() + 0.5) / by_check["verdict"].transform("size") - 0.5
        frame["place"] = by_check.ngroup() + 0.5 * within
        frame["share"] = (frame["difference"].abs() / frame["tolerance"]).clip(lower=1e-6)
        for verdict, marker, colour in zip((PASS, FAIL, R_OFF), "oX^", plots.COLOURS, strict=False):
            if len(some := frame[frame["verdict"] == verdict]):
                ax.plot(some["share"], some["place"], marker, color=colour, ms=4, label=verdict)
        ax.axvline(1, color="0.3", linestyle="--", linewidth=1, label="tolerance")
        ax.legend(
            frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), fontsize="small"
        )
        names = [
            f"{title} ({_outcome(Counter(rows['verdict']))})".removesuffix(" (passed)")
            for title, rows in by_check
        ]
        ax.set_yticks(range(len(names)), names)
        ax.set(xlabel="|Python − R| / tolerance", ylabel="Check", xscale="log")
        ax.set(xlim=(5e-7, max(10, ax.get_xlim()[1])), ylim=(len(names) - 0.5, -0.5))

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write one page that needs no other file, with the tables and the figure."""
        try:
            from matplotlib.figure import Figure
        except ImportError:
            picture = "<p>The figure is left out, since matplotlib is not installed.</p>"
        else:
            figure, image = Figure((11, 3.8), layout="constrained"), io.BytesIO()
            self.plot(ax=figure.subplots(1, 3 if any(each.draws for each in self._sections) else 1))
            figure.savefig(image, format="png", dpi=130)
            encoded = base64.b64encode(image.getvalue()).decode()
            picture = f'<img alt="Python against R" src="data:image/png;base64,{encoded}">'
        # The figure goes below the title and the header, above the long tables.
        body = self.summary().as_html().replace("</table>", f"</table>\n{picture}", 1)
        Path(path).write_text(
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>Python against R'
            f"</title><style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n",
            encoding="utf-8",
        )


def _outcome(counts: Counter[str]) -> str:
    if counts[FAIL]:
        return "FAILED"
    return "incomplete" if counts[NOT_RUN] else "passed" if counts[PASS] else "inconclusive"


def _share(shares: list[tuple[int, int] | None]) -> str:
    """How many of the model's cases or coefficients some sections cover."""
    if not (known := sorted(filter(None, shares))):
        return "-"
    (least, total), (most, _) = known[0], known[-1]
    if least == total:
        return f"all {total:,}"
    return f"{least:,}{f' to {most:,}' * (most > least)} of {total:,}"


def _closest(rows: list[Row]) -> list[Row]:
    """Failures, and then those that use most of their tolerance, in their order."""
    used = np.nan_to_num([abs(row.difference) / row.tolerance for row in rows], nan=np.inf)
    order = np.lexsort(np.array([-used, [row.verdict != FAIL for row in rows]]))
    return [rows[i] for i in sorted(order[:_MOST_ROWS])]


def _plot_densities(ax: "plots.Axes", name: str, python: Array, r: Array) -> None:
    edges = np.histogram_bin_edges(np.concatenate([python, r]), 40)
    sides = zip(("Python", "R"), (python, r), plots.COLOURS, ("-", "--"), strict=False)
    for label, values, colour, dash in sides:
        heights = np.histogram(values, edges, density=True)[0]
        ax.stairs(heights, edges, color=colour, linestyle=dash, label=label, linewidth=1.5)
    ax.set(xlabel=name, ylabel="Density of the draws")
    ax.legend(frameon=False)


def _plot_quantiles(ax: "plots.Axes", name: str, python: Array, r: Array) -> None:
    ours, theirs = (np.quantile(values, np.linspace(0.01, 0.99, 50)) for values in (python, r))
    ax.axline((ours[0], ours[0]), slope=1, color="0.6", linewidth=1)
    ax.plot(ours, theirs, "o", color=plots.COLOURS[0], markersize=3)
    ax.set(xlabel=f"Python's quantiles of {name}", ylabel="R's quantiles")
