"""PFM-B: its truncated moments, and its means and SDs, on both backends."""

import numpy as np

from mnpbridge.backends import PythonBackend
from mnpbridge.backends.r.session import RError
from mnpbridge.core.errors import BackendUnavailableError
from mnpbridge.core.types import Array
from mnpbridge.inference import pfm
from mnpbridge.inference.posterior import Posterior, Run
from mnpbridge.inference.variational import Family
from mnpbridge.problem.dual import Problem
from mnpbridge.validation import moments
from mnpbridge.validation.rows import FAIL, R_OFF, Section, judged
from mnpbridge.validation.sides import Sides

# As many cases as R gets through in some ten seconds, by the dimension of a block.
_MOST_CASES = {1: 300, 2: 300, 3: 300, 4: 150, 5: 60, 6: 30, 7: 12, 8: 8, 9: 5}
_TOLERANCE = 0.02
_SIMULATED = 50_000


def compare(sides: Sides) -> list[Section]:
    """The sections for the moments and for the fit."""
    blocks, fits = Section("Truncated moments"), Section("PFM-B")
    dim = sides.spec.problem.dim
    try:
        sides.r.label("pfm")
    except BackendUnavailableError as error:
        return [blocks.skip(error), fits.skip(error)]
    if dim not in _MOST_CASES:
        reason = f"R takes minutes for the moments of {dim + 1} classes."
        return [blocks.skip(reason), fits.skip(reason)]
    problem = sides.cases(fits, _MOST_CASES[dim])
    blocks.notes += fits.notes
    ours = pfm.fit(problem, Run(0, sides.rng, PythonBackend()))
    assert ours.locations is not None
    try:
        moments.compare(sides, blocks, Family(problem).orthants(ours.locations))
    except RError as error:
        blocks.skip(error)
    try:
        # Newton's method reaches Algorithm 2's optimum in a tenth of the calls to R.
        ours, theirs = sides.both(
            fits,
            lambda backend: pfm.fit(
                problem, Run(0, sides.rng, backend), solver="newton", maxiter=25
            ),
        )
    except RError as error:
        return [blocks, fits.skip(error)]
    names, offset, matrix = sides.coefficients(fits)
    python, r = (_means_and_sds(fit, offset, matrix) for fit in (ours, theirs))
    gaps = (python - r) / (python[1] + 1e-300)
    fits.rows = [
        judged(f"{kind} {name}", python[k, j], r[k, j], gaps[k, j], _TOLERANCE)
        for k, kind in enumerate(("mean", "sd"))
        for j, name in enumerate(names)
    ]
    fits.notes.append("Differences are in SDs.")
    verdicts = {row.verdict for row in blocks.rows}
    if R_OFF in verdicts and FAIL not in verdicts and any(row.verdict == FAIL for row in fits.rows):
        _settle(fits, problem, ours, (offset, matrix), sides.rng)
    return [blocks, fits]


def _means_and_sds(fit: Posterior, offset: Array, matrix: Array) -> Array:
    return np.array(
        [offset + fit.mean @ matrix, np.sqrt(((fit.cov @ matrix) * matrix).sum(axis=0))]
    )


def _settle(
    section: Section,
    problem: Problem,
    ours: Posterior,
    linear: tuple[Array, Array],
    rng: np.random.Generator,
) -> None:
    """With R's moments off, Python's fit is right if exact draws from it agree with it."""
    drawn = Posterior.from_draws("pfm", pfm.draws(problem, ours, _SIMULATED, rng))
    python, simulated = (_means_and_sds(fit, *linear) for fit in (ours, drawn))
    confirmed = (
        np.abs(python - simulated) < 5 * python[1] / np.sqrt(_SIMULATED)
    ).ravel() & ours.converged
    section.rows = [
        row._replace(verdict=R_OFF) if row.verdict == FAIL and is_confirmed else row
        for row, is_confirmed in zip(section.rows, confirmed, strict=True)
    ]
    section.notes.append(
        f"R's moments are unreliable here, so {_SIMULATED:,} exact draws from Python's fit decide."
    )
