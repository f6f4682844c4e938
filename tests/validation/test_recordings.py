"""Python against R's recordings."""

import json
from pathlib import Path

import numpy as np
import pytest
from references import ignoring

import mnpbridge as mnp
from mnpbridge.validation.rows import PASS, judged

RECORDINGS = json.loads((Path(__file__).parents[2] / "r_reference/recordings.json").read_text())


@pytest.mark.parametrize("case", RECORDINGS["cases"], ids=lambda case: case["name"])
def test_python_against_the_recordings(case, comparison):
    classes, r_draws = len(case["Sigma"]), case["draws"]
    with ignoring():
        model = mnp.MNProbit(
            case["y"], case["X"], base=classes, prior=case["nu"], error_cov=case["Sigma"]
        )
        pfm, exact = model.fit("pfm"), model.fit("exact", draws=20_000, seed=case["seed"])
    sun, draws = model.posterior(), exact.sample(20_000, seed=0).to_numpy()
    squares = (draws - draws.mean(axis=0)) ** 2
    # MomTrunc simulates from three dimensions on.
    pfm_tolerance = 1e-5 if classes < 4 else 2e-3
    checks = [
        ("loglike", model.loglike(case["beta"]), case["loglike"], 1, 1e-5 if classes < 5 else 2e-3),
        ("Delta", sun.Delta[:6, :6], case["Delta_corner"], 1, 1e-10),
        ("Gamma", sun.Gamma[:6, :6], case["Gamma_corner"], 1, 1e-10),
        ("PFM mean/SD", pfm.params, case["pfm"]["mean"], pfm.bse, pfm_tolerance),
        ("PFM sd/SD", pfm.bse, case["pfm"]["sd"], pfm.bse, pfm_tolerance),
    ]
    for name, values in (("mean", draws), ("variance", squares)):
        error = np.hypot(values.std(axis=0) / np.sqrt(len(values)), r_draws[f"{name}_se"])
        checks.append((f"{name}/MCSE", values.mean(axis=0), r_draws[name], error, 4.5))
    rows = []
    for name, python, r, unit, tolerance in checks:
        gaps = (np.ravel(python) - np.ravel(r)) / np.ravel(unit)
        i = np.abs(gaps).argmax()
        rows.append(
            judged(
                f"{case['name']} {name}", np.ravel(python)[i], np.ravel(r)[i], gaps[i], tolerance
            )
        )
    comparison(rows)
    assert [row for row in rows if row.verdict != PASS] == []
