"""The third cumulants of the posterior, which EP leaves out.

To first order they are the sum of those of EP's tilted distributions (Opper, Paquet and Winther,
2013). Write θ = mean + R ε with ε standard normal under EP, and K for the cumulants of ε. All uses
of K go through the vectors K[u, u, ·], so its q³ entries need never be formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.ep import cavity
from mnpbridge.inference.ep.cavity import Approximation
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch, quadrivariate
from mnpbridge.threads import parallel

# In SDs of the latent utilities, on which scale their moments are smooth whatever the data.
_STEP = 0.25
_TASK_CELLS = 2**20
_LARGEST_TENSOR = 250


@dataclass(frozen=True)
class Cumulants:
    """K. Vectors are rows, in the coordinates ε."""

    fit: Approximation

    def along(self, directions: Array, probes: int = 128) -> tuple[Array, Array]:
        """The skewness along each unit vector u, and the share by which EP's SD falls short.

        The latter is a quarter of |K[u, ·, ·]|², less each site's product with itself, for which
        EP is exact. That norm is half the variance of K[u, ε, ε], which `probes` fixed draws
        measure.
        """
        white = np.random.default_rng(0).standard_normal((probes, self.fit.problem.size))
        vectors, count = self.fit.root @ np.vstack([directions, white]).T, len(directions)

        def part(cases: slice) -> tuple[Array, Array, Array]:
            weights, (rows, third) = self.fit.problem.weights[cases], self._sites(cases)
            margins = np.tensordot(rows, vectors, 1)
            along, forces = margins[..., :count], _twice(third, margins)
            probed = forces[..., count:] - forces[..., count:].mean(axis=2, keepdims=True)
            own = probed @ probed.swapaxes(1, 2) @ along
            weighted = along * weights[:, None, None]
            return (
                np.einsum("nds,nds->s", weighted, forces[..., :count]),
                np.einsum("nds,nds->s", weighted, own),
                np.tensordot(weighted, probed, ([0, 1], [0, 1])),
            )

        skewness, own, probed = parallel.totals(part, self._tasks(vectors.shape[1]))
        return skewness, ((probed**2).sum(axis=1) - own) / (8 * (probes - 1))

    def correction(self, white: Array) -> Array:
        """What standard normal rows ε lack of being skewed: (K[ε, ε, ·] − its mean)/6."""
        size = self.fit.problem.size
        if len(white) < size * (size + 1) // 2 or size > _LARGEST_TENSOR:
            bent = self._bent(np.vstack([np.eye(size), white]))
            return (bent[size:] - bent[:size].sum(axis=0)) / 6
        tensor = self._tensor

        def bend(part: slice) -> Array:
            return stacks.apply(np.tensordot(white[part], tensor, 1), white[part])

        bent = np.vstack(parallel.each(bend, parallel.slices(len(white), _TASK_CELLS / size**2)))
        return (bent - np.einsum("aac->c", tensor)) / 6

    @cached_property
    def _tensor(self) -> Array:
        """K itself, by polarisation."""
        size = self.fit.problem.size
        unit, (left, right) = np.eye(size), np.triu_indices(size)
        bent = self._bent(unit[left] + unit[right])
        single, tensor = bent[left == right] / 4, np.empty((size,) * 3)
        tensor[left, right] = tensor[right, left] = (bent - single[left] - single[right]) / 2
        return tensor

    def _bent(self, white: Array) -> Array:
        """K[ε, ε, ·] for each row."""
        vectors = self.fit.root @ white.T

        def part(cases: slice) -> tuple[Array]:
            rows, third = self._sites(cases)
            forces = _twice(third, np.tensordot(rows, vectors, 1))
            weighted = rows * self.fit.problem.weights[cases, None, None]
            return (np.tensordot(forces, weighted, ([0, 1], [0, 1])),)

        return parallel.totals(part, self._tasks(len(white)))[0] @ self.fit.root

    def _tasks(self, vectors: int) -> list[slice]:
        problem = self.fit.problem
        cells = problem.dim * (problem.dim * (vectors + 4 * problem.dim) + problem.size)
        return parallel.slices(len(problem), _TASK_CELLS / cells)

    def _sites(self, cases: slice) -> tuple[Array, Array]:
        """Rows (n, d, q) and tensors (n, d, d, d) whose contractions are the sites' cumulants.

        The tensor is that of z, truncated and whitened: the derivative of its covariance in its
        mean, by central differences.
        """
        some, dim = self.fit.problem.take(cases), self.fit.problem.dim
        precision, rows = self.fit.precision[cases], some.rows()
        margins, spread = some.margins(self.fit.mean), some.project(self.fit.cov)
        mean, cov, _ = cavity.of_share(
            precision, self.fit.linear[cases], margins, spread, some.own_shares
        )
        total = stacks.symmetrised(cov) + some.contrasts.by_case(some.noise)
        if dim > quadrivariate.DIM:
            total = cavity.simplified(total, some)
        root = np.linalg.cholesky(total)
        steps = _STEP * np.moveaxis(root, 2, 0)
        shifted = (mean + some.offset + np.stack([steps, -steps])).reshape(-1, dim)
        orthants = some.orthants(shifted, total)._replace(
            which=np.tile(np.arange(len(some)), 2 * dim), keys=np.zeros(len(shifted), int)
        )
        # Ties take many points, whose noise mostly cancels here.
        effort = batch.AVERAGED if some.has_ties and dim > quadrivariate.DIM else batch.SUMMED
        up, down = batch.moments(orthants, effort).cov.reshape(2, dim, len(some), dim, dim)
        whiten = stacks.invert(root)[0]
        third = whiten @ (up - down) @ whiten.swapaxes(1, 2) / (2 * _STEP)
        widening = np.eye(dim) + cov @ precision
        return whiten @ widening @ rows, np.ascontiguousarray(third.swapaxes(0, 1))


def quantile(normal: Array | float, skewness: Array) -> Array:
    """A standardised quantile, from the normal one (Cornish and Fisher, 1938)."""
    return normal + skewness * (normal**2 - 1) / 6


def _twice(third: Array, margins: Array) -> Array:
    """Each site's tensor, applied twice to each of its vectors (n, d, S)."""
    count, dim, _ = margins.shape
    once = (third.reshape(count, -1, dim) @ margins).reshape(count, dim, dim, -1)
    return np.einsum("njks,nks->njs", once, margins)
