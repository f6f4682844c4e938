"""Whether the data can tell how much a random coefficient varies, and what Ω is.

With one case a person, the model is a probit in which case i has the mean X_i β and the covariance
Ω + X_i W X_iᵀ. W is identified if no direction in (β, W, Ω) moves it and leaves every case's
probabilities as they are: a question about the null space of their Jacobian at a generic point.

That space depends on the probabilities only through their symmetries. They are smooth in the
standardised margins t and their correlations ρ, treat all rivals alike, and add up to one. So a
closed form with the same symmetries stands in for them, whose rank no quadrature blurs:

    log P(a) = Σ_j log σ(t_j) + Σ_{j<k} ρ_jk σ(t_j) σ(t_k) − the log of the sum over a.

Rankings show more: the mean and the variance of every difference, up to the case's scale.
"""

import numpy as np
from scipy import special

from mnpbridge.core.errors import listing
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.collinear import intercept_and_idle
from mnpbridge.data.design import Design, RandomTerms
from mnpbridge.threads import parallel

# In coordinates of order one: a singular value that is rounding, and the part of a unit null
# vector that is.
_NULL, _STILL = 1e-9, 1e-5
_FIRST_CASES, _CHUNK_CELLS = 256, 2**20
# Beyond this many parameters the check would cost more than a fit.
_MOST_CHECKED = 2000
_MOST_WORK = 5e9  # multiplications


def fault(data: ChoiceData, error_cov: Array, estimates_cov: bool) -> str:
    """Why some random coefficients are not identified, and the remedy; or "" if all are."""
    layout, persons = data.coefficients, data.persons
    if layout.random is None:
        return ""
    terms = layout.index.get_level_values("term")[layout.random.at]
    if persons is not None and len(persons.labels) == 1:
        return (
            f"All cases belong to one person, so nothing shows how the coefficients of "
            f"{listing(terms.unique())} vary across persons. Check panel=, or remove random=."
        )
    if persons is not None and len(persons.labels) < data.nobs:
        return ""
    found = unidentified(data, layout.random, error_cov, estimates_cov)
    if not found.any():
        return ""
    return (
        f"With one case for each person, the variation in the coefficients of "
        f"{listing(terms[found].unique())} is not identified: it cannot be told from the means and "
        "the errors. If persons chose repeatedly, say who they are with panel=; otherwise take "
        "these terms out of random=."
    )


def unidentified(
    data: ChoiceData, random: RandomTerms, error_cov: Array, estimates_cov: bool
) -> Array:
    """(r,) flags, for one case a person."""
    nothing = np.zeros(len(random.at), bool)
    entries = (np.square(np.bincount(random.groups)).sum() + len(random.at)) // 2
    if data.coefficients.size + entries + estimates_cov * error_cov.size // 2 > _MOST_CHECKED:
        return nothing
    point = _GenericPoint(data, random, error_cov, estimates_cov)
    return nothing | _culprits(point, _FIRST_CASES, np.inf)


