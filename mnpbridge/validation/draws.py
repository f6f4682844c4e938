"""Algorithm 1: the draws of both backends, by their means, variances and distributions."""

import numpy as np
from scipy import special

from mnpbridge.backends.r.session import RError
from mnpbridge.core import chains
from mnpbridge.core.errors import BackendUnavailableError, DataError, TooExpensiveError
from mnpbridge.core.types import Array
from mnpbridge.inference import algorithm1
from mnpbridge.inference.posterior import Run
from mnpbridge.problem.dual import Problem
from mnpbridge.validation.rows import Row, Section, judged
from mnpbridge.validation.sides import Sides

DRAWS = 4000
#: The chance that correct code fails any of the section's tests.
LEVEL = 0.002
_MOST_CONSTRAINTS = 200
_PYTHON_SECONDS = 2.0
_MIN_EFFECTIVE_SIZE = 200


def compare(sides: Sides) -> Section:
    """The section for the draws."""
    section = Section("Algorithm 1")
    try:
        sides.r.label("exact")
        problem = sides.cases(section, _affordable(sides.spec.problem))
        fits = sides.both(
            section, lambda backend: algorithm1.fit(problem, Run(DRAWS, sides.rng, backend), 120)
        )
    except (BackendUnavailableError, DataError, RError, TooExpensiveError) as error:
        return section.skip(error)
    names, offset, matrix = sides.coefficients(section)
    python, r = (offset + np.asarray(fit.draws) @ matrix for fit in fits)
    varies = np.ptp(python, axis=0) + np.ptp(r, axis=0) > 0
    names, python, r = list(np.array(names)[varies]), python[:, varies], r[:, varies]
    effective = chains.effective_size(r[None]).min()
    if effective < _MIN_EFFECTIVE_SIZE:
        return section.skip(f"R's draws have an effective size of only {effective:.0f}.")
    section.draws = {str(name): (python[:, j], r[:, j]) for j, name in enumerate(names)}
    section.rows = two_samples(names, python, r)
    section.notes.append(
        f"{DRAWS:,} draws each, by tilting and by {fits[1].diagnostics['sampler']} (effective "
        f"size at least {min(effective, DRAWS):,.0f}). Means and variances differ in Monte Carlo "
        "standard errors. 'cdf' shows the medians, and the Kolmogorov-Smirnov statistic at the "
        f"effective sizes. Correct code fails any of these tests with probability {LEVEL}."
    )
    return section


def two_samples(names: list[str], python: Array, r: Array) -> list[Row]:
    """Three tests for each column, allowing for autocorrelation and for their number."""
    level, rows = LEVEL / (3 * len(names)), []
    for kind, transform in (("mean", lambda x: x), ("var", lambda x: (x - x.mean(axis=0)) ** 2)):
        a, b = transform(python), transform(r)
        error = np.sqrt(sum(x.var(axis=0) / _effective(x) for x in (a, b)))
        a, b = a.mean(axis=0), b.mean(axis=0)
        rows += [
            judged(
                f"{kind} {name}", a[j], b[j], (a[j] - b[j]) / error[j], -special.ndtri(level / 2)
            )
            for j, name in enumerate(names)
        ]
    scale = (1 / _effective(python) + 1 / _effective(r)) ** -0.5
    for j, name in enumerate(names):
        a, b = np.sort(python[:, j]), np.sort(r[:, j])
        pooled = np.concatenate([a, b])
        gap = np.searchsorted(a, pooled, "right") / len(a) - np.searchsorted(
            b, pooled, "right"
        ) / len(b)
        statistic = scale[j] * np.abs(gap).max()
        rows.append(
            judged(f"cdf {name}", np.median(a), np.median(b), statistic, special.kolmogi(level))
        )
    return rows


def _effective(draws: Array) -> Array:
    return np.minimum(chains.effective_size(draws[None]), len(draws))


def _affordable(problem: Problem) -> int:
    """The most cases that R's Gibbs sampler and our tilting both get through quickly."""
    count = max(min(_MOST_CONSTRAINTS // problem.dim, int(problem.weights.sum())), 1)
    while count > 1 and algorithm1.forecast(problem.spaced(count)).seconds(DRAWS) > _PYTHON_SECONDS:
        count = 3 * count // 4
    return count
