"""Simulated data in each layout."""

import numpy as np
import pandas as pd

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
