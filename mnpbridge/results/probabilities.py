"""Choice probabilities of new cases, as arrays."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mnpbridge.core import parallel, progress
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.orthant import batch
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.results.cloud import Cloud
from mnpbridge.results.estimates import Estimates

# An alternative on offer keeps a positive probability, however far out its case lies.
_LOWEST_LOG = -690.0
_TASK_SECONDS = 0.02
_TASK_CELLS = 2**19


def effort_for(cloud: Cloud) -> batch.Effort:
    """Few points where their errors average out over draws."""
    return batch.AVERAGED if len(cloud) > 1 and not cloud.step else batch.SUMMED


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


def predictive(estimates: Estimates, design: Design) -> Array:
    """(n, L) posterior predictive probabilities; for maximum likelihood, those at the estimate."""
    layout = estimates.spec.data.coefficients
    if estimates.predicts_as_gaussian:
        each = len(layout.classes) * batch.seconds_each(len(layout.others)) + 1e-9 * layout.size
        return by_rows(design, each, "Predicting", lambda some: _gaussian(estimates, some))
    cloud = estimates.cloud.central() if estimates.is_mle else estimates.cloud

    def average(some: Design) -> Array:
        return np.exp(log_probabilities(some, layout, cloud)).mean(axis=0)

    return by_rows(design, len(cloud) * seconds_each(layout, cloud), "Predicting", average)


def log_probabilities(design: Design, layout: Coefficients, cloud: Cloud) -> Array:
    """(S, n, L) at each value of the parameters; −∞ for an alternative that is not on offer."""
    logs = np.empty((len(cloud), len(design), len(layout.classes)))
    for rows in parallel.slices(len(cloud), _TASK_CELLS / logs[0].size):
        for chosen, (_, cases) in enumerate(_each_choice(design, layout, cloud, rows)):
            logs[rows, :, chosen] = batch.log_prob(cases, effort_for(cloud)).reshape(
                -1, len(design)
            )
    return _normalised(logs, design)


def log_slopes(
    design: Design, layout: Coefficients, cloud: Cloud, rows: slice
) -> tuple[Array, Array]:
    """Log probabilities (S, n, L) and their derivatives in the utilities (S, n, L, L)."""
    shape = (rows.stop - rows.start, len(design))
    logs = np.empty((*shape, len(layout.classes)))
    slopes = np.empty((*logs.shape, len(layout.classes)))
    for chosen, (contrasts, cases) in enumerate(_each_choice(design, layout, cloud, rows)):
        log_prob, gradient = batch.gradients(cases, effort_for(cloud))
        matrices = np.insert(
            contrasts.matrices, layout.base, -contrasts.matrices.sum(axis=2), axis=2
        )
        by_case = gradient.reshape(*shape, -1).swapaxes(0, 1) @ contrasts.by_case(matrices)
        logs[:, :, chosen], slopes[:, :, chosen] = log_prob.reshape(shape), by_case.swapaxes(0, 1)
    logs = _normalised(logs, design)
    if len(layout.others) > 3:  # The derivative of normalising, which only simulation needs.
        slopes -= np.einsum("snl,snlj->snj", np.exp(logs), slopes)[:, :, None]
    return logs, slopes


def _contrasts(design: Design, layout: Coefficients, chosen: int) -> Contrasts:
    return Contrasts.of(
        np.full(len(design), chosen), design.available, len(layout.classes), layout.base
    )


def _each_choice(
    design: Design, layout: Coefficients, cloud: Cloud, rows: slice
) -> list[tuple[Contrasts, batch.Batch]]:
    """For each class, the orthant problems of choosing it."""
    some = cloud.take(rows)
    utilities = layout.from_base(design.utilities(some.beta, layout))
    # The points change from draw to draw, but a case's result does not depend on its row.
    keys = np.repeat(np.arange(len(cloud))[rows] * (not cloud.step), len(design))
    all_contrasts = (_contrasts(design, layout, chosen) for chosen in range(len(layout.classes)))
    return [
        (each, each.orthants(each.all_margins(utilities), each.noise(some.error_covs), keys))
        for each in all_contrasts
    ]


def _gaussian(estimates: Estimates, design: Design) -> Array:
    """With Gaussian coefficients the utilities are Gaussian too, only wider."""
    spec, layout, count = estimates.spec, estimates.spec.data.coefficients, len(design)
    classes = len(layout.others)
    identity = Contrasts(np.eye(classes)[None], np.array([classes]), np.zeros(count, np.int64))
    utilities = spec.basis.problem(design, layout, identity, spec.error_cov, np.ones(count))
    mean = utilities.margins(estimates.posterior.mean) + utilities.offset
    cov = utilities.project(estimates.posterior.cov) + spec.basis.unseen_utility_cov(design, layout)
    logs = np.empty((count, len(layout.classes)))
    for chosen in range(len(layout.classes)):
        choice = replace(
            utilities, contrasts=_contrasts(design, layout, chosen), keys=0 * utilities.keys
        )
        contrasts = choice.contrasts
        total = contrasts.margin_cov(cov) + contrasts.by_case(choice.noise)
        logs[:, chosen] = batch.log_prob(choice.orthants(contrasts.margins(mean), total))
    return np.exp(_normalised(logs, design))


def _normalised(logs: Array, design: Design) -> Array:
    logs = np.maximum(logs, _LOWEST_LOG)
    if design.available is not None:
        logs = np.where(design.available, logs, -np.inf)
    return logs - np.log(np.exp(logs) @ np.ones(logs.shape[-1]))[..., None]
