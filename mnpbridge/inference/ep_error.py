"""How far EP's standard deviations may be off.

EP is exact for one site. It errs where several skewed sites press in the same direction, as under
separation. The leading corrections (Opper, Paquet and Winther, 2013) are sums over pairs of sites
of their third and fourth cumulants, times powers of the correlation of their margins. Each
constraint is taken here as a probit site of its own, which is rough but enough for a warning.
"""

import numpy as np
from scipy import special

from mnpbridge.core import parallel
from mnpbridge.core.types import Array
from mnpbridge.inference import cavity
from mnpbridge.problem.dual import Problem

#: EP is not trusted above this estimate. Up to it, the true error in simulations was below 3%.
LIMIT = 0.05
_MOST_CONSTRAINTS = 300
_DISTINCT = 3


def doubts(error: float) -> tuple[str, ...]:
    """The warning that an estimate calls for, if any."""
    if error <= LIMIT:
        return ()
    return (
        "The posterior is far from Gaussian, as when a class is separated or never occurs with "
        "one level of a factor, so EP's SDs may be too small by 5% to 40%. Use method='mcmc'.",
    )


def estimate(
    problem: Problem, mean: Array, cov: Array, precision: Array, linear: Array, leverage: Array
) -> float:
    """The largest relative error of an SD along a margin, from a sample of the sites."""
    cases, counts = _sample(problem.weights, leverage, max(_MOST_CONSTRAINTS // problem.dim, 40))
    some, precision, linear = problem.take(cases), precision[cases], linear[cases]
    spread, margins = some.project(cov), some.margins(mean)
    cavity_mean, cavity_cov, _ = cavity.of(precision, linear, margins, spread)

    def diagonals(matrices: Array) -> Array:
        return np.einsum("nii->ni", matrices).ravel()

    variance, wider = diagonals(spread), diagonals(cavity_cov)
    seen = variance > 1e-12
    total = np.sqrt(wider + diagonals(some.contrasts.by_case(some.noise)))[seen]
    t = np.clip((cavity_mean + some.offset).ravel()[seen] / total, -20.0, 20.0)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))
    slack = t + hazard
    third = hazard * (slack * (slack + hazard) - 1)
    fourth = hazard * (3 * slack + hazard - slack * (slack**2 + 4 * slack * hazard + hazard**2))
    reach = wider[seen] / total / np.sqrt(variance[seen])

    # A case's constraints overlap: together they are no more skewed than a few of the strongest.
    hazards = np.zeros(len(seen))
    hazards[seen] = hazard
    hazards = hazards.reshape(len(cases), -1) + 1e-300
    overlap = np.minimum(_DISTINCT * hazards.max(axis=1) / hazards.sum(axis=1), 1.0)
    third, fourth = np.array([third, fourth]) * np.repeat(overlap, problem.dim)[seen]

    rows = some.rows().reshape(-1, problem.size)[seen] / np.sqrt(variance[seen])[:, None]
    corr = rows @ cov @ rows.T
    case, weight = (np.repeat(each, problem.dim)[seen] for each in (cases, counts))
    pairs = weight[:, None] * (weight - (case[:, None] == case))
    error = np.zeros(len(corr))
    for cumulant, coupling in (
        (third * reach**3, corr**2 / 2),
        (fourth * reach**4, corr**2 * corr / 6),
    ):
        felt = cumulant[:, None] * corr
        error += np.abs((felt * ((pairs * coupling) @ felt)).sum(axis=0)) / 2
    return float(error.max(initial=0.0))


def _sample(weights: Array, leverage: Array, count: int) -> tuple[Array, Array]:
    """Cases picked systematically by their influence, and how many cases each stands for."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    chance = np.empty(len(weights))

    def weigh(part: slice) -> float:
        floored = np.maximum(leverage[part], 1e-12)
        return np.multiply(floored * np.sqrt(floored), weights[part], out=chance[part]).sum()

    total = sum(parallel.each(weigh, parallel.slices(len(weights), 2**16)))
    chance *= count / total
    np.minimum(chance, 1.0, out=chance)
    marks = np.arange(0.5, chance.sum())
    cases = np.searchsorted(np.cumsum(chance), marks).clip(max=len(weights) - 1)
    return cases, weights[cases] / chance[cases]
