"""Choice probabilities of new cases, as arrays."""

from collections.abc import Callable, Iterator

import numpy as np

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.derived import simulation_noise
from mnpbridge.derived.many_classes import predictions, simulation
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.orthant import batch, quadrivariate
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.threads import parallel

#: An alternative on offer keeps a positive probability, however far out its case lies.
LOWEST = float(np.exp(-690.0))
# A prediction takes more points than usual, where the fit calls for them, up to this time.
_PRECISE_SECONDS = 2.0
# A utility whose posterior variance is this share of its error's feels the skewness in its mean.
_FAR = 0.3
_TASK_SECONDS = 0.02
_TASK_CELLS = 2**19


def effort_for(cloud: Cloud) -> batch.Effort:
    """Few points where their errors average out over draws."""
    return batch.AVERAGED if len(cloud) > 1 and not cloud.step else batch.SUMMED


def usual_points(cloud: Cloud) -> Points:
    """They change from draw to draw, but a case's result does not depend on its row."""
    return Points(effort_for(cloud).least, draws=np.arange(len(cloud)) * (not cloud.step))


def precise_points(estimates: Estimates, seconds: float = np.inf) -> Points:
    """For one value of the parameters: as many as the fit's precision needs and `seconds` allow."""
    data = estimates.spec.data
    number, dim = simulation_noise.points_for(data.weights.sum()), len(data.coefficients.others)
    while number > batch.SUMMED.least and (
        len(data.classes) * batch.seconds_each(dim, Points(number).effort) > seconds
    ):
        number //= 2
    return Points(number)


def seconds_each(layout: Coefficients, cloud: Cloud) -> float:
    """For all the probabilities of one case at one value of the parameters."""
    return len(layout.classes) * (batch.seconds_each(len(layout.others), effort_for(cloud)) + 3e-8)


def by_rows(
    design: Design, seconds_a_row: float, name: str, function: Callable[[Design], Array]
) -> Array:
    """`function` of runs of cases, joined along its first axis."""
    parts = parallel.slices(len(design), min(_TASK_SECONDS / seconds_a_row, 2**15))
    found = parallel.imap(lambda part: function(design.take(part)), parts)
    return np.concatenate(list(progress.track(found, name, len(parts))))


def has_many_classes(estimates: Estimates) -> bool:
    """Whether Ω is estimated, for more classes than quadrature serves."""
    layout = estimates.spec.data.coefficients
    is_many = len(layout.others) > quadrivariate.DIM
    return is_many and estimates.spec.estimates_cov and not layout.random


def predictive(estimates: Estimates, design: Design, seconds: float = _PRECISE_SECONDS) -> Array:
    """(n, L) posterior predictive probabilities; for maximum likelihood, those at the estimate."""
    layout, seconds = estimates.spec.data.coefficients, seconds / len(design)
    if has_many_classes(estimates):
        return np.maximum(predictions.predict(estimates, design)[:, 0], LOWEST * design.offered())
    if not estimates.posterior.predicts_as_gaussian:
        return np.maximum(_averaged(estimates, design, seconds), LOWEST * design.offered())
    points = precise_points(estimates, seconds)
    each = len(layout.classes) * batch.seconds_each(len(layout.others)) + 1e-9 * layout.size
    both = by_rows(design, each, "Predicting", lambda some: _gaussian(estimates, some, points))
    found, far = both[:, :-1], np.flatnonzero(both[:, -1] > _FAR)
    if len(far) and "skewness" in estimates.posterior.diagnostics:
        found[far] = _averaged(estimates, design.take(far), seconds)
    return np.maximum(found, LOWEST * design.offered())


def _averaged(estimates: Estimates, design: Design, seconds: float) -> Array:
    layout, points = estimates.spec.data.coefficients, precise_points(estimates, seconds)
    if (cloud := estimates.mean_cloud).step:
        cloud = cloud.central()
    else:  # Errors average out over the draws, so each needs fewer points.
        number = precise_points(estimates, seconds * 64 / len(cloud)).number // 64
        points = usual_points(cloud)._replace(number=max(number, effort_for(cloud).least))

    def average(some: Design) -> Array:
        return np.exp(log_probabilities(some, layout, cloud, points)).mean(axis=0)

    return by_rows(design, len(cloud) * seconds_each(layout, cloud), "Predicting", average)


