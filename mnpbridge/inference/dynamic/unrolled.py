"""The paper's algorithms on the smoothing distribution: the walk is one more Gaussian prior."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.inference.run import Run
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Draws
from mnpbridge.posteriors.paths import PathChains, PathDraws
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.default_prior import dense_block, diagonal
from mnpbridge.problem.series import Series


def of_draws(series: Series, method: str, theta: Array, paths: Array, **members: Any) -> PathDraws:
    """The posterior that these draws describe. With `chains`, they are dependent."""
    values, kind = series.reported(theta, paths), PathChains if "chains" in members else PathDraws
    moments = np.array([values.mean(axis=0), values.std(axis=0, ddof=1)])
    members = {"drift_draws": series.drift[None], "path_moments": moments} | members
    last, paths = np.hstack([paths[:, -1], theta]), np.ascontiguousarray(paths)
    return kind.of(series.problem, method, last, series=series, path_draws=paths, **members)


def rolled(series: Series, found: Posterior, run: Run) -> PathDraws:
    """From a fit of `Series.unrolled`. One that is no sampler keeps its own moments and doubts."""
    names = "converged", "diagnostics", "failure", "log_evidence", "evidence_method"
    members = {name: getattr(found, name) for name in names + ("chains",) * bool(found.chains)}
    if isinstance(found, Draws):
        return of_draws(series, found.method, *series.rolled(found.draws), **members)
    theta, paths = series.rolled(np.eye(len(found.mean)))
    to_path = series.reported(theta, paths).reshape(len(theta), -1)
    to_last, shape = np.hstack([paths[:, -1], theta]), paths.shape[1:]
    root = sparse.csr_array(np.hstack([to_path, theta]).T)
    nothing = dense_block(np.zeros(0, int), diagonal(np.zeros(0)))
    basis = Basis(np.zeros(root.shape[0]), nothing, dense_block(np.arange(root.shape[0]), root))
    found = replace(found, key=int(run.rng.integers(2**63)), count=run.draws).assessed(basis, None)
    moments = found.mean @ to_path, np.sqrt((found.cov @ to_path * to_path).sum(axis=0))
    return replace(
        of_draws(series, found.method, *series.rolled(found.held), doubts=found.doubts, **members),
        mean=found.mean @ to_last,
        cov=to_last.T @ found.cov @ to_last,
        path_moments=np.reshape(moments, (2, *shape)),
    )