def leaves_errors_open(data: ChoiceData, error_cov: Array, factors: int | None) -> bool:
    """Without random coefficients: whether some change of Ω, within its structure, cannot be seen.

    A simulated likelihood cannot tell, since its noise bends every ridge.
    """
    dim = len(error_cov)
    size = data.coefficients.size + dim * (dim // 2 + 1 if factors is None else factors + 1)
    if size > _MOST_CHECKED:
        return False
    most = _MOST_WORK / (dim * (dim**3 + size**2) + 1e4)
    return bool(_culprits(_GenericErrors(data, error_cov, factors), 2 * size // dim, most).any())


def _culprits(point: "_GenericPoint", count: int, most: float) -> Array:
    """Flags, or one that is false if there are none, or if `most` cases at once do not decide.

    A few cases usually show that all is identified. If they do not, only those are added whose
    distribution changes along what is left of the null space, which finds the rarest level.
    """
    waiting = suspects = point.distinct_cases()
    is_fixed = np.isin(range(point.size), np.flatnonzero(point.layout.is_fixed))
    triangle, nothing = np.diag(1.0 * is_fixed), np.zeros(1, bool)
    while min(count, len(suspects)) <= most:
        for cases in point.chunks(suspects[:count], point.size):
            rows = np.vstack([triangle, point.jacobian(cases)])
            triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        _, values, vectors = np.linalg.svd(triangle)
        null = vectors[values < _NULL]
        if not len(null) or not (found := point.culprits(null)).any():
            return nothing
        waiting, count = waiting[~np.isin(waiting, suspects[:count])], 4 * count
        direction = point.rng.standard_normal(len(null)) @ null
        changed = [x[point.changes(x, direction)] for x in point.chunks(waiting, len(point.at))]
        if not sum(map(len, changed)):
            return found
        suspects = np.concatenate(changed)
    return nothing


class _GenericPoint:
    """β, the free entries of W and those of Ω, for terms of a typical size of one."""

    def __init__(
        self, data: ChoiceData, random: RandomTerms, error_cov: Array, estimates_cov: bool
    ) -> None:
        self.data, self.layout, self.at = data, data.coefficients, random.at
        self.rng = np.random.default_rng(0)
        self.centre, self.mean_units, self.units = _typical_sizes(data)
        size, dim = self.layout.size, len(error_cov)
        self.beta = self.rng.uniform(0.5, 1.5, size) * self.rng.choice([-1, 1], size)
        self.beta /= np.sqrt(max(size / dim, 1))
        if self.layout.fixed is not None:  # Unlike any other value, zero leaves the scale open.
            self.beta[self.layout.fixed == 0] = 0.0
        is_free = random.groups[:, None] == random.groups
        self.tastes = is_free * self._covariance(len(is_free)) / len(is_free)
        self.error_cov = self._covariance(dim) if estimates_cov else error_cov / error_cov.max()
        self.taste_entries = np.nonzero(np.triu(is_free))
        # The first variance fixes the scale.
        self.error_entries = tuple(
            x[1 : None if estimates_cov else 1] for x in np.triu_indices(dim)
        )
        self.splits = [size, size + len(self.taste_entries[0])]
        self.size = self.splits[1] + len(self.error_entries[0])

    def _covariance(self, dim: int) -> Array:
        root = self.rng.uniform(0.2, 1.0, (dim, dim))
        return np.eye(dim) / 2 + root @ root.T / dim

    def chunks(self, cases: Array, width: int) -> list[Array]:
        """Runs of cases that bound the memory."""
        classes = len(self.layout.classes)
        cells = classes * (classes ** (1 + self.data.shows_orders) + width)
        length = max(_CHUNK_CELLS // cells, 16)
        return [cases[start : start + length] for start in range(0, len(cases), length)]

    def distinct_cases(self) -> Array:
        """One of each kind, shuffled in a way that does not depend on the order of the rows."""
        design = self.data.design
        mix, offer = self.rng.uniform(1, 2, (2, len(self.layout.classes)))

        def key(part: slice) -> Array:
            some = design.take(part)
            return self._means(some, self.beta[None])[0] @ mix[1:] + some.offered() @ offer

        keys = np.concatenate([key(part) for part in parallel.slices(len(design), 2**15)])
        return self.rng.permutation(np.unique(keys, return_index=True)[1])

    def _centred(self, design: Design) -> Design:
        return Design(design.case - self.centre, design.shared, design.specific, design.available)

    def _means(self, design: Design, beta: Array) -> Array:
        utilities = self._centred(design).utilities(beta / self.mean_units, self.layout)
        return self.layout.from_base(utilities)

    def _loadings(self, design: Design) -> Array:
        return design.differences(self.layout, self.at) / self.units[self.at]

    def jacobian(self, cases: Array) -> Array:
        """A row for each case and alternative, none longer than one."""
        layout, design = self.layout, self.data.design.take(cases)
        rows = self._centred(design).differences(layout, np.arange(layout.size)) / self.mean_units
        loadings, offered = self._loadings(design), design.offered()
        mean, cov = rows @ self.beta, _sandwich(loadings, self.tastes) + self.error_cov
        every, found = np.eye(len(layout.classes))[:, layout.others], []
        if self.data.shows_orders:
            return _no_longer_than_one(self._of_pairs(every, rows, loadings, cov, offered))
        for chosen in range(len(every)):
            contrast = np.delete(every[chosen] - every, chosen, axis=0)
            rivals = np.delete(offered, chosen, axis=1) & offered[:, [chosen]]
            by_mean, by_cov = _gradients(mean @ contrast.T, _sandwich(contrast, cov), rivals)
            by_cov = _sandwich(contrast.T, by_cov)
            parts = (
                np.einsum("nj,njq->nq", by_mean @ contrast, rows),
                _by_entry(_sandwich(loadings.swapaxes(1, 2), by_cov), self.taste_entries),
                _by_entry(by_cov, self.error_entries),
            )
            found.append(np.hstack(parts))
        stacked = np.stack(found, axis=1)
        stacked -= stacked.sum(axis=1, keepdims=True) / offered.sum(axis=1)[:, None, None]
        return _no_longer_than_one(stacked[offered])

    def _of_pairs(
        self, every: Array, rows: Array, loadings: Array, cov: Array, offered: Array
    ) -> Array:
        """Of the pairs' standardised means, and of the logs of their variances less their mean.

        Each case has random sums of them, twice as many as it has classes.
        """
        first, second = np.triu_indices(len(every), 1)
        contrast, is_pair = every[first] - every[second], offered[:, first] & offered[:, second]
        sd = np.sqrt(np.einsum("pj,njk,pk->np", contrast, cov, contrast, optimize=True))[:, None]
        shape = 2, len(rows), 2 * len(every), len(first)
        by_mean, by_log = self.rng.standard_normal(shape) * is_pair[:, None]
        share = is_pair / np.maximum(is_pair.sum(axis=1, keepdims=True), 1)
        by_log -= by_log.sum(axis=2, keepdims=True) * share[:, None]
        by_log -= by_mean * (rows @ self.beta @ contrast.T)[:, None] / (2 * sd)
        by_cov = np.tensordot(by_log / sd**2, contrast[:, :, None] * contrast[:, None, :], 1)
        by_tastes = _sandwich(loadings.swapaxes(1, 2)[:, None], by_cov)
        parts = (
            np.concatenate(by_mean / sd @ contrast @ rows),
            _by_entry(np.concatenate(by_tastes), self.taste_entries),
            _by_entry(np.concatenate(by_cov), self.error_entries),
        )
        return np.hstack(parts)

    def changes(self, cases: Array, direction: Array) -> Array:
        """Whether a step does more to each case's utilities than to rescale them."""
        design = self.data.design.take(cases)
        beta, tastes, errors = np.split(direction, self.splits)
        mean, mean_step = self._means(design, np.array([self.beta, beta]))
        loadings = self._loadings(design)
        cov = _sandwich(loadings, self.tastes) + self.error_cov
        step = _sandwich(loadings, _symmetric(tastes, self.taste_entries, len(self.at)))
        step += _symmetric(errors, self.error_entries, len(self.error_cov))
        size = np.einsum("njj->n", cov)
        growth = np.einsum("njj->n", step) / size
        rest = np.abs(step - growth[:, None, None] * cov).sum(axis=(1, 2)) / size
        rest += np.abs(mean_step - growth[:, None] * mean / 2).sum(axis=1) / np.sqrt(size)
        return rest > _NULL

    def culprits(self, null: Array) -> Array:
        """(r,) those whose entries of W move along these rows, and not just with the scale.

        Random constants leave the scale of all utilities open. That is no fault of a random price,
        whose SD is still a known multiple of its mean.
        """
        beta, tastes, _ = np.split(null, self.splits, axis=1)
        left, right = self.taste_entries
        growth = (beta / np.where(self.beta == 0, 1.0, self.beta))[:, self.at]
        with_means = self.tastes[left, right] * (growth[:, left] + growth[:, right])
        moves = np.minimum(*(np.linalg.norm(x, axis=0) for x in (tastes, tastes - with_means)))
        found = moves[left == right] > _STILL
        pairs = (moves > _STILL) & ~found[left] & ~found[right]
        found[left[pairs]] = found[right[pairs]] = True
        return found


class _GenericErrors(_GenericPoint):
    """β, and the directions in which Ω can move within its structure."""

    def __init__(self, data: ChoiceData, error_cov: Array, factors: int | None) -> None:
        none = np.zeros(0, int)
        super().__init__(data, RandomTerms(none, none, np.zeros(0)), error_cov, True)
        self.axes = np.eye(self.size - self.layout.size if factors is None else 0)
        if factors is not None:
            self.error_cov, self.axes = self._structure(len(error_cov), factors)
        self.size = self.layout.size + len(self.axes)

    def _structure(self, dim: int, factors: int) -> tuple[Array, Array]:
        """Ω, and orthonormal rows of changes in its free entries."""
        own = np.vstack([np.eye(dim), np.ones(dim)])
        loadings = self.rng.normal(0, 0.5, (factors, dim))
        cov = own.T * self.rng.uniform(0.3, 1.0, dim + 1) @ own + loadings.T @ loadings
        first = np.vstack([own, np.tile(np.eye(dim), (factors, 1))])
        second = np.vstack([own, np.repeat(loadings, dim, axis=0)])
        left, right = self.error_entries
        moves = first[:, left] * second[:, right] + first[:, right] * second[:, left]
        moves -= np.outer(2 * first[:, 0] * second[:, 0] / cov[0, 0], cov[left, right])
        _, sizes, axes = np.linalg.svd(moves, full_matrices=False)
        return cov, axes[sizes > _NULL]

    def jacobian(self, cases: Array) -> Array:
        by_beta, by_entry = np.split(super().jacobian(cases), [self.layout.size], axis=1)
        return np.hstack([by_beta, by_entry @ self.axes.T])

    def changes(self, cases: Array, direction: Array) -> Array:
        beta, errors = np.split(direction, [self.layout.size])
        return super().changes(cases, np.append(beta, errors @ self.axes))

    def culprits(self, null: Array) -> Array:
        return np.linalg.norm(null[:, self.layout.size :], axis=0) > _STILL


def _typical_sizes(data: ChoiceData) -> tuple[Array, Array, Array]:
    """The centres of the case terms, and each coefficient's unit with and without them.

    These are medians of what is not zero: SDs would make a rare level, or all but an outlier,
    vanish beside the rest.
    """

    def typical(values: Array) -> list[float]:
        sizes = (np.abs(column[column != 0]) for column in values.T)
        return [float(np.median(each)) if len(each) else 1.0 for each in sizes]

    layout, design, centre = data.coefficients, data.design, np.zeros(data.design.case.shape[1])
    intercept = intercept_and_idle(data)[0]
    if len(intercept) and not layout.is_fixed[layout.case_at[:, intercept]].any():
        centre = np.quantile(design.case, 0.5, axis=0, method="lower")
        centre[intercept] = 0.0
    units, offered = np.empty(layout.size), design.offered()
    units[layout.case_at] = typical(design.case)
    first = design.shared[np.arange(len(design)), offered.argmax(axis=1)]
    units[layout.shared_at] = typical((design.shared - first[:, None])[offered])
    units[layout.specific_at] = [typical(values) for values in design.specific.swapaxes(0, 1)]
    mean_units = units.copy()
    mean_units[layout.case_at] = typical(design.case - centre)
    return centre, mean_units, units


def _gradients(margins: Array, cov: Array, rivals: Array) -> tuple[Array, Array]:
    """Of the stand-in for log P, in the margins (n, J) and in their covariance (n, J, J)."""
    each = np.arange(margins.shape[1])
    sd = np.sqrt(cov[:, each, each])
    standard, scales = margins / sd, sd[:, :, None] * sd[:, None, :]
    above, below = rivals * special.expit(standard), rivals * special.expit(-standard)
    correlation = cov / scales
    correlation[:, each, each] = 0.0
    pairs = above * np.einsum("njk,nk->nj", correlation, above)
    by_standard = below * (1 + pairs)
    by_cov = above[:, :, None] * above[:, None, :] / (2 * scales)
    by_cov[:, each, each] = -(by_standard * standard + pairs) / (2 * sd**2)
    return by_standard / sd, by_cov


def _no_longer_than_one(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0)


def _sandwich(outer: Array, middle: Array) -> Array:
    return outer @ middle @ outer.swapaxes(-1, -2)


def _by_entry(gradient: Array, entries: tuple[Array, ...]) -> Array:
    """An entry off the diagonal stands in two places."""
    left, right = entries
    return gradient[:, left, right] * np.where(left == right, 1, 2)


def _symmetric(values: Array, entries: tuple[Array, ...], dim: int) -> Array:
    matrix = np.zeros((dim, dim))
    matrix[entries] = matrix[entries[::-1]] = values
    return matrix