def log_probabilities(
    design: Design,
    layout: Coefficients,
    cloud: Cloud,
    points: Points | None = None,
    tastes: Array | None = None,
) -> Array:
    """(S, n, L) at each value of the parameters; −∞ for an alternative that is not on offer.

    Random coefficients are integrated out, unless `tastes` (S, n, r) has their deviations.
    """
    points = usual_points(cloud) if points is None else points
    if points.is_whole:
        return simulation.over_cloud(design, layout, cloud, slice(None), points, 0)[0]
    logs = np.empty((len(cloud), len(design), len(layout.classes)))
    for rows in parallel.slices(len(cloud), _TASK_CELLS / logs[0].size):
        choices = _each_choice(design, layout, cloud, rows, points, tastes)
        for chosen, (_, cases) in enumerate(choices):
            logs[rows, :, chosen] = batch.log_prob(cases, points.effort).reshape(-1, len(design))
    return _normalised(logs, design)


def log_slopes(
    design: Design, layout: Coefficients, cloud: Cloud, rows: slice, points: Points
) -> tuple[Array, Array]:
    """Log probabilities (S, n, L) and their derivatives in the utilities (S, n, L, L)."""
    if points.is_whole:
        return simulation.over_cloud(design, layout, cloud, rows, points, 1)
    shape = (rows.stop - rows.start, len(design))
    logs = np.empty((*shape, len(layout.classes)))
    slopes = np.empty((*logs.shape, len(layout.classes)))
    for chosen, (contrasts, cases) in enumerate(_each_choice(design, layout, cloud, rows, points)):
        log_prob, gradient = batch.gradients(cases, points.effort)
        by_case = _in_utilities(gradient.reshape(*shape, -1).swapaxes(0, 1), contrasts, layout)
        logs[:, :, chosen], slopes[:, :, chosen] = log_prob.reshape(shape), by_case.swapaxes(0, 1)
    logs = _normalised(logs, design)
    return logs, _normalised_slopes(logs, slopes)


def log_mixed_slopes(
    design: Design, layout: Coefficients, cloud: Cloud, rows: slice, points: Points
) -> tuple[Array, Array]:
    """As `log_slopes`, with a last axis of 1 + r: in the utilities, then in their random terms.

    Those terms X move the covariance X W Xᵀ, in which the gradient of log P is (G + ggᵀ)/2.
    """
    assert layout.random is not None
    at, classes = layout.random.at, len(layout.classes)
    terms, covs = design.differences(layout, at), cloud.error_covs[..., -len(at) :, -len(at) :]
    covs = covs if covs.ndim == 2 else covs[rows, None]
    shape = (rows.stop - rows.start, len(design))
    logs, slopes = np.empty((*shape, classes)), np.empty((*shape, classes, classes, 1 + len(at)))
    for chosen, (contrasts, cases) in enumerate(_each_choice(design, layout, cloud, rows, points)):
        found = batch.derivatives(cases, points.effort)
        logs[:, :, chosen], slope, bend = (x.reshape(*shape, *x.shape[1:]) for x in found)
        matrices = contrasts.by_case(contrasts.matrices)
        by_terms = (bend + slope[..., None] * slope[..., None, :]) @ (matrices @ terms @ covs)
        matrices = np.insert(matrices, layout.base, -matrices.sum(axis=2), axis=2)
        both = np.concatenate([slope[..., None], by_terms], axis=-1)
        slopes[:, :, chosen] = matrices.swapaxes(1, 2) @ both
    logs = _normalised(logs, design)
    return logs, _normalised_slopes(logs, slopes.reshape(*logs.shape, -1)).reshape(slopes.shape)


def log_bends(
    design: Design, layout: Coefficients, centre: Cloud, points: Points
) -> tuple[Array, Array, Array]:
    """At one value: log probabilities (n, L), their derivatives, and the second (n, L, L, L)."""
    logs, slopes, bends = (np.empty((len(design), *[len(layout.classes)] * k)) for k in (1, 2, 3))
    choices = _each_choice(design, layout, centre, slice(0, 1), points)
    for chosen, (contrasts, cases) in enumerate(choices):
        logs[:, chosen], gradient, hessian = batch.derivatives(cases, points.effort)
        slopes[:, chosen] = _in_utilities(gradient[:, None], contrasts, layout)[:, 0]
        half = _in_utilities(hessian, contrasts, layout).swapaxes(1, 2)
        bends[:, chosen] = _in_utilities(half, contrasts, layout)
    logs = _normalised(logs, design)
    return logs, _normalised_slopes(logs, slopes), bends


