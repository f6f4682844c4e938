"""Truncated moments: ours against R's, with exact simulation as the referee."""

import numpy as np

from mnpbridge import orthant
from mnpbridge.core.types import Array
from mnpbridge.orthant import batch, quadrature
from mnpbridge.validation.rows import FAIL, PASS, R_OFF, Row, Section, judged
from mnpbridge.validation.sides import Sides

_SHOWN = 3
_SIMULATED = 2_000_000
_STANDARD_ERRORS = 5


def compare(sides: Sides, section: Section, problems: batch.Batch) -> Section:
    """Rows for the blocks that disagree most; a block's row is its worst entry."""
    ours, theirs = sides.both(section, lambda backend: backend.truncated_moments(problems))
    dim = problems.mean.shape[1]
    tolerances = (2e-3, 5e-3) if dim <= quadrature.MAX_DIM else (8e-3, 5e-2)
    sd = np.sqrt(np.abs(np.einsum("nii->ni", ours.cov)))
    units = sd, sd[:, :, None] * sd[:, None, :]
    for name, unit, tolerance in zip(("mean", "cov"), units, tolerances, strict=True):
        python, r = getattr(ours, name), getattr(theirs, name)
        gaps = ((python - r) / unit).reshape(len(sd), -1)
        sizes = np.nan_to_num(np.abs(gaps), nan=np.inf)
        for i in np.argsort(-sizes.max(axis=1), kind="stable")[:_SHOWN]:
            entry = np.unravel_index(sizes[i].argmax(), python.shape[1:])
            label = f"block {i + 1}, {name}[{','.join(str(k + 1) for k in entry)}]"
            row = judged(
                label, python[i][entry], r[i][entry], gaps[i, sizes[i].argmax()], tolerance
            )
            if row.verdict != PASS:
                row = _settle(
                    row, *_simulate(problems, i, entry, sides.rng), unit[i][entry], section
                )
            section.rows.append(row)
    section.notes.append(
        f"Of {len(sd):,} blocks, those that differ most are shown, in truncated SDs."
    )
    return section


def _simulate(
    problems: batch.Batch, i: int, entry: tuple, rng: np.random.Generator
) -> tuple[float, float]:
    """A mean or a covariance from exact draws, and its standard error."""
    cov = problems.cov[problems.cov_index()[i]]
    draws: Array = orthant.sample(problems.mean[i], cov, _SIMULATED, rng)[:, entry]
    values = draws[:, 0] if len(entry) == 1 else (draws - draws.mean(axis=0)).prod(axis=1)
    return values.mean(), values.std() / np.sqrt(len(values))


def _settle(row: Row, simulated: float, error: float, unit: float, section: Section) -> Row:
    gap = abs(row.python - simulated)
    is_right = gap < _STANDARD_ERRORS * error + row.tolerance * unit / 2
    is_right = is_right and not gap >= abs(row.r - simulated)
    section.notes.append(
        f"{row.quantity}: {_SIMULATED:,} exact draws give {simulated:.5g} (standard error "
        f"{error:.1g}), so {'R is unreliable here' if is_right else 'Python is wrong'}."
    )
    return row._replace(verdict=R_OFF if is_right else FAIL)
