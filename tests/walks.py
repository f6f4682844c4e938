"""Simulated series, and the same model written out as one static prior."""

import numpy as np
import pandas as pd

import mnpbridge as mnp

TIMES = np.array([0.0, 1, 1.5, 4, 7])
DRIFT = {"Intercept": 0.3, "x": 0.2}


def series(cases=30, times=TIMES, seed=0, drift=0.3):
    """Three classes, in shuffled rows. Constants and slopes of x move, those of z do not."""
    rng, period = np.random.default_rng(seed), np.repeat(np.arange(len(times)), cases)
    steps = rng.normal(size=(len(times), 2, 3)) * [drift, drift, 0]
    beta = 0.3 + (steps * np.sqrt(np.diff(times, prepend=times[0]))[:, None, None]).cumsum(axis=0)
    terms = np.column_stack([np.ones(len(period)), rng.normal(size=(len(period), 2))])
    utilities = rng.normal(size=(len(period), 3))
    utilities[:, 1:] += np.einsum("njp,np->nj", beta[period], terms)
    data = pd.DataFrame({"t": np.asarray(times)[period], "x": terms[:, 1], "z": terms[:, 2]})
    return data.assign(y=np.array(list("abc"))[utilities.argmax(axis=1)]).sample(
        frac=1, random_state=0
    )


def model(data, formula="y ~ x + z", **options):
    options = {"time": "t", "dynamic": list(DRIFT), "drift": DRIFT, "prior": 1.5} | options
    return mnp.MNProbit.from_formula(formula, data, **options)


def columns(data, times):
    """A constant and an x for each time, then z."""
    at = (data["t"].to_numpy()[:, None] == times) * 1.0
    return np.hstack([at, at * data[["x"]].to_numpy(), data[["z"]]])


def written_out(data, times=TIMES, drift=DRIFT):
    """With the prior 1.5. `times` may hold some at which nobody chose."""
    since, size = np.minimum.outer(times, times) - times[0], len(times)
    cov = np.full((2 * size + 1,) * 2, 0.0)
    cov[:size, :size], cov[-1, -1] = 1.5**2 + drift["Intercept"] ** 2 * since, 1.5**2
    cov[size:-1, size:-1] = 1.5**2 + drift["x"] ** 2 * since
    prior = mnp.Prior(cov=np.kron(np.eye(2), cov))
    return mnp.MNProbit(data["y"].to_numpy(str), columns(data, times), prior=prior)


def path_of(results):
    """Of such a model's fit, in the order of `path()`: the means, then the SDs."""
    values = np.array([results.params, results.bse]).reshape(2, 2, -1)[:, :, :-1]
    return values.reshape(2, 2, 2, -1).transpose(0, 3, 1, 2).reshape(2, -1)


def assert_near(frame, truth, shift, share=None):
    assert (np.abs(frame["mean"].to_numpy() - truth[0]) < shift * truth[1]).all()
    assert (np.abs(frame["sd"].to_numpy() / truth[1] - 1) < (share or shift)).all()
