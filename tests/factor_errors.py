"""Choice probabilities under errors with common factors, by Gauss-Hermite quadrature alone."""

import itertools

import numpy as np
from scipy import special


def log_probs(utilities, chosen, parts, nodes=14):
    """`utilities` (..., n, L) is -inf off offer, and `parts` (..., L, 1 + k) has SDs and loadings.

    Given the factors and the chosen alternative's own error, the rivals lose independently.
    """
    points, weights = special.roots_hermitenorm(nodes)
    is_chosen = np.arange(utilities.shape[-1]) == chosen[:, None]
    sds, total = parts[..., None, :, 0], 0.0
    for at in map(list, itertools.product(range(nodes), repeat=parts.shape[-1])):
        if (weight := (weights[at] / weights.sum()).prod()) > 1e-9:
            means = utilities + (parts[..., 1:] @ points[at[1:]])[..., None, :]
            best = np.where(is_chosen, means + sds * points[at[0]], 0).sum(axis=-1, keepdims=True)
            total += weight * np.where(is_chosen, 1, special.ndtr((best - means) / sds)).prod(-1)
    return np.log(total + 1e-300)


def of_table(long, beta, parts, nodes=14):
    """For "chosen ~ price + time" with the first mode as base. Rows of `beta` go with `parts`."""
    price, time, chosen = (
        long.pivot(index="id", columns="mode", values=name).to_numpy(float)
        for name in ("price", "time", "chosen")
    )
    beta = beta[:, None, :]
    utilities = np.pad(beta[..., :-2], [(0, 0), (0, 0), (1, 0)])
    utilities = utilities + beta[..., -2:-1] * price + beta[..., -1:] * time
    return log_probs(np.nan_to_num(utilities, nan=-np.inf), np.nanargmax(chosen, 1), parts, nodes)


def prior_draws(classes, factors, size, rng):
    """`parts`, on the scale where the errors less their mean have the total variance L − 1."""
    sds = np.exp(rng.normal(0, 0.5, (size, classes, 1)))
    sds /= np.exp(np.log(sds).mean(axis=1, keepdims=True))
    loadings = rng.normal(size=(size, classes, factors))
    loadings -= loadings.mean(axis=1, keepdims=True)
    total = np.square(sds).mean(axis=(1, 2)) + np.square(loadings).sum(axis=(1, 2)) / (classes - 1)
    return np.concatenate([sds, loadings], axis=2) / np.sqrt(total)[:, None, None]


def differenced(parts):
    """Ω, with the first alternative as base."""
    own = parts[..., :1] * np.eye(parts.shape[-2])
    root = np.concatenate([own, parts[..., 1:]], axis=-1)
    root = root[..., 1:, :] - root[..., :1, :]
    return root @ root.swapaxes(-1, -2)
