"""Proposition 1 and Theorem 1: `model.loglike` and `model.posterior()`."""

import numpy as np

from mnpbridge.orthant import quadrature
from mnpbridge.r import session
from mnpbridge.validation.parts import Part
from mnpbridge.validation.rows import Section, judged
from mnpbridge.validation.sides import Sides, timed

_POINTS = 3
# For each case. From four dimensions on pmvnorm simulates, and its errors add up at random.
_EXACT, _SIMULATED = 1e-7, 4e-3
_ROUNDING = 1e-6


def likelihood(sides: Sides, section: Section, part: Part) -> None:
    """The log likelihood at coefficients that R chooses."""
    session.version("mvtnorm")
    labels, count = part.whole.labels, part.model.nobs
    part.describe(section, len(labels))
    found = sides.in_r(section, "proposition_1", dual=part.for_r["dual"], points=_POINTS)
    is_exact = part.whole.dim <= quadrature.MAX_DIM
    tolerance = _EXACT * count if is_exact else _SIMULATED * (count * part.whole.dim / 4) ** 0.5
    for i, (beta, r) in enumerate(zip(found["beta"], found["loglike"], strict=True)):
        with timed(section, "Python"):
            python = part.model.loglike(dict(zip(labels, beta, strict=True)))
        section.rows.append(judged(f"loglike at point {i + 1}", python, r, python - r, tolerance))
    section.notes.append("The points are random coefficients.")


def posterior(sides: Sides, section: Section, part: Part) -> None:
    """The worst entry of each of the SUN's parameters."""
    at = part.whole.places
    part.describe(section, len(at))
    found = sides.in_r(section, "theorem_1", **part.for_r)
    with timed(section, "Python"):
        sun = part.model.posterior()
    if (ours := len(sun.gamma)) != (theirs := len(found["gamma"])):
        section.rows.append(judged("constraints", ours, theirs, ours - theirs, 0.5))
        return
    sd = np.sqrt(np.diag(found["Omega"]))
    for name, python, unit in (
        ("xi", sun.xi[at], sd),
        ("Omega", sun.Omega[np.ix_(at, at)], np.outer(sd, sd)),
        ("Delta", sun.Delta[at], 1.0),
        ("gamma", sun.gamma, 1 + np.abs(found["gamma"])),
        ("Gamma", sun.Gamma, 1.0),
    ):
        gaps = (python - found[name]) / unit
        worst = int(np.abs(gaps).argmax())
        label = f"{name}[{','.join(str(k + 1) for k in np.unravel_index(worst, gaps.shape))}]"
        ours, theirs, gap = (each.flat[worst] for each in (python, found[name], gaps))
        section.rows.append(judged(label, ours, theirs, gap, _ROUNDING))
    section.notes.append("The entries that differ most. Those of xi and Omega differ in prior SDs.")
