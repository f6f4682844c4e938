"""A program written for a release keeps working. The pinned interface is that of 350e7bf."""

import json

import interface
import pytest
import simulate
from references import ignoring

import mnpbridge as mnp

PINNED = json.loads(interface.PINNED.read_text())


def breaks(old, new):
    """Why some call that fits the parameters `old` would not fit `new`, or mean something else."""
    if old is None or new is None:
        return [] if old == new else ["is no longer used in the same way"]
    positional = [[x for x in each if x[1].startswith("POSITIONAL")] for each in (old, new)]
    faults = [f"lost {each}" for each in old if each not in new]
    faults += [f"needs {x}" for x in new if x not in old and x[2] is None and "VAR" not in x[1]]
    return faults + ["is reordered"] * (positional[1][: len(positional[0])] != positional[0])


def test_released_names_keep_their_signatures():
    today = interface.signatures()
    assert [name for name in PINNED if name not in today] == []
    assert {name: x for name, old in PINNED.items() if (x := breaks(old, today[name]))} == {}


def test_a_change_of_signature_is_noticed():
    old = PINNED["MNProbitResults.get_margeff"]
    assert not breaks(old, [*old, ["more", "KEYWORD_ONLY", "1"]])
    assert breaks(old, [*old, ["more", "KEYWORD_ONLY", None]])
    assert breaks(old, old[:-1])
    assert breaks(old, [old[0], old[2], old[1], old[3]])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("exact", {"sampler": "envelope", "max_seconds": 60}),
        ("pfm", {"solver": "cavi", "cov_type": "linear_response", "tol": 0.01, "maxiter": 99}),
        ("ep", {"tol": 0.01, "maxiter": 99}),
        ("mcmc", {"chains": 2, "warmup": 50, "thin": 2}),
        ("mle", {"tol": 0.01, "maxiter": 99}),
    ],
)
def test_released_options_are_taken(method, options):
    given = {"base": "car", "prior": 2, "error_cov": None, "freq_weights": None, "missing": "raise"}
    model = mnp.MNProbit.from_formula("y ~ x", simulate.cases(60), **given)
    with ignoring():
        results = model.fit(method, draws=400, seed=0, **options)
    assert (results.method, results.backend, results.model) == (method, "python", model)
