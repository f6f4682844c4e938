"""A binary panel with one random coefficient, all of whose answers come from grids."""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

import mnpbridge as mnp

PRIOR = 2.0
NODES = np.linspace(-6.5, 6.5, 131)
WEIGHTS = stats.norm.pdf(NODES) * (NODES[1] - NODES[0])


@functools.cache
def data(persons, sd=1.0):
    rng = np.random.default_rng(persons)
    person = np.repeat(np.arange(persons), np.arange(persons) % 6 + 1)
    x = rng.normal(size=len(person))
    utility = x * rng.normal(0.8, sd, persons)[person] + np.sqrt(2) * rng.normal(size=len(x))
    return pd.DataFrame({"id": person, "x": x, "y": (utility > 0).astype(int)})


def model(table, **options):
    options = {"panel": "id", "random": "x", "prior": PRIOR} | options
    return mnp.MNProbit.from_formula("y ~ 0 + x", table, **options)


def by_node(table, mean, sd):
    """(persons, nodes): each person's likelihood, times the weight of the node."""
    signed = (table["x"] * (2 * table["y"] - 1)).to_numpy() / np.sqrt(2)
    logs = special.log_ndtr(np.outer(signed, mean + sd * NODES))
    return np.exp(np.add.reduceat(logs, np.flatnonzero(table["id"].diff() != 0))) * WEIGHTS


class Grid:
    """The posterior, by the midpoint rule."""

    def __init__(self, table, means, sds):
        self.table = table
        self.mean, self.sd = (each.ravel() for each in np.meshgrid(means, sds))
        self.nodes = np.array([by_node(table, *x) for x in zip(self.mean, self.sd, strict=True)])
        self.likelihoods = self.nodes.sum(axis=2)
        logs = np.log(self.likelihoods).sum(axis=1) + stats.norm.logpdf(self.mean, 0, PRIOR)
        logs += stats.halfnorm.logpdf(self.sd, 0, PRIOR)
        cell = (means[1] - means[0]) * (sds[1] - sds[0])
        self.log_evidence, self.mass = special.logsumexp(logs) + np.log(cell), special.softmax(logs)

    def moments(self, values):
        mean = self.mass @ values
        return mean, np.sqrt(self.mass @ (values - mean) ** 2)

    def loo(self):
        return -np.log(self.mass @ (1 / self.likelihoods))

    def of_persons(self, function):
        """The posterior mean of a function of each person's own coefficient."""
        values = function(self.mean[:, None] + self.sd[:, None] * NODES)
        return np.einsum("g,gpn,gn,gp->p", self.mass, self.nodes, values, 1 / self.likelihoods)


@functools.cache
def grid(persons):
    reach = min(20 / np.sqrt(persons), 4.0)
    steps = (np.arange(36) + 0.5) / 36
    low = max(1.0 - reach, 0.0)
    return Grid(
        data(persons), 0.8 + reach * (steps - 0.5) * 1.6, low + (1.5 * reach + 1 - low) * steps
    )