def _in_utilities(derivatives: Array, contrasts: Contrasts, layout: Coefficients) -> Array:
    """Derivatives (n, k, d) in the margins, as (n, k, L) in the utilities."""
    matrices = np.insert(contrasts.matrices, layout.base, -contrasts.matrices.sum(axis=2), axis=2)
    if (contrasts.pattern == contrasts.pattern[0]).all():
        return np.tensordot(derivatives, matrices[contrasts.pattern[0]], 1)
    return derivatives @ contrasts.by_case(matrices)


def _normalised_slopes(logs: Array, slopes: Array) -> Array:
    """With the derivative of normalising, which only simulation needs."""
    if logs.shape[-1] > 4:
        slopes -= np.einsum("...l,...lj->...j", np.exp(logs), slopes)[..., None, :]
    return slopes


def _contrasts(design: Design, layout: Coefficients, chosen: int) -> Contrasts:
    return Contrasts.of(
        np.full(len(design), chosen), design.available, len(layout.classes), layout.base
    )


def _each_choice(
    design: Design,
    layout: Coefficients,
    cloud: Cloud,
    rows: slice,
    points: Points,
    tastes: Array | None = None,
) -> Iterator[tuple[Contrasts, batch.Batch]]:
    """For each class, the orthant problems of choosing it."""
    some = cloud.take(rows)
    utilities = layout.from_base(design.utilities(some.beta, layout))
    keys = points.keys(cloud, rows, len(design))
    size = len(layout.others)
    terms = design.differences(layout, layout.random.at) if layout.random else None
    if terms is not None and tastes is not None:
        utilities, terms = utilities + np.einsum("njr,snr->snj", terms, tastes[rows]), None
    for chosen in range(len(layout.classes)):
        contrasts = _contrasts(design, layout, chosen)
        noise = contrasts.noise(some.error_covs[..., :size, :size])
        cases = contrasts.orthants(contrasts.all_margins(utilities), noise, keys)
        if terms is not None:
            loadings = contrasts.by_case(contrasts.matrices) @ terms
            wider = _sandwiches(loadings, some.error_covs[..., size:, size:], len(some))
            cases = cases._replace(cov=wider + cases.cov[cases.cov_index()], which=None)
        yield contrasts, cases


def _sandwiches(outer: Array, middles: Array, count: int) -> Array:
    """(S·n, d, d) for n matrices (d, r), each around S (or one) matrices (r, r)."""
    _, dim, size = outer.shape
    middles = np.broadcast_to(middles, (count, size, size))
    if count < 2 * size:
        return (outer @ middles[:, None] @ outer.swapaxes(1, 2)).reshape(-1, dim, dim)
    # One large product is several times as fast as many small ones.
    products = np.einsum("nja,nkb->abnjk", outer, outer).reshape(size * size, -1)
    return (middles.reshape(count, -1) @ products).reshape(-1, dim, dim)


def _gaussian(estimates: Estimates, design: Design, points: Points) -> Array:
    """With Gaussian coefficients the utilities are Gaussian too, only wider.

    A last column says by what share of the errors' variance, at most.
    """
    spec, layout, count = estimates.spec, estimates.spec.data.coefficients, len(design)
    identity = Contrasts.identity(len(layout.others), count)
    utilities = spec.basis.problem(design, layout, identity, spec.error_cov, np.ones(count))
    mean = utilities.margins(estimates.posterior.mean) + utilities.offset
    cov = utilities.project(estimates.posterior.cov) + spec.basis.unseen_utility_cov(design, layout)
    wider = (np.einsum("njj->nj", cov) / np.diag(spec.error_cov)).max(axis=1)
    return np.column_stack([of_gaussian(mean, cov, design, layout, spec.error_cov, points), wider])


def of_gaussian(
    mean: Array, cov: Array, design: Design, layout: Coefficients, error_cov: Array, points: Points
) -> Array:
    """(n, L), where the utilities less the base's are N(mean, cov) before their errors."""
    logs = np.empty((len(design), len(layout.classes)))
    for chosen in range(len(layout.classes)):
        contrasts = _contrasts(design, layout, chosen)
        total = contrasts.sandwich(contrasts.matrices, cov) + contrasts.by_case(
            contrasts.noise(error_cov)
        )
        cases = contrasts.orthants(contrasts.margins(mean), total, np.zeros(len(design), int))
        logs[:, chosen] = batch.log_prob(cases._replace(which=None), points.effort)
    return np.exp(_normalised(logs, design))


def _normalised(logs: Array, design: Design) -> Array:
    logs = np.maximum(logs, -1e300)
    if design.available is not None:
        logs = np.where(design.available, logs, -np.inf)
    return logs - np.log(np.exp(logs) @ np.ones(logs.shape[-1]))[..., None]
