"""Simulated rankings, and their probabilities by routes of their own."""

import numpy as np
import pandas as pd
from scipy import stats

import mnpbridge as mnp


def answers(count, sizes, seed=0, persons=None, root=None):
    """Long data whose ranks come in tiers of these sizes. `full` has no ties."""
    rng, classes = np.random.default_rng(seed), sum(sizes)
    x, owner = rng.normal(size=(count, classes)), np.arange(count) % (persons or count)
    slope = 0.8 + (rng.normal(0, 0.7, persons)[owner, None] if persons else 0)
    errors = rng.normal(size=x.shape) @ (np.eye(classes) if root is None else root).T
    places = (-(slope * x + np.linspace(-0.4, 0.4, classes) + errors)).argsort(1).argsort(1)
    return pd.DataFrame(
        {
            "case": np.repeat(np.arange(count), classes),
            "person": np.repeat(owner, classes),
            "alt": np.tile([chr(97 + j % 26) * (1 + j // 26) for j in range(classes)], count),
            "x": x.ravel(),
            "z": np.repeat(rng.normal(size=count), classes),
            "rank": np.repeat(np.arange(len(sizes)) + 1, sizes)[places].ravel(),
            "full": places.ravel() + 1,
        }
    )


def model(data, formula="rank ~ x", **options):
    return mnp.MNProbit.from_long(formula, data, "case", "alt", **{"response": "rank"} | options)


def log_probs(utilities, ranks, nodes=200):
    """For independent standard errors: the tiers' lowest utility, cell by cell down a grid.

    Its error falls with the square of the spacing, which two grids take off.
    """
    found = [
        [_on_grid(u, r, count) for count in (nodes, 2 * nodes)]
        for u, r in zip(utilities, ranks, strict=True)
    ]
    return np.log(np.array(found) @ [-1 / 3, 4 / 3])


def _on_grid(utilities, ranks, count):
    edges = np.linspace(utilities.max() + 6, utilities.min() - 6, count + 1)
    middles, above = (edges[1:] + edges[:-1]) / 2, None
    for tier in np.unique(ranks):
        own = utilities[ranks == tier, None]
        if above is None:
            above = stats.norm.sf(edges - own).prod(axis=0)
            continue
        between = stats.norm.cdf(middles - own)[:, None] - stats.norm.cdf(edges - own)[:, :, None]
        above = np.maximum(between, 0).prod(axis=0) @ np.diff(above)
    return above[-1]


def gibbs(data, prior, sweeps, random=False, chains=16):
    """Draws of the slope of x, and of its SD across persons, by the utilities one at a time."""
    rng, classes = np.random.default_rng(1), data["alt"].nunique()
    x, ranks, owner = (data[v].to_numpy().reshape(-1, classes) for v in ("x", "rank", "person"))
    member = np.eye(owner.max() + 1)[owner[:, 0]]
    u, slope, sd = (
        np.tile(-1.0 * ranks, (chains, 1, 1)),
        np.zeros((chains, 1)),
        np.ones((chains, 1)),
    )
    own, found, squares = slope + 0 * member[0], [], (x**2).sum(axis=1) @ member
    for _ in range(sweeps):
        mean = (own @ member.T)[:, :, None] * x
        for j in range(classes):
            low = np.where(ranks > ranks[:, [j]], u, -np.inf).max(axis=2) - mean[:, :, j]
            high = np.where(ranks < ranks[:, [j]], u, np.inf).min(axis=2) - mean[:, :, j]
            level = rng.uniform(stats.norm._cdf(low), stats.norm._cdf(high))
            u[:, :, j] = mean[:, :, j] + np.clip(stats.norm._ppf(level), low, high)
        u += rng.normal((mean - u).mean(axis=2), classes**-0.5)[:, :, None]
        pulls, spread = (u * x).sum(axis=2) @ member, squares * sd**2 * random + 1
        precision = (squares / spread).sum(axis=-1, keepdims=True) + prior**-2
        slope = rng.normal((pulls / spread).sum(1, keepdims=True) / precision, precision**-0.5)
        grid, rest = np.linspace(0.005, 3, 300), (pulls - squares * slope)[:, :, None]
        wider = squares[:, None] * grid**2 + 1
        logs = (rest**2 * grid**2 / wider - np.log(wider)).sum(axis=1) / 2 - (grid / prior) ** 2 / 2
        sd = grid[(logs + rng.gumbel(size=logs.shape)).argmax(axis=1), None]
        variance = random / (squares + sd**-2)
        own = rng.normal(slope + variance * rest[:, :, 0], np.sqrt(variance))
        found.append(np.hstack([slope, sd]))
    return np.array(found[sweeps // 10 :]).swapaxes(0, 1)
