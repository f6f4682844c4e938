"""PFM-B and EP against R's own iterations, which must reach the same fixed points."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.orthant import quadrature
from mnpbridge.r import session
from mnpbridge.results import MNProbitResults
from mnpbridge.validation import moments
from mnpbridge.validation.parts import Part, Whole
from mnpbridge.validation.reported import Reported, furthest
from mnpbridge.validation.rows import FAIL, R_OFF, Row, Section, judged
from mnpbridge.validation.sides import NoReferenceError, Sides, checking

# As many cases as R gets through in some five seconds, by the dimension of a block.
_MOST_CASES = {1: 200, 2: 100, 3: 66, 4: 30, 5: 15, 6: 8, 7: 4, 8: 3, 9: 2}
_TOLERANCE = 0.02
# Draws add their Monte Carlo error. The ends are held against R's mean ± 1.96 SD.
_TOLERANCES = dict.fromkeys(("mean", "sd", "response_sd"), _TOLERANCE) | {
    "sampled mean": 0.08, "sampled sd": 0.1, "lower": 0.06, "upper": 0.06,
}  # fmt: skip
# PFM-B is skewed, but log-concave, which keeps its ends within about one SD of those.
_SKEWED_ENDS = {"lower": 1.1, "upper": 1.1}
_CLOSE = _TOLERANCE / 10
_SWEEPS, _COSTLY_SWEEPS, _MOST_SWEEPS = 30, 10, 100
_PYTHON_SWEEPS, _FIRST_SWEEPS = 500, 3


class FixedPoint:
    """An iteration of paper.R, on as many cases as R's moments allow."""

    def __init__(self, sides: Sides, whole: Whole, name: str, **options: Any) -> None:
        self.sides, self.whole, self.name, self.options = sides, whole, name, options
        self._found: dict[bool, dict[str, Any] | None] = {}

    def part(self, section: Section) -> Part:
        """The part that is checked. Raises if R has no moments for it."""
        session.version(self.sides.r.moments)
        if self.whole.dim not in _MOST_CASES:
            raise NoReferenceError(
                f"R takes minutes for the moments of {self.whole.dim + 1} classes."
            )
        part = self.whole.part(_MOST_CASES[self.whole.dim])
        part.describe(section)
        return part

    def in_r(self, section: Section, own_moments: bool = True) -> Any:
        """R's result, from its own moments or from Python's. None if it did not converge."""
        if own_moments not in self._found:
            arguments = self.part(section).for_r | {"tol": _CLOSE}
            if own_moments:
                source = self.sides.r.moments
                sweeps = _SWEEPS if self.whole.dim <= quadrature.MAX_DIM else _COSTLY_SWEEPS
            else:
                source, sweeps = session.function(moments.in_python), _MOST_SWEEPS
            arguments |= {"moments": source, "sweeps": sweeps, **self.options}
            self._found[own_moments] = None
            with suppress(session.RError):
                found = self.sides.in_r(section, self.name, **arguments)
                if found["distance"][0] < (arguments["tol"] or np.inf):
                    self._found[own_moments] = found
        return self._found[own_moments]

    def settled(self, section: Section) -> Any:
        """R's result, from its own moments if they lead to one."""
        if (found := self.in_r(section) or self.in_r(section, False)) is None:
            raise NoReferenceError("R's iteration does not converge.")
        return found

    def compare(self, section: Section, ours: dict[str, Array], may_excuse: bool) -> None:
        """Rows for these kinds of `_TOLERANCES`.

        R's moments can be off. With `may_excuse`, Python's have been confirmed, and a row that
        disagrees is tried against the same iteration run on those.
        """
        self.settled(section)
        section.rows = self._rows(ours, self.in_r(section))
        section.notes.append("Differences are in SDs.")
        if may_excuse and any(row.verdict == FAIL for row in section.rows):
            again = self._rows(ours, self.in_r(section, False))
            section.rows = [
                row._replace(verdict=R_OFF) if row.verdict == FAIL != second.verdict else row
                for row, second in zip(section.rows, again, strict=True)
            ]
            section.notes.append(
                "To rule out R's moments as the cause, R ran its iteration again on Python's."
            )

    def _rows(self, ours: dict[str, Array], found: Any) -> list[Row]:
        shown, rows = self.whole.shown, []
        mean, sd = (found[key][shown] if found else np.nan * shown for key in ("mean", "sd"))
        theirs = {"mean": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
        theirs["response_sd"] = found.get("response_sd", found["sd"])[shown] if found else sd
        tolerances = _TOLERANCES | (_SKEWED_ENDS if self.name == "algorithm_2" else {})
        for kind, values in ours.items():
            python = furthest(values, r := theirs[kind.removeprefix("sampled ")])
            gaps = (python - r) / (r if kind == "response_sd" else sd)
            rows += [
                judged(f"{kind} {name}", python[j], r[j], gaps[j], tolerances[kind])
                for j, name in enumerate(self.whole.names)
            ]
        return rows

    def reported(self, results: MNProbitResults) -> dict[str, Array]:
        """All that a fit says and this can judge."""
        ours = Reported.of(results, self.whole, self.sides.rng)
        return ours.values | {f"sampled {kind}": x for kind, x in ours.sampled.items()}


def variational(sides: Sides, whole: Whole, sections: list[Section]) -> bool:
    """Add the sections for the moments and for PFM-B. Returns whether Python's moments held."""
    r = FixedPoint(sides, whole, "algorithm_2", leap=True)
    with checking("Truncated moments", sections) as section:
        blocks = [(block["mean"], block["cov"]) for block in r.settled(section)["blocks"]]
        r.part(section).describe(section, len(whole.labels))
        moments.compare(sides, section, blocks)
    held = all(row.verdict != FAIL for row in section.rows)
    with checking("Algorithm 2", sections) as section:
        _coordinate_ascent(section, r, held)
    with checking("PFM-B", sections) as section:
        results, _ = sides.fit(section, r.part(section), "pfm")
        mended, _ = sides.fit(section, r.part(section), "pfm", cov_type="linear_response")
        r.compare(section, r.reported(results) | {"response_sd": r.reported(mended)["sd"]}, held)
        section.notes.append("Python ran Newton's method. 'response_sd' is by linear response.")
    return held


def _coordinate_ascent(section: Section, r: FixedPoint, held: bool) -> None:
    """Under separation it can take millions of sweeps. The first ones are compared then."""
    fit = partial(r.sides.fit, section, r.part(section), "pfm", solver="cavi")
    results, _ = fit(maxiter=_PYTHON_SWEEPS)
    section.notes.append('Python ran solver="cavi".')
    if not results.converged:
        results, _ = fit(maxiter=_FIRST_SWEEPS)
        r = FixedPoint(r.sides, r.whole, r.name, sweeps=_FIRST_SWEEPS, tol=0, truncate_start=True)
        section.notes.append(f"It is slow here, so both sides stop after {_FIRST_SWEEPS} sweeps.")
    ours = r.reported(results)
    r.compare(section, {kind: ours[kind] for kind in ("mean", "sd")}, held)


def expectation_propagation(sides: Sides, section: Section, whole: Whole, held: bool) -> None:
    """For where EP warns, and so promises nothing but to be EP."""
    r = FixedPoint(sides, whole, "expectation_propagation")
    results, _ = sides.fit(section, r.part(section), "ep")
    r.compare(section, r.reported(results), held)
    section.notes.append("EP warns that it is inaccurate here, so it is compared with R's own EP.")
