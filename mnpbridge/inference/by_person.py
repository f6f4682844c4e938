"""The evidence, and each person's log probability given all others, from one importance sample.

The proposal is a Student distribution with about the posterior's moments. Its tails also cover the
posterior without any one person, which is wider.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mnpbridge.core import progress
from mnpbridge.core.types import Array
from mnpbridge.inference import ep
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.inference.mixed import laplace
from mnpbridge.inference.mixed.likelihood import Likelihood
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

_SECONDS, _FEWEST, _MOST = 5.0, 128, 20_000
# Rounds of so many draws go on until all standard errors are below this.
_ROUND, _ERROR = 600, 0.02
_CHEAP_DRAWS = 32
# Noise in the curvature averages out over so many persons, or keys of their draws.
_KEYED = 10_000


class Model(NamedTuple):
    """A posterior over points, whose likelihood is a product over independent units."""

    log_probs: Callable[[Array, int], Array]  # of each unit, at a point and for its number
    log_prior: Callable[[Array], float]
    mean: Array
    cov: Array
    seconds: float  # a forecast for one point
    noise: float = 0.0  # the standard error of the log likelihood's level


class Weighed(NamedTuple):
    """Each with its standard error."""

    log_evidence: float
    evidence_error: float
    log_loo: Array
    loo_errors: Array
    #: The effective draws behind each, over those of the evidence. Where it is small, the draws
    #: have missed most of the posterior without that person, and so has the standard error.
    loo_shares: Array


def of_mixed(posterior: Mixed) -> Model:
    """The units are the persons."""
    points, space = posterior.typical(4000), posterior.space
    mean, cov = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
    cov += 1e-9 * np.diag(np.diag(cov))  # There may be fewer draws than parameters.
    surface = Surface(likelihood := Likelihood(posterior.panel), space)
    surface.draws = _CHEAP_DRAWS
    surface.adapt(mean)
    surface.anchor(mean, np.linalg.cholesky(cov).T, laplace.NOISE)
    level, noise = likelihood.precisely(space.natural(mean[None])[0])
    versions = [surface.by_person(key) for key in range(int(np.clip(_KEYED / len(level), 1, 32)))]
    offset = level - versions[0](mean)
    return Model(
        lambda point, row: versions[row % len(versions)](point) + offset,
        lambda point: space.log_prior(point)[0],
        mean,
        cov,
        likelihood.seconds(surface.draws) + 3e-4,
        noise,
    )


def of_plain(problem: Problem) -> Model:
    """The units are the cases, each with all its repeats."""
    found = ep.iterate(problem, tol=0.02)[0]

    def log_probs(theta: Array, _: int) -> Array:
        cases = problem.orthants(problem.margins(theta) + problem.offset)
        return problem.weights * batch.log_prob(cases)

    def log_prior(theta: Array) -> float:
        return -float(theta @ theta + len(theta) * math.log(2 * math.pi)) / 2

    seconds = len(problem) * (problem.seconds_each() + 1e-9 * problem.size) + 3e-4
    return Model(log_probs, log_prior, found.mean, found.cov, seconds)


def weigh(model: Model, persons: Array | None = None) -> Weighed:
    """`persons` has the code of each unit's person; by default each unit is one."""
    size, rng, root = len(model.mean), np.random.default_rng(0), np.linalg.cholesky(model.cov)
    most, df = int(np.clip(_SECONDS / model.seconds, _FEWEST, _MOST)), max(size, 6)
    normal = rng.standard_normal((most // 2, size)) / np.sqrt(rng.chisquare(df, (most // 2, 1)))
    white = np.hstack([normal, -normal]).reshape(-1, size) * math.sqrt(df)
    log_proposal = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    log_proposal -= size * math.log(df * math.pi) / 2 + np.log(np.diag(root)).sum()
    log_proposal -= (df + size) / 2 * np.log1p(np.square(white).sum(axis=1) / df)

    def ratios(row: int) -> Array:
        """The log weight for the whole posterior, then for that without each person."""
        point = model.mean + root @ white[row]
        found = model.log_probs(point, row)
        found = found if persons is None else np.bincount(persons, found)
        whole = found.sum() + model.log_prior(point) - log_proposal[row]
        return whole - np.append(0.0, found) if np.isfinite(whole) else np.array([-np.inf])

    totals = squares = products = np.array([-np.inf])
    with progress.bar("Evidence", len(white)) as advance:
        for rows in parallel.slices(len(white), _ROUND):
            for found in parallel.imap(ratios, range(rows.start, rows.stop)):
                totals, squares = np.logaddexp(totals, found), np.logaddexp(squares, 2 * found)
                products = np.logaddexp(products, found + found[0])
                advance(1)
            shares, overlaps = np.exp(squares - 2 * totals), np.exp(products - totals - totals[0])
            errors = np.sqrt(np.maximum(shares + shares[0] - 2 * overlaps, 0.0))
            errors[0] = math.sqrt(max(shares[0] - 1 / rows.stop, 0.0))
            if errors.max() < _ERROR:
                break
    log_evidence, error = float(totals[0] - math.log(rows.stop)), math.hypot(errors[0], model.noise)
    return Weighed(log_evidence, error, totals[0] - totals[1:], errors[1:], shares[0] / shares[1:])
