"""Simulated data in each layout, and the models of them that several test files fit."""

import numpy as np
import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from references import ignoring

import mnpbridge as mnp

MODES = ["bus", "car", "train"]


def cases(count=150, seed=0):
    """One row a case: y from x, z and the factor g."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=count).round(2),
            "z": rng.integers(1, 40, count) / 4,
            "g": rng.choice(["north", "south", "west"], count),
        }
    )
    utility = np.outer(data["x"], [0, 0.8, -0.5]) + np.outer(data["g"] == "west", [0, 0.5, 0])
    return data.assign(y=np.array(MODES)[(utility + rng.normal(size=(count, 3))).argmax(axis=1)])


def offers(count=120, seed=0, modes=MODES):
    """One row for each case and mode."""
    rng = np.random.default_rng(seed)
    size = count * len(modes)
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(count) + 100, len(modes)),
            "mode": modes * count,
            "price": rng.uniform(1, 4, size),
            "time": rng.uniform(1, 3, size),
            "wifi": rng.choice(["no", "yes"], size),
            "income": np.repeat(rng.uniform(2, 6, count), len(modes)),
        }
    )
    utility = (
        -data["price"] - 0.5 * data["time"] + 0.3 * (data["income"] - 4) * (data["mode"] == "car")
    )
    utility += rng.normal(size=size)
    return data.assign(chosen=utility == utility.groupby(data["id"]).transform("max"))


def thinned(long):
    """Without some of the rows that were not chosen."""
    return long[long["chosen"] | (long.index % 5 > 0)]


def widened(long):
    attributes = long.pivot(index="id", columns="mode", values=["price", "time", "wifi"])
    wide = attributes.set_axis([".".join(pair) for pair in attributes.columns], axis=1)
    chosen = long[long["chosen"]].set_index("id")
    flags = {f"open.{mode}": wide[f"price.{mode}"].notna() for mode in long["mode"].unique()}
    return wide.infer_objects().assign(mode=chosen["mode"], income=chosen["income"], **flags)


def panel(persons=60, most=8, seed=0, sd=1.0, modes=MODES):
    """Like `offers`, from persons with one to `most` cases, whose price and constants vary."""
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(persons), np.arange(persons) % most + 1)
    data = offers(len(owners), seed + 1, modes).assign(person=np.repeat(owners, len(modes)))
    own = sd * rng.normal(size=(persons, 1 + len(modes)))[owners]
    utility = (np.repeat(0.7 * own[:, 0], len(modes)) - 1) * data["price"] - 0.5 * data["time"]
    utility += 0.6 * own[:, 1:].ravel() + rng.normal(size=len(data))
    return data.assign(chosen=utility == utility.groupby(data["id"]).transform("max"))


MODEL = mnp.MNProbit.from_formula("y ~ x + np.log(z) + C(g)", cases(200))


def small(count=40, **options):
    return mnp.MNProbit.from_formula("y ~ x", cases(count), **options)


def tiny(count=20):
    with ignoring():
        return mnp.MNProbit.from_formula("y ~ x", cases(count), prior=2)


LONG = offers()


def from_long(data=LONG, formula="chosen ~ price | income", **options):
    return mnp.MNProbit.from_long(formula, data, case="id", alt="mode", **options)


CASES_120 = cases(120)


METHODS = ["exact", "pfm", "ep", "mcmc", "mle"]


def quick_fit(formula, method="ep", data=CASES_120):
    with ignoring():
        return mnp.MNProbit.from_formula(formula, data).fit(method, seed=0, draws=1000)


def design(count, width, classes, seed=0, last=None, constants=0.0):
    from benchmarks import designs  # Not on the path of the scripts that write tests/saved.

    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(count), rng.normal(size=(count, width - 1))])
    utility = np.outer(x[:, 1], np.linspace(0, 1, classes)) + constants
    y = (utility + rng.normal(size=utility.shape)).argmax(axis=1)
    if last is not None:
        x[:, -1] = last(x[:, -1], y)
    offered = np.ones((count, classes), bool)
    return designs.Design(x, None, offered, y, np.ones(count), np.eye(classes), 3.0)


def model_of(given):
    with ignoring(mnp.DataWarning):
        return given.model()


SEEDS = st.integers(0, 2**32)


QUICK = settings(derandomize=True, deadline=None, max_examples=120, database=None)


def covariance(rng, dim, floor):
    root = rng.normal(size=(dim, max(dim - 1, 1)))
    return root @ root.T + floor * np.eye(dim)


def structured(count, classes, factors=0, seed=0):
    """Like `offers`, with errors of unequal variances and some common factors."""
    rng = np.random.default_rng(seed)
    data = offers(count, seed + 1, list("abcdefghijklmnopqrst"[:classes]))
    angles = 2 * np.pi * np.arange(classes) / classes
    loadings = 1.1 * np.array([np.cos(angles), np.sin(angles)])[:factors]
    errors = rng.normal(size=(count, classes)) * np.linspace(0.8, 1.3, classes)
    errors += rng.normal(size=(count, factors)) @ loadings
    utility = errors.ravel() - 1.2 * data["price"] - 0.5 * data["time"]
    return data.assign(chosen=utility == utility.groupby(data["id"]).transform("max"))
