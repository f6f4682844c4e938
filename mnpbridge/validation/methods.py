"""Each Bayesian method's public results, against Algorithm 1 in R."""

from contextlib import suppress
from typing import Any

import numpy as np

from mnpbridge.inference import auto
from mnpbridge.inference.exact import algorithm1, envelope
from mnpbridge.r import session
from mnpbridge.results import MNProbitResults
from mnpbridge.validation import fixed_points
from mnpbridge.validation.draws import Reference
from mnpbridge.validation.parts import MOST_CONSTRAINTS, Part, Whole
from mnpbridge.validation.reported import DRAWS, Reported
from mnpbridge.validation.rows import Section
from mnpbridge.validation.sides import NoReferenceError, Sides, checking

# Forecasts, which count operations and never read the clock.
_R_SECONDS, _TILTING_SECONDS, _ENVELOPE_SECONDS = 4.0, 3.0, 8.0
# With fewer effective draws R tries fewer cases, and with fewer still there is no comparison.
_GOOD_SIZE, _LEAST_SIZE = 1000, 300


class Exact:
    """R's draws, made once for each part."""

    def __init__(self, sides: Sides, whole: Whole) -> None:
        self.sides, self.whole = sides, whole
        self._found: dict[int, Reference | session.RError] = {}

    def part(self, section: Section) -> Part:
        """The largest part on which R's sampler works well."""
        for share in (1, 3, 10, 25):
            part = self.whole.part(constraints=MOST_CONSTRAINTS // share)
            with suppress(session.RError):
                if self._reference(section, part).effective_size >= _GOOD_SIZE:
                    break
        return part

    def _reference(self, section: Section, part: Part) -> Reference:
        if (key := part.model.nobs) not in self._found:
            session.version("tmvtnorm")
            options = {"N": DRAWS, "sampler": self.sides.r.sampler, "work": _R_SECONDS}
            try:
                draws = self.sides.in_r(section, "algorithm_1", **part.for_r, **options)
                self._found[key] = Reference(self.whole.names, draws[:, self.whole.shown])
            except session.RError as error:
                self._found[key] = error
        if isinstance(found := self._found[key], session.RError):
            raise found
        return found

    def compare(self, section: Section, part: Part, results: MNProbitResults, exact: bool) -> None:
        """Add the rows. Unless `exact`, the fit may be off by what the manual allows."""
        part.describe(section)
        r, effective = self._reference(section, part), _effective_size(results)
        for side, size in (("R", r.effective_size), ("Python", effective)):
            if size < _LEAST_SIZE:
                raise NoReferenceError(f"{side}'s draws have an effective size of only {size:.0f}.")
        ours = Reported.of(results, self.whole, self.sides.rng)
        sampled = {kind: np.vstack([ours.values[kind], x]) for kind, x in ours.sampled.items()}
        section.rows = r.summaries(ours.values | sampled, effective, allow=not exact)
        if exact:
            pairs = zip(ours.draws.T, r.draws.T, strict=True)
            section.draws = dict(zip(r.names, pairs, strict=True))
            section.rows += r.distributions(ours.draws, effective)
        if exact and len(r.names) > 1:
            section.rows += r.correlations(ours.cov, effective)
        allowed = "Monte Carlo error" + ", plus what the manual allows" * (not exact)
        section.notes.append(f"Within {allowed}. R's effective size is {r.effective_size:,.0f}.")

    def check(self, section: Section, part: Part, method: str, **options: Any) -> None:
        """Fit by an exact method, and compare."""
        results, _ = self.sides.fit(section, part, method, draws=DRAWS, **options)
        self.compare(section, part, results, exact=True)


def compare(sides: Sides, whole: Whole, sections: list[Section], moments_held: bool) -> None:
    """Add a section for each method that applies."""
    r = Exact(sides, whole)
    with checking("Algorithm 1", sections) as section:
        r.check(section, _for_tilting(r.part(section)), "exact", sampler="tilting")
        section.notes.append(
            f"From here on, R has {DRAWS:,} draws by Algorithm 1. Means, SDs and the ends of 95% "
            "intervals differ in SDs, and correlations in Fisher's z. 'cdf' shows the medians, and "
            "the largest gap between the distributions."
        )
    with checking("Envelope", sections) as section:
        if _suits_envelope(part := r.part(section)):
            r.check(section, part, "exact", sampler="envelope")
        else:
            sections.pop()
            whole.notes.append(
                "The envelope is left out: it needs few coefficients and an exact likelihood."
            )
    with checking("MCMC", sections) as section:
        r.check(section, r.part(section), "mcmc")
    with checking("EP", sections) as section:
        _approximation(r, section, "ep", moments_held)
    with checking("Default", sections) as section:
        _approximation(r, section, "auto", moments_held)
    if section.draws and section.cases and section.cases[0] < section.cases[1]:
        with checking("Default at scale", sections) as section, auto.as_if_large():
            section.notes.append(
                "The whole model may be too large for exact draws, so here they are barred. Its "
                "own fit() was not run, and may take yet another route."
            )
            _approximation(r, section, "auto", moments_held)


def _approximation(r: Exact, section: Section, method: str, moments_held: bool) -> None:
    results, has_warned = r.sides.fit(section, part := r.part(section), method, draws=DRAWS)
    if reason := results.diagnostics.get("chosen_because"):
        section.notes.append(f"On these cases fit() chose {results.method!r}: {reason}.")
    if has_warned and results.method == "ep":
        fixed_points.expectation_propagation(r.sides, section, r.whole, moments_held)
    else:
        r.compare(section, part, results, exact=results.method == "exact")


def _effective_size(results: MNProbitResults) -> float:
    return min(results.diagnostics.get(name, DRAWS) for name in ("ess_bulk_min", "ess_tail_min"))


def _for_tilting(part: Part) -> Part:
    """Its cost grows exponentially with the cases."""
    while (count := part.model.nobs) > 1:
        if algorithm1.forecast(part.model._spec.problem).seconds(DRAWS) <= _TILTING_SECONDS:
            break
        part = part.whole.part(3 * count // 4)
    return part


def _suits_envelope(part: Part) -> bool:
    """Its cost grows exponentially with the coefficients that the cases inform."""
    forecast = envelope.Envelope(part.model._spec.problem).forecast(DRAWS, _ENVELOPE_SECONDS)
    return forecast.seconds(DRAWS) <= _ENVELOPE_SECONDS
