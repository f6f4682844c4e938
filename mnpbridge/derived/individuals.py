"""What is known of single persons: their coefficients, and their choice probabilities."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.data.design import Design
from mnpbridge.derived import probabilities
from mnpbridge.inference.mixed import tastes
from mnpbridge.inference.mixed.likelihood import Likelihood, Run
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.posteriors.estimates import MixedEstimates
from mnpbridge.threads import parallel

_CELLS = 2**20


def coefficients(estimates: MixedEstimates) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Their means and SDs, one row a person. For `mle`, given the estimates."""
    spec, posterior, random = estimates.spec, estimates.posterior, estimates.random
    assert isinstance(posterior, Mixed)
    mean, variance = tastes.moments(posterior)[:, spec.first_persons]
    mean = spec.basis.mean[random.at] + mean
    unseen = spec.basis.variances(np.zeros_like(posterior.cov))[random.at]
    sd, factor = np.sqrt(variance + unseen), estimates.mean_factor
    labels = spec.person_labels, estimates.random_index
    return pd.DataFrame(factor * mean, *labels), pd.DataFrame(factor * sd, *labels)


def predictions(
    estimates: MixedEstimates, design: Design, persons: Array, alpha: float | None
) -> Array:
    """(n, 4, L) means, SDs and intervals for these persons' cases; without `alpha`, (n, 1, L)."""
    posterior, layout = estimates.posterior, estimates.spec.data.coefficients
    assert isinstance(posterior, Mixed)
    points, (present, place) = tastes.points_for(posterior), np.unique(persons, return_inverse=True)
    cloud = posterior.cloud_of(estimates.spec.basis, points, np.random.default_rng(0))
    cloud = cloud.take(np.repeat(np.arange(len(cloud)), tastes.PICKS))
    natural, order = posterior.space.natural(points), np.argsort(place, kind="stable")
    starts = np.searchsorted(place[order], np.arange(len(present) + 1))

    def of_run(run: Run) -> Iterator[Array]:
        drawn = tastes.picked(run, natural) @ posterior.panel.mixing.T
        cases = order[starts[run.persons.start] : starts[run.persons.stop]]
        for part in parallel.slices(len(cases), _CELLS / (len(cloud) * len(layout.classes))):
            own = drawn[:, place[cases[part]] - run.persons.start]
            logs = probabilities.log_probabilities(
                design.take(cases[part]), layout, cloud, None, own
            )
            values = np.exp(logs)
            found = [values.mean(axis=0)] if alpha is None else cloud.spread(values, alpha)
            yield np.stack(found, axis=1)

    runs = Likelihood(posterior.panel.take(present), keys=present, longest=1000).runs
    parts = parallel.imap(lambda run: np.concatenate(list(of_run(run))), runs)
    found = np.concatenate(list(progress.track(parts, "Predicting", len(runs))))[np.argsort(order)]
    found[:, 0] = np.maximum(found[:, 0], probabilities.LOWEST * design.offered())
    return found
