"""Truncated moments: ours against R's, with exact simulation as the referee."""

import numpy as np

from mnpbridge import orthant
from mnpbridge.backends import PythonBackend
from mnpbridge.core.types import Array
from mnpbridge.orthant import batch, quadrature
from mnpbridge.r import session
from mnpbridge.validation.rows import FAIL, PASS, R_OFF, Row, Section, judged
from mnpbridge.validation.sides import Sides, timed

_SHOWN = 3
_SIMULATED = 2_000_000
_STANDARD_ERRORS = 5
# For the mean and the covariance, in truncated SDs: by quadrature, and where both sides simulate.
_TOLERANCES = {"mean": (2e-3, 8e-3), "cov": (5e-3, 5e-2)}


def in_python(mean: Array, cov: Array) -> dict[str, Array]:
    """The moments of N(mean, cov) given z > 0, as a fit computes them."""
    block = batch.Batch(mean[None], cov.reshape(1, len(mean), -1))
    found = PythonBackend().truncated_moments(block)
    return {"mean": found.mean[0], "cov": found.cov[0]}


def compare(sides: Sides, section: Section, blocks: list[tuple[Array, Array]]) -> None:
    """Rows for the blocks that disagree most; a block's row is its worst entry."""
    session.version(sides.r.moments)
    with timed(section, "Python"):
        ours = [in_python(*block) for block in blocks]
    theirs = [_in_r(sides, section, *block, seed) for seed, block in enumerate(blocks, 1)]
    for name in _TOLERANCES:
        worst = [_worst(name, i, *pair) for i, pair in enumerate(zip(ours, theirs, strict=True))]
        sizes = [abs(row.difference) / row.tolerance for row, _, _ in worst]
        for i in np.argsort(-np.nan_to_num(sizes, nan=np.inf), kind="stable")[:_SHOWN]:
            row, entry, unit = worst[i]
            if row.verdict != PASS:
                # Quadrature has no error to allow for.
                slack = row.tolerance * unit / 2 * (len(blocks[i][0]) > quadrature.MAX_DIM)
                row = _settle(row, *_simulate(blocks[i], entry, sides.rng), slack, section)
            section.rows.append(row)
    section.notes.append(
        f"A block is one case's latent utilities. Of {len(blocks):,}, those that differ most are "
        "shown, in truncated SDs."
    )


def _in_r(sides: Sides, section: Section, mean: Array, cov: Array, seed: int) -> dict[str, Array]:
    try:
        return sides.in_r(
            section, "truncated_moments", mu=mean, Sigma=cov, by=sides.r.moments, seed=seed
        )
    except session.RError:
        return {"mean": np.nan * mean, "cov": np.nan * cov}


def _worst(name: str, i: int, ours: dict, theirs: dict) -> tuple[Row, tuple, float]:
    """A block's row, with its entry and that entry's unit."""
    sd = np.sqrt(np.abs(np.diag(ours["cov"])))
    unit = sd if name == "mean" else np.outer(sd, sd)
    gaps = (ours[name] - theirs[name]) / unit
    entry = np.unravel_index(np.abs(gaps).argmax(), gaps.shape)
    label = f"block {i + 1}, {name}[{','.join(str(k + 1) for k in entry)}]"
    tolerance = _TOLERANCES[name][len(sd) > quadrature.MAX_DIM]
    row = judged(label, ours[name][entry], theirs[name][entry], gaps[entry], tolerance)
    return row, entry, float(unit[entry])


def _simulate(
    block: tuple[Array, Array], entry: tuple, rng: np.random.Generator
) -> tuple[float, float]:
    """A mean or a covariance from exact draws, and its standard error."""
    draws: Array = orthant.sample(*block, _SIMULATED, rng)[:, entry]
    values = draws[:, 0] if len(entry) == 1 else (draws - draws.mean(axis=0)).prod(axis=1)
    return values.mean(), values.std() / np.sqrt(len(values))


def _settle(row: Row, simulated: float, error: float, slack: float, section: Section) -> Row:
    """Python fails only if the simulation rules its value out: by chance it can be nearer R's."""
    is_right = abs(row.python - simulated) < _STANDARD_ERRORS * error + slack
    section.notes.append(
        f"{row.quantity}: {_SIMULATED:,} exact draws give {simulated:.5g} (standard error "
        f"{error:.1g}), which {'fits' if is_right else 'rules out'} Python's value."
    )
    return row._replace(verdict=R_OFF if is_right else FAIL)
