"""Expectation propagation within each person, at given parameters.

Its evidence is biased by about 0.03 a person, so it only proposes: see `person_gaussians`. Each
person has their own damping, and stops on their own.
"""

import numpy as np

from mnpbridge.compiler import fused
from mnpbridge.core.types import Array
from mnpbridge.inference.ep import cavity
from mnpbridge.inference.person_gaussians import SiteSums
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch, quadrivariate
from mnpbridge.problem.panel import Panel

# In the person's posterior SDs.
_TOLERANCE = 0.1
_MOST_PASSES = 30


class Sites:
    """Those of a run of persons, in the margins A_i θ + B_i u."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.rows = panel, panel.rows()
        count, dim, tastes = self.rows.shape
        self._precision, self._linear = np.zeros((count, dim, dim)), np.zeros((count, dim))
        #: (P, r) the persons' mean tastes, as of the last `adapt`.
        self.means = np.zeros((len(panel), tastes))

    def adapt(self, theta: Array, root: Array, error_cov: Array) -> None:
        """Bring the sites near their fixed point at θ, L and Ω."""
        panel, problem = self.panel, self.panel.problem
        margins, noise = problem.margins(theta), problem.contrasts.noise(error_cov)
        sums = list(_sums(panel, self.rows, self._precision, self._linear, margins))
        active, steps = np.arange(len(panel)), np.full(len(panel), 0.8)
        previous = np.zeros_like(self.means)
        for _ in range(_MOST_PASSES):
            some = panel.take(active)
            cases = np.flatnonzero(np.isin(panel.owners, active, kind="table"))
            rows, old = self.rows[cases], (self._precision[cases], self._linear[cases])
            mean, cov, precision = _gaussians(sums[0][active], sums[1][active], root)
            centre = margins[cases] + stacks.apply(rows, (mean @ root.T)[some.owners])
            spread = stacks.sandwich(rows @ root, cov[some.owners])
            new = _proposals(some, old, centre, spread, problem.offset[cases], noise)
            new_sums = _sums(some, rows, *new, margins[cases])
            new_mean, _, new_precision = _gaussians(*new_sums, root)
            update = new_mean - mean
            pulled = stacks.apply(precision, update)
            # Damp just enough to cancel the part of an update that reverses the one before.
            last = stacks.inner(previous[active], stacks.apply(precision, previous[active]))
            ratio = stacks.inner(pulled, previous[active]) / (last + 1e-300)
            step = np.clip(steps[active] / np.maximum(1 - ratio, 0.7), 0.1, 1.0)
            steps[active], previous[active] = step, update
            for site, before, after in zip((self._precision, self._linear), old, new, strict=True):
                site[cases] = _between(before, after, step[some.owners])
            for total, after in zip(sums, new_sums, strict=True):
                total[active] = _between(total[active], after, step)
            self.means[active] = _between(mean, new_mean, step) @ root.T
            stretch = cov @ (new_precision - precision)
            change = stacks.inner(pulled, update) + np.einsum("pjk,pkj->p", stretch, stretch) / 2
            if not len(active := active[change > _TOLERANCE**2]):
                break

    def sums(self, fixed_rows: Array) -> SiteSums:
        """For the kernels. `fixed_rows` is A."""
        weighted = self.rows.swapaxes(1, 2) @ self._precision
        parts = (
            weighted @ self.rows,
            stacks.apply(self.rows.swapaxes(1, 2), self._linear),
            (weighted @ fixed_rows).swapaxes(1, 2),
        )
        return SiteSums(*(np.moveaxis(self.panel.by_person(x), 0, -1).copy() for x in parts))

    def shifts(self) -> Array:
        """(n, d): what the persons' mean tastes add to the margins."""
        return stacks.apply(self.rows, self.means[self.panel.owners])


def _between(before: Array, after: Array, share: Array) -> Array:
    return before + share.reshape(-1, *[1] * (before.ndim - 1)) * (after - before)


def _sums(
    panel: Panel, rows: Array, precision: Array, linear: Array, margins: Array
) -> tuple[Array, Array]:
    """P and k − G θ."""
    transposed = np.ascontiguousarray(rows.swapaxes(1, 2))
    pull = stacks.apply(transposed, linear - stacks.apply(precision, margins))
    return panel.by_person(transposed @ precision @ rows), panel.by_person(pull)


def _gaussians(precision: Array, linear: Array, root: Array) -> tuple[Array, Array, Array]:
    """The means, covariances and precisions of η."""
    precision = np.eye(len(root)) + root.T @ precision @ root
    cov = stacks.invert(precision)[0]
    return stacks.apply(cov, linear @ root), cov, precision


def _proposals(
    panel: Panel,
    old: tuple[Array, Array],
    margins: Array,
    spread: Array,
    offset: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """The sites that match the moments. One that rounding spoils is left as it is."""
    problem = panel.problem
    mean, cov, leverage = fused.run(cavity.of, *old, margins, spread)
    is_lost = ~np.isfinite(leverage)
    mean[is_lost], cov[is_lost] = margins[is_lost], 0.0
    centre, total = mean + offset, stacks.symmetrised(cov) + problem.contrasts.by_case(noise)
    is_simulated = problem.dim > quadrivariate.DIM
    if is_simulated:
        total = cavity.simplified(total, problem)
    truncated = batch.moments(problem.orthants(centre, total), batch.AVERAGED)[1:]
    precision, linear = fused.run(cavity.matching_site, mean, cov, centre, total, *truncated)
    is_lost |= ~np.isfinite(precision).all(axis=(1, 2))
    precision[is_lost], linear[is_lost] = old[0][is_lost], old[1][is_lost]
    if is_simulated:  # Noise must not make a precision negative. The slope stays as it is.
        values, vectors = np.linalg.eigh(precision)
        raised = (vectors * np.maximum(-values, 0.0)[:, None, :]) @ vectors.swapaxes(1, 2)
        precision, linear = precision + raised, linear + stacks.apply(raised, margins)
    return precision, linear
