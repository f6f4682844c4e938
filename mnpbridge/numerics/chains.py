"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws are (chains, length, quantities), and each result has one entry for each quantity.
"""

import numpy as np
from scipy import fft, special

from mnpbridge.core.types import Array

NAMES = ("mcse", "ess_bulk", "ess_tail", "rhat")


def diagnose(draws: Array) -> Array:
    """Rows in the order of NAMES: the mean's Monte Carlo error, effective sizes and R-hat."""
    halves = _split(draws)
    pooled = draws.reshape(-1, draws.shape[2])
    low, median, high = np.quantile(pooled, [0.05, 0.5, 0.95], axis=0)
    ranked = _rank_normalised(halves)
    tails = [_effective_size((halves <= level).astype(float)) for level in (low, high)]
    folded = _rank_normalised(np.abs(halves - median))
    return np.array([
        pooled.std(axis=0, ddof=1) / np.sqrt(_effective_size(halves)),
        _effective_size(ranked),
        np.minimum(*tails),
        np.maximum(_rhat(ranked), _rhat(folded)),
    ])  # fmt: skip


def effective_size(draws: Array) -> Array:
    """The effective sample size of the mean."""
    return _effective_size(_split(draws))


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _rank_normalised(draws: Array) -> Array:
    """Normal scores of the pooled ranks; ties, which a rejected move makes, share their rank."""
    pooled = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    count = pooled.shape[1]
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    order = np.argsort(pooled, axis=1)
    rises = np.diff(np.take_along_axis(pooled, order, axis=1), axis=1) > 0
    places, edge = np.arange(count), np.ones((len(pooled), 1), bool)
    first = np.maximum.accumulate(np.where(np.hstack([edge, rises]), places, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.hstack([rises, edge]), places, count)[:, ::-1], axis=1)
    np.put_along_axis(pooled := np.empty_like(pooled), order, scores[first + last[:, ::-1]], axis=1)
    return pooled.T.reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """The variance within chains, and an estimate of the posterior's that includes their spread."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _rhat(draws: Array) -> Array:
    within, total = _variances(draws)
    return np.sqrt((total + 1e-300) / (within + 1e-300))


def _effective_size(draws: Array) -> Array:
    """With Geyer's initial monotone sequence."""
    count, length, quantities = draws.shape
    centred = np.ascontiguousarray((draws - draws.mean(axis=1, keepdims=True)).transpose(2, 0, 1))
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(centred, padded)
    autocov = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length]
    within, total = _variances(draws)
    rho = 1 - (within[:, None] - autocov / length) / (total[:, None] + 1e-300)
    rho[:, 0] = 1.0
    pairs = rho[:, : 2 * max((length - 1) // 2, 1)].reshape(quantities, -1, 2).sum(axis=2)
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    positive[:, -1] = False
    kept = np.where(positive, np.minimum.accumulate(pairs, axis=1), 0.0).sum(axis=1)
    next_even = rho[np.arange(quantities), 2 * positive.sum(axis=1)]
    time = -1 + 2 * kept + np.maximum(next_even, 0.0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))
