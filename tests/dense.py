"""The paper, transcribed with dense matrices. Classes are 0, …, L − 1, and the last is the base."""

import numpy as np
from scipy import linalg, stats

from mnpbridge import orthant


def dual(y, x, sigma):
    count = len(sigma)
    rows, blocks = [], []
    for label, covariates in zip(y, x, strict=True):
        v = np.delete(np.eye(count) - np.eye(count)[label], label, axis=0)
        rows.append(np.kron(-v[:, :-1], covariates))
        blocks.append(v @ sigma @ v.T)
    return np.vstack(rows), blocks


def log_likelihood(y, x, sigma, beta):
    x_bar, blocks = dual(y, x, sigma)
    margins = (x_bar @ beta).reshape(len(y), -1)
    return sum(
        np.log(stats.multivariate_normal(cov=block, seed=0).cdf(margin))
        for margin, block in zip(margins, blocks, strict=True)
    )


def theorem_1(y, x, sigma, nu):
    x_bar, blocks = dual(y, x, sigma)
    total = nu**2 * x_bar @ x_bar.T + linalg.block_diag(*blocks)
    s_inverse = np.diag(np.diag(total) ** -0.5)
    return nu * x_bar.T @ s_inverse, s_inverse @ total @ s_inverse


def algorithm_2(y, x, sigma, nu, sweeps):
    """The mean, the paper's covariance and the linear-response covariance."""
    x_bar, blocks = dual(y, x, sigma)
    precision = np.linalg.inv(linalg.block_diag(*blocks))
    v = np.linalg.inv(np.eye(x_bar.shape[1]) / nu**2 + x_bar.T @ precision @ x_bar)
    h = precision @ x_bar @ v @ x_bar.T @ precision
    places = np.arange(len(h)).reshape(len(y), -1)
    scales = [np.linalg.inv((precision - h)[np.ix_(i, i)]) for i in places]
    found = [orthant.moments(np.zeros(len(scale)), scale) for scale in scales]
    z = np.concatenate([each.mean for each in found])
    for _ in range(sweeps):
        for case, i in enumerate(places):
            location = scales[case] @ np.delete(h[i], i, axis=1) @ np.delete(z, i)
            found[case] = orthant.moments(location, scales[case])
            z[i] = found[case].mean
    gain, spread = v @ x_bar.T @ precision, linalg.block_diag(*(each.cov for each in found))
    coupling = h - linalg.block_diag(*(h[np.ix_(i, i)] for i in places))
    response = np.linalg.inv(np.linalg.inv(spread) - coupling)
    return gain @ z, v + gain @ spread @ gain.T, v + gain @ response @ gain.T
